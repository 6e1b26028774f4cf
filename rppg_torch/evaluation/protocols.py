"""Compare one method's result on one recording with its reference, by either protocol."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rppg_torch.config import SHORTEST_S
from rppg_torch.datasets import Reference
from rppg_torch.dsp.detrending import detrend_smoothness_priors
from rppg_torch.dsp.filters import band_pass
from rppg_torch.errors import InputError
from rppg_torch.evaluation import tallies, waveforms
from rppg_torch.evaluation.settings import Settings
from rppg_torch.result import FaceResult
from rppg_torch.traces import Traces
from rppg_torch.vitals.summary import window_times

READINGS = ("candidate_bpm", "rate_bpm", "low_bpm", "high_bpm", "confidence")
WINDOW_COLUMNS = ("start_s", "end_s", "reference_bpm", *READINGS, "reason")

_TOOLBOX_SMOOTHING = 100.0
_MOSTLY_KNOWN = 0.9


@dataclass(frozen=True, eq=False)
class Truth:
    """A recording's windows, and what its reference says about them. No method has a say in either.

    Attributes:
        time_s: `(time,)`, the video's clock.
        fps: Its rate.
        starts_s: `(window,)`.
        length_s: The length of every window.
        rate_bpm: `(window,)`, NaN where the reference does not cover the window.
        ppg: `(time,)`, NaN where there is no contact waveform.
        beats_s: The reference beats that fall within the video.
    """

    time_s: np.ndarray
    fps: float
    starts_s: np.ndarray
    length_s: float
    rate_bpm: np.ndarray
    ppg: np.ndarray
    beats_s: np.ndarray

    @classmethod
    def of(cls, traces: Traces, reference: Reference, settings: Settings) -> "Truth":
        if traces.duration_s < SHORTEST_S:
            raise InputError(f"It lasts {traces.duration_s:.1f} s, and a rate needs about 5 s.")
        if 30 * traces.fps <= settings.scored_band_bpm[0]:
            raise InputError(f"At {traces.fps:.3g} fps it cannot show a pulse.")
        time_s, beats_s = traces.time_s.numpy(), reference.beats_s
        starts_s, length_s = _windows(traces, settings)
        rate_bpm = reference.rate_between(starts_s, starts_s + length_s)
        beats_s = beats_s[(beats_s >= time_s[0]) & (beats_s <= time_s[-1])]
        truth = cls(time_s, traces.fps, starts_s, length_s, rate_bpm, reference.waveform_at(time_s), beats_s)
        if settings.protocol == "toolbox" and len(reference.ppg):
            pieces = truth.cut(truth.ppg)
            peak_bpm = _toolbox_rate(_toolbox_filter(pieces, truth.fps, settings), truth.fps, settings)
            rate_bpm[:] = np.where(_mostly_known(pieces), peak_bpm, np.nan)
        if truth.n_unreferenced == len(starts_s):
            raise InputError(
                "The reference covers none of the video's windows. Check that they share a clock."
            )
        return truth

    @property
    def n_unreferenced(self) -> int:
        return int(np.isnan(self.rate_bpm).sum())

    def cut(self, values: np.ndarray) -> np.ndarray:
        """`(time,)` as `(window, sample)`."""
        length = min(round(self.length_s * self.fps), len(values))
        first = (
            np.round((self.starts_s - self.time_s[0]) * self.fps).astype(int).clip(0, len(values) - length)
        )
        return values[first[:, None] + np.arange(length)]


def score(face: FaceResult | None, truth: Truth, settings: Settings) -> dict[str, Any]:
    """The `windows`, as lists under `WINDOW_COLUMNS`, and the `tally`. `None` is a method with no answer."""
    pulse = np.full(len(truth.time_s), np.nan)
    if face is not None and len(face.pulse.time_s):
        pulse = np.interp(truth.time_s, face.pulse.time_s, face.pulse.value)
    camera, contact = truth.cut(pulse), truth.cut(truth.ppg)
    known = np.isfinite(truth.rate_bpm)
    correlated = known & _mostly_known(contact)
    if settings.protocol == "toolbox":
        camera, contact = (_toolbox_filter(pieces, truth.fps, settings) for pieces in (camera, contact))
        windows = _toolbox_readings(_toolbox_rate(camera, truth.fps, settings))
    else:
        camera, contact = (truth.cut(_in_band(whole, truth.fps, settings)) for whole in (pulse, truth.ppg))
        windows = _own_readings(face, truth.starts_s)
    candidate_bpm, rate_bpm, low_bpm, high_bpm, _ = (
        np.array(windows[name], dtype=float) for name in READINGS
    )
    snr_db = waveforms.spectral_snr_db(camera, truth.fps, truth.rate_bpm, band_bpm=settings.scored_band_bpm)
    hop_s = truth.length_s if settings.protocol == "toolbox" else settings.step_s
    tally = {
        **tallies.tally_rates(truth.rate_bpm, candidate_bpm),
        **tallies.tally_runs(
            truth.rate_bpm, candidate_bpm, hop_s=hop_s, tolerance_bpm=settings.tolerance_bpm
        ),
        **tallies.tally_trust(truth.rate_bpm, rate_bpm, low_bpm, high_bpm),
        **tallies.sums(recordings=1, unreferenced=~known, spectral_snr_db=snr_db[known]),
        **tallies.sums(macc=waveforms.macc(camera, contact)[correlated], correlated=correlated),
        **_tally_waveform(pulse, truth),
        **_tally_beats(np.array(face.beats_s if face else []), truth.beats_s),
    }
    place = {
        "start_s": truth.starts_s,
        "end_s": truth.starts_s + truth.length_s,
        "reference_bpm": truth.rate_bpm,
    }
    return {"windows": {name: column.tolist() for name, column in place.items()} | windows, "tally": tally}


def _windows(traces: Traces, settings: Settings) -> tuple[np.ndarray, float]:
    """The starts and the length of the windows, as `fit` has them. With no length, there is one."""
    starts_s, length_s = window_times(traces, settings.length_s or 2 * traces.duration_s + 1, settings.step_s)
    return starts_s.numpy(), length_s


def _own_readings(face: FaceResult | None, starts_s: np.ndarray) -> dict[str, list[Any]]:
    by_start = {round(window.start_s, 4): window for window in (face.windows if face else ())}
    found = [by_start.get(round(start_s, 4)) for start_s in starts_s.tolist()]
    absent = (face.reason if face else None) or "No estimate."
    readings: dict[str, list[Any]] = {
        name: [window and getattr(window, name) for window in found] for name in READINGS
    }
    return readings | {"reason": [window.reason if window else absent for window in found]}


def _toolbox_readings(rate_bpm: np.ndarray) -> dict[str, list[Any]]:
    empty: dict[str, list[Any]] = {name: [None] * len(rate_bpm) for name in (*READINGS, "reason")}
    return empty | {"candidate_bpm": rate_bpm.tolist(), "rate_bpm": rate_bpm.tolist()}


def _toolbox_filter(pieces: np.ndarray, fps: float, settings: Settings) -> np.ndarray:
    detrended = detrend_smoothness_priors(waveforms.centred(pieces), _TOOLBOX_SMOOTHING)
    return _in_band(detrended.numpy(), fps, settings)


def _in_band(values: np.ndarray, fps: float, settings: Settings) -> np.ndarray:
    low_bpm, high_bpm = settings.scored_band_bpm
    return band_pass(waveforms.centred(values), fps, (low_bpm / 60, high_bpm / 60), order=1).numpy()


def _toolbox_rate(filtered: np.ndarray, fps: float, settings: Settings) -> np.ndarray:
    bpm, power = waveforms.padded_spectrum(filtered, fps)
    power = power * ((bpm >= settings.scored_band_bpm[0]) & (bpm <= settings.scored_band_bpm[1]))
    return np.where(power.max(-1) > 0, bpm[power.argmax(-1)], np.nan)


def _mostly_known(pieces: np.ndarray) -> np.ndarray:
    return np.isfinite(pieces).mean(-1) >= _MOSTLY_KNOWN


def _tally_waveform(pulse: np.ndarray, truth: Truth) -> tallies.Tally:
    snr_db = [waveforms.waveform_snr_db(pulse, truth.ppg, truth.fps)] if np.isfinite(truth.ppg).any() else []
    return tallies.sums(waveform_snr_db=snr_db, waveforms=len(snr_db))


def _tally_beats(beats_s: np.ndarray, reference_s: np.ndarray) -> tallies.Tally:
    matched_s = waveforms.match_beats(beats_s, reference_s)
    errors_ms = waveforms.interval_errors_ms(matched_s, reference_s)
    return tallies.sums(
        beats=len(reference_s),
        missed_beats=np.isnan(matched_s),
        beat_intervals=len(errors_ms),
        beat_error2=errors_ms**2,
    )
