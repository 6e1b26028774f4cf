"""The `crop` front end, and crops in `Traces`."""

import copy
import pickle
import tracemalloc
import zipfile
from dataclasses import replace

import numpy as np
import pytest
import torch

from rppg_torch import InputError, Traces, UsageError, extract, simulate
from rppg_torch.traces import Crops

SCENE = simulate.Scene(duration_s=1, fps=12, width=240, height=200)
WHOLE = {"regions": "crop", "roi": (0, 0, 8, 8), "options": {"size": 8}}


@pytest.fixture(scope="module")
def traces():
    return extract(simulate.frames(SCENE), regions="crop")


def test_the_cells_are_those_of_changes(traces):
    plain = extract(simulate.frames(SCENE), regions="changes")
    assert traces.crops.shape == (12, 72, 72, 3) and plain.crops is None
    for name in ("colour", "precision", "weight"):
        assert torch.equal(getattr(traces, name), getattr(plain, name))


def test_a_moved_turned_and_smaller_face_gives_the_same_crop(traces):
    moved = replace(SCENE, roll_deg=20, position=(0.42, 0.5), face_size=0.33)
    crops = [
        one.crops[0][16:-16, 16:-16].ravel()
        for one in (traces, extract(simulate.frames(moved), regions="crop"))
    ]
    assert np.corrcoef(*crops)[0, 1] > 0.85


def test_the_crop_of_a_roi_is_its_pixels():
    frames = np.random.default_rng(0).integers(0, 256, (3, 20, 30, 3), dtype=np.uint8)
    crops = extract(frames, fps=30, **WHOLE | {"roi": (5, 2, 8, 8)}).crops
    assert np.array_equal(crops, frames[:, 2:10, 5:13])


def test_crops_are_interpolated_over_a_dropped_frame_and_black_in_a_gap():
    numbers = [*range(5), *range(6, 20), *range(40, 60)]
    crops = extract([(np.full((8, 8), 10 + 2 * n, np.uint8), n / 30) for n in numbers], **WHOLE).crops
    assert np.asarray(crops)[:, 0, 0, 0].tolist() == [0 if 20 <= n < 40 else 10 + 2 * n for n in range(60)]


def test_crops_survive_files_segments_and_copies(traces, tmp_path):
    pixels, path = np.asarray(traces.crops), tmp_path / "traces.npz"
    traces.save(path)
    with np.load(path) as stored:
        assert np.array_equal(stored["face0_crops"], pixels)
        np.savez_compressed(tmp_path / "small.npz", **stored)
    for same in (
        Traces.load(path),
        Traces.load(tmp_path / "small.npz"),
        pickle.loads(pickle.dumps(traces)),
        copy.deepcopy(traces),
    ):
        assert np.array_equal(same.crops, pixels)
    assert np.array_equal(traces.to("cpu").segment(0.25, 0.75).crops, pixels[3:9])


def test_only_compressed_crops_count_towards_the_limit_of_a_file(traces, tmp_path, monkeypatch):
    replace(traces, picture=None, strip=None, strip_time_s=None).save(tmp_path / "traces.npz")
    with np.load(tmp_path / "traces.npz") as stored:
        np.savez_compressed(tmp_path / "small.npz", **stored)
    monkeypatch.setattr("rppg_torch._store.MAX_STORED_BYTES", np.prod(traces.crops.shape))
    assert len(Traces.load(tmp_path / "traces.npz").crops) == 12
    with pytest.raises(InputError, match="limit"):
        Traces.load(tmp_path / "small.npz")


def test_crops_stay_out_of_memory(tmp_path):
    frames = (np.full((8, 8, 3), n, np.uint8) for n in range(200))
    tracemalloc.start()
    extract(frames, fps=30, **WHOLE | {"options": {"size": 256}}).save(tmp_path / "traces.npz")
    n_bytes = np.prod(Traces.load(tmp_path / "traces.npz").crops.shape)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < n_bytes / 3


@pytest.mark.parametrize(
    "crops", [np.zeros((12, 4, 4, 3)), np.zeros((11, 4, 4, 3), np.uint8), np.zeros(12, np.uint8)]
)
def test_a_file_with_wrong_crops_is_refused(traces, crops, tmp_path):
    replace(traces, crops=None).save(path := tmp_path / "traces.npz")
    with zipfile.ZipFile(path, "a") as archive, archive.open("face0_crops.npy", "w") as member:
        np.save(member, crops)
    with pytest.raises(InputError, match="crops"):
        Traces.load(path)


def test_crops_must_be_square_bytes():
    with pytest.raises(UsageError, match="uint8"):
        Crops.of(np.zeros((2, 4, 4, 3)))
