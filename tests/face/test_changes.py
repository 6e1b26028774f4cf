"""The front end `changes`, on pictures whose changes are known."""

import numpy as np
import pytest
import torch
from scipy import signal

from rppg_torch import Traces, extract, simulate
from rppg_torch.traces import Absence

SKIN = np.float32([200, 150, 120])
WHOLE = (0, 0, 48, 48)
FOUR = {"rows": 2, "columns": 2}


def wave(time_s):
    return 0.004 * np.sin(2 * np.pi * 1.2 * np.asarray(time_s))


def patches(log_gain):
    return [np.full((48, 48, 3), SKIN * np.exp(gain) / 255, np.float32) for gain in log_gain]


def pooled(frames, **timing):
    return extract(frames, roi=WHOLE, options=FOUR, **(timing or {"fps": 30}))


def snr_db(traces, pulse):
    """Of the skin's mean log green against the true pulse, from 40 to 220 bpm."""
    band = signal.butter(3, [0.67, 3.67], "band", fs=traces.fps, output="sos")
    green, pulse = signal.sosfiltfilt(band, [(traces.weight @ traces.colour[:, 1].log()).numpy(), pulse])
    explained = np.corrcoef(green, pulse)[0, 1] ** 2
    return 10 * np.log10(explained / (1 - explained))


def test_a_plain_change_is_summed_back_to_the_colour():
    gain = wave(np.arange(90) / 30) - 0.3 * (np.arange(90) > 50)
    traces = pooled(patches(gain))
    assert traces.colour[0].numpy() == pytest.approx(SKIN[:, None] * np.exp(gain), rel=5e-4)
    assert traces.valid.all() and (traces.precision[:, 1:] > 0).all() and not traces.precision[:, 0].any()


def test_a_blink_costs_only_its_own_pixels_and_frames():
    gain = wave(np.arange(90) / 30)
    frames = patches(gain)
    for frame in frames[40:44]:
        frame[6:16, 4:20] *= 0.4
    changes, means = pooled(frames), extract(frames, fps=30, regions="grid", roi=WHOLE, options=FOUR)
    error, plain_error = (np.ptp(one.colour[0, 1].log().numpy() - gain) for one in (changes, means))
    assert error < plain_error / 20
    assert changes.precision[0, 40] < 0.8 * changes.precision[0, 39]
    assert changes.precision[3, 40] == pytest.approx(changes.precision[3, 39].item(), rel=0.01)


def test_a_cell_with_no_skin_keeps_its_own_changes():
    gain = wave(np.arange(60) / 30)
    frames = patches(gain)
    for frame, own in zip(frames, -gain, strict=True):
        frame[:24, :24] = np.float32([40, 90, 200]) * np.exp(own) / 255
    traces = pooled(frames)
    assert traces.weight[0] < 0.1 and traces.weight[3] > 0.9
    assert np.corrcoef(traces.colour[0, 2], gain)[0, 1] < -0.99


def test_changes_that_do_not_cancel_cannot_drift():
    """A spot brightens slowly, which counts, and darkens at once, which does not."""
    frames = patches(np.zeros(1500))
    for index, frame in enumerate(frames):
        frame[:20, :20] *= np.exp(0.01 * (index % 30 - 29))
    green = pooled(frames, fps=10).colour[0, 1]
    true = np.mean([frame[:24, :24, 1].mean() * 255 for frame in frames])
    assert [part.mean() for part in green[150:-150].split(300)] == pytest.approx([true] * 4, rel=0.03)


def test_a_few_repeats_are_bridged():
    time_s = np.arange(91) / 30
    traces = pooled(patches(wave(time_s[np.arange(91) // 3 * 3])))
    assert traces.valid.all()
    joined = np.interp(time_s, time_s[::3], wave(time_s[::3]))
    assert (traces.colour[0, 1] / SKIN[1]).log().numpy() == pytest.approx(joined, abs=3e-4)


@pytest.mark.parametrize("end", [90, 150])
def test_a_freeze_is_not_seen_and_leaves_no_step(end):
    frames = patches(wave(np.arange(150) / 30) - 0.02 * (np.arange(150) >= 90))
    frames[50:end] = [frames[49]] * (end - 50)
    traces = pooled(frames)
    frozen = (torch.arange(150) >= 50) & (torch.arange(150) < end)
    assert torch.equal(traces.seen, ~frozen) and torch.equal(traces.absence == Absence.FROZEN, frozen)
    assert not traces.precision[:, 50 : end + 1].any()
    assert traces.colour.log().diff().abs().max() < 1.5e-3
    assert f"frozen for {(end - 50) / 30:.1f} s" in traces.warnings[0]


def test_uneven_times_and_a_gap_leave_no_step():
    time_s = np.arange(150) / 30 + np.random.default_rng(0).uniform(0, 0.01, 150)
    time_s = np.delete(time_s, [20, 31, 32, *range(70, 100)])
    traces = pooled(patches(wave(time_s) - 0.02 * (time_s > 3)), timestamps=time_s)
    gap = traces.absence == Absence.NO_FRAMES
    assert gap.sum() == pytest.approx(31, abs=1) and torch.equal(traces.seen, ~gap)
    assert torch.equal(traces.precision[0, 1:] > 0, ~gap[1:] & ~gap[:-1])
    assert traces.colour.log().diff().abs().max() < 1.5e-3
    assert np.corrcoef(traces.colour[0, 1, :65], wave(traces.time_s[:65] + time_s[0]))[0, 1] > 0.99


def test_what_is_new_in_traces_is_kept(tmp_path):
    traces = pooled(patches(wave(np.arange(60) / 30)))
    traces.segment(0.5, 1.5).to("cpu").save(tmp_path / "part.npz")
    part = Traces.load(tmp_path / "part.npz")
    assert torch.equal(part.precision, traces.precision[:, 15:45]) and part.absence.shape == (30,)
    assert torch.equal(part.strip, traces.strip) and torch.equal(part.strip_time_s, traces.strip_time_s)


@pytest.mark.parametrize(
    ("settings", "least_gain_db"),
    [({"talking": 1, "motion": 0.015}, 3), ({"hand_every_s": 4}, 3), ({"light": 0.25, "noise": 3}, -1)],
    ids=str,
)
def test_the_waveform_against_plain_means(settings, least_gain_db):
    scene = simulate.Scene(duration_s=8, width=192, height=160, pulse_amplitude=0.01, **settings)
    frames, pulse = list(simulate.frames(scene)), simulate.truth(scene).pulse
    assert snr_db(extract(frames), pulse) > snr_db(extract(frames, regions="grid"), pulse) + least_gain_db


@pytest.mark.parametrize(
    ("roi", "rows", "columns"),
    [((0, 9, 48, 1), 1, 1), ((9, 0, 2, 48), 3, 1), (WHOLE, 7, 13), (WHOLE, 64, 64)],
)
def test_any_shape_of_cells_on_moving_texture(roi, rows, columns, astronaut):
    frames = [astronaut[90:138, 100 + index : 148 + index] for index in range(8)]
    traces = extract(frames, fps=30, roi=roi, options={"rows": rows, "columns": columns})
    assert traces.colour.shape == (rows * columns, 3, 8)
    assert traces.colour.isfinite().all() and (traces.precision[:, 1:] > 0).all()
