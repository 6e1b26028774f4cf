"""A user's program, written against release 0.1.0 and run among its samples. Never edit it to make it pass.

It checks shapes, types and exit codes, and no figure that a better model would change.
"""

import contextlib
import io
import json

import numpy as np
import torch

import rppg_torch
from rppg_torch import datasets, dsp, methods, simulate, vitals
from rppg_torch.cli import main
from rppg_torch.evaluation import metrics, waveforms
from rppg_torch.model import JointModel, JointState, Term
from rppg_torch.scoring.tables import markdown_rows
from rppg_torch.signals import Estimate
from rppg_torch.traces import load_traces, save_traces


class Green(torch.nn.Module):
    def forward(self, colour, fps):
        return -colour[..., 1, :].mean(-2)


class GreenOverRed(methods.Method):
    regions, reader, needs_colour = "box", "fft", True

    def estimate(self, signals):
        red, green, _ = dsp.fill_gaps(signals.colour, signals.valid[:, :, None]).mean(1).unbind(1)
        return Estimate(dsp.band_pass(red / green.clamp(min=1), signals.fps, (0.6, 4.0)) * signals.seen)


class WholeWindow(vitals.readers.Reader):
    def forward(self, pulse, fps, *, start_s, window_s):
        return 60 * dsp.periodogram(pulse, fps).peak_hz(*self.band_hz)[..., None].expand(-1, len(start_s))


class SteadyHeight(Term):
    def value(self, state: JointState):
        power = state.oscillators[:, 0].square().sum(-1)
        return (power - power.mean(-1, keepdim=True)).square().sum(-1)


class Metronome(datasets.Recording):
    def reference(self, traces):
        return datasets.Reference(beats_s=np.arange(0, traces.duration_s, 60 / 72))


def command(line):
    with contextlib.redirect_stdout(io.StringIO()) as out:
        try:
            main(line.split())
        except SystemExit as stop:
            return stop.code, out.getvalue()


def extract():
    traces = rppg_torch.extract("dataset/clip.mp4", regions="grid", options={"rows": 2, "columns": 2}, end=6)
    assert traces.colour.shape == (4, 3, 60) and traces.valid.shape == (4, 60)
    assert traces.segment(1, 3).to("cpu").duration_s == 2
    save_traces("two.npz", [traces, traces])
    assert len(load_traces("two.npz")) == len(rppg_torch.extract_faces("two.npz", faces=2).faces) == 2
    return traces


def fit(traces):
    extended = methods.Joint(iterations=2)
    extended.model.cost["steady height"] = SteadyHeight(weight=20.0)
    for method in ("pos", Green(), GreenOverRed(), extended):
        [face] = rppg_torch.fit(traces, method=method, window=5, hop=0.5, band=(45, 180), device="cpu").faces
        assert [(window.start_s, window.end_s) for window in face.windows] == [(0, 5), (0.5, 5.5), (1, 6)]
        assert face.pulse.value.shape == (60,)
    assert "steady height" in face.diagnostics.history


def use_tensors(traces):
    colour = torch.stack([traces.colour, traces.colour]).requires_grad_()
    pulse = methods.create("chrom", interval_s=2)(colour, fps=traces.fps, weight=traces.weight)
    pulse.square().sum().backward()
    assert pulse.shape == (2, 60) and colour.grad.abs().sum() > 0
    for reader in (vitals.readers.create("phase"), WholeWindow()):
        assert reader(pulse.detach(), traces.fps, start_s=torch.zeros(1), window_s=6).shape == (2, 1)
    found = JointModel(solver="exact")(traces.colour, traces.fps, valid=traces.valid, weight=traces.weight)
    assert found.pulse.shape == (1, 60) and found.region_weights.shape == (1, 4)
    assert found.total.shape == next(iter(found.history.values())).shape


def stream():
    live = rppg_torch.Stream("kalman", roi=(20, 20, 40, 40))
    for rgb, time_s in simulate.frames(simulate.Scene(duration_s=1, fps=10, width=96, height=80)):
        reading = live.push(rgb, time_s)
    assert reading.rate_bpm is None and reading.reason


def evaluate():
    table = datasets.find_recordings("dataset", dataset="manifest")[1]
    stored = table.source.parents[1] / "traces.npz"
    recordings = [table, Metronome(name="own", subject="s3", source=stored, reference_path=stored)]
    found = rppg_torch.evaluate(
        recordings, methods={"pos": "pos", "mine": Green()}, window=5, cache="cache", workers=0, batch_size=2
    )
    assert [(one["recordings"], one["windows"]) for one in found.methods.values()] == [(2, 4)] * 2
    training = rppg_torch.train(recordings, out="learnt.yaml", steps=1, held_out=0.5, cache="cache")
    assert rppg_torch.Config.load("learnt.yaml").method_options == training.config.method_options

    wave = np.sin(np.arange(300) / 4)
    assert metrics.rate_metrics([60, 70], [62, 70])["mae_bpm"] == 1
    assert metrics.accurate_time([60, 60], [61, 80], hop_s=1, tolerance_bpm=5) == (0.5, 1)
    assert waveforms.waveform_snr_db(wave, wave, 30) > 40 and waveforms.macc(wave, wave) > 0.99
    assert waveforms.spectral_snr_db(np.stack([wave, wave]), 30, np.array([72, 72])).shape == (2,)
    assert markdown_rows(["a"], [["b"]]).endswith("| b |")


def run_commands():
    code, out = command("fit dataset/colours.csv --fps 10 --method pos --reader fft --window 5 --json")
    assert code in (0, 3) and len(json.loads(out)["faces"][0]["windows"]) == 2
    code, out = command("evaluate dataset --methods pos --only light=daylight --protocol toolbox --json")
    assert code == 0 and json.loads(out)["methods"]["pos"]["recordings"] == 1
    assert command("fit absent.mp4")[0] == 2


if __name__ == "__main__":
    traces = extract()
    fit(traces)
    use_tensors(traces)
    stream()
    evaluate()
    run_commands()
