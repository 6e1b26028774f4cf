"""A folder of simulated recordings, with the manifest that `evaluate` reads."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from rppg_torch._files import PathLike, write_csv
from rppg_torch._options import build, check_name
from rppg_torch._outputs import Output
from rppg_torch.errors import UsageError
from rppg_torch.simulate.clip import encode
from rppg_torch.simulate.physiology import truth
from rppg_torch.simulate.scene import LIMITS, Scene, generator

CONDITIONS: dict[str, dict[str, Any]] = {
    "still": {},
    "moving": {"motion": 0.05, "specular": 0.01},
    "talking": {"motion": 0.015, "talking": 1.0},
    "dim": {"light": 0.25, "noise": 3.0},
    "flicker": {"flicker": 0.01},
    "compressed": {"bit_rate_kbps": 150.0, "key_interval_s": 2.0},
}
"""Named changes to a scene."""

_MANIFEST_FORMAT = 1
_COLUMNS = ("recording", "video", "subject", "ppg", "beats", "condition", "melanin", "format")
_PPG_HZ = 100
_MAX_SUBJECTS = 10_000


def write_dataset(
    folder: PathLike,
    scene: Scene | None = None,
    *,
    subjects: int = 4,
    conditions: Sequence[str] | Mapping[str, Mapping[str, Any]] = ("still",),
    melanin: Sequence[float] = (0.0, 0.3, 0.6),
    portraits: Sequence[str | Path] = (),
    overwrite: bool = False,
    progress: Callable[[float, float], None] | None = None,
) -> Path:
    """Record every subject in every condition, each with a contact PPG and beat times.

    Args:
        folder: Where to write. The files appear once all of them are made.
        scene: What the recordings share. Subjects' rates are spread from 0.8 to 1.4 times its rate, and
            their breathing, waveform and pulse colour differ too.
        subjects: How many people.
        conditions: Names in `CONDITIONS`, or your own names with the `Scene` settings that each changes.
        melanin: Skin tones, which subjects take in turn.
        portraits: Pictures, which subjects take in turn. By default, that of `scene`.
        overwrite: Whether to replace files in the way that are not this command's own untouched output.
        progress: Called with the recordings done and their total.

    Returns:
        The path of `manifest.csv`. Its grouping columns are `condition` and `melanin`.
    """
    if not 1 <= subjects <= _MAX_SUBJECTS or not conditions or not melanin:
        raise UsageError(f"A dataset needs 1 to {_MAX_SUBJECTS} subjects, a condition and a skin tone.")
    changes = _changes(conditions)
    plan = [
        (f"subject{number:02d}", condition, _recording(person, condition, change))
        for number, person in enumerate(_people(scene or Scene(), subjects, melanin, portraits), 1)
        for condition, change in changes.items()
    ]
    files = {f"{subject}/{condition}": _files_of(subject, condition, one) for subject, condition, one in plan}
    names = ["manifest.csv", *(name for three in files.values() for name in three)]
    inputs = [recording.portrait for _, _, recording in plan]
    rows = []
    with Output("simulate", folder, names, inputs=inputs, overwrite=overwrite).writing(list(files)) as draft:
        for (subject, condition, recording), (name, (video, ppg, beats)) in zip(
            plan, files.items(), strict=True
        ):
            _write_recording(recording, draft / video, draft / ppg, draft / beats)
            rows.append([name, video, subject, ppg, beats, condition, recording.melanin, _MANIFEST_FORMAT])
            if progress:
                progress(len(rows), len(plan))
        write_csv(draft / "manifest.csv", _COLUMNS, rows)
    return Path(folder, "manifest.csv")


def _changes(conditions: Sequence[str] | Mapping[str, Mapping[str, Any]]) -> Mapping[str, Mapping[str, Any]]:
    if isinstance(conditions, Mapping):
        for name in conditions:
            if not name[:1].isalnum() or not all(letter.isalnum() or letter in "-_. " for letter in name):
                raise UsageError(
                    f"A condition names a file, so use letters, digits and -_. in it; got {name!r}."
                )
        return conditions
    for name in conditions:
        check_name(name, CONDITIONS, "condition")
    return {name: CONDITIONS[name] for name in conditions}


def _people(
    scene: Scene, count: int, melanin: Sequence[float], portraits: Sequence[str | Path]
) -> list[Scene]:
    random = generator(scene, "subjects")
    paces = 0.8 + 0.6 * (random.permutation(count) + random.random(count)) / count

    def scaled(name: str, factor: float | np.ndarray) -> dict[str, Any]:
        value = getattr(scene, name)
        return {} if value is None else {name: np.multiply(value, factor).clip(*LIMITS[name]).tolist()}

    return [
        replace(
            scene,
            seed=int(random.integers(2**62)),
            melanin=melanin[index % len(melanin)],
            portrait=portraits[index % len(portraits)] if portraits else scene.portrait,
            **scaled("pulse_colour", random.uniform(0.85, 1.15, 3)),
            **scaled("rate_bpm", pace),
            **scaled("end_rate_bpm", pace),
            **scaled("breathing_per_min", random.uniform(0.75, 1.25)),
            **scaled("second_harmonic", random.uniform(0.7, 1.3)),
        )
        for index, pace in enumerate(paces)
    ]


def _recording(person: Scene, condition: str, change: Mapping[str, Any]) -> Scene:
    seed = int(generator(person, condition).integers(2**62))
    return build(Scene, {**vars(person), "seed": seed, **change}, "scene")


def _files_of(subject: str, condition: str, scene: Scene) -> list[str]:
    """The video, the contact PPG and the beat times."""
    video_suffix = ".mp4" if scene.codec in (None, "h264") else ".mkv"
    return [f"{subject}/{condition}{suffix}" for suffix in (video_suffix, ".ppg.csv", ".beats.csv")]


def _write_recording(scene: Scene, video: Path, ppg: Path, beats: Path) -> None:
    encode(video, scene)
    contact = truth(replace(scene, fps=_PPG_HZ, jitter_ms=0, dropped=0))
    write_csv(ppg, ["time_s", "ppg"], np.stack([contact.time_s, contact.pulse], 1).round(5).tolist())
    write_csv(beats, ["beat_s"], contact.beats_s[:, None].round(5).tolist())
