"""The commands for one recording: `fit`, `extract`, `magnify` and `demo`."""

import gc
import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, cast

from typer import Argument, Exit, Option

import rppg_torch
from rppg_torch._outputs import FILES, Output
from rppg_torch.cli._flags import ESTIMATOR, SUBJECT, TIMING, Json, with_flags
from rppg_torch.cli._own_methods import method_named
from rppg_torch.cli._terminal import EXIT_NO_RATE, print_row, progress_bar, warn
from rppg_torch.errors import UsageError

if TYPE_CHECKING:
    from rppg_torch.result import FaceResult, Result, Variability

Source = Annotated[
    Path,
    Argument(metavar="INPUT", help="A video, a folder of frames, a traces .npz or a table of colour means."),
]


@with_flags(*ESTIMATOR, *TIMING, *SUBJECT, "faces", "maps", "trend", "overwrite")
def fit(
    source: Source,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Write result.json, its CSV tables and report.html.")
    ] = None,
    regressors: Annotated[
        Path | None,
        Option(metavar="FILE", help="A table of times and of signals that explain noise, such as motion."),
    ] = None,
    edits: Annotated[
        Path | None,
        Option(metavar="FILE", help="A table of corrections to the beats, as the report saves it."),
    ] = None,
    pulse: Annotated[
        bool, Option("--pulse", help="INPUT is a table with a pulse of your own, from any network or sensor.")
    ] = False,
    column: Annotated[
        str | None, Option(metavar="NAME", help="With --pulse, its column.", show_default="by the header")
    ] = None,
    device: Annotated[str, Option(metavar="NAME", help="Where the method runs: cpu, cuda, ...")] = "cpu",
    as_json: Json = False,
    **flags: Any,
) -> None:
    """Measure the pulse and its rate. Exits with 3 when no rate can be trusted."""
    if pulse:
        given = _for_a_pulse(flags | {"regressors": regressors})
        found = rppg_torch.fit_pulse(source, column=column, out=out, edits=edits, device=device, **given)
        _finish(cast("Result", found), out, as_json=as_json)
        return
    if column is not None:
        raise UsageError("--column needs --pulse.")
    with tuned_for_video(), progress_bar("Reading") as progress:
        flags["method"] = method_named(flags["method"])
        result = rppg_torch.fit(
            source, out=out, regressors=regressors, edits=edits, device=device, progress=progress, **flags
        )
    _finish(result, out, as_json=as_json)


@with_flags("regions", "config", *TIMING, *SUBJECT, "faces", "maps", "overwrite")
def extract(
    source: Source,
    out: Annotated[Path, Option(metavar="FILE.npz", help="Where to write the traces.")],
    **flags: Any,
) -> None:
    """Run only the video stage, and save its traces so that fits can be repeated cheaply."""
    from rppg_torch.config import Config
    from rppg_torch.estimator import Estimator
    from rppg_torch.subjects import extract_faces
    from rppg_torch.traces import save_traces
    from rppg_torch.vitals import reasons

    if out.suffix.lower() != ".npz" or out.resolve() == source.resolve():
        raise UsageError(f"--out must name a .npz file other than the input; got {out}.")
    inputs = [source, flags["config"], flags["timestamps"], flags["roi"], flags["mask"], flags["landmarks"]]
    output = Output.file("extract", out, inputs=inputs, overwrite=flags.pop("overwrite"))
    estimator = Estimator(Config.of(flags.pop("config")).updated(regions=flags.pop("regions")))
    regions, options = estimator.regions, estimator.config.regions_options
    with tuned_for_video(), progress_bar("Reading") as progress:
        found = extract_faces(source, regions=regions, options=options, progress=progress, **flags)
    for warning in found.warnings:
        warn(warning)
    if not found.faces:
        print_row("No traces", reasons.NO_FACE)
        raise Exit(EXIT_NO_RATE)
    with output.writing() as draft:
        save_traces(draft / out.name, found.faces)
    for number, face in enumerate(found.faces, 1):
        print_row(
            f"Face {number}", f"{len(face.colour)} regions, {face.duration_s:.1f} s at {face.fps:.4g} fps"
        )
    print_row("Traces", str(out))


@with_flags(*TIMING, "overwrite")
def magnify(
    source: Annotated[Path, Argument(metavar="INPUT", help="A video or a folder of frames.")],
    out: Annotated[Path, Option(help="A .mp4, .mov, .mkv, .avi or .webm file.")],
    gain: Annotated[float, Option(help="How many times the change of colour is added back.")] = 100.0,
    band: Annotated[
        tuple[float, float],
        Option(metavar="LOW HIGH", help="The rates to amplify, in bpm. A narrow band is less noisy."),
    ] = (40.0, 220.0),
    levels: Annotated[
        int | None, Option(help="How often the picture is halved to blur it.", show_default="by its size")
    ] = None,
    **flags: Any,
) -> None:
    """Make the pulse of a still subject visible, by Eulerian colour magnification."""
    from rppg_torch.magnify import magnify as write_magnified

    with progress_bar("Magnifying") as progress:
        warnings = write_magnified(
            source, out, gain=gain, band=band, levels=levels, progress=progress, **flags
        )
    for warning in warnings:
        warn(warning)
    print(f"Wrote {out}")


@with_flags("overwrite")
def demo(
    out: Annotated[Path, Option(metavar="DIR", help="Where to write the clip and its report.")] = Path(
        "rppg-demo"
    ),
    **flags: Any,
) -> None:
    """Simulate a clip with a known pulse, measure it, and write the report."""
    from rppg_torch.simulate import Scene
    from rppg_torch.simulate.clip import encode

    scene = Scene(
        duration_s=40, width=480, height=360, rate_bpm=68, end_rate_bpm=80, motion=0.01, codec="h264"
    )
    Output("fit", out, FILES["fit"], **flags)  # so that it refuses before the clip is written
    with progress_bar("Simulating"), Output("demo", out, ["clip.mp4"], **flags).writing() as draft:
        truth = encode(draft / "clip.mp4", scene)
    with tuned_for_video(), progress_bar("Measuring") as progress:
        result = rppg_torch.fit(out / "clip.mp4", out=out, progress=progress, **flags)
    print_row("Clip", f"{out / 'clip.mp4'}, simulated")
    print_row("Truth", f"{truth.rate_bpm:.1f} bpm, breathing {truth.breathing_per_min:.1f} a minute")
    _finish(result, out)


@contextmanager
def tuned_for_video() -> Iterator[None]:
    """Suit the process to measuring video, and put it back afterwards.

    The decoder has threads of its own, and the tracker's and the model's arrays are too small to share out,
    so more threads in OpenCV and torch would only compete with it. Importing torch makes many objects
    that are never garbage, so the collector is kept from walking them.
    """
    gc.disable()
    try:
        cv2, torch = import_module("cv2"), import_module("torch")
        import_module("rppg_torch.pipeline")
    finally:
        gc.freeze()
        gc.enable()
    cv2_threads, torch_threads = cv2.getNumThreads(), torch.get_num_threads()
    cv2.setNumThreads(1)
    torch.set_num_threads(1)
    try:
        yield
    finally:
        cv2.setNumThreads(cv2_threads)
        torch.set_num_threads(torch_threads)


def _for_a_pulse(flags: dict[str, Any]) -> dict[str, Any]:
    """Those that `fit_pulse` takes. Any other that was given is refused."""
    taken = inspect.signature(rppg_torch.fit_pulse).parameters
    for name, value in flags.items():
        if name not in taken and value is not None and (name, value) != ("faces", 1):
            raise UsageError(f"--{name} does not apply to a pulse of your own. Leave it out, or --pulse.")
    return {name: value for name, value in flags.items() if name in taken}


def _finish(result: "Result", out: Path | None, *, as_json: bool = False) -> None:
    for warning in result.warnings:
        warn(warning)
    if as_json:
        print(result.to_json())
    else:
        for label, text in _rows(result, out):
            print_row(label, text)
    if all(face.rate_bpm is None for face in result.faces):
        raise Exit(EXIT_NO_RATE)


def _rows(result: "Result", out: Path | None) -> Iterator[tuple[str, str]]:
    if result.reason:
        yield "No rate", result.reason
    for number, face in enumerate(result.faces, 1):
        if len(result.faces) > 1:
            yield f"Face {number}", ""
        yield from _face_rows(face)
    yield "Method", f"{result.method}, on {result.duration_s:.1f} s"
    if out is not None:
        yield "Report", str(out / "report.html")


def _face_rows(face: "FaceResult") -> Iterator[tuple[str, str]]:
    from rppg_torch.result.editing import summary_of

    if face.edits:
        yield "Edited", summary_of(face.edits)
    rates_bpm = [window.rate_bpm for window in face.windows if window.rate_bpm is not None]
    if face.rate_bpm is None:
        yield "No rate", face.reason or ""
    else:
        yield "Pulse rate", f"{face.rate_bpm:.1f} bpm"
        spread = f"from {min(rates_bpm):.0f} to {max(rates_bpm):.0f} bpm"
        yield "Windows", f"{len(rates_bpm)} of {len(face.windows)} trusted, {spread}"
    if n_irregular := sum(window.irregular for window in face.windows):
        yield "Rhythm", f"Irregular in {n_irregular} of {len(face.windows)} windows. This is no diagnosis."
    if face.rate_bpm is None:
        return
    yield "Variability", _variability(face.variability)
    if face.breathing_per_min is None:
        yield "Breathing", f"Withheld. {face.breathing_reason}"
    else:
        yield "Breathing", f"{face.breathing_per_min:.1f} a minute"


def _variability(found: "Variability") -> str:
    if found.sdnn_interval_ms is None or found.rmssd_interval_ms is None:
        return f"Withheld. {found.reason}"
    sdnn, rmssd = (
        "95 %: {:.0f} to {:.0f}".format(*x) for x in (found.sdnn_interval_ms, found.rmssd_interval_ms)
    )
    balance = "" if found.lf_hf is None else f", LF/HF {found.lf_hf:.2f}"
    return f"SDNN {found.sdnn_ms:.0f} ms ({sdnn}), RMSSD {found.rmssd_ms:.0f} ms ({rmssd}){balance}"
