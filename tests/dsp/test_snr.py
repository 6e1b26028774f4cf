import numpy as np
import pytest
import torch

from rppg_torch.dsp import measure_snr, pooled_snr_db, quantisation_snr_db, snr_per_pixel


def test_the_quantisation_formula_matches_real_rounding():
    x = torch.tensor(np.random.default_rng(0).normal(0, 20, 100_000))
    measured_db = 10 * torch.log10(x.var() / (2 * (x / 2).round() - x).var())
    assert float(quantisation_snr_db(x.std())) == pytest.approx(float(measured_db), abs=0.1)


def test_snr_grows_in_proportion_to_the_pixels_pooled():
    noise = torch.tensor(np.random.default_rng(0).normal(size=(2, 64, 8000)))
    pixels = torch.tensor([4, 16, 64])
    observed, blank = (noise.cumsum(1)[:, pixels - 1] / pixels[:, None]).unbind()
    snr = measure_snr(observed + 0.5 * torch.sin(torch.arange(8000) / 4), blank)
    slope = snr_per_pixel(snr, pixels)
    assert slope == pytest.approx(0.125, rel=0.05)
    np.testing.assert_allclose(pooled_snr_db(10 * slope.log10(), pixels), 10 * snr.log10(), atol=0.5)
