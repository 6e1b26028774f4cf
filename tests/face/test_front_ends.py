import cv2
import numpy as np
import pytest
import torch

from rppg_torch import InputError, UsageError, extract, simulate
from rppg_torch.face import FRONT_ENDS

SKIN, HAIR, WALL = (205, 150, 125), (40, 35, 60), (60, 160, 150)
MASKED = ["segment", "skin-range", "skin-kmeans", "skin-bayes"]


@pytest.fixture(scope="module")
def pulsing():
    scene = simulate.Scene(duration_s=5, fps=12, width=192, height=160, pulse_amplitude=0.02, motion=0.01)
    return list(simulate.frames(scene)), simulate.truth(scene)


@pytest.mark.parametrize("name", FRONT_ENDS)
def test_every_front_end_carries_the_pulse(name, pulsing):
    frames, truth = pulsing
    traces = extract(frames, regions=name)
    n_regions = {"changes": 64, "crop": 64, "grid": 64, "forehead": 21, "skin-spread": 6, "planar": 106}.get(
        name, 1
    )
    assert traces.colour.shape == (n_regions, 3, 60)
    assert traces.regions == name and FRONT_ENDS[name].source
    assert traces.valid.all()
    assert (traces.pixels > 0).all()
    assert traces.polygons.min() >= 0 and traces.polygons.max() <= len(traces.picture)
    assert np.corrcoef(np.diff(traces.weight @ traces.colour[:, 1]), np.diff(truth.pulse))[0, 1] < -0.85


@pytest.mark.parametrize("name", FRONT_ENDS)
def test_grey_frames_give_one_channel(name, astronaut):
    traces = extract([astronaut[..., 1]] * 3, fps=30, regions=name)
    assert traces.colour.shape[1:] == (1, 3)
    assert traces.valid.any() == (name != "skin-range")
    assert any("skin-range" in warning for warning in traces.warnings) == (name == "skin-range")


def test_cells_of_a_roi_are_the_means_of_its_blocks():
    blocks = np.random.default_rng(0).integers(0, 256, (3, 4, 3), dtype=np.uint8)
    frame = np.pad(blocks.repeat(18, 0).repeat(18, 1), ((5, 9), (7, 2), (0, 0)))
    traces = extract([frame], fps=30, regions="grid", roi=(7, 5, 72, 54), options={"rows": 3, "columns": 4})
    assert traces.colour[..., 0].numpy() == pytest.approx(blocks.reshape(12, 3), abs=1e-3)
    assert traces.pixels.tolist() == pytest.approx([18 * 18] * 12)


def test_grid_weights_favour_cheeks_over_eyes_and_background(astronaut):
    weight = extract([astronaut], fps=30, options={"rows": 12, "columns": 12}).weight.reshape(12, 12)
    assert weight[7, [2, 3, 8, 9]].min() > 0.7
    assert weight[4, [3, 8]].max() < weight[7, [3, 8]].min()
    assert weight[11, [0, 11]].max() < 0.4


def flag(*colours):
    """Upright bands of equal width, with sensor noise."""
    bands = np.array(colours)[None].repeat(72, 0).repeat(72 // len(colours), 1)
    return (bands + np.random.default_rng(0).normal(0, 1, bands.shape)).round().astype(np.uint8)


@pytest.mark.parametrize("name", MASKED)
def test_masks_keep_the_skin(name):
    frame = flag(HAIR, SKIN, SKIN, SKIN, SKIN, WALL)
    traces = extract([frame], fps=30, regions=name, roi=(0, 0, 72, 72))
    assert traces.colour[0, :, 0].tolist() == pytest.approx(SKIN, abs=1)
    assert traces.pixels.item() == pytest.approx(48 * 72, rel=0.15)


def test_the_cluster_score_prefers_skin_to_a_larger_cluster():
    def mean(**options):
        frames = [flag(WALL, WALL, SKIN)]
        traces = extract(frames, fps=30, regions="skin-kmeans", roi=(0, 0, 72, 72), options=options)
        return traces.colour[0, :, 0].tolist()

    assert mean() == pytest.approx(SKIN, abs=1)
    assert mean(beta=0) == pytest.approx(WALL, abs=1)


def test_a_new_mask_is_faded_in():
    red = np.linspace(60, 230, 150)
    frames = [flag(SKIN, (level, 160, 150)) for level in red]  # the right half turns into skin
    colour = extract(frames, fps=10, regions="skin-range", roi=(0, 0, 72, 72)).colour[0, 2]
    assert colour[-1] - colour[0] > 5
    assert colour.diff().abs().max() < 1


def test_a_users_prior_replaces_the_range(tmp_path):
    path = tmp_path / "Skin_NonSkin.txt"
    np.savetxt(path, [(*WALL[::-1], 1), (*SKIN[::-1], 2)] * 20, "%d", "\t")
    for name in ("skin-range", "skin-bayes"):
        traces = extract(
            [flag(SKIN, WALL)], fps=30, regions=name, roi=(0, 0, 72, 72), options={"prior": str(path)}
        )
        assert traces.colour[0, :, 0].tolist() == pytest.approx(WALL, abs=1)
    np.savetxt(path, [SKIN] * 20, "%d", "\t")
    with pytest.raises(InputError, match="four columns"):
        extract([flag(SKIN)], fps=30, regions="skin-bayes", options={"prior": path})


def test_planar_regions_move_on_their_own_and_epochs_leave_no_step(astronaut):
    def talking(shift):
        y, x = np.mgrid[:256, :256].astype(np.float32)
        return cv2.remap(astronaut, x, y - shift * np.clip((y - 135) / 15, 0, 1), cv2.INTER_CUBIC)

    frames = [talking(np.float32(shift)) for shift in np.linspace(0, 4, 20)]
    chin = extract(frames, fps=10, regions="planar", options={"epoch_s": 1.5}).colour[-18:]
    first = chin[..., 0]
    fresh = extract(frames[14:], fps=10, regions="planar").colour[-18:, :, 0]
    assert (chin[..., 14] - first).abs().mean() < 0.5 * (fresh - first).abs().mean()
    steps = chin.diff().abs().mean((0, 1))
    assert steps[14] < 2 * steps[:14].max()


def test_a_planar_region_is_rejected_until_the_next_epoch(astronaut):
    frames = np.stack([astronaut] * 15)
    frames[3:7, 108:145, 138:172] = np.random.default_rng(0).integers(0, 256, (4, 37, 34, 1))
    valid = extract(frames, fps=10, regions="planar", options={"epoch_s": 1}).valid
    assert valid[:48].all()
    assert not valid[68:88, 6:10].any()
    assert torch.equal(valid[:, 10:], torch.ones(106, 5, dtype=torch.bool))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"regions": "forhead"}, "Did you mean 'forehead'"),
        ({"options": {"row": 3}}, "Did you mean 'rows'"),
        ({"options": {"rows": 0}}, "rows must be from 1"),
        ({"options": {"rows": "many"}}, "valid integer"),
        ({"options": {"tracker": "ktl"}}, "Did you mean 'klt'"),
        ({"regions": "planar", "roi": (0, 0, 8, 8)}, "needs a face"),
        ({"roi": (0, 0, 8)}, "four numbers"),
        ({"roi": (0, 0, 0, 8)}, "at least a pixel"),
        ({"roi": (10, 0, 8, 8)}, "outside the 16 x 16 frame"),
    ],
)
def test_bad_options_are_named(arguments, message):
    with pytest.raises(UsageError, match=message):
        extract(np.zeros((2, 16, 16, 3), np.uint8), fps=30, **arguments)
