"""What every reader in the table promises, and what sets each apart."""

import numpy as np
import pytest
import torch

from rppg_torch import UsageError
from rppg_torch.vitals import readers


@pytest.fixture(params=readers.READERS)
def reader(request):
    return readers.create(request.param)


def wave(rate_bpm, fps=30.0, duration_s=20):
    """A pulse with a second harmonic. `rate_bpm` may vary by sample."""
    phase = 2 * np.pi * np.cumsum(np.broadcast_to(rate_bpm, round(duration_s * fps))) / 60 / fps
    return torch.tensor(np.sin(phase) + 0.3 * np.sin(2 * phase + 1), dtype=torch.float32)


def read(reader, pulse, starts_s, fps=30.0, window_s=10.0):
    return reader(pulse, fps, start_s=torch.tensor(starts_s, dtype=torch.float64), window_s=window_s)


@pytest.mark.parametrize("fps", [15.0, 29.97, 120.0])
def test_slow_and_fast_rates(reader, fps, device):
    rates = torch.tensor([42.0, 71.3, 110, 170, 200], device=device)
    pulse = torch.stack([wave(float(rate), fps) for rate in rates]).to(device)
    found = read(reader, pulse[:, None], [2, 5, 8], fps)
    assert (found.dtype, found.device) == (pulse.dtype, pulse.device)
    torch.testing.assert_close(found, rates[:, None, None].expand(5, 1, 3), atol=1, rtol=0)


def test_each_window_has_its_own_rate(reader):
    pulse = wave(np.repeat([70, 84], 900), duration_s=60)
    torch.testing.assert_close(read(reader, pulse, [10, 48]), torch.tensor([70.0, 84]), atol=1, rtol=0)


def test_a_five_second_clip_at_ten_frames_a_second(reader):
    assert float(read(reader, wave(75, 10.0, 5), [0], 10.0, 5.0)) == pytest.approx(75, abs=2)


def test_a_batch_equals_its_items_whatever_their_scale(reader):
    pulse = torch.stack([wave(60), 1e-4 * wave(95), 100 * wave(130)]).double()
    singles = [read(reader, row / row.max(), [0, 10]) for row in pulse]
    torch.testing.assert_close(read(reader, pulse, [0, 10]), torch.stack(singles), atol=1e-3, rtol=0)


@pytest.mark.parametrize("level", [0.0, 0.3])
def test_a_flat_pulse_has_no_rate(reader, level):
    assert read(reader, torch.full((600,), level), [0, 5]).isnan().all()


def test_a_gap_has_no_rate_and_spoils_none_beside_it(reader):
    pulse = wave(80, duration_s=40)
    pulse[450:810] = 0
    found = read(reader, pulse, [2, 8, 16, 24, 30])
    assert found[2].isnan()
    torch.testing.assert_close(found[[0, 1, 3, 4]], torch.full((4,), 80.0), atol=2, rtol=0)


def test_no_windows_give_no_rates(reader):
    assert read(reader, wave(70)[None], []).shape == (1, 0)


@pytest.mark.parametrize("name", readers.READERS)
def test_only_the_band_is_searched(name):
    pulse = 2 * torch.sin(2 * torch.pi * torch.arange(600) / 30) + wave(150)
    assert float(read(readers.create(name, band_bpm=(100, 200)), pulse, [5])) == pytest.approx(150, abs=1)


def test_a_band_past_nyquist_is_refused(reader):
    with pytest.raises(UsageError, match="--band"):
        read(reader, wave(70, 6.0), [0], 6.0)


def test_smoothing_prefers_a_split_peak_to_a_lone_higher_one():
    time_s = torch.arange(1800) / 30
    tones = torch.sin(2 * torch.pi * torch.tensor([[77], [80], [83], [130]]) / 60 * time_s)
    pulse = torch.tensor([1, 1, 1, 1.3]) @ tones
    assert float(read(readers.create("fft"), pulse, [0], window_s=60)) == pytest.approx(130, abs=1)
    assert float(read(readers.create("smoothed-fft"), pulse, [0], window_s=60)) == pytest.approx(80, abs=1)


def test_welch_segments_weigh_the_whole_window_alike():
    pulse = wave(np.repeat([70, 120, 70], 600), duration_s=60)  # one long taper favours the middle
    rates = [float(read(readers.create("fft", segment_s=s), pulse, [0], window_s=60)) for s in (None, 5.0)]
    assert rates == pytest.approx([120, 70], abs=1)


@pytest.mark.parametrize("name", ["peaks", "peaks-ma", "peaks-ar"])
def test_peak_readers_equal_their_recursions_on_known_beats(name):
    beats_s = np.cumsum(0.8 + 0.08 * np.sin(np.arange(90) / 3)) - 0.3
    pulse = np.cos(2 * np.pi * np.interp(np.arange(1800) / 30, beats_s, np.arange(90)))
    inside = beats_s[(beats_s >= 45) & (beats_s < 55)]
    rates = 60 / np.diff(beats_s[beats_s < 55])
    estimates = list(rates[:3])
    for rate in rates[3:]:
        estimates.append(np.mean([rate, *estimates[-3:]]))
    expected = {
        "peaks": 60 / np.diff(inside).mean(),
        "peaks-ma": rates[-10:].mean(),
        "peaks-ar": estimates[-1],
    }
    assert float(read(readers.create(name), torch.tensor(pulse), [45])) == pytest.approx(
        expected[name], abs=0.1
    )
