"""Every method, front end and reader measures a clean simulated clip through `rppg-torch fit`."""

import json

import pytest

from rppg_torch import extract, simulate
from rppg_torch.face import FRONT_ENDS
from rppg_torch.methods import METHODS
from rppg_torch.vitals.readers import READERS

SCENE = simulate.Scene(rate_bpm=81, duration_s=11, fps=15, motion=0, codec="lossless")


@pytest.fixture(scope="module")
def clip(tmp_path_factory):
    path = tmp_path_factory.mktemp("clean") / "clip.mkv"
    simulate.write_clip(path, SCENE)
    return path


@pytest.fixture
def assert_measured(cli):
    def check(source, *options):
        run = cli("fit", source, "--json", *options)
        assert run.code == 0, run.err
        face, truth = json.loads(run.out)["faces"][0], simulate.truth(SCENE)
        assert face["rate_bpm"] == pytest.approx(truth.rate_bpm, abs=2)
        for window in face["windows"]:
            expected = truth.rate_between(window["start_s"], window["end_s"])
            assert window["candidate_bpm"] == pytest.approx(expected, abs=2)

    return check


@pytest.fixture(scope="module")
def traces(clip):
    path = clip.with_suffix(".npz")
    extract(clip).save(path)
    return path


@pytest.mark.parametrize("name", METHODS)
def test_method(name, clip, assert_measured):
    assert_measured(clip, "--method", name)


@pytest.mark.parametrize("name", FRONT_ENDS)
def test_front_end(name, clip, assert_measured):
    assert_measured(clip, "--regions", name)


@pytest.mark.parametrize("name", READERS)
def test_reader(name, traces, assert_measured):
    assert_measured(traces, "--reader", name)
