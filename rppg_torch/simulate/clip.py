"""A simulated clip as a video file."""

from rppg_torch._files import PathLike
from rppg_torch.inputs.video.writer import write_video
from rppg_torch.simulate.camera import frames
from rppg_torch.simulate.physiology import Truth, truth
from rppg_torch.simulate.scene import Scene


def write_clip(path: PathLike, scene: Scene | None = None) -> Truth:
    """Encode a scene to a `.mp4`, `.mov`, `.mkv`, `.avi` or `.webm` file, and return its truth."""
    scene = scene or Scene()
    write_video(
        path,
        frames(scene),
        fps=scene.fps,
        codec=scene.codec,
        bit_rate_kbps=scene.bit_rate_kbps,
        key_interval_s=scene.key_interval_s,
    )
    return truth(scene)
