"""Print a result, and exit with its code."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import typer

from rppg_torch.cli._terminal import EXIT_NO_RATE, warn

if TYPE_CHECKING:
    from rppg_torch.result import FaceResult, Result, Variability


def finish(result: "Result", out: Path | None, *, as_json: bool = False) -> None:
    for warning in result.warnings:
        warn(warning)
    if as_json:
        print(result.to_json())
    else:
        for label, text in _rows(result, out):
            print_row(label, text)
    if all(face.rate_bpm is None for face in result.faces):
        raise typer.Exit(EXIT_NO_RATE)


def print_row(label: str, text: str) -> None:
    typer.echo(f"{typer.style(f'{label:<13}', bold=True)}{text}")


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
