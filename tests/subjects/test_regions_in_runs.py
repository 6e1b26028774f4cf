"""A user's region gives one answer from every command, and enters the cache's key."""

import json

import cv2
import numpy as np
import pytest
import torch

from rppg_torch import Traces, UsageError, evaluate, fit, measure
from rppg_torch.datasets import find_recordings
from rppg_torch.datasets.keys import describe


@pytest.fixture
def study(studio, wanderer, write_tracks, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frames, boxes = wanderer
    write_tracks(tmp_path / "hand.mp4", frames)
    np.savetxt("boxes.csv", boxes, "%d", ",", header="x,y,width,height", comments="")
    np.save("masks.npy", studio.masks_of(boxes))
    return boxes


def test_every_command_takes_the_same_region(study, cli, tmp_path):
    expected = fit("hand.mp4", roi=study).rate_bpm
    assert expected == pytest.approx(84, abs=3)
    assert (
        json.loads(cli("fit", "hand.mp4", "--roi", "boxes.csv", "--json").out)["faces"][0]["rate_bpm"]
        == expected
    )
    assert cli("extract", "hand.mp4", "--roi=boxes.csv", "--maps", 4, "--out", "hand.npz").code == 0
    stored = fit("hand.npz")
    assert stored.rate_bpm == expected and stored.faces[0].maps.snr_db.shape == (4, 4)
    measured = json.loads(cli("measure", "hand.mp4", "--roi", "boxes.csv", "--out", "out", "--json").out)
    assert measured["recordings"][0]["rate_bpm"] == pytest.approx(expected, abs=1e-3)
    (tmp_path / "manifest.csv").write_text("video,rate_bpm\nhand.mp4,84\n")
    scored = json.loads(cli("evaluate", "manifest.csv", "--roi", "boxes.csv", "--window", 8, "--json").out)
    assert scored["methods"]["joint"]["mae_bpm"] == pytest.approx(abs(expected - 84), abs=1e-3)


def test_four_numbers_are_one_flag(study, cli):
    assert cli("extract", "--roi", 0.25, 0.25, 0.5, 0.5, "hand.mp4", "--out", "a.npz", "--end", 1).code == 0
    assert cli("extract", "hand.mp4", "--out", "b.npz", "--end", 1, "--roi=40", 24, 80, 48).code == 0
    assert torch.equal(Traces.load("a.npz").colour, Traces.load("b.npz").colour)
    refused = cli("fit", "hand.mp4", "--roi", 1, 2, 3)
    assert refused.code == 2 and "four numbers" in refused.err


def test_a_manifest_gives_each_recording_its_region(study, tmp_path):
    rows = [
        "recording,video,rate_bpm,roi,mask",
        "a,hand.mp4,84,boxes.csv,",
        "b,hand.mp4,84,,masks.npy",
        "c,hand.mp4,84,0 0 40 20,",
    ]
    (tmp_path / "manifest.csv").write_text("\n".join(rows))
    boxed, masked, wall = measure("manifest.csv", cache="cache", workers=0).recordings
    assert [boxed["rate_bpm"], masked["rate_bpm"]] == pytest.approx([84, 84], abs=3) and wall[
        "rate_bpm"
    ] is None
    assert not boxed["labels"]
    assert evaluate("manifest.csv", window=8, cache="cache", workers=0).run["cached"] == 3


def test_columns_that_were_labels_stay_labels(tmp_path):
    rows = "video,rate_bpm,mask,roi,face,track,which_face,video_track", "a.mp4,60,yes,forehead,2,1,left,1"
    (tmp_path / "manifest.csv").write_text("\n".join(rows))
    [recording] = find_recordings(tmp_path)
    assert recording.labels() == {"mask": "yes", "roi": "forehead", "face": "2", "track": "1"}
    assert recording.subject_options() == {"face": "left", "track": 1}


def test_a_changed_region_is_extracted_again(study, studio):
    def extracts(**region):
        found = measure("hand.mp4", cache="cache", workers=0, **{"regions": "box"} | region)
        assert not found.failed
        return bool(found.run["extracted"])

    assert extracts(roi=study) and not extracts(roi=study.copy())
    study[50, 0] += 1
    assert extracts(roi=study)
    cv2.imwrite("mask.png", studio.masks_of(study)[0] * np.uint8(255))
    assert extracts(mask="mask.png") and not extracts(mask="mask.png")
    cv2.imwrite("mask.png", studio.masks_of(study)[9] * np.uint8(255))
    assert extracts(mask="mask.png")
    assert extracts(roi="frame", regions=Rows(10)) and not extracts(roi="frame", regions=Rows(10))
    assert extracts(roi="frame", regions=Rows(11))
    with pytest.raises(UsageError, match="only once"):
        measure("hand.mp4", mask=iter([]))


class Rows:
    def __init__(self, count):
        self.count = count

    def pool(self, frame, pose):
        return frame.rgb()[: self.count].mean((0, 1))


def test_a_key_follows_an_objects_code_and_weights():
    def key(source, **names):
        exec(f"class Own:\n def pool(self): return {source}", names)
        return describe(names["Own"](), str)

    assert key("SIZE + 1", SIZE=1) == key("SIZE + 1", SIZE=1)
    assert len({key("SIZE + 1", SIZE=1), key("SIZE + 2", SIZE=1), key("SIZE + 1", SIZE=2)}) == 3
    network = torch.nn.Linear(3, 3)
    before = describe(Rows(network), str)
    assert describe(Rows(network), str) == before
    network.bias.data[0] += 1
    assert describe(Rows(network), str) != before
    hidden = Rows(iter([]))
    assert describe(hidden, str) != describe(hidden, str)
