"""What every method in the table promises."""

import pytest
import torch

from rppg_torch import UsageError, methods
from rppg_torch.signals import Signals
from rppg_torch.vitals import readers

FPS = 30.0


def correlation(a, b):
    return float(torch.corrcoef(torch.stack([a.cpu().double(), b.cpu().double()]))[0, 1])


def rate_bpm(pulse, fps):
    return float(readers.create("fft")(pulse, fps, start_s=torch.zeros(1), window_s=len(pulse) / fps))


def assert_same(found, expected, tolerance):
    scale = expected.abs().amax(-1, keepdim=True)
    torch.testing.assert_close(found.to(expected) / scale, expected / scale, atol=tolerance, rtol=0)


def test_a_batch_of_unlike_items_equals_its_items(method, skin, device):
    colour = torch.stack([skin(rate, seed=rate)[0] * gain for rate, gain in ((55, 1), (90, 0.3), (140, 1.1))])
    valid, weight = torch.ones(3, 4, 360, dtype=torch.bool), torch.linspace(0.2, 1, 12).view(3, 4)
    valid[1, :, 300:] = valid[2, 0, 50:200] = False
    colour, valid, weight = colour.to(device), valid.to(device), weight.to(device)
    batch = method(colour[:, None], FPS, valid=valid[:, None], weight=weight[:, None])
    assert (batch.shape, batch.dtype, batch.device) == ((3, 1, 360), torch.float64, colour.device)
    singles = [method(colour[i], FPS, valid=valid[i], weight=weight[i]) for i in range(3)]
    assert_same(batch[:, 0], torch.stack(singles), 1e-6)


def test_gradients_are_finite_and_reach_only_valid_samples(method, skin, device):
    colour, blood = (value.float().to(device) for value in skin())
    valid = torch.arange(360, device=device) < 320
    (method(colour.requires_grad_(), FPS, valid=valid) * blood).sum().backward()
    assert colour.grad.isfinite().all()
    assert colour.grad[..., :320].abs().sum() > 0
    assert not colour.grad[..., 320:].any()


@pytest.mark.parametrize("fps", [30.0, 120.0])
def test_float32_agrees_with_float64(method, skin, fps, device):
    colour = skin(fps=fps)[0].float().to(device)
    single = method(colour, fps)
    assert single.dtype == torch.float32
    assert_same(single, method(colour.double(), fps), 0.01)


def test_no_tensor_is_made_on_the_default_device(method, skin, device):
    colour = skin()[0].to(device)
    with torch.device("meta"):
        pulse = method(colour, FPS)
    assert_same(pulse, method(colour, FPS), 1e-9)


@pytest.mark.parametrize(("fps", "duration_s"), [(10.0, 12), (29.97, 5), (120.0, 12)])
def test_the_pulse_rises_with_blood_volume_at_its_rate(method, skin, fps, duration_s, device):
    colour, blood = skin(66, fps=fps, duration_s=duration_s)
    pulse = method(colour.float().to(device), fps)
    assert correlation(pulse, blood) > 0.8
    assert rate_bpm(pulse, fps) == pytest.approx(66, abs=1.5)


def test_what_is_invalid_or_weightless_has_no_effect(method, skin):
    colour, valid, weight = skin()[0], torch.arange(360) % 150 < 140, torch.tensor([1.0, 0.5, 1, 0])
    spoilt = torch.where(valid, colour, torch.nan)
    spoilt[3] = skin(150, seed=1)[0][3]
    assert_same(*(method(x, FPS, valid=valid, weight=weight) for x in (spoilt, colour)), 1e-6)


def test_regions_that_come_and_go_and_trailing_padding_make_no_steps(method, skin):
    colour, blood = skin(duration_s=24)
    valid = torch.ones(4, 720, dtype=torch.bool)
    valid[0, 100:250] = valid[1, :330] = valid[2, 400:] = valid[3, 500:503] = valid[:, 600:] = False
    assert correlation(method(colour, FPS, valid=valid)[:600], blood[:600]) > 0.8


def test_one_region_is_enough(method, skin):
    colour, blood = skin(n_regions=1)
    assert correlation(method(colour, FPS), blood) > 0.8


@pytest.mark.parametrize("level", [(181.3, 129.7, 110.1), (0, 0, 0), (255, 255, 255), (torch.nan,) * 3])
def test_constant_input_gives_no_pulse(method, level, device):
    colour = torch.tensor(level, dtype=torch.float32, device=device)[:, None].repeat(3, 1, 200)
    pulse = method(colour.requires_grad_(), FPS)
    assert pulse.abs().max() < 1e-6
    pulse.sum().backward()
    assert colour.grad.isfinite().all()


def test_grey_input_gives_the_pulse_or_asks_for_colour(method, skin):
    colour, blood = skin()
    grey = colour[:, 1:2].float()
    if method.needs_colour:
        with pytest.raises(UsageError, match="needs colour"):
            method(grey, FPS)
        assert not method(grey.expand(-1, 3, -1), FPS).any()
    else:
        assert correlation(method(grey, FPS), blood) > 0.8
        assert correlation(method(grey.expand(-1, 3, -1), FPS), blood) > 0.8


@pytest.mark.parametrize("n_samples", [2, 3, 20])
def test_a_few_samples_give_a_finite_pulse_or_a_message(method, skin, n_samples):
    try:
        pulse = method(skin()[0][..., :n_samples].float(), FPS)
    except UsageError as error:
        assert "at least" in str(error)
    else:
        assert pulse.shape == (n_samples,)
        assert pulse.isfinite().all()


def test_region_weights_are_shares(method, skin):
    shares = method.estimate(Signals.of(skin()[0], FPS)).region_weights
    assert shares.shape == (1, 4)
    assert float(shares.sum()) == pytest.approx(1)


def test_a_band_past_nyquist_is_refused(method, skin):
    with pytest.raises(UsageError, match="below 180 bpm"):
        method(skin(fps=6.0)[0], 6.0)


@pytest.mark.parametrize("name", methods.METHODS)
def test_a_falling_band_is_refused(name):
    with pytest.raises(UsageError, match="rising"):
        methods.create(name, band_bpm=(120, 60))
