"""A simulated clip as a video file."""

from pathlib import Path

from rppg_torch._files import PathLike
from rppg_torch._outputs import Output
from rppg_torch.inputs.video.writer import write_video
from rppg_torch.simulate.camera import frames
from rppg_torch.simulate.physiology import Truth, truth
from rppg_torch.simulate.scene import Scene


def write_clip(path: PathLike, scene: Scene | None = None, *, overwrite: bool = False) -> Truth:
    """Encode a scene to a video file, and return its truth.

    Args:
        path: A `.mp4`, `.mov`, `.mkv`, `.avi` or `.webm` file.
        scene: What is filmed. By default `Scene()`.
        overwrite: Whether to replace a file that is not an untouched simulated clip.
    """
    scene = scene or Scene()
    with Output.file("simulate", path, inputs=[scene.portrait], overwrite=overwrite).writing() as draft:
        return encode(draft / Path(path).name, scene)


def encode(path: Path, scene: Scene) -> Truth:
    """`write_clip`, for a caller that has an `Output` of its own."""
    write_video(
        path,
        frames(scene),
        fps=scene.fps,
        codec=scene.codec,
        bit_rate_kbps=scene.bit_rate_kbps,
        key_interval_s=scene.key_interval_s,
    )
    return truth(scene)
