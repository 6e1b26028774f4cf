"""Scores in a masked batch, against SciPy on each recording alone."""

import threading

import numpy as np
import pytest
import torch
from scipy import ndimage, signal
from torch.utils._python_dispatch import TorchDispatchMode

from rppg_torch import Config, Traces, evaluate
from rppg_torch.datasets import Recording, Reference, find_recordings
from rppg_torch.dsp.ragged import Ragged, stack_padded
from rppg_torch.estimator import Estimator, read_out
from rppg_torch.scoring import agreement
from rppg_torch.scoring.agreement import band_passed, centred, detrended
from rppg_torch.scoring.protocols import score
from rppg_torch.scoring.settings import Settings
from rppg_torch.scoring.truth import GroundTruth

CPU = torch.device("cpu")
CLOCKS = [(30.0, 400), (9.0, 70), (24.97, 256), (250.0, 1300), (60.0, 333)]


@pytest.fixture(scope="module")
def pairs():
    """A noisy, late pulse and its contact signal on each clock, singly and as one batch."""
    random, rows = np.random.default_rng(0), []
    for fps, length in CLOCKS:
        time_s = np.arange(length) / fps
        rows.append([np.sin(8 * (time_s - 0.21)) + random.normal(0, 0.3, length), 5 + np.sin(8 * time_s)])
    values = np.stack([stack_padded(signals, np.nan) for signals in zip(*rows, strict=True)])
    fps, lengths = (np.reshape(column, (-1, 1)) for column in zip(*CLOCKS, strict=True))
    return rows, Ragged(torch.tensor(values), lengths, fps)


def band_pass(x, fps, band_hz, order):
    edges, kind = (band_hz, "bandpass") if band_hz[1] < fps / 2 else (band_hz[0], "highpass")
    return signal.sosfiltfilt(signal.butter(order, edges, kind, fs=fps, output="sos"), x)


def detrend(x, fps):
    second = np.diff(np.eye(len(x)), 2, axis=0)
    return x - np.linalg.solve(np.eye(len(x)) + 100**2 * second.T @ second, x)


@pytest.mark.parametrize(
    ("batched", "alone"),
    [
        (lambda x: band_passed(x, (0.5, 5.0), 1), lambda x, fps: band_pass(x, fps, (0.5, 5.0), 1)),
        (lambda x: band_passed(x, (0.5, 5.0), 2), lambda x, fps: band_pass(x, fps, (0.5, 5.0), 2)),
        (lambda x: detrended(x, 100), detrend),
        (
            lambda x: agreement._upsampled(x, np.ceil(240 / x.fps).astype(int)),
            lambda x, fps: signal.resample_poly(x, int(np.ceil(240 / fps)), 1),
        ),
    ],
)
def test_each_row_is_filtered_as_if_alone(pairs, batched, alone):
    rows, batch = pairs
    for found, (pulse, _), (fps, _) in zip(batched(centred(batch)).values[0], rows, CLOCKS, strict=True):
        expected = alone(pulse - pulse.mean(), fps)
        assert found.numpy() == pytest.approx(np.pad(expected, (0, len(found) - len(expected))), abs=1e-7)


def test_each_row_is_scored_as_if_alone(pairs):
    rows, batch = pairs
    found = {
        "peak": agreement.peak_bpm(centred(batch), (36, 198))[0],
        "snr": agreement.spectral_snr_db(centred(batch), torch.full((5,), 76.0), (36, 198))[0],
        "macc": agreement.macc(centred(batch))[0],
        "waveform": agreement.waveform_snr_db(batch)[0],
    }
    for index, ((pulse, contact), (fps, length)) in enumerate(zip(rows, CLOCKS, strict=True)):
        hz, power = signal.periodogram(pulse, fps, nfft=2 ** int(np.ceil(np.log2(length))))
        in_band, wanted = (hz >= 0.6) & (hz <= 3.3), np.minimum(abs(60 * hz - 76), abs(60 * hz - 152)) <= 6
        factor = int(np.ceil(240 / fps))
        x, y = (signal.resample_poly(band_pass(one, fps, (0.5, 5), 2), factor, 1) for one in (pulse, contact))
        kept = np.flatnonzero(ndimage.binary_erosion(np.ones(length), iterations=round(fps)).repeat(factor))
        lagged = [x.take(kept + lag, mode="clip") for lag in range(-int(fps * factor), int(fps * factor) + 1)]
        shared = max(max(one @ y[kept], 0) ** 2 / (one @ one) for one in lagged) / (y[kept] @ y[kept])
        expected = {
            "peak": 60 * hz[np.argmax(power * in_band)],
            "snr": 10 * np.log10(power[wanted].sum() / power[in_band & ~wanted].sum()),
            "macc": max(abs(np.corrcoef(pulse, np.roll(contact, shift))[0, 1]) for shift in range(length)),
            "waveform": 10 * np.log10(shared / (1 - shared)),
        }
        assert {name: value[index].item() for name, value in found.items()} == pytest.approx(expected)


def recording(index, settings):
    """A truth and its traces, of a length and a frame rate of their own."""
    random, fps = np.random.default_rng(index), (30.0, 25.0, 14.985, 60.0)[index % 4]
    traces = Traces.from_colour(torch.ones(1, round((11 + 0.37 * index) * fps)), fps=fps)
    time_s, beats_s = traces.time_s.numpy(), np.cumsum(random.uniform(0.7, 0.9, 60))
    ppg = np.cos(2 * np.pi * np.interp(time_s, beats_s, np.arange(60)))
    contact = {"ppg_time_s": time_s, "ppg": np.where(time_s < index % 5, np.nan, ppg)} if index % 3 else {}
    truth = GroundTruth.of(traces, Reference(beats_s, **contact), settings)
    green = 100 - 0.3 * ppg + random.normal(0, 0.02, len(ppg))
    return truth, Traces.from_colour(green[None].astype(np.float32), fps=fps)


class Operations(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.names = []

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        self.names.append(operation.overloadpacket.__name__)
        return operation(*args, **(kwargs or {}))


@pytest.mark.parametrize("settings", [Settings(), Settings(protocol="toolbox", window_s=5)])
def test_scores_and_their_operations_do_not_depend_on_the_batch(settings, device):
    truths, recordings = zip(*(recording(index, settings) for index in range(24)), strict=True)
    estimator = Estimator(Config(method="green")).to(device)
    faces = [[readout, None] for readout in read_out(estimator, recordings)]  # a second method is silent
    assert sum(len(readout.beats_s) + len(readout.reasons) for readout, _ in faces)  # the host's part
    with Operations() as few:
        list(score(truths[:4], faces[:4], settings, device))
    with Operations() as many:
        together = list(score(truths, faces, settings, device))
    assert len(many.names) == len(few.names) and "_local_scalar_dense" not in many.names
    for truth, face, row in zip(truths[:12], faces, together, strict=False):
        [alone] = score([truth], [face], settings, CPU)
        for found, expected in zip(row, alone, strict=True):
            assert found["sums"] == pytest.approx(expected["sums"])
            for name, column in expected["windows"].items():
                assert found["windows"][name] == pytest.approx(column, nan_ok=True)


def test_the_next_batch_loads_while_this_one_runs_and_references_are_read_once(tables):
    listed, read, second_batch_is_read = find_recordings(tables), [], threading.Event()

    class Watched(Recording):
        def fps(self):
            return 30.0

        def reference(self, traces):
            read.append(self.name)
            if len(read) == 4:
                second_batch_is_read.set()
            return Reference.from_rates(np.zeros(1), np.array([70.0]))

    class Waiting(torch.nn.Module):
        def forward(self, colour, fps):
            assert second_batch_is_read.wait(60)
            ahead.append(len(read))
            return -colour[..., 1, :].mean(-2)

    ahead, recordings = [], [Watched(one.name, "s", one.source, one.source) for one in listed]
    found = evaluate(recordings, methods=[Waiting(), "green"], batch_size=2, workers=0)
    assert (found.failed, ahead[0], read) == ([], 4, [one.name for one in listed])
