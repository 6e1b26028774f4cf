"""Time `rppg_torch.fit` against a plain PyAV loop that decodes the same clip to RGB.

    python scripts/benchmarks/video.py [--data DATA] [--beside OTHER_CHECKOUT] [--video my_clip.mp4 ...]

`DATA` has `ubfc-rppg/` and `talkers/`, as in docs/data.md. Without it, the clips are simulated. Each checkout
runs in a process of its own, warm and with the default numbers of threads. They take turns, and each figure
is the median of the repeats. Needs a Unix.
"""

import argparse
import itertools
import multiprocessing
import os
import resource
import statistics
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import av

LOOP_S = 10  # a simulated clip this long is repeated, without encoding it again
RAW_FRAMES = 1200
UBFC_SUBJECTS = (3, 17)
TALKERS = ("01", "05", "07", "09", "12", "14", "17", "18")

Case = tuple[str, list[Path], str]  # a name, its clips and the method


def use_checkout(root: Path) -> None:
    sys.path.insert(0, str(root))


def new_process(root: Path) -> ProcessPoolExecutor:
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), use_checkout, (root,))


def decode_s(clips: list[Path]) -> float:
    start_s = time.perf_counter()
    for clip in clips:
        with av.open(str(clip)) as container:
            for frame in container.decode(video=0):
                frame.to_ndarray(format="rgb24")
    return time.perf_counter() - start_s


def fit_s(clips: list[Path], method: str, device: str, end_s: float | None = None) -> float:
    import rppg_torch

    start_s = time.perf_counter()
    for clip in clips:
        rppg_torch.fit(clip, method=method, device=device, end=end_s)
    return time.perf_counter() - start_s


def peak_mb() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def simulate_part(path: Path) -> None:
    """H.264 at 30 fps, of a face that moves a little."""
    from rppg_torch import simulate

    scene = simulate.Scene(duration_s=LOOP_S, width=640, height=480, motion=0.01, bit_rate_kbps=2000)
    simulate.write_clip(path, scene)


def looped(part: Path, duration_s: int) -> Path:
    path = part.with_stem(f"{duration_s}s")
    with av.open(str(path), "w") as output:
        stream = None
        for offset_s in range(0, duration_s, LOOP_S):
            with av.open(str(part)) as source:
                stream = stream or output.add_stream_from_template(source.streams.video[0])
                for packet in source.demux(video=0):
                    if packet.size:
                        offset = round(offset_s / packet.time_base)
                        packet.pts, packet.dts = packet.pts + offset, packet.dts + offset
                        packet.stream = stream
                        output.mux(packet)
    return path


def uncompressed(video: Path, path: Path) -> Path:
    """As UBFC-rPPG is published."""
    with av.open(str(video)) as source, av.open(str(path), "w") as output:
        stream, pictures = output.add_stream("rawvideo", rate=30), source.streams.video[0]
        stream.width, stream.height, stream.pix_fmt = pictures.width, pictures.height, "bgr24"
        for frame in itertools.islice(source.decode(pictures), RAW_FRAMES):
            output.mux(stream.encode(av.VideoFrame.from_ndarray(frame.to_ndarray(format="bgr24"), "bgr24")))
    return path


def cases(data: Path | None, part: Path) -> Iterator[Case]:
    if data:
        name, still = "UBFC-rPPG, re-encoded", [data / f"ubfc-rppg/subject{n}/vid.mp4" for n in UBFC_SUBJECTS]
        yield "Talking faces", [data / f"talkers/{number}.mp4" for number in TALKERS], "joint"
    else:
        name, still = "Simulated H.264", [looped(part, 60)]
    yield "Uncompressed AVI", [uncompressed(still[0], part.with_name("raw.avi"))], "joint"
    yield name, still, "joint"
    yield f"{name}, by distanceppg", still[:1], "distanceppg"


def report_speed(case: Case, processes: list[ProcessPoolExecutor], device: str, repeats: int) -> None:
    name, clips, method = case
    for process in processes:
        process.submit(fit_s, clips[:1], method, device, LOOP_S).result()
    runs = [
        [decode_s(clips), *(one.submit(fit_s, clips, method, device).result() for one in processes)]
        for _ in range(repeats)
    ]
    loop_s, own_s, *other_s = map(statistics.median, zip(*runs, strict=True))
    beside = "".join(f"; beside it {one / loop_s:.2f} times, so {one / own_s:.2f} as fast" for one in other_s)
    print(f"{name}: fit {own_s:.2f} s, {own_s / loop_s:.2f} times the loop{beside}", flush=True)


def report_memory(part: Path, root: Path, device: str) -> None:
    for duration_s in (60, 600):
        with new_process(root) as process:
            taken_s = process.submit(fit_s, [looped(part, duration_s)], "joint", device).result()
            peak = process.submit(peak_mb).result()
        print(f"{duration_s} s of simulated H.264, cold: fit {taken_s:.1f} s, peak {peak:.0f} MB", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--data", type=Path, help="the folder of real recordings")
    parser.add_argument("--beside", type=Path, help="another checkout of this project, to time as well")
    parser.add_argument("--video", type=Path, nargs="+", help="time these clips, and no others")
    parser.add_argument("--device", default="cpu", help="where the model is solved")
    parser.add_argument("--repeats", type=int, default=3)
    args = parser.parse_args()
    for name in ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        os.environ.pop(name, None)
    roots = [Path(__file__).parents[2], *filter(None, [args.beside])]
    processes = [new_process(root.resolve()) for root in roots]
    with tempfile.TemporaryDirectory() as scratch:
        part = Path(scratch, "part.mp4")
        if not args.video:
            processes[0].submit(simulate_part, part).result()
            report_memory(part, roots[0], args.device)  # first, as a child starts with its parent's peak
        own = [(str(video), [video], "joint") for video in args.video or ()]
        for case in own or cases(args.data, part):
            report_speed(case, processes, args.device, args.repeats)
    for process in processes:
        process.shutdown()


if __name__ == "__main__":
    main()
