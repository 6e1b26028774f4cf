"""Time `rppg-torch fit` against a plain PyAV loop that decodes the same clip to RGB.

    python scripts/benchmarks/video.py [--device cuda] [--repeats 3] [--video my_clip.mp4 ...]

Every run is a fresh process, the runs take turns, and each figure is the median of the repeats. The
time of `import torch` is left out of `fit`; the rest of its start-up is counted. Needs a Unix.
"""

import argparse
import contextlib
import io
import json
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

LOOP_S = 10  # a simulated clip this long is repeated, without encoding it again
CLIPS = {"640x480": (640, 480, 2000), "1080p": (1920, 1080, 8000)}  # width, height, kbit/s


def timed(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def measure_loop(clip: str, device: str) -> dict[str, float]:
    import av

    def decode() -> None:
        with av.open(clip) as container:
            for frame in container.decode(video=0):
                frame.to_ndarray(format="rgb24")

    return {"loop_s": timed(decode)}


def measure_fit(clip: str, device: str) -> dict[str, float]:
    def fit() -> None:
        from rppg_torch.cli import main

        with contextlib.redirect_stdout(io.StringIO()):
            try:
                main(["fit", clip, "--json", "--device", device])
            except SystemExit as stop:
                if stop.code not in (0, None, 3):
                    raise

    figures = {"torch_s": timed(lambda: __import__("torch")), "fit_s": timed(fit)}
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return figures | {"peak_mb": peak / (1e6 if sys.platform == "darwin" else 1e3), "again_s": timed(fit)}


def measure(clip: Path, device: str, repeats: int) -> dict[str, float]:
    """The median of each figure, over fresh processes."""
    runs = []
    for _ in range(repeats):
        figures = {}
        for job in ("loop", "fit"):
            command = [sys.executable, __file__, "--job", job, "--video", str(clip), "--device", device]
            figures |= json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
        runs.append(figures)
    return {name: statistics.median(run[name] for run in runs) for name in runs[0]}


def simulate_part(path: Path, width: int, height: int, kbps: int) -> None:
    from rppg_torch import simulate

    scene = simulate.Scene(duration_s=LOOP_S, width=width, height=height, motion=0.01, bit_rate_kbps=kbps)
    simulate.write_clip(path, scene)


def make_clip(folder: Path, name: str, duration_s: int) -> Path:
    """An H.264 clip at 30 fps of a face that moves a little."""
    import av

    part, path = folder / f"{name}.mp4", folder / f"{name}-{duration_s}s.mp4"
    if not part.exists():
        # On Linux a child starts with its parent's peak memory, so this process has to stay small.
        with ProcessPoolExecutor(1) as pool:
            pool.submit(simulate_part, part, *CLIPS[name]).result()
    with av.open(str(path), "w") as output:
        stream = None
        for offset_s in range(0, duration_s, LOOP_S):
            with av.open(str(part)) as source:
                stream = stream or output.add_stream_from_template(source.streams.video[0])
                for packet in source.demux(video=0):
                    if packet.size:
                        offset = round(offset_s / packet.time_base)
                        packet.pts, packet.dts, packet.stream = (
                            packet.pts + offset,
                            packet.dts + offset,
                            stream,
                        )
                        output.mux(packet)
    return path


def report_speed(name: str, figures: dict[str, float]) -> None:
    loop_s, fit_s, again_s = figures["loop_s"], figures["fit_s"], figures["again_s"]
    print(
        f"{name}: fit {fit_s:.2f} s, loop {loop_s:.2f} s: {fit_s / loop_s:.2f} times "
        f"({again_s / loop_s:.2f} without start-up); peak {figures['peak_mb']:.0f} MB",
        flush=True,
    )


def benchmark(folder: Path, device: str, repeats: int) -> None:
    minute = {name: measure(make_clip(folder, name, 60), device, repeats) for name in CLIPS}
    for name, figures in minute.items():
        report_speed(f"60 s at {name}", figures)
    short, long = minute["640x480"], measure(make_clip(folder, "640x480", 600), device, 1)
    print(
        f"Ten times the length: {long['again_s'] / short['again_s']:.1f} times the time without start-up, "
        f"{long['peak_mb'] / short['peak_mb']:.2f} times the peak memory"
    )
    brief = measure(make_clip(folder, "640x480", LOOP_S), device, repeats)
    start_up_s, torch_s = brief["fit_s"] - brief["again_s"], brief["torch_s"]
    print(
        f"Start-up (a first fit of {LOOP_S} s less a second one): {start_up_s:.2f} s, "
        f"{start_up_s / torch_s:.2f} of import torch ({torch_s:.2f} s)"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--device", default="cpu", help="where the model is solved")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--video", type=Path, nargs="+", help="time these clips, and no simulated ones")
    parser.add_argument("--clips", type=Path, help="a folder that keeps the simulated clips between runs")
    parser.add_argument("--job", choices=["loop", "fit"], help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.job:
        print(
            json.dumps({"loop": measure_loop, "fit": measure_fit}[args.job](str(args.video[0]), args.device))
        )
    elif args.video:
        clips = {video: measure(video, args.device, args.repeats) for video in args.video}
        for video, figures in clips.items():
            report_speed(f"{video.parent.name}/{video.name}", figures)
        again_s, loop_s = (sum(one[name] for one in clips.values()) for name in ("again_s", "loop_s"))
        print(f"Together, without start-up: {again_s / loop_s:.2f} times")
    else:
        with tempfile.TemporaryDirectory() as scratch:
            benchmark(args.clips or Path(scratch), args.device, args.repeats)


if __name__ == "__main__":
    main()
