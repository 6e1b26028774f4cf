"""What each release stored opens whole, and what is written today still has all of its fields."""

import asyncio
import base64
import csv
import json
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml

import rppg_torch
from rppg_torch import Config, Result, Traces, evaluate
from rppg_torch.datasets import find_recordings
from rppg_torch.evaluation import Evaluation, load_weights
from rppg_torch.live.access import Limits
from rppg_torch.live.server import prepare

pytestmark = pytest.mark.usefixtures("samples")


def read_json(path):
    return json.loads(Path(path).read_text())


def read_csv(path):
    with Path(path).open(newline="") as file:
        return list(csv.DictReader(file))


def heading_of(table):
    return next(line for line in table.read_text().splitlines() if "MAE" in line).removesuffix(r" \\")


def keys_of(value, path=""):
    """The path to every key of nested JSON."""
    if isinstance(value, list):
        return {key for item in value for key in keys_of(item, path)}
    items = value.items() if isinstance(value, dict) else ()
    return {key for name, item in items for key in (f"{path}/{name}", *keys_of(item, f"{path}/{name}"))}


def cut_to(new, old):
    """`new` without the keys that were added since `old`."""
    if isinstance(old, dict):
        return {key: cut_to(new[key], value) for key, value in old.items()}
    return [cut_to(*pair) for pair in zip(new, old, strict=True)] if isinstance(old, list) else new


def test_traces_keep_every_array(release):
    traces = Traces.load("traces.npz")
    with np.load("traces.npz") as stored:
        arrays = {key.removeprefix("face0_"): stored[key] for key in stored if key.startswith("face0_")}
        [notes] = json.loads(str(stored["faces"]))
    assert len(arrays) == {"0.1.0": 10, "0.2.2": 14, "0.3.0": 18}[release]
    for name, array in arrays.items():
        np.testing.assert_array_equal(getattr(traces, name).numpy(), array, strict=True)
    assert {"fps": traces.fps, "regions": traces.regions, "warnings": list(traces.warnings)} == notes
    assert len(rppg_torch.fit("traces.npz", window=5).faces[0].windows) == 2


def test_a_result_loads_and_is_saved_again_with_all_that_it_held():
    result = Result.load("fit")
    result.save("again")
    for name, read in {"result.json": read_json, "rates.csv": read_csv, "pulse.csv": read_csv}.items():
        stored = read(f"fit/{name}")
        assert cut_to(read(f"again/{name}"), stored) == stored
    assert f"{result.rate_bpm:.0f}" in rppg_torch.report.render_report(result)


def test_configs_keep_every_setting_and_still_fit(release):
    paths = [
        Path("config.yaml"),
        *(path for path in Path("configs").iterdir() if "evaluate" not in path.stem),
    ]
    assert len(paths) == {"0.1.0": 14, "0.2.2": 17, "0.3.0": 17}[release]
    for path in paths:
        stored = yaml.safe_load(path.read_text())
        assert cut_to(Config.load(path).to_dict(), stored) == stored
        assert rppg_torch.fit("traces.npz", config=path).method == stored["method"]


def test_the_settings_of_an_evaluation_still_run():
    found = evaluate("dataset", config="configs/evaluate.yaml", only={"recording": "table"})
    assert (list(found.methods), found.failed) == (["joint", "pos", "pos-phase"], [])


def test_a_manifest_keeps_its_recordings_labels_and_references():
    clip, table = find_recordings("dataset")
    assert (clip.name, clip.subject, clip.source.name) == ("clip", "s1", "clip.mp4")
    labels = {name: value for name, value in clip.labels().items() if value}
    assert (labels, table.fps()) == ({"light": "lamp", "start_s": "2"}, 10)
    beats_s = clip.reference(Traces.load("traces.npz")).beats_s
    assert beats_s == pytest.approx(np.loadtxt("dataset/beats.csv", skiprows=1))


def test_an_evaluation_loads_and_is_written_with_the_same_fields():
    stored = read_json("evaluation/summary.json")
    loaded = Evaluation(**{key: stored[key] for key in stored if key != "format"})
    assert cut_to(loaded.to_dict(), stored) == stored

    evaluate("dataset", out="today", methods=list(stored["methods"]), window=5, workers=0)
    assert keys_of(read_json("today/summary.json")) >= keys_of(stored)
    for name, fixed in {"windows.csv": ("start_s", "end_s"), "recordings.csv": ("windows",)}.items():
        old, new = read_csv(f"evaluation/{name}"), read_csv(f"today/{name}")
        assert list(new[0])[: len(old[0])] == list(old[0])
        kept = [{key: row[key] for key in ("recording", "method", "format", *fixed)} for row in old]
        assert cut_to(new, kept) == kept
    for name in ("table.md", "table.tex"):
        old, new = (heading_of(Path(folder, name)) for folder in ("evaluation", "today"))
        assert new.startswith(old)


@pytest.mark.parametrize("release", ["0.2.2", "0.3.0"])
def test_a_measurement_loads_and_is_written_with_the_same_fields():
    stored = read_json("measurement/summary.json")
    assert all(Result.load(Path("measurement", row["result"])).faces for row in stored["recordings"])
    rppg_torch.measure("dataset", out="today", window=5, pages=False, workers=0)
    assert keys_of(read_json("today/summary.json")) >= keys_of(stored)
    for table in Path("measurement").glob("*.csv"):  # recordings and windows; from 0.3.0, events and beats
        old, new = read_csv(table), read_csv(f"today/{table.name}")
        assert len(new) == len(old) and list(new[0])[: len(old[0])] == list(old[0])


@pytest.mark.parametrize("release", ["0.2.2", "0.3.0"])
def test_learnt_weights_load_into_a_method_that_is_built_alike():
    method, weights = rppg_torch.methods.Joint(), load_weights("learnt.npz")
    method.model.learn().cost["mine"] = rppg_torch.model.Energy().learn()
    method.load_state_dict(weights)
    assert method.model.cost["mine"].weight == weights["model.cost.mine.weight.log"].exp() != 1
    assert len(rppg_torch.fit("traces.npz", method=method, window=5).faces[0].windows) == 2


class MeanColour(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.mix = torch.nn.Parameter(torch.tensor([0.0, -1.0, 0.0]))

    def forward(self, crops):
        return self.mix @ crops.mean((-2, -1))


@pytest.mark.parametrize("release", ["0.3.0"])
def test_a_checkpoint_gives_its_weights_and_its_training_goes_on():
    with np.load("network.checkpoint.npz") as stored:
        mix, losses = stored["weights.module.mix"], stored["losses"].tolist()
    assert load_weights("network.checkpoint.npz")["module.mix"].tolist() == mix.tolist()

    network = rppg_torch.methods.VideoNetwork(MeanColour(), size=16, frames=16)
    training = rppg_torch.train("dataset/videos.csv", method=network, out="network.npz", steps=4, workers=0)
    assert "Resumed after step 2" in " ".join(training.warnings)
    assert len(training.losses) == 4 and training.losses[:2] == losses


def test_the_live_server_answers_the_released_pages_frames():
    site = prepare("127.0.0.1", "127.0.0.1", method="joint", certificate=None, key=None, limits=Limits())
    exchanges, sent = read_json("live.json"), []
    frames = [{"type": "websocket.receive", "bytes": base64.b64decode(one["frame"])} for one in exchanges]
    events = [{"type": "websocket.connect"}, *frames, {"type": "websocket.disconnect"}]

    async def receive():
        return events.pop(0)

    async def send(event):
        sent.append(event)

    scope = {"type": "websocket", "scheme": "ws", "path": "/frames", "query_string": b""}
    asyncio.run(site.config.app(scope | {"headers": [(b"host", b"127.0.0.1")]}, receive, send))
    for exchange, event in zip(exchanges, sent[1:], strict=True):
        answer = json.loads(event["text"])
        assert keys_of(answer) >= keys_of(exchange["answer"])
        assert answer["crop"] == exchange["answer"]["crop"]
