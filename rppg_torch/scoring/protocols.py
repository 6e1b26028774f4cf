"""Score every method on a batch of recordings, by either protocol, in one pass on the device."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rppg_torch.dsp.ragged import Ragged, rounded, stack_padded
from rppg_torch.dsp.tensors import to_tensor
from rppg_torch.estimator import Findings, Readout
from rppg_torch.scoring import agreement, statistics
from rppg_torch.scoring.agreement import band_passed, beside, centred, detrended
from rppg_torch.scoring.settings import Settings
from rppg_torch.scoring.truth import TOOLBOX_SHORTEST, GroundTruth

READINGS = ("candidate_bpm", "rate_bpm", "low_bpm", "high_bpm", "confidence")
WINDOW_COLUMNS = ("start_s", "end_s", "reference_bpm", *READINGS, "reason")
ADDED_WINDOW_COLUMNS = ("irregular",)
NO_ESTIMATE = "No estimate."

Answers = Sequence[Sequence[Readout | None]]
"""By recording and then by method; `None` where a method has no answer."""

_TOOLBOX_SMOOTHING = 100.0
_MOSTLY_KNOWN = 0.9
_MOST_SAMPLES = 2**19  # in one pass, over all methods; each takes about 1 kB at the peak


def score(
    truths: Sequence[GroundTruth], answers: Answers, settings: Settings, device: torch.device
) -> Iterator[list[dict[str, Any]]]:
    """For each recording and then each method, the `sums`, and the `windows` by `WINDOW_COLUMNS`."""
    size = max(1, _MOST_SAMPLES // (len(answers[0]) * max(len(truth.time_s) for truth in truths)))
    for first in range(0, len(truths), size):
        yield from _score(truths[first : first + size], answers[first : first + size], settings, device)


def _score(
    truths: Sequence[GroundTruth], answers: Answers, settings: Settings, device: torch.device
) -> Iterator[list[dict[str, Any]]]:
    signals, is_toolbox = _signals(truths, answers, device), settings.protocol == "toolbox"
    windows, has_contact = _filtered_windows(signals, truths, settings)
    lengths_s = beside(signals, stack_padded([truth.lengths_s for truth in truths]))
    reference_bpm = beside(signals, stack_padded([truth.rate_bpm for truth in truths], np.nan))
    if is_toolbox:  # it reads every rate for itself, the reference's too
        peak_bpm = agreement.peak_bpm(windows, settings.scored_band_bpm)
        has_ppg = beside(signals, np.array([[truth.has_ppg] for truth in truths]))
        reference_bpm = torch.where(has_ppg, torch.where(has_contact, peak_bpm[-1], torch.nan), reference_bpm)
        nothing = torch.full_like(peak_bpm[:-1], torch.nan)
        readings = torch.stack([peak_bpm[:-1], peak_bpm[:-1], nothing, nothing, nothing], 2)
    else:
        readings = _gathered(answers, _readings, reference_bpm[:, None].expand(-1, len(READINGS), -1))
    candidate_bpm, rate_bpm, low_bpm, high_bpm, _ = readings.unbind(2)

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
        **_beat_sums(truths, answers, signals),
    }
    table = torch.stack(torch.broadcast_tensors(*(value.to(rate_bpm.dtype) for value in sums.values())), -1)
    totals, references, read = (value.cpu().numpy() for value in (table, reference_bpm, readings))
    for index, (truth, row) in enumerate(zip(truths, answers, strict=True)):
        yield [
            {
                "windows": _columns(truth, references[index], read[method, index], readout, is_toolbox),
                "sums": {"recordings": 1, **dict(zip(sums, totals[method, index].tolist(), strict=True))},
            }
            for method, readout in enumerate(row)
        ]


def _gathered(answers: Answers, take: Callable[[Findings], Tensor], like: Tensor) -> Tensor:
    """Each answer's row of a tensor of its findings, as `(method, *like.shape)`; NaN where there is none."""
    places: dict[Findings, list[tuple[int, int, int]]] = defaultdict(list)
    for recording, row in enumerate(answers):
        for method, readout in enumerate(row):
            if readout:
                places[readout.findings].append((method, recording, readout.row))
    table = like.new_full((len(answers[0]), *like.shape), torch.nan)
    for findings, its_places in places.items():
        method_of, recording_of, rows = to_tensor(its_places, like.device).unbind(1)
        values = take(findings)[rows].to(like)
        width = min(values.shape[-1], like.shape[-1])
        table.narrow(-1, 0, width).index_put_((method_of, recording_of), values.narrow(-1, 0, width))
    return table


def _readings(findings: Findings) -> Tensor:
    """`(batch, reading, window)`, in the order of `READINGS`."""
    table = findings.table
    reported = map(table.if_trusted, (table.candidate_bpm, table.low_bpm, table.high_bpm))
    return torch.stack([table.candidate_bpm, *reported, table.confidence], 1)


def _columns(
    truth: GroundTruth,
    reference_bpm: np.ndarray,
    readings: np.ndarray,
    readout: Readout | None,
    is_toolbox: bool,
) -> dict[str, list[Any]]:
    """One method's rows of `windows.csv` for one recording. A missing number is NaN."""
    n_windows, judged = len(truth.starts_s), None if is_toolbox else readout
    return {
        "start_s": truth.starts_s.tolist(),
        "end_s": (truth.starts_s + truth.lengths_s).tolist(),
        "reference_bpm": reference_bpm[:n_windows].tolist(),
        **dict(zip(READINGS, readings[:, :n_windows].tolist(), strict=True)),
        "reason": judged.reasons if judged else [None if is_toolbox else NO_ESTIMATE] * n_windows,
        "irregular": judged.table["irregular"].tolist() if judged else [None] * n_windows,
    }


def _signals(truths: Sequence[GroundTruth], answers: Answers, device: torch.device) -> Ragged:
    """Each method's pulse, and then the contact PPG: `(signal, recording, time)`."""

    def pulse_of(findings: Findings) -> Tensor:
        return torch.where(findings.batch.signals.seen, findings.estimate.pulse, torch.nan)

    contact = stack_padded([truth.ppg for truth in truths], np.nan)
    ppg = to_tensor(contact, device, agreement.widest_float(device))
    return Ragged(
        torch.cat([_gathered(answers, pulse_of, ppg), ppg[None]]),
        n_samples=np.array([[len(truth.time_s)] for truth in truths]),
        fps=np.array([[float(truth.fps)] for truth in truths]),
    )


def _filtered_windows(
    signals: Ragged, truths: Sequence[GroundTruth], settings: Settings
) -> tuple[Ragged, Tensor]:
    """The centred windows in the band, and which of them, `(recording, window)`, have a contact PPG."""
    starts_s = stack_padded([truth.starts_s - truth.time_s[0] for truth in truths])
    first = beside(signals, rounded(starts_s * signals.fps, 0))
    lengths = rounded(stack_padded([truth.lengths_s for truth in truths]) * signals.fps, 1)
    lengths = lengths.clip(max=signals.n_samples)
    band_hz = (settings.scored_band_bpm[0] / 60, settings.scored_band_bpm[1] / 60)
    if settings.protocol == "toolbox":
        windows = band_passed(detrended(centred(signals.cut(first, lengths)), _TOOLBOX_SMOOTHING), band_hz, 1)
        fewest = np.full(lengths.shape, TOOLBOX_SHORTEST)  # it scores whatever PPG there is
    else:
        windows = band_passed(centred(signals), band_hz, 1).cut(first, lengths)
        fewest = _MOSTLY_KNOWN * lengths
    is_known = signals.holding(signals.values[-1].isfinite()).cut(first, lengths).values
    least = beside(signals, np.where(lengths > 1, fewest, np.inf))
    return centred(windows), (is_known & windows.inside).sum(-1) >= least


def _window_sums(
    windows: Ragged, reference_bpm: Tensor, has_contact: Tensor, settings: Settings
) -> dict[str, Tensor]:
    known, camera = reference_bpm.isfinite(), windows.holding(windows.values[:-1])
    snr_db = agreement.spectral_snr_db(camera, reference_bpm, settings.scored_band_bpm)
    correlated = known & has_contact
    return statistics.totals(
        spectral_snr_db=snr_db * known, macc=agreement.macc(windows) * correlated, correlated=correlated
    )


def _waveform_sums(signals: Ragged) -> dict[str, Tensor]:
    has_waveform = signals.values[-1].isfinite().any(-1, keepdim=True)
    snr_db = agreement.waveform_snr_db(signals)[..., None]
    return statistics.totals(waveform_snr_db=snr_db * has_waveform, waveforms=has_waveform)


def _beat_sums(truths: Sequence[GroundTruth], answers: Answers, signals: Ragged) -> dict[str, Tensor]:
    listed_s = [readout.beats_s if readout else np.zeros(0) for row in answers for readout in row]
    beats_s = stack_padded(listed_s, np.inf, least=2).reshape(len(truths), len(answers[0]), -1).swapaxes(0, 1)
    reference_s = beside(signals, stack_padded([truth.beats_s for truth in truths], np.nan, least=2))
    offsets_s = agreement.beat_offsets_s(beside(signals, beats_s).contiguous(), reference_s)
    errors_ms, is_beat = 1000 * offsets_s.diff(), reference_s.isfinite()
    return statistics.totals(
        beats=is_beat,
        missed_beats=is_beat & offsets_s.isnan(),
        beat_intervals=errors_ms.isfinite(),
        beat_error2=errors_ms.square(),
    )
