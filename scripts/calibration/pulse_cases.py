"""Pulses as users bring them to `fit_pulse`, and noises that look like them: plain, and band-passed."""

from collections.abc import Iterator

import numpy as np
from encoded_cases import CONTACT_HZ
from labelled_cases import Case, Cases, _table
from scipy import signal

from rppg_torch import methods
from rppg_torch.estimator.pulses import as_traces

LENGTHS_S = (5, 6, 8, 10, 15, 20, 30, 30, 60)
# Those that networks and toolboxes are followed by: the edges in Hz.
USUAL_BANDS_HZ = ((0.7, 2.5), (0.75, 2.5), (0.7, 3.0), (0.6, 3.3), (0.67, 4.0), (0.5, 8.0), (0.8, 2.0))
NOISES = ("white", "pink", "brown", "blue", "heavy-tailed", "bursts", "steps", "rounded")
_MARGIN_S = 5  # on each side of a piece, so that half of the pieces hold no filter's transient

Wave = tuple[str, str, np.ndarray, float, np.ndarray]
"""A kind, a subject, the samples, their rate and the times of the true beats."""


def waves(cases: Cases) -> Iterator[Wave]:
    """Contact PPGs, and what POS, CHROM and green make of real traces. An empty room has no beats."""
    for name, beats in (("capnobase", "beats"), ("bidmc", "beats"), ("rhythms", "pulses"), ("pure", "beats")):
        for folder in sorted(cases.data.glob(f"{name}/*")):
            rows = _table(folder / "ppg.csv")
            fps = CONTACT_HZ if name == "capnobase" else 1 / np.diff(rows["time_s"]).mean()
            kind = "irregular" if folder.name.startswith(("irregular", "ectopic")) else "contact"
            subject = f"{name} {folder.name.split('-')[0]}"
            yield kind, subject, rows["ppg"], fps, _table(folder / f"{beats}.csv")["time_s"]
    for case in (*cases.real(), *cases.tables(), *cases.fingertips()):
        traces, kind = case.traces, "camera" if len(case.beats_s) else "room"
        is_coloured = traces.colour.shape[1] == 3 and case.kind != "fingertips"
        for name in ("pos", "chrom", "green") if is_coloured else ("green",):
            pulse = methods.create(name)(**traces.inputs()).double().numpy()
            yield kind, case.subject, pulse, traces.fps, case.beats_s - traces.start_s


def pieces(cases: Cases, seed: int = 0, draws: int = 6) -> Iterator[Case]:
    """Some of each wave. A contact PPG also has noise added, or ends in noise as if the sensor came off."""
    random = np.random.default_rng(seed)
    for kind, subject, wave, fps, beats_s in waves(cases):
        for fate in ["as it is"] * draws + ["noisy", "noisy", "noisy", "lost", "lost"] * (kind == "contact"):
            length = min(round(fps * (40 if fate == "lost" else random.choice(LENGTHS_S))), len(wave))
            first, until_s = random.integers(len(wave) - length + 1), np.inf
            piece = wave[first : first + length] - wave[first : first + length].mean()
            other = noise(random, length, fps) * np.std(filtered(piece, fps, (0.7, 3.0), 2))
            if fate == "noisy":
                piece = piece + other * 10 ** random.uniform(-1, 0.2)
            elif fate == "lost":
                piece[length // 2 :], until_s = (
                    other[length // 2 :] * 10 ** random.uniform(-1.5, 0.5),
                    length / 2 / fps,
                )
            piece, form = as_given(random, piece, fps)
            name = kind if fate == "as it is" else fate
            yield Case(
                f"{name}, {form}", subject, as_traces(piece, fps), beats_s - first / fps, until_s=until_s
            )


def noises(n_cases: int, seed: int = 1) -> Iterator[Case]:
    """A third of those that are filtered have a band of their own, which may be as narrow as 0.4 Hz."""
    random = np.random.default_rng(seed)
    for number in range(n_cases):
        fps, length_s = random.choice([15, 25, 30, 30, 60]), random.choice(LENGTHS_S)
        margin = fps * _MARGIN_S * random.integers(2)
        wave = noise(random, fps * length_s + 2 * margin, fps)
        if random.random() < 0.25:
            low_hz = random.uniform(0.6, 2.0)
            wave, form = (
                filtered(wave, fps, (low_hz, low_hz + random.uniform(0.4, 1.5)), random.integers(5)),
                "narrow",
            )
        else:
            wave, form = as_given(random, wave, fps)
        traces = as_traces(wave[margin : len(wave) - margin], float(fps))
        yield Case(f"noise, {form}", f"noise {number}", traces, np.zeros(0))


def as_given(random: np.random.Generator, wave: np.ndarray, fps: float) -> tuple[np.ndarray, str]:
    """Plain, or two times in three through one of the usual band-passes."""
    if random.random() < 1 / 3:
        return wave, "plain"
    return filtered(
        wave, fps, random.choice(USUAL_BANDS_HZ), random.choice([0, 1, 2, 2, 3, 4, 6])
    ), "band-passed"


def filtered(wave: np.ndarray, fps: float, band_hz: tuple[float, float], order: int) -> np.ndarray:
    """By a Butterworth filter that is run both ways or, for an order of 0, by cutting the spectrum."""
    low_hz, high_hz = band_hz[0], min(band_hz[1], 0.45 * fps)
    if order:
        return signal.sosfiltfilt(signal.butter(order, (low_hz, high_hz), "band", fs=fps, output="sos"), wave)
    hz = np.fft.rfftfreq(len(wave), 1 / fps)
    return np.fft.irfft(np.fft.rfft(wave) * (hz >= low_hz) * (hz <= high_hz), len(wave))


def noise(random: np.random.Generator, length: int, fps: float) -> np.ndarray:
    """One of the `NOISES`, with unit variance between 0.7 and 3 Hz."""
    kind, white = random.choice(NOISES), random.normal(size=length)
    if kind == "heavy-tailed":
        white = random.standard_t(2, length)
    elif kind == "bursts":
        white *= np.exp(np.interp(np.arange(length) / fps / 2, np.arange(length), random.normal(size=length)))
    elif kind == "steps":
        white = 0.03 * white + np.cumsum(white * (random.random(length) < 1 / fps))
    elif kind == "rounded":
        white = np.round(np.cumsum(white) / np.sqrt(fps) * 3) + 0.01 * white
    slope = {"pink": -0.5, "brown": -1.0, "blue": 1.0}.get(kind, 0.0)
    shaped = np.fft.irfft(np.fft.rfft(white) * np.arange(1, length // 2 + 2) ** slope, length)
    return shaped / np.std(filtered(shaped, fps, (0.7, 3.0), 2))
