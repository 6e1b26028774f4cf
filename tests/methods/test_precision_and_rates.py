"""Every method and reader under autocast, on half precision, and with a frame rate for each item."""

import pytest
import torch

from rppg_torch import UsageError, fit, methods, simulate
from rppg_torch.model import JointModel
from rppg_torch.vitals import readers

RATES = torch.tensor([[20.0, 15.0], [15.0, 18.5]])
WINDOWS = {"start_s": torch.tensor([0.0, 2.0, 5.0]), "window_s": 6.0}


@pytest.fixture(scope="module")
def batch(skin):
    """The colour and the pulse of four inputs at `RATES`, of 180 samples and 72 bpm."""
    items = [skin(fps=fps, duration_s=180 / fps, seed=i) for i, fps in enumerate(RATES.flatten().tolist())]
    return [torch.stack(parts).unflatten(0, RATES.shape).float() for parts in zip(*items, strict=True)]


@pytest.mark.parametrize("name", methods.METHODS)
def test_a_method_computes_in_float32(batch, name):
    method, colour = methods.create(name), batch[0][0, 0]
    with torch.autocast("cpu"):
        mixed = method(colour, 20)
        assert torch.is_autocast_enabled("cpu")
    assert torch.equal(mixed, method(colour, 20))
    for half in (colour.half(), colour.bfloat16()):
        torch.testing.assert_close(method(half, 20), method(half.float(), 20).to(half.dtype))


@pytest.mark.parametrize("name", readers.READERS)
def test_a_reader_computes_in_float32(batch, name):
    reader, pulse = readers.create(name), batch[1][0, 1]
    with torch.autocast("cpu"):
        mixed = reader(pulse, 15, **WINDOWS)
    assert torch.equal(mixed, reader(pulse, 15, **WINDOWS))
    torch.testing.assert_close(reader(pulse.half(), 15, **WINDOWS), mixed.half(), atol=0.3, rtol=0)


def test_a_fit_from_video_is_the_same_under_autocast(tmp_path):
    simulate.write_clip(tmp_path / "clip.mp4", simulate.Scene(duration_s=6, fps=15, width=240, height=180))
    with torch.autocast("cpu"):
        mixed = fit(tmp_path / "clip.mp4")
    assert mixed.faces[0].windows and mixed.to_json() == fit(tmp_path / "clip.mp4").to_json()


@pytest.mark.parametrize("name", methods.METHODS)
def test_a_method_takes_a_frame_rate_for_each_item(batch, name):
    method, colour = methods.create(name), batch[0].double()
    weight = torch.rand(2, 2, 4, generator=torch.Generator().manual_seed(0))
    alone = [
        method(x, fps.item(), weight=w)
        for x, fps, w in zip(colour.flatten(0, 1), RATES.flatten(), weight.flatten(0, 1), strict=True)
    ]
    torch.testing.assert_close(method(colour, RATES, weight=weight), torch.stack(alone).view(2, 2, -1))


@pytest.mark.parametrize("name", readers.READERS)
def test_a_reader_does_too_and_has_no_rate_past_a_pulses_end(batch, name):
    expected = torch.where(WINDOWS["start_s"] + 6 <= 180 / RATES[..., None], 72.0, torch.nan)
    found = readers.create(name)(batch[1], RATES, **WINDOWS)
    torch.testing.assert_close(found, expected, atol=3, rtol=0, equal_nan=True)


def test_bad_frame_rates_say_why(batch):
    with pytest.raises(UsageError, match=r"fps must broadcast to \(2, 2\)"):
        methods.create("pos")(batch[0], torch.ones(3))
    with pytest.raises(UsageError, match="fps must be a positive number; got nan"):
        methods.create("pos")(batch[0], torch.tensor([30, torch.nan]))
    with pytest.raises(UsageError, match=r"fps must broadcast to \(2, 2\)"):
        JointModel()(batch[0], torch.ones(3))
