"""Hearts that are not regular, and a pulse in which each beat has its own wave."""

import numpy as np

from rppg_torch.simulate.chance import generator
from rppg_torch.simulate.scene import Scene

_EARLY = 0.33  # of an interval. The next beat comes on time, so a pause follows
_PREMATURE_EVERY = (6, 15)  # beats
_IRREGULAR = 0.3  # of an interval: the most by which any beat is moved, either way
_PAUSE_S = 3.0
_SWING = (0.72, 0.95, 1.3, 1.3, 1.2, 1.1, 1.0, 0.9, 0.82, 0.76, 0.72, 0.72)  # of the mean interval

# Blood is ejected in a hump, which comes back once as a reflection, and drains away exponentially.
_EJECTION_S, _REFLECTION_S, _REFLECTED, _DRAIN_S = 0.24, 0.3, 0.2, 0.3
_WAVE_S, _STEP_S = 3.0, 0.002
_TALLEST = 1.2


def disturbed(beats_s: np.ndarray, scene: Scene) -> np.ndarray:
    """Move the beats of a regular heart into the scene's rhythm. But for a pause, their mean rate stays."""
    random, index, intervals_s = generator(scene, "rhythm"), np.arange(len(beats_s)), np.gradient(beats_s)
    if scene.rhythm == "pause":
        last = np.searchsorted(beats_s, (scene.duration_s - _PAUSE_S) / 2)
        return beats_s + (index > last) * max(0, _PAUSE_S - (beats_s[last + 1] - beats_s[last]))
    if scene.rhythm == "swing":
        return np.interp(
            np.resize(np.divide(_SWING, np.mean(_SWING)), len(index)).cumsum() - 1, index, beats_s
        )
    if scene.rhythm == "irregular":
        return beats_s + intervals_s * random.uniform(-_IRREGULAR, _IRREGULAR, len(index))
    early = (
        index[::2] if scene.rhythm == "bigeminy" else random.integers(*_PREMATURE_EVERY, len(index)).cumsum()
    )
    return beats_s - _EARLY * intervals_s * np.isin(index, early)


def beat_by_beat(time_s: np.ndarray, beats_s: np.ndarray) -> np.ndarray:
    """A wave of about unit height that peaks at each beat. After a short interval it is smaller."""
    intervals_s = np.diff(beats_s, prepend=2 * beats_s[0] - beats_s[1])
    usual_s, age_s = intervals_s.mean(), np.arange(0, _WAVE_S, _STEP_S)
    ejected = np.sin(np.pi * (age_s / (_EJECTION_S * min(1, usual_s) ** 0.4)).clip(max=1)) ** 2
    ejected += _REFLECTED * np.interp(age_s - _REFLECTION_S * min(1, usual_s) ** 0.4, age_s, ejected)
    wave = np.convolve(ejected, np.exp(-age_s / _DRAIN_S))[: len(age_s)]
    age_s, wave, pulse = age_s - age_s[wave.argmax()], wave / wave.max(), np.zeros_like(time_s)
    for beat_s, height in zip(beats_s, (intervals_s / usual_s).clip(max=_TALLEST), strict=True):
        during = slice(*np.searchsorted(time_s, beat_s + age_s[[0, -1]]))
        pulse[during] += height * np.interp(time_s[during] - beat_s, age_s, wave)
    return pulse - wave.sum() * _STEP_S / usual_s
