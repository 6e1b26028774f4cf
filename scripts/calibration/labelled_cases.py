"""Traces whose true beats are known, or that are known to hold no pulse: what the studies fit and score on.

The real ones come from a folder with the parts that docs/accuracy.md lists. Extracting them and drawing the
simulated ones takes some minutes, so the traces are kept in a cache folder.
"""

import tempfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import product
from pathlib import Path

import numpy as np
import torch
from encoded_cases import CONTACT_HZ, RealPulses, write_clip
from scipy import ndimage, signal

import rppg_torch
from rppg_torch import Traces, simulate
from rppg_torch.extraction.reading import find_candidates
from rppg_torch.simulate.scene import pulseless_scene
from rppg_torch.traces import load_traces, save_traces

FIRST_SEED = 10_000  # the tests use seeds from 0, and study_silence.py from 1,000
N_PHOTOGRAPHS = 200
SMALL = {"width": 192, "height": 144}  # simulated clips are drawn at this size, to be quick
ECG_LEAD_S = 5.1
LIKE_BLOOD = (0.43, 1.0, 0.69)  # one of the simulator's lamps
LAMPS = ((1.0, 1.0, 1.0), (1.0, 1.0, 1.0), (1.0, 0.7, 0.4), (0.4, 0.7, 1.0), (0.0, 1.0, 0.0))


@dataclass(frozen=True)
class Case:
    """`beats_s` is empty when there is no pulse. Cases of one `subject` are left out together.

    `risks` are the causes of a false rate, other than noise, that the case may hold. Its pulse is lost
    at `until_s`. If it holds a second pulse, that has `rival_beats_s`, and either rate is right.
    """

    kind: str
    subject: str
    traces: Traces
    beats_s: np.ndarray
    risks: tuple[str, ...] = ()
    until_s: float = np.inf
    rival_beats_s: np.ndarray | None = None

    def truth_near(self, candidate_bpm: float, truth_bpm: float, start_s: float, window_s: float) -> float:
        """A window's true rate, or the rival's if that is nearer to the candidate."""
        rival_bpm = np.nan if self.rival_beats_s is None else _rate_bpm(self.rival_beats_s, start_s, window_s)
        return rival_bpm if abs(rival_bpm - candidate_bpm) < abs(truth_bpm - candidate_bpm) else truth_bpm

    def windows(self, window_s: float = 10.0) -> tuple[np.ndarray, float, np.ndarray]:
        """The starts of the windows that can be scored, their length, and their rates: NaN with no pulse."""
        window_s, first_s = min(window_s, self.traces.duration_s), self.traces.start_s
        starts_s = first_s + np.arange(self.traces.duration_s - window_s + 1e-6)
        rates_bpm = np.array([_rate_bpm(self.beats_s, start_s, window_s) for start_s in starts_s])
        has_none = (starts_s >= self.until_s) | (len(self.beats_s) == 0)
        is_scored = has_none | (np.isfinite(rates_bpm) & (starts_s + window_s <= self.until_s))
        return starts_s[is_scored], window_s, np.where(has_none, np.nan, rates_bpm)[is_scored]


class Cases:
    """Makes the cases of one data folder, the same each time."""

    def __init__(self, data: Path, cache: Path) -> None:
        self.data, self.cache = data, cache
        cache.mkdir(parents=True, exist_ok=True)

    @cached_property
    def pulses(self) -> RealPulses:
        return RealPulses.of(self.data)

    def real(self) -> Iterator[Case]:
        """As recorded."""
        for video in sorted(self.data.glob("ubfc-rppg/*/vid.*")):
            traces = self._cached(video.parent.name, partial(_largest_face, video))
            ppg = np.loadtxt(video.with_name("ground_truth.txt"))[0]
            yield Case("faces", video.parent.name, traces, _peaks_s(ppg, traces.fps))
        for path in sorted(self.data.glob("foreheads/*.csv")):
            rows = _table(path)
            yield Case("foreheads", path.stem, _one_region(rows["green"]), _peaks_s(rows["ppg"], 30))
        for path in sorted(self.data.glob("colour-traces/*/*_nc_RGB.txt")):
            beats_s = np.loadtxt(next(path.parent.glob("*.rr")))[:, 0] - ECG_LEAD_S
            yield Case("colours", path.parent.name[:2], rppg_torch.extract(path, fps=30), beats_s, ("codec",))
        for path in sorted(self.data.glob("backgrounds/*.csv")):
            yield Case("backgrounds", f"room {path.stem}", _one_region(_table(path)["green"]), np.zeros(0))

    def tables(self) -> Iterator[Case]:
        """More real pulses: PURE's tasks, and skin in infrared."""
        for kind, name in (("tasks", "pure"), ("infrared", "infrared")):
            for folder in sorted(self.data.glob(f"{name}/*")):
                traces, beats_s = (
                    rppg_torch.extract(folder / "colour.csv"),
                    _table(folder / "beats.csv")["time_s"],
                )
                yield Case(kind, f"{name} {folder.name.split('-')[0]}", traces, beats_s)

    def fingertips(self) -> Iterator[Case]:
        """Fingertips on a phone's camera, with the beats of a chest strap."""
        for folder in sorted(self.data.glob("welltory/*")):
            beats_s = _table(folder / "beats.csv")["time_s"]
            yield Case("fingertips", folder.name, rppg_torch.extract(folder / "colour.csv"), beats_s)

    def hands(self) -> Iterator[Case]:
        """Fingertips on two phones, with beats at the mean rates of a monitor."""
        for folder in sorted(self.data.glob("oximetry/*")):
            rates = _table(folder / "rates.csv")
            rates, traces = rates[rates["bpm"] > 25], rppg_torch.extract(folder / "colour.csv")
            yield Case("fingertips", folder.name.split("_")[0], traces, _beats_at(rates, traces))

    def rhythms(self) -> Iterator[tuple[Case, Case]]:
        """Finger PPGs from intensive care, on one noisy region: with the ECG's beats, and the pulse's."""
        random = np.random.default_rng(6)
        for folder in sorted(self.data.glob("rhythms/*")):
            pulse = signal.resample_poly(_table(folder / "ppg.csv")["ppg"], 12, 25, padtype="line")
            noise = random.normal(0, random.choice([0.05, 0.35]), len(pulse))
            traces = _one_region(110 * (1 - 2e-3 * ((pulse - pulse.mean()) / pulse.std() + noise)))
            kind = folder.name.split("_")[0].replace("fast", "regular")
            by_ecg, by_pulse = (
                Case(kind, folder.name, traces, _table(folder / name)["time_s"])
                for name in ("beats.csv", "pulses.csv")
            )
            yield by_ecg, by_pulse

    def uneven(self) -> Iterator[Case]:
        """Those of `rhythms`, with the pulse's beats."""
        return (replace(by_pulse, kind="rhythms") for _, by_pulse in self.rhythms())

    def running(self) -> Iterator[Case]:
        """A runner's wrist PPG as the green of one region, with the accelerometer as its regressors."""
        for folder in sorted(self.data.glob("treadmill/*")):
            rows, rates = _table(folder / "ppg.csv"), _table(folder / "rates.csv")
            columns = [rows[name] for name in ("ppg", "ppg2", "acc_x", "acc_y", "acc_z")]
            columns = signal.resample_poly(columns, 12, 25, axis=1, padtype="line")  # from 62.5 Hz to 30
            pulse = (columns[:2] / columns[:2].std(1, keepdims=True)).mean(0)
            traces = replace(
                _one_region(110 * (1 - 2e-3 * pulse)), regressors=torch.tensor(columns[2:]).float()
            )
            yield Case("running", folder.name, traces, _beats_at(rates, traces))

    def weakened(self) -> Iterator[Case]:
        """Pieces of the videos' traces, from 5 s up, some at half the frame rate, most with added noise."""
        random = np.random.default_rng(0)
        for case in (case for case in self.real() if case.kind == "faces"):
            for _ in range(10):
                length_s = random.choice([5, 7, 10, 15, 25, 40])
                start_s = random.uniform(0, case.traces.duration_s - length_s)
                traces = case.traces.segment(start_s, start_s + length_s)
                noise = random.normal(0, random.choice([0, 0.002, 0.004, 0.008]), traces.colour.shape)
                traces = replace(traces, colour=traces.colour * torch.tensor(1 + noise).float())
                if random.random() < 0.3:
                    traces = _taken(traces, np.arange(0, len(traces.time_s), 2), traces.fps / 2)
                yield replace(case, kind="weakened", traces=traces)

    def segments(self) -> Iterator[Case]:
        """Short pieces of the videos' traces, as they are."""
        random = np.random.default_rng(10)
        for case in (case for case in self.real() if case.kind == "faces"):
            for length_s in random.choice([6, 8, 10, 12, 15, 20], 20):
                start_s = random.uniform(0, case.traces.duration_s - length_s)
                yield replace(case, kind="segments", traces=case.traces.segment(start_s, start_s + length_s))

    def switched(self) -> Iterator[Case]:
        """Real traces under a light of about the colour of blood, which goes on and off as a screen does."""
        random = np.random.default_rng(11)
        recorded = [case for case in (*self.real(), *self.tables()) if case.kind in ("faces", "tasks")]
        for case in (one for one in recorded for _ in range(5 if one.kind == "faces" else 1)):
            traces = case.traces.segment(0, random.choice([12, 20, 30]))
            is_on = (traces.time_s.numpy() * random.uniform(0.8, 2.5)) % 1 < random.uniform(0.25, 0.75)
            glow = random.choice(self.pulses.colours) * 10 ** random.uniform(-2.4, -1.5)
            colour = traces.colour * torch.tensor(1 + np.outer(glow, is_on)).float()
            yield replace(case, kind="switched", traces=replace(traces, colour=colour), risks=("screen",))

    def two_rhythms(self, n_cases: int = 60) -> Iterator[Case]:
        """Two finger PPGs of nearly one size, 10 to 25 bpm apart. A rate between them is wrong."""
        random, donors = np.random.default_rng(12), sorted(self.data.glob("capnobase/*"))
        for index in range(n_cases):
            first_bpm, time_s, wave = (
                random.uniform(55, 130),
                np.arange(30 * random.choice([15, 30])) / 30,
                0.0,
            )
            beats = []
            for rate_bpm, size in (
                (first_bpm, 1),
                (first_bpm + random.uniform(10, 25), random.uniform(0.75, 1.3)),
            ):
                donor = random.choice(donors)
                ppg, beats_s = _table(donor / "ppg.csv")["ppg"], _table(donor / "beats.csv")["time_s"]
                speed = rate_bpm / 60 * np.median(np.diff(beats_s))
                beats.append(beats_s / speed)
                pulse = signal.detrend(np.interp(time_s * speed, np.arange(len(ppg)) / CONTACT_HZ, ppg))
                wave += size * pulse / pulse.std()
            swing = np.outer(random.choice(self.pulses.colours), 2e-3 * wave)
            colour = np.c_[[150, 110, 90]] * random.normal(1 - swing, 10 ** random.uniform(-3.7, -3))
            traces = Traces.from_colour(colour.astype("f"), fps=30)
            yield Case("two rhythms", f"noise rhythms {index}", traces, beats[0], rival_beats_s=beats[1])

    def buried(self) -> Iterator[Case]:
        """A minute of each real pulse, whose second half is lost in noise."""
        random = np.random.default_rng(3)
        for case in (case for case in self.real() if len(case.beats_s)):
            traces = case.traces.segment(0, 60)
            until_s, colour = traces.duration_s / 2, traces.colour.numpy().copy()
            is_late = traces.time_s.numpy() >= until_s
            usual = np.diff(colour).std(-1, keepdims=True) * random.choice([1, 10])
            noise = random.normal(0, usual, colour[..., is_late].shape)
            colour[..., is_late] = colour[..., ~is_late][..., -1:] + noise
            yield replace(
                case, kind="buried", traces=replace(traces, colour=torch.tensor(colour)), until_s=until_s
            )

    def moving(self, draws: int = 3) -> Iterator[Case]:
        """People who talk and move, with a finger's pulse laid on their skin, and then encoded."""
        donors, videos = sorted(self.data.glob("capnobase/*")), sorted(self.data.glob("moving-faces/*.mp4"))
        videos += sorted(path for path in self.data.glob("talkers/*") if path.suffix in (".mp4", ".mov"))
        for (index, video), draw in product(enumerate(videos), range(draws)):
            clip, beats = (self.cache / f"{video.stem}-{draw}{suffix}" for suffix in (".mp4", ".npy"))
            if not beats.exists():
                np.save(beats, write_clip(video, donors, self.pulses, [index, draw], clip))
            if traces := self._cached(clip.stem, partial(_largest_face, clip)):
                yield Case("moving", video.stem, traces, np.load(beats), ("motion",))

    def lamps(self, n_cases: int = 160) -> Iterator[Case]:
        """Tables of a wall under a flickering lamp. One in four is as red as a fingertip."""
        random = np.random.default_rng(7)
        for index in range(n_cases):
            is_red, time_s = index % 4 == 0, np.arange(30 * random.choice([15, 30])) / 30
            level = (
                random.uniform((150, 0, 0), (240, 60, 70)) if is_red else random.uniform((120, 90, 70), 200)
            )
            level[1:] *= index % 16 != 0  # with no green or blue, only its size tells a lamp
            size = 10 ** random.uniform(-2.7 if level[1] else -1.5, -1.1)
            lamp = LAMPS[0 if is_red else random.integers(len(LAMPS))]
            flicker = size * np.outer(lamp, np.sin(2 * np.pi * random.uniform(0.8, 3) * time_s))
            colour = level[:, None] * random.normal(1 + flicker, 10 ** random.uniform(-4, -2.7))
            yield Case(
                "lamps",
                f"noise lamp {index}",
                Traces.from_colour(colour.astype("f"), fps=30),
                np.zeros(0),
                ("light",),
            )

    def tinted(self, n_cases: int = 80) -> Iterator[Case]:
        """Finger PPGs as a phone might see them: large, and of any colour that its gains leave."""
        random, donors = np.random.default_rng(9), sorted(self.data.glob("capnobase/*"))
        for donor in random.choice(donors, n_cases):
            pulse = signal.decimate(signal.detrend(_table(donor / "ppg.csv")["ppg"][:2400]), 2)
            depth = 10 ** random.uniform(-2.3, -1.5) * np.array(
                [random.uniform(0, 0.6), 1, random.uniform(0, 1)]
            )
            level = random.uniform(30, 120, 3)[:, None]
            colour = random.normal(level * (1 - np.outer(depth, pulse / pulse.std())), 0.02)
            traces, beats_s = (
                Traces.from_colour(colour.astype("f"), fps=30),
                _table(donor / "beats.csv")["time_s"],
            )
            yield Case("tinted", donor.name, traces, beats_s)

    def overtones(self, n_cases: int = 40) -> Iterator[Case]:
        """Tables of a second and a third harmonic with next to no fundamental, as no heart makes."""
        random, time_s = np.random.default_rng(8), np.arange(900) / 30
        for index in range(n_cases):
            phase, sizes = (
                2 * np.pi * random.uniform(0.75, 1.2) * time_s,
                random.uniform((0, 1, 0.4), (0.12, 1, 1)),
            )
            wave = sum(
                size * np.sin(order * phase + random.uniform(0, 7)) for order, size in enumerate(sizes, 1)
            )
            swing = np.outer(random.choice(self.pulses.colours), 2e-3 * wave)
            colour = np.c_[[150, 110, 90]] * random.normal(1 - swing, random.uniform(1e-3, 3e-3))
            yield Case(
                "overtones",
                f"noise overtones {index}",
                Traces.from_colour(colour.astype("f"), fps=30),
                np.zeros(0),
            )

    def noise(self, n_cases: int = 96) -> Iterator[Case]:
        """Tables of nothing but white noise and drift, as large as a pulse would be."""
        random = np.random.default_rng(4)
        for index in range(n_cases):
            shape = random.choice([1, 1, 6]), random.choice([1, 3, 3]), 30 * random.choice([10, 30, 60, 120])
            white, steps = random.normal(0, 1, (2, *shape)) * 10 ** random.uniform(-1.5, 0, (2, 1, 1, 1))
            colour = torch.tensor(128 + white + steps.cumsum(-1) / 10).float()
            yield Case("noise", f"noise {index}", Traces.from_colour(colour, fps=30), np.zeros(0))

    def smoothed(self) -> Iterator[Case]:
        """Real traces and noise, as one region, after the filters that users apply to their tables."""
        random = np.random.default_rng(5)
        recorded = (case for case in self.real() for _ in range(1 if case.kind == "colours" else 3))
        for case in (*recorded, *self.noise()):
            traces = _pooled(case.traces)
            colour = torch.tensor(_smooth(traces.colour.numpy(), traces.fps, random)).float()
            kind = "smoothed" if len(case.beats_s) else "noise, smoothed"
            yield replace(case, kind=kind, traces=replace(traces, colour=colour))

    def simulated(self, n_scenes: int = 120) -> Iterator[Case]:
        """Photographs with all that mimics a pulse, and the same with a pulse in two scenes of three.

        Each is also seen with fewer witnesses: before a background that never changes, before one that its
        lamp does not reach, with no list of key frames, and as one region. What could then not be told from
        a pulse is left out.
        """
        portraits, unlit = [None, *sorted(self.data.glob("portraits/*.jpg"))], np.random.default_rng(2)
        for seed in range(FIRST_SEED, FIRST_SEED + n_scenes):
            random = np.random.default_rng([seed, 1])
            size = {
                "width": 192,
                "height": 144,
                "face_size": random.uniform(0.35, 0.55),
                "fps": 15 + 15 * (seed % 5 == 0),
            }
            portrait = portraits[seed % len(portraits)] if random.random() < 0.7 else None
            base = simulate.Scene(duration_s=random.choice([6, 10, 14, 20]), portrait=portrait, **size)
            scene = pulseless_scene(seed, base)[1]
            scenes = [scene] if seed // 6 % 3 == 0 else [scene, _with_pulse(scene, self.pulses, random)]
            for scene in scenes:
                name = f"scene{seed}-{'pulse' if scene.pulse_amplitude else False}"
                traces = self._cached(name, lambda scene=scene: _filmed(scene))
                if traces is None:
                    continue
                kind = "simulated" if scene.pulse_amplitude else "pulseless"
                risks = _risks(scene)
                case = Case(kind, f"scene {seed}", traces, simulate.truth(scene).beats_s, risks)
                yield case
                is_plain = not (scene.flicker or scene.shake or scene.key_interval_s or scene.grey)
                if is_plain and not scene.pulse_amplitude:  # as when the skin fills every region
                    truth = simulate.truth(_with_pulse(scene, self.pulses, random))
                    depth = random.choice(self.pulses.colours) * random.uniform(0.004, 0.012)
                    swing = np.outer(depth, truth.pulse[: len(traces.time_s)])
                    filled = replace(traces, colour=traces.colour * torch.tensor(1 - swing).float())
                    yield replace(case, kind="simulated", traces=filled, beats_s=truth.beats_s)
                is_white_lamp = scene.flicker_colour == (1, 1, 1) and not scene.grey
                yield replace(case, kind=f"{kind}, fewer", traces=replace(traces, surroundings=None))
                if scene.key_interval_s:
                    yield replace(case, kind=f"{kind}, fewer", traces=replace(traces, key_frames_s=None))
                if scene.flicker and is_white_lamp and traces.surroundings is not None:
                    room = torch.tensor(unlit.normal(100, 0.1, traces.surroundings.shape)).float()
                    yield replace(case, kind=f"{kind}, fewer", traces=replace(traces, surroundings=room))
                if not scene.shake and (is_white_lamp or not scene.flicker):
                    yield replace(case, kind=f"{kind}, fewer", traces=_pooled(traces))

    def photographs(self) -> Iterator[Case]:
        """More scenes with no pulse, as `study_silence.py` draws them."""
        portraits = sorted(self.data.glob("portraits/*.jpg"))
        for seed in range(2 * FIRST_SEED, 2 * FIRST_SEED + N_PHOTOGRAPHS):
            scene = _smaller(photograph(seed, portraits)[1])
            for case in self._pulseless("pulseless", scene):
                yield case
                if scene.key_interval_s:
                    yield replace(
                        case, kind="pulseless, fewer", traces=replace(case.traces, key_frames_s=None)
                    )

    def puppets(self, n_scenes: int = 40) -> Iterator[Case]:
        """Faces that talk, turn and are crossed by a hand, but have no pulse."""
        portraits = [None, *sorted(self.data.glob("portraits/*.jpg"))]
        for seed in range(3 * FIRST_SEED, 3 * FIRST_SEED + n_scenes):
            random = np.random.default_rng(seed)
            scene = simulate.Scene(
                seed=seed,
                duration_s=random.choice([10, 14, 20]),
                fps=20,
                width=192,
                height=160,
                face_size=0.55,
                portrait=portraits[seed % len(portraits)],
                pulse_amplitude=0.0,
                talking=random.uniform(0.7, 2),
                motion=random.uniform(0.01, 0.06),
                turn_deg=random.choice([0, 10, 25]),
                hand_every_s=random.choice([None, None, 7]),
                bit_rate_kbps=random.choice([60, 150, 500]),
            )
            yield from self._pulseless("pulseless, talking", scene)

    def disguised(self, n_drawn: int = 1400) -> Iterator[Case]:
        """Of many more photographs, the one in seven whose disturbance cannot be told by its colour."""
        portraits, first = sorted(self.data.glob("portraits/*.jpg")), 2 * FIRST_SEED + N_PHOTOGRAPHS
        for seed in range(first, first + n_drawn):
            scene = _smaller(photograph(seed, portraits)[1])
            is_like_blood = np.allclose(scene.flicker_colour, LIKE_BLOOD, 0.01)
            if (scene.grey or is_like_blood) and (scene.flicker or scene.shake or scene.key_interval_s):
                yield from self._pulseless("pulseless, disguised", scene)

    def _pulseless(self, kind: str, scene: simulate.Scene) -> Iterator[Case]:
        if traces := self._cached(f"photograph{scene.seed}", lambda: _filmed(scene)):
            yield Case(kind, f"scene {scene.seed}", traces, np.zeros(0), _risks(scene))

    def _cached(self, name: str, make: Callable[[], list[Traces]]) -> Traces | None:
        """`None` if the clip shows no face."""
        path = self.cache / f"{name}.npz"
        if not path.exists():
            save_traces(path, make())
        return next(iter(load_traces(path)), None)


def photograph(seed: int, portraits: Sequence[Path]) -> tuple[str, simulate.Scene]:
    """A scene with no pulse, and its kind. It shows the default face or one of the `portraits`."""
    portrait = [None, *portraits][seed % (1 + len(portraits))]
    return pulseless_scene(seed, simulate.Scene(duration_s=(6, 10, 15, 20, 30)[seed % 5], portrait=portrait))


def _risks(scene: simulate.Scene) -> tuple[str, ...]:
    held = {
        "light": scene.flicker,
        "motion": scene.shake or scene.motion > 0.01,
        "codec": scene.key_interval_s,
    }
    return tuple(risk for risk, size in held.items() if size)


def _with_pulse(scene: simulate.Scene, pulses: RealPulses, random: np.random.Generator) -> simulate.Scene:
    """Half keep what disturbed the photograph, and half have the troubles of a living person instead."""
    pulse = {
        "rate_bpm": np.exp(random.uniform(np.log(42), np.log(200))),
        "pulse_amplitude": 10 ** random.uniform(-2.5, -1.9),
        "pulse_colour": tuple(random.choice(pulses.colours)),
        "second_harmonic": random.choice([0.2, 0.35, 0.6, 1.2]),
        "breathing_depth": 1.0,
    }
    if random.random() < 0.6:
        pulse |= {"shake": 0.0, "flicker": 0.0, "flicker_colour": (1, 1, 1), "key_interval_s": None}
        pulse |= {"bit_rate_kbps": None, "codec": "lossless", "noise": random.uniform(1, 2.5)}
        pulse |= random.choice(
            [{}, {"talking": 1.0}, {"burst": 0.06}, {"exposure_step": 0.1}, {"grey": True}]
        )
    return replace(scene, **pulse)


def _smaller(scene: simulate.Scene) -> simulate.Scene:
    """The same scene in fewer pixels, with as many bits for each."""
    share = SMALL["width"] * SMALL["height"] / (scene.width * scene.height)
    bit_rate_kbps = scene.bit_rate_kbps and round(scene.bit_rate_kbps * share)
    return replace(scene, **SMALL, duration_s=min(scene.duration_s, 15), bit_rate_kbps=bit_rate_kbps)


def _largest_face(video: Path) -> list[Traces]:
    """Not `extract`, whose choice of a subject depends on the calibration that is to be fitted."""
    return [face.traces for face in next(find_candidates(video)).faces]


def _filmed(scene: simulate.Scene) -> list[Traces]:
    with tempfile.TemporaryDirectory() as folder:
        simulate.write_clip(Path(folder, "clip.mkv"), scene)
        return _largest_face(Path(folder, "clip.mkv"))


def _taken(traces: Traces, frames: np.ndarray, fps: float) -> Traces:
    """Those frames, in that order, on a new clock."""
    names = ("colour", "valid", "motion", "surroundings", "absence")
    series = {name: getattr(traces, name)[..., frames] for name in names}
    precision = traces.precision[:, np.maximum(frames, np.r_[frames[0], frames[:-1]])]
    time_s = traces.start_s + torch.arange(len(frames), dtype=torch.float64) / fps
    return replace(traces, **series, precision=precision, time_s=time_s, fps=fps, key_frames_s=None)


def _pooled(traces: Traces) -> Traces:
    weight = traces.weight * traces.valid.all(1)
    return Traces.from_colour(torch.einsum("r,rct->ct", weight / weight.sum(), traces.colour), fps=traces.fps)


def _smooth(colour: np.ndarray, fps: float, random: np.random.Generator) -> np.ndarray:
    """By a moving mean, a low-pass or a band-pass, with the level kept."""
    level, kind = colour.mean(-1, keepdims=True), random.choice(["mean", "lowpass", "bandpass"])
    if kind == "mean":
        return ndimage.uniform_filter1d(colour, random.integers(4, 13))
    edges_hz = random.uniform(2, 4) if kind == "lowpass" else random.uniform([0.5, 2.5], [0.8, 4])
    sections = signal.butter(random.integers(1, 4), edges_hz, kind, fs=fps, output="sos")
    return level + signal.sosfiltfilt(sections, colour - level)


def _one_region(green: np.ndarray) -> Traces:
    return Traces.from_colour(torch.tensor(green[None], dtype=torch.float32), fps=30)


def _beats_at(rates: np.ndarray, traces: Traces) -> np.ndarray:
    time_s = traces.time_s.numpy()
    cycles = np.interp(time_s, rates["time_s"], rates["bpm"]).cumsum() / (60 * traces.fps)
    return np.interp(np.arange(1, cycles[-1]), cycles, time_s)


def _table(path: Path) -> np.ndarray:
    return np.genfromtxt(path, delimiter=",", names=True)


def _peaks_s(ppg: np.ndarray, fps: float) -> np.ndarray:
    """By SciPy alone, so that the labels owe nothing to the model."""
    band = signal.butter(2, [0.7, 3.5], "band", fs=fps, output="sos")
    fine = signal.resample_poly(signal.sosfiltfilt(band, ppg), 8, 1)
    peaks, _ = signal.find_peaks(fine, prominence=fine.std() / 2)
    peaks, _ = signal.find_peaks(fine, prominence=fine.std() / 2, distance=0.55 * np.median(np.diff(peaks)))
    return peaks / (8 * fps)


def _rate_bpm(beats_s: np.ndarray, start_s: float, window_s: float) -> float:
    """NaN where the reference stops, or has lost or doubled a beat."""
    intervals_s = np.diff(beats_s[(beats_s >= start_s) & (beats_s <= start_s + window_s)])
    if len(intervals_s) < 2 or intervals_s.sum() < window_s - 3:
        return np.nan
    return (
        60 / intervals_s.mean()
        if np.abs(np.log(intervals_s / np.median(intervals_s))).max() < 0.55
        else np.nan
    )
