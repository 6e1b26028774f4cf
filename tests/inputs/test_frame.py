import cmath

import numpy as np
import pytest

from rppg_torch.inputs import Frame
from rppg_torch.inputs.frame import Lattice


def square(origin, step, side=12):
    return Lattice(origin, step, step * 1j, side, side, abs(step))


@pytest.mark.parametrize("step", [0.4, 1.0, 2.7, cmath.rect(5.3, 0.5)])
def test_a_gradient_is_sampled_where_the_lattice_says(step):
    y, x = np.mgrid[:200, :240] + 0.5
    frame = Frame.from_array(np.stack([x, y, x], -1) / 255, 0)
    lattice = square(90.37 + 50.81j, step)
    expected = lattice.to_frame(np.arange(12) + 0.5, np.arange(12)[:, None] + 0.5)
    colour = frame.colour(lattice)
    assert np.abs(colour[..., 0] + 1j * colour[..., 1] - expected).max() < 0.03 * max(abs(step), 1)


def test_fine_stripes_do_not_alias_as_the_patch_slides():
    stripes = np.tile(np.array([50, 150], np.uint8), (400, 200))
    frame = Frame.from_array(stripes, 0)
    means = [frame.colour(square(100 + shift + 100j, 10.0)).mean() for shift in np.linspace(0, 2, 9)]
    assert means == pytest.approx([100] * 9, abs=1e-3)


def test_a_hundredth_of_a_level_survives():
    pixels = np.full((100, 100), 100, np.uint8)
    pixels[::10, ::10] = 101
    assert Frame.from_array(pixels, 0).colour(square(0j, 5.0, 20)).mean() == pytest.approx(100.01, abs=1e-3)


@pytest.mark.parametrize("channels", [np.s_[:], 1])
def test_the_overview_is_the_green_of_each_patch(channels):
    patches = np.random.default_rng(0).integers(0, 256, (4, 4, 3), dtype=np.uint8)
    frame = Frame.from_array(patches.repeat(64, 0).repeat(96, 1)[..., channels], 0)
    assert frame.overview(4) == pytest.approx(patches[..., 1], abs=1e-3)


def test_the_whole_picture_comes_back():
    pixels = np.random.default_rng(0).integers(0, 256, (9, 13, 4), dtype=np.uint8)
    assert np.array_equal(Frame.from_array(pixels, 0).rgb(), pixels[..., :3])


def test_coverage():
    frame = Frame.from_array(np.zeros((20, 20), np.uint8), 0)
    assert frame.coverage(square(8 + 8j, 1.0)) is None
    assert frame.coverage(square(-1.25 + 2j, 1.0, 4))[0].tolist() == [0, 0.75, 1, 1]
    assert not frame.coverage(square(500 - 500j, 1.0)).any()
    assert frame.colour(square(500 - 500j, 1.0)).shape == (12, 12, 1)
