"""Video networks: their clips, their training, and their names on the command line."""

import importlib
import json
import pickle
import runpy
import shutil
import sys
from pathlib import Path
from types import ModuleType

import numpy as np
import pytest
import torch
from scipy import signal, stats
from torch import nn
from torch.utils.data import DataLoader

import rppg_torch
from rppg_torch import InputError, UsageError, evaluate, simulate, train
from rppg_torch.datasets import Clips, find_recordings
from rppg_torch.datasets.keys import _sources_of, fingerprint
from rppg_torch.evaluation import load_weights
from rppg_torch.methods import VideoNetwork
from rppg_torch.training.checkpoint import Checkpoint
from rppg_torch.training.losses import network_loss

EXAMPLE = Path(__file__).parents[2] / "scripts" / "small_network.py"
SCENE = simulate.Scene(duration_s=11, fps=15, width=128, height=112, face_size=0.6, noise=1, codec="lossless")


@pytest.fixture(scope="module")
def dataset(tmp_path_factory):
    folder = tmp_path_factory.mktemp("networks")
    simulate.write_dataset(folder, SCENE, subjects=5, melanin=[0.0])
    return folder


@pytest.fixture(scope="module")
def cache(dataset, tmp_path_factory):
    folder = tmp_path_factory.mktemp("crops")
    Clips(dataset, size=16, cache=folder, workers=0)
    return folder


@pytest.fixture
def run(cache, tmp_path):
    """The options of a run whose cache holds the crops."""
    return {"cache": shutil.copytree(cache, tmp_path / "cache"), "workers": 0}


@pytest.fixture(autouse=True)
def _imports_are_put_back(monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))


class Mixer(nn.Module):
    """It takes notes as it runs, as many real networks do."""

    def __init__(self, power=1):
        super().__init__()
        self.power, self.n_calls, self.mix = power, 0, nn.Parameter(torch.tensor([0.1, -1.0, 0.1]))
        self.norm, self.dropout = nn.BatchNorm1d(3), nn.Dropout(0.1)

    def forward(self, crops):
        self.n_calls, self.last = self.n_calls + 1, crops.mean((-2, -1)) ** self.power
        return self.mix @ self.dropout(self.norm(self.last - self.last.mean(-1, keepdim=True)))


def network(**options):
    return VideoNetwork(Mixer(**options), 16, 64)


def test_clips_hold_the_crops_and_the_pulse_of_the_same_frames(dataset, run):
    clips = Clips(dataset, 48, 16, hop=40, only={"subject": ["subject02", "subject04"]}, **run)
    assert clips.subjects == ["subject02"] * 3 + ["subject04"] * 3 and not clips.failed
    clip, recording = clips[-2], find_recordings(dataset)[3]
    assert (clip["crops"].shape, clip["pulse"].shape) == ((3, 48, 16, 16), (48,))
    assert (clip["recording"], clip["start_s"]) == (recording.name, pytest.approx(40 / 15, abs=1e-3))
    crops = rppg_torch.extract(recording.source, regions="crop", options={"size": 16}).crops[40:88]
    np.testing.assert_array_equal(clip["crops"].permute(1, 2, 3, 0), np.asarray(crops))
    ppg = np.loadtxt(recording.files["ppg"], delimiter=",", skiprows=1).T
    expected = stats.zscore(np.interp(np.arange(40, 88) / 15, *ppg))
    np.testing.assert_allclose(clip["pulse"], expected, atol=0.01)
    green = signal.detrend(clip["crops"][1, :, 4:12, 4:12].mean((-2, -1)))
    assert np.corrcoef(-green, expected)[0, 1] > 0.8
    with pytest.raises(IndexError):
        clips[6]


def test_clips_come_from_the_cache_through_workers_and_hold_no_crops(dataset, run, monkeypatch):
    monkeypatch.delattr("av.open")
    clips = Clips(dataset, 64, 16, run["cache"], workers=2)
    assert len(pickle.dumps(clips)) < 64 * 16 * 16 * 3
    batches = list(DataLoader(clips, batch_size=4, num_workers=2))
    torch.testing.assert_close(torch.cat([one["crops"] for one in batches])[7], clips[7]["crops"])
    assert batches[0]["pulse"].shape == (4, 64) and batches[0]["subject"][2] == "subject02"
    shutil.rmtree(run["cache"])
    with pytest.raises(InputError, match="left the cache"):
        clips[0]


def test_what_gives_no_clip_is_named(dataset, run, tmp_path):
    one = dataset / "subject01/still"
    ppg = np.loadtxt(f"{one}.ppg.csv", delimiter=",", skiprows=1)
    np.savetxt(tmp_path / "gap.csv", ppg[(ppg[:, 0] < 5) | (ppg[:, 0] > 6.5)], "%.5f", ",")
    np.savetxt(tmp_path / "table.csv", np.c_[ppg[:, 0], 100 + ppg[:, 1]], "%.5f", ",", header="time_s,green")
    rows = [f"gap,{one}.mkv,gap.csv,", f"beats,{one}.mkv,,{one}.beats.csv", "table,table.csv,gap.csv,"]
    (tmp_path / "manifest.csv").write_text(
        "\n".join(["recording,video,ppg,beats", *rows, "gone,a.mp4,gap.csv,"])
    )
    with pytest.warns(UserWarning, match="3 of 4 recordings give no clip"):
        clips = Clips(tmp_path / "manifest.csv", 45, 16, hop=5, **run)
    for failure, cause in zip(clips.failed, ("no contact PPG", "no pictures", "does not exist"), strict=True):
        assert cause in failure["reason"]
    assert {clip["start_s"] > 6.4 for clip in clips if clip["start_s"] + 44 / 15 > 5} == {True}
    assert "in no clip" in clips.warnings[-1]
    with pytest.raises(InputError, match=r"No recording gives a clip.*a clip needs 128"):
        Clips(tmp_path / "manifest.csv", 128, 16, **run)
    with pytest.raises(UsageError, match="hop must be"):
        Clips(dataset, hop=0)


def test_the_losses_are_those_of_their_definitions():
    random = np.random.default_rng(0)
    pulse, label, fps = *random.normal(size=(2, 3, 90)), np.array([30.0, 20.0, 30.0])
    batch = {"pulse": label, "fps": fps, "rate_bpm": np.array([70.0, 95.0, np.nan])}
    batch = {name: torch.tensor(value) for name, value in batch.items()}

    def loss(name, output="pulse"):
        return network_loss(name, VideoNetwork(Mixer(), output=output))(torch.tensor(pulse), batch).item()

    def unlikeness(first, second):
        return 1 - np.mean([stats.pearsonr(*pair)[0] for pair in zip(first, second, strict=True)])

    centred, shares = signal.detrend(pulse, type="constant"), []
    for row, its_fps, rate_bpm in zip(centred, fps, (70, 95), strict=False):
        power = signal.periodogram(row, its_fps, np.hanning(90), round(60 * its_fps), detrend=False)[1]
        shares.append(np.mean([power[rate_bpm] / power[40:221].sum(), 1 / 181]))
    assert loss("pearson") == pytest.approx(unlikeness(pulse, label))
    assert loss("pearson", "derivative") == pytest.approx(unlikeness(np.diff(pulse), np.diff(label)))
    assert loss("mse") == pytest.approx(np.mean((centred - stats.zscore(label, axis=1)) ** 2))
    assert loss("frequency") == pytest.approx(-np.log(shares).mean(), rel=1e-4)
    assert loss("mse + frequency") == pytest.approx(loss("mse") + loss("frequency"))


def test_a_small_network_beats_its_start_on_other_subjects_and_runs_by_name(cli, dataset, run, tmp_path):
    flags, out = ["--cache", run["cache"], "--workers", 0, "--json"], tmp_path / "small.npz"
    schedule = ["--steps", 60, "--learning-rate", 0.02, "--held-out", 0.4]
    trained = cli("train", dataset, "--method", f"{EXAMPLE}:make", "--out", out, *schedule, *flags)
    found = json.loads(trained.out)
    assert (trained.code, trained.err, len(found["losses"])) == (0, "", 60)
    assert not set(found["held_out_subjects"]) & set(found["training_subjects"])
    assert found["after"]["mae_bpm"] < min(2, found["before"]["mae_bpm"])
    assert found["after"]["waveform_snr_db"] > found["before"]["waveform_snr_db"] + 3
    assert [path.name for path in tmp_path.glob("small*")] == ["small.npz"]

    only = [word for subject in found["held_out_subjects"] for word in ("--only", f"subject={subject}")]
    scores = json.loads(cli("evaluate", dataset, "--methods", f"{EXAMPLE}:make@{out},pos", *only, *flags).out)
    assert scores["methods"]["small"]["mae_bpm"] == pytest.approx(found["after"]["mae_bpm"])
    assert scores["settings"]["methods"]["small"] == found["settings"]["methods"]["after"]

    again = cli("train", dataset, "--method", f"{EXAMPLE}:make@{out}", "--out", out, *flags)
    assert again.code == 2 and "would replace the input" in again.err
    tuning = ["--out", tmp_path / "tuned.npz", "--steps", 2, "--held-out", 0.4, "--loss", "mse+frequency"]
    tuned = json.loads(cli("train", dataset, "--method", f"{EXAMPLE}:make@{out}", *tuning, *flags).out)
    assert tuned["before"]["mae_bpm"] == pytest.approx(found["after"]["mae_bpm"])


def test_a_killed_training_resumes_to_the_same_weights(dataset, run, tmp_path):
    class Killed(Exception):
        pass

    def kill(done, total):
        if done == 5:
            raise Killed

    options, given, random = {"steps": 8, "learning_rate": 0.1, **run}, network(), torch.get_rng_state()
    whole = train(dataset, method=given, **options)
    assert torch.equal(torch.get_rng_state(), random)
    torch.testing.assert_close(given.state_dict(), network().state_dict())
    out, checkpoint = tmp_path / "net.npz", tmp_path / "net.checkpoint.npz"
    with pytest.raises(Killed):
        train(dataset, method=given, out=out, progress=kill, **options)
    assert load_weights(checkpoint).keys() == given.state_dict().keys() and not out.exists()
    with pytest.raises(UsageError, match="differs in its recordings, pictures or references, loss, seed"):
        train(dataset, method=given, out=out, loss="mse", seed=1, **options)

    steps = []
    given.module.mix.data += 1  # as when a script draws new weights
    resumed = train(dataset, method=given, out=out, progress=lambda n, _: steps.append(n), **options)
    assert steps == [6, 7, 8] and "Resumed after step 5" in resumed.warnings[0] and not checkpoint.exists()
    assert "other weights than those given" in resumed.warnings[0]
    assert (resumed.losses, resumed.before) == (whole.losses, whole.before)
    torch.testing.assert_close(load_weights(out), dict(whole.method.state_dict()), rtol=0, atol=0)


def test_a_resumed_training_notices_new_code_and_new_references(dataset, run, tmp_path, monkeypatch):
    def stop(done, total):
        raise KeyboardInterrupt

    root = shutil.copytree(dataset, tmp_path / "dataset")
    options = {"method": network(), "out": tmp_path / "net.npz", "steps": 2, **run}
    with pytest.raises(KeyboardInterrupt):
        train(root, progress=stop, **options)
    forward = Mixer.forward
    with monkeypatch.context() as patch, pytest.raises(UsageError, match=r"differs in its code\."):
        patch.setattr(Mixer, "forward", lambda self, crops: 2 * forward(self, crops))
        train(root, **options)
    for path in root.glob("*/*.ppg.csv"):
        np.savetxt(path, np.loadtxt(path, delimiter=",", skiprows=1) + np.array([0.2, 0]), "%.5f", ",")
    with pytest.raises(UsageError, match=r"differs in its pictures or references\."):
        train(root, **options)
    again = train(root, overwrite=True, **options)
    assert len(again.losses) == 2 and not any("Resumed" in warning for warning in again.warnings)


def test_frozen_weights_stay_and_a_loss_may_be_a_function(dataset, run):
    given = network()
    given.module.norm.requires_grad_(False)
    found = train(dataset, method=given, steps=2, batch_size=3, loss=lambda pulse, _: pulse[2].std(), **run)
    assert found.method.module.norm.weight.tolist() == [1, 1, 1]
    assert not torch.equal(found.method.module.mix, given.module.mix)


def test_what_cannot_be_trained_says_why(dataset, tables, run):
    for cause, arguments in {
        "nothing to learn": {"method": network().requires_grad_(False)},
        "Did you mean 'pearson'": {"method": network(), "loss": "pearsons"},
        "loss is nan at step 1": {"method": network(), "loss": lambda pulse, batch: pulse.sum() * torch.nan},
        "must be one number": {"method": network(), "loss": lambda pulse, batch: pulse},
    }.items():
        with pytest.raises(UsageError, match=cause):
            train(dataset, **arguments, **run)
    with pytest.raises(InputError, match="no pictures"):
        train(tables, method=network(), **run)


def test_a_network_runs_in_every_run_but_once_for_two_readers(dataset, run):
    given = network()
    methods = {
        "net": given,
        "pos": {
            "method": "pos",
            "reader": "lomb",
            "regions": "crop",
            "regions_options": {"size": 16, "span": 1.5},
        },
    }
    for n_runs in (1, 2):
        found = evaluate(dataset, methods=methods, only={"subject": "subject01"}, **run)
        assert given.module.n_calls == 5 * n_runs
    assert found.one_reader


OWN = """
import torch
import {helpers}

class Green(torch.nn.Module):
    def forward(self, colour, fps):
        return {helpers}.green(colour)

def needy(size): ...
def broken(): return 1 / 0
ready, number = Green(), 3
"""


@pytest.fixture
def own(tmp_path, monkeypatch):
    """A user's folder, with a file that imports another."""
    helpers = f"helpers_{tmp_path.name}"
    (tmp_path / f"{helpers}.py").write_text("def green(colour):\n    return -colour[..., 1, :].mean(-2)\n")
    (tmp_path / "own.py").write_text(OWN.format(helpers=helpers))
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_a_method_is_named_by_its_file_or_its_module_in_every_command(cli, tables, own):
    (own / "a_package_of_mine").mkdir()
    shutil.copy(own / "own.py", own / "a_package_of_mine/nets.py")
    for name in ("own.py:Green", "own.py:ready", "a_package_of_mine.nets:Green"):
        fitted = json.loads(cli("fit", tables / "0.txt", "--fps", 30, "--method", name, "--json").out)
        assert (fitted["method"], fitted["faces"][0]["rate_bpm"]) == ("Green", pytest.approx(55, abs=1))
    measured = cli(
        "measure", tables / "0.txt", "--fps", 30, "--method", "own.py:Green", "--out", "m", "--json"
    )
    assert json.loads(measured.out)["recordings"][0]["rate_bpm"] == pytest.approx(55, abs=1)
    names = "own.py:Green,pos,a_package_of_mine.nets:Green,own.py:ready"
    scores = json.loads(cli("evaluate", tables, "--methods", names, "--json").out)["methods"]
    assert list(scores) == ["own.py:Green", "pos", "a_package_of_mine.nets:Green", "ready"]
    assert all(figures["mae_bpm"] < 1 for figures in scores.values())


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("gone.py:Green", "gone.py does not exist"),
        ("own.py", "FILE.py:NAME"),
        ("own.py:Gren", "Did you mean 'Green'"),
        ("own.py:needy", "needs arguments"),
        ("own.py:broken", "at line 10 of own.py: ZeroDivisionError"),
        ("own.py:number", "must be a torch module"),
        ("no.such.package:Net", "No module named"),
        ("own.py:Green@gone.npz", "Cannot read gone.npz"),
        ("own.py:Green@other.npz", "of another method"),
        ("own.py:Green@pickled.pt", "not written by `train`"),
    ],
)
def test_a_wrong_name_is_one_line(cli, tables, own, name, message):
    np.savez("other.npz", format=1, **{"weights.a": np.ones(1)})
    torch.save({"a": torch.ones(1)}, "pickled.pt")
    run = cli("evaluate", tables, "--methods", name)
    assert (run.code, run.err.count("\n")) == (2, 1) and message in run.err


def test_no_config_and_no_python_argument_runs_code(cli, tables, own):
    (own / "trap.py").write_text("open('sprung', 'w')")
    (own / "fit.yaml").write_text("method: trap.py:make")
    (own / "run.yaml").write_text("methods: [trap.py:make, 'trap:make']")
    assert cli("fit", tables / "0.txt", "--fps", 30, "--config", "fit.yaml").code == 2
    assert cli("evaluate", tables, "--config", "run.yaml").code == 2
    assert cli("evaluate", tables, "--methods", "fit.yaml").code == 2
    with pytest.raises(UsageError, match="Unknown method"):
        evaluate(tables, methods="trap.py:make")
    assert not (own / "sprung").exists()


def test_an_edit_of_a_file_that_a_network_calls_into_is_noticed(dataset, run, own, monkeypatch):
    (own / "net.py").write_text(
        "import torch\nclass Net(torch.nn.Module):\n"
        "    def forward(self, crops):\n        import layers_of_mine\n"
        "        return layers_of_mine.pool(crops)\n"
    )
    (own / "layers_of_mine.py").write_text("def pool(crops):\n    return -crops[:, 1].mean((-2, -1))\n")
    monkeypatch.syspath_prepend(own)
    method = VideoNetwork(runpy.run_path("net.py")["Net"](), 16, 64)

    def mae_bpm():
        found = evaluate(dataset, methods={"net": method}, only={"subject": "subject01"}, **run)
        return found.methods["net"]["mae_bpm"]

    assert mae_bpm() < 2
    monkeypatch.setattr("layers_of_mine.pool", lambda crops: 0 * crops[:, 1, :, 0, 0])
    assert mae_bpm() == 50


def test_two_methods_may_each_have_a_helper_of_one_name(cli, tables, own):
    for folder, green in {"old": "-colour[:, 0, 1]", "new": "0 * colour[:, 0, 1]"}.items():
        (own / folder).mkdir()
        (own / folder / "same_helper.py").write_text(f"def green(colour):\n    return {green}\n")
        (own / folder / "same_net.py").write_text(OWN.format(helpers="same_helper"))
    names = "old/same_net.py:Green,new/same_net.py:Green"
    old, new = json.loads(cli("evaluate", tables, "--methods", names, "--json").out)["methods"].values()
    assert (old["mae_bpm"], new["mae_bpm"]) == (pytest.approx(0, abs=1), 50)
    apart = cli("evaluate", tables, "--methods", names, "--devices", 2)  # they would import one file for both
    assert apart.code == 2 and "no two of your files" in apart.err


HIDING = {
    "a module as an attribute": "import edited\nclass Net:\n    def __init__(self): self.config = edited",
    "a cached function": "import edited, functools\nclass Net:\n    f = functools.cache(edited.f)",
    "a partial": "import edited, functools\nclass Net:\n    f = functools.partial(edited.f)",
    "a cached property": "import edited, functools\nclass Net:\n    f = functools.cached_property(edited.f)",
}


@pytest.mark.parametrize("source", HIDING.values(), ids=HIDING)
def test_the_key_follows_code_wherever_a_network_holds_it(source, monkeypatch):
    def key(value):
        monkeypatch.setitem(sys.modules, "edited", edited := ModuleType("edited"))
        exec(f"def f(*_): return {value}", vars(edited))
        exec(source, names := {"__name__": "mine"})
        return fingerprint(names["Net"](), str)

    assert None is not key(1) == key(1) != key(2)


def test_the_key_follows_an_installed_package_that_keeps_its_version(tmp_path):
    (package := tmp_path / "site-packages/mine").mkdir(parents=True)
    (package / "__init__.py").write_text("class Net: ...")
    keys = []
    for text in ("", "", "GAIN = 2"):
        (package / "layers.py").write_text(text)
        _sources_of.cache_clear()  # as in a new process
        with pytest.MonkeyPatch.context() as patch:
            patch.syspath_prepend(package.parent)
            keys.append(fingerprint(importlib.import_module("mine").Net(), str))
            del sys.modules["mine"]
    assert keys[0] == keys[1] != keys[2]


ODD = """
import torch, warnings
from torch import nn
from rppg_torch.methods import VideoNetwork

class Odd(nn.Module):
    def __init__(self):
        super().__init__()
        self.frozen, self.lazy = nn.BatchNorm1d(3).requires_grad_(False).eval(), nn.LazyConv1d(3, 1)
        with warnings.catch_warnings(action="ignore"):
            self.normed = nn.utils.weight_norm(nn.Conv1d(3, 1, 1))
        self.register_buffer("gain", torch.randn(3, 1), persistent=False)

    def forward(self, crops):
        return self.normed(self.lazy(self.gain * self.frozen(crops.mean((-2, -1)))))

def make(): return VideoNetwork(Odd(), 16, 64)
"""


def test_lazy_normed_frozen_and_random_parts_train_and_load(cli, dataset, run, own):
    (own / "odd.py").write_text(ODD)
    flags = ["--cache", run["cache"], "--workers", 0, "--json"]
    training = ["train", dataset, "--method", "odd.py:make", "--steps", 2, "--out", "odd.npz", *flags]
    found = json.loads(cli(*training, "--seed", 1).out)
    assert load_weights("odd.npz")["module.frozen.running_mean"].tolist() == [0, 0, 0]
    only = [word for subject in found["held_out_subjects"] for word in ("--only", f"subject={subject}")]
    scores = json.loads(cli("evaluate", dataset, "--methods", "odd.py:make@odd.npz", *only, *flags).out)
    assert scores["methods"]["odd"]["waveform_snr_db"] == pytest.approx(found["after"]["waveform_snr_db"])

    Checkpoint({}, load_weights("odd.npz")).save(Path("odd.checkpoint.npz"), load_weights("odd.npz"))
    assert "differs in its first weights" in cli(*training).err
    tuning = ["--method", "odd.py:make@odd.checkpoint.npz", "--out", "odd.npz", "--overwrite"]
    assert "would replace the input" in cli("train", dataset, *tuning, *flags).err
    unwrapped = cli("evaluate", dataset, "--methods", "odd.py:Odd")
    assert (unwrapped.code, unwrapped.err.count("\n")) == (2, 1) and "wrap it" in unwrapped.err
