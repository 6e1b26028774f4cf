"""Score every method on a batch of recordings, by either protocol, in one pass on the device."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rppg_torch.result import FaceResult
from rppg_torch.scoring import agreement, statistics
from rppg_torch.scoring.padded import Padded, on_device, stacked
from rppg_torch.scoring.settings import Settings
from rppg_torch.scoring.truth import TOOLBOX_SHORTEST, Truth

READINGS = ("candidate_bpm", "rate_bpm", "low_bpm", "high_bpm", "confidence")
WINDOW_COLUMNS = ("start_s", "end_s", "reference_bpm", *READINGS, "reason")
ADDED_WINDOW_COLUMNS = ("irregular",)

Faces = Sequence[FaceResult | None]
"""One recording's result by each method; `None` for a method with no answer."""
Columns = dict[str, list[Any]]

_TOOLBOX_SMOOTHING = 100.0
_MOSTLY_KNOWN = 0.9
_MOST_SAMPLES = 2**19  # in one pass, over all methods; each takes about 1 kB at the peak


def score(
    truths: Sequence[Truth], faces: Sequence[Faces], settings: Settings, device: torch.device
) -> Iterator[list[dict[str, Any]]]:
    """For each recording and then each method, the `sums`, and the `windows` by `WINDOW_COLUMNS`."""
    size = max(1, _MOST_SAMPLES // (len(faces[0]) * max(len(truth.time_s) for truth in truths)))
    for first in range(0, len(truths), size):
        yield from _score(truths[first : first + size], faces[first : first + size], settings, device)


def _score(
    truths: Sequence[Truth], faces: Sequence[Faces], settings: Settings, device: torch.device
) -> Iterator[list[dict[str, Any]]]:
    is_toolbox = settings.protocol == "toolbox"
    columns = [
        [_columns(None if is_toolbox else face, truth) for face in row]
        for truth, row in zip(truths, faces, strict=True)
    ]
    signals = _signals(truths, faces, device)
    windows, has_contact = _filtered_windows(signals, truths, settings)
    lengths_s = signals.tensor(stacked([truth.lengths_s for truth in truths], 0.0))
    reference_bpm = signals.tensor(stacked([truth.rate_bpm for truth in truths]))
    if is_toolbox:
        peak_bpm = agreement.peak_bpm(windows, settings.scored_band_bpm)
        has_ppg = signals.tensor(np.array([[truth.has_ppg] for truth in truths]))
        reference_bpm = torch.where(has_ppg, torch.where(has_contact, peak_bpm[-1], torch.nan), reference_bpm)
        candidate_bpm = rate_bpm = peak_bpm[:-1]
        low_bpm = high_bpm = torch.full_like(rate_bpm, torch.nan)
    else:
        candidate_bpm, rate_bpm, low_bpm, high_bpm = (
            signals.tensor(_by_method([[np.array(one[name], dtype=float) for one in row] for row in columns]))
            for name in READINGS[:4]
        )

    hop_s = lengths_s if is_toolbox else settings.step_s
    sums = {
        **statistics.rate_sums(reference_bpm, candidate_bpm),
        **statistics.run_sums(
            reference_bpm, candidate_bpm, hop_s=hop_s, tolerance_bpm=settings.tolerance_bpm
        ),
        **statistics.trust_sums(reference_bpm, rate_bpm, low_bpm, high_bpm),
        **statistics.totals(unreferenced=(lengths_s > 0) & ~reference_bpm.isfinite()),
        **_window_sums(windows, reference_bpm, has_contact, settings),
        **_waveform_sums(signals),
        **_beat_sums(truths, faces, device),
    }
    table = torch.stack(torch.broadcast_tensors(*(value.to(rate_bpm.dtype) for value in sums.values())), -1)
    totals, references, candidates = (value.cpu().numpy() for value in (table, reference_bpm, candidate_bpm))
    for index, (truth, row) in enumerate(zip(truths, columns, strict=True)):
        n_windows = len(truth.starts_s)
        for method, one in enumerate(row):
            one["reference_bpm"] = references[index, :n_windows].tolist()
            if is_toolbox:
                one["candidate_bpm"] = one["rate_bpm"] = candidates[method, index, :n_windows].tolist()
                one["reason"] = [None] * n_windows
        yield [
            {"windows": one, "sums": {"recordings": 1, **dict(zip(sums, values.tolist(), strict=True))}}
            for one, values in zip(row, totals[:, index], strict=True)
        ]


def _columns(face: FaceResult | None, truth: Truth) -> Columns:
    """What a method itself read in each of the windows."""
    by_start = {round(window.start_s, 4): window for window in (face.windows if face else ())}
    found = [by_start.get(round(start_s, 4)) for start_s in truth.starts_s.tolist()]
    absent = (face.reason if face else None) or "No estimate."
    return {
        "start_s": truth.starts_s.tolist(),
        "end_s": (truth.starts_s + truth.lengths_s).tolist(),
        **{name: [window and getattr(window, name) for window in found] for name in READINGS},
        "reason": [window.reason if window else absent for window in found],
        "irregular": [window and window.irregular for window in found],
    }


def _by_method(rows: Sequence[Sequence[Any]], fill: float = np.nan, *, least: int = 1) -> np.ndarray:
    """For each recording and then each method, a series of any length, as `(method, recording, column)`."""
    table = stacked([series for row in rows for series in row], fill, least=least)
    return table.reshape(len(rows), len(rows[0]), -1).swapaxes(0, 1)


def _signals(truths: Sequence[Truth], faces: Sequence[Faces], device: torch.device) -> Padded:
    """Each method's pulse, and then the contact PPG, on each recording's own clock."""

    def pulse(face: FaceResult | None, time_s: np.ndarray) -> np.ndarray:
        if face is None or not len(face.pulse.time_s):
            return np.empty(0)
        return np.interp(time_s, face.pulse.time_s, face.pulse.value)

    rows = [
        [*(pulse(face, truth.time_s) for face in row), truth.ppg]
        for truth, row in zip(truths, faces, strict=True)
    ]
    return Padded(
        on_device(_by_method(rows)[:, :, None], device),
        lengths=np.reshape([len(truth.time_s) for truth in truths], (-1, 1, 1)),
        fps=np.reshape([float(truth.fps) for truth in truths], (-1, 1, 1)),
    )


def _filtered_windows(signals: Padded, truths: Sequence[Truth], settings: Settings) -> tuple[Padded, Tensor]:
    """The centred windows in the band, and which of them, `(recording, window)`, have a contact PPG."""
    firsts = stacked([truth.firsts for truth in truths], 0)[..., None]
    lengths = stacked([truth.lengths for truth in truths], 1)[..., None]
    band_hz = (settings.scored_band_bpm[0] / 60, settings.scored_band_bpm[1] / 60)
    if settings.protocol == "toolbox":
        windows = signals.cut(firsts, lengths).centred().detrended(_TOOLBOX_SMOOTHING).band_passed(band_hz, 1)
        fewest = np.full(lengths.shape, TOOLBOX_SHORTEST)  # it scores whatever PPG there is
    else:
        windows = signals.centred().band_passed(band_hz, 1).cut(firsts, lengths)
        fewest = _MOSTLY_KNOWN * lengths
    is_known = replace(signals, values=signals.values[-1].isfinite()).cut(firsts, lengths).values
    least = signals.tensor(np.where(lengths > 1, fewest, np.inf)[..., 0])
    return windows.centred(), (is_known & windows.inside).sum(-1) >= least


def _window_sums(
    windows: Padded, reference_bpm: Tensor, has_contact: Tensor, settings: Settings
) -> dict[str, Tensor]:
    known, camera = reference_bpm.isfinite(), replace(windows, values=windows.values[:-1])
    snr_db = agreement.spectral_snr_db(camera, reference_bpm, settings.scored_band_bpm)
    correlated = known & has_contact
    return statistics.totals(
        spectral_snr_db=snr_db * known, macc=agreement.macc(windows) * correlated, correlated=correlated
    )


def _waveform_sums(signals: Padded) -> dict[str, Tensor]:
    has_waveform = signals.values[-1].isfinite().any(-1)
    snr_db = agreement.waveform_snr_db(signals)
    return statistics.totals(waveform_snr_db=snr_db * has_waveform, waveforms=has_waveform)


def _beat_sums(truths: Sequence[Truth], faces: Sequence[Faces], device: torch.device) -> dict[str, Tensor]:
    beats_s = _by_method([[face.beats_s if face else [] for face in row] for row in faces], np.inf, least=2)
    reference_s = on_device(stacked([truth.beats_s for truth in truths], least=2), device)
    offsets_s = agreement.beat_offsets_s(on_device(beats_s, device), reference_s)
    errors_ms, is_beat = 1000 * offsets_s.diff(), reference_s.isfinite()
    return statistics.totals(
        beats=is_beat,
        missed_beats=is_beat & offsets_s.isnan(),
        beat_intervals=errors_ms.isfinite(),
        beat_error2=errors_ms.square(),
    )
