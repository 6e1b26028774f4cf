"""Heartbeats, breathing and blood volume: the truth behind a clip."""

from dataclasses import dataclass

import numpy as np

from rppg_torch._files import PathLike, to_json, write_text
from rppg_torch.simulate.scene import Scene, generator, wander

FORMAT = 1

# What a breath of depth 1 does to the rate, the pulse's height and its baseline.
_SINUS_ARRHYTHMIA = 0.03
_HEIGHT_SWING = 0.10
_BASELINE_SWING = 0.15
_SYSTOLE = (-0.35, 0.25)  # cycles from the peak
_MARGIN_S = 8.0  # beats run past both ends, so that every frame lies between two
_STEP_S = 0.01


@dataclass(frozen=True, eq=False)
class Truth:
    """What a perfect instrument would have measured.

    Attributes:
        time_s: `(frame,)`, when each frame was taken.
        pulse: `(frame,)`, blood volume, about 1 from trough to peak. Zero when there is no pulse.
        beats_s: Times of the systolic peaks, before breathing tilts them. Empty when there is no pulse.
        rate_bpm: The mean beat rate of the whole clip, or `None` when there is no pulse.
        breathing: `(frame,)`, lung volume from -1 to 1, times the depth of breathing.
        breathing_per_min: Breaths a minute, or `None` at a depth of 0.
    """

    time_s: np.ndarray
    pulse: np.ndarray
    beats_s: np.ndarray
    rate_bpm: float | None
    breathing: np.ndarray
    breathing_per_min: float | None

    def rate_between(self, start_s: float, end_s: float) -> float | None:
        """The mean rate of the beats in a stretch of time, or `None` with fewer than two."""
        beats_s = self.beats_s[(self.beats_s >= start_s) & (self.beats_s <= end_s)]
        return 60 / float(np.diff(beats_s).mean()) if len(beats_s) > 1 else None

    def save(self, path: PathLike) -> None:
        """Write every field to a JSON file."""
        plain = {name: np.asarray(value).tolist() for name, value in vars(self).items()}
        write_text(path, to_json({"format": FORMAT, **plain}) + "\n")


def truth(scene: Scene) -> Truth:
    """The pulse and breathing of a scene at its frames' times, without drawing a frame."""
    time_s = _frame_times(scene)
    breathing = _breathing(scene, time_s)
    breathing_per_min = scene.breathing_per_min if scene.breathing_depth else None
    if not scene.pulse_amplitude:
        return Truth(time_s, np.zeros_like(time_s), np.empty(0), None, breathing, breathing_per_min)

    beats_s = _beats(scene)
    if scene.rhythm == "regular":
        wave = _waveform(_cycles(time_s, beats_s), scene.second_harmonic)
    else:
        beats_s = _in_rhythm(beats_s, scene)
        wave = beat_by_beat(time_s, beats_s)
    count = np.arange(len(beats_s))
    first, last = np.interp([0, scene.duration_s], beats_s, count)
    return Truth(
        time_s=time_s,
        pulse=wave * (1 - _HEIGHT_SWING * breathing) - _BASELINE_SWING * breathing,
        beats_s=beats_s[(beats_s >= 0) & (beats_s < scene.duration_s)],
        rate_bpm=float(60 * (last - first) / scene.duration_s),
        breathing=breathing,
        breathing_per_min=breathing_per_min,
    )


def _frame_times(scene: Scene) -> np.ndarray:
    n_frames = max(1, round(scene.duration_s * scene.fps))
    offset = generator(scene, "jitter").normal(0, scene.jitter_ms / 1000 * scene.fps, n_frames)
    kept = generator(scene, "dropped").random(n_frames) >= scene.dropped
    offset[0], kept[0] = 0, True
    return (np.arange(n_frames) + offset.clip(-0.45, 0.45))[kept] / scene.fps


def _breathing(scene: Scene, time_s: np.ndarray) -> np.ndarray:
    breaths = scene.breathing_per_min / 60 * time_s + generator(scene, "first breath").random()
    breaths += 0.04 * wander(scene, "breathing", time_s, 0.01, 0.05)
    return scene.breathing_depth * np.sin(2 * np.pi * breaths)


def _beats(scene: Scene) -> np.ndarray:
    """Integral pulse frequency modulation: the heart beats whenever the integral of its rate gains 1."""
    time_s = np.arange(-_MARGIN_S, scene.duration_s + _MARGIN_S, _STEP_S)
    rate_hz = np.interp(time_s, [0, scene.duration_s], [scene.rate_bpm, scene.end_rate_bpm or scene.rate_bpm])
    rate_hz /= 60
    # Half of the intervals' random variance is slow (Mayer waves), and half is from beat to beat.
    spread_s = scene.variability_ms / 1000 / np.sqrt(2)
    swing = spread_s * rate_hz * wander(scene, "mayer waves", time_s, 0.04, 0.15)
    swing += _SINUS_ARRHYTHMIA * _breathing(scene, time_s)
    random = generator(scene, "beats")
    count = np.cumsum(rate_hz * (1 + swing.clip(-0.5, 0.5))) * _STEP_S
    beats_s = np.interp(np.arange(random.random(), count[-1]), count, time_s)
    limit_s = 0.25 * np.diff(beats_s).min()
    return beats_s + random.normal(0, spread_s / np.sqrt(2), len(beats_s)).clip(-limit_s, limit_s)


def _cycles(time_s: np.ndarray, beats_s: np.ndarray) -> np.ndarray:
    """The count of beats, whole at each peak. Systole keeps its pace, and only diastole stretches."""
    intervals_s, count = np.diff(beats_s), np.arange(len(beats_s))
    usual_s = np.convolve(np.pad(intervals_s, (4, 4), "edge"), np.ones(8) / 8, "valid")
    period_s = np.minimum(usual_s, 1.5 * np.minimum(np.r_[np.inf, intervals_s], np.r_[intervals_s, np.inf]))
    knots_s, knots = beats_s[:, None] + period_s[:, None] * _SYSTOLE, count[:, None] + np.array(_SYSTOLE)
    return np.interp(time_s, knots_s.ravel(), knots.ravel())


def _waveform(beats: np.ndarray, second_harmonic: float) -> np.ndarray:
    """A quick rise, a slow fall and a dicrotic shoulder, of unit height, peaking at whole `beats`."""
    angle = np.linspace(0, 2 * np.pi, 2048, endpoint=False)
    shape = np.sin(angle) + second_harmonic * (np.sin(2 * angle - 0.4) + 0.3 * np.sin(3 * angle - 0.8))
    shape = np.roll(shape, -shape.argmax()) / np.ptp(shape)
    return np.interp(beats, angle / (2 * np.pi), shape, period=1)


# Hearts that are not regular. Each of their beats has its own wave.

_EARLY = 0.33  # of an interval. The next beat comes on time, so a pause follows
_PREMATURE_EVERY = (6, 15)  # beats
_IRREGULAR = 0.3  # of an interval: the most by which any beat is moved, either way
_PAUSE_S = 3.0
_SWING = (0.72, 0.95, 1.3, 1.3, 1.2, 1.1, 1.0, 0.9, 0.82, 0.76, 0.72, 0.72)  # of the mean interval

# Blood is ejected in a hump, which comes back once as a reflection, and drains away exponentially.
_EJECTION_S, _REFLECTION_S, _REFLECTED, _DRAIN_S = 0.24, 0.3, 0.2, 0.3
_WAVE_S, _WAVE_STEP_S = 3.0, 0.002
_TALLEST = 1.2  # the height of the beat after a long interval, over the usual height


def _in_rhythm(beats_s: np.ndarray, scene: Scene) -> np.ndarray:
    """Move the beats of a regular heart into the scene's rhythm. Only a pause changes their mean rate."""
    random, index, intervals_s = generator(scene, "rhythm"), np.arange(len(beats_s)), np.gradient(beats_s)
    if scene.rhythm == "pause":
        last = np.searchsorted(beats_s, (scene.duration_s - _PAUSE_S) / 2)
        return beats_s + (index > last) * max(0, _PAUSE_S - (beats_s[last + 1] - beats_s[last]))
    if scene.rhythm == "swing":
        relative_intervals = np.resize(np.divide(_SWING, np.mean(_SWING)), len(index))
        return np.interp(relative_intervals.cumsum() - 1, index, beats_s)
    if scene.rhythm == "irregular":
        return beats_s + intervals_s * random.uniform(-_IRREGULAR, _IRREGULAR, len(index))
    if scene.rhythm == "bigeminy":
        early = index[::2]
    else:
        early = random.integers(*_PREMATURE_EVERY, len(index)).cumsum()
    return beats_s - _EARLY * intervals_s * np.isin(index, early)


def beat_by_beat(time_s: np.ndarray, beats_s: np.ndarray) -> np.ndarray:
    """A wave of about unit height that peaks at each beat. After a short interval it is smaller."""
    intervals_s = np.diff(beats_s, prepend=2 * beats_s[0] - beats_s[1])
    usual_s, age_s = intervals_s.mean(), np.arange(0, _WAVE_S, _WAVE_STEP_S)
    pace = min(1, usual_s) ** 0.4  # a fast heart ejects sooner
    ejected = np.sin(np.pi * (age_s / (_EJECTION_S * pace)).clip(max=1)) ** 2
    ejected += _REFLECTED * np.interp(age_s - _REFLECTION_S * pace, age_s, ejected)
    wave = np.convolve(ejected, np.exp(-age_s / _DRAIN_S))[: len(age_s)]
    age_s, wave = age_s - age_s[wave.argmax()], wave / wave.max()
    pulse = np.zeros_like(time_s)
    for beat_s, height in zip(beats_s, (intervals_s / usual_s).clip(max=_TALLEST), strict=True):
        during = slice(*np.searchsorted(time_s, beat_s + age_s[[0, -1]]))
        pulse[during] += height * np.interp(time_s[during] - beat_s, age_s, wave)
    return pulse - wave.sum() * _WAVE_STEP_S / usual_s
