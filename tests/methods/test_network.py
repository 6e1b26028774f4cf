"""A user's video network, from crops to scores."""

import runpy
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn

import rppg_torch
from rppg_torch import Traces, UsageError, simulate
from rppg_torch.methods import VideoNetwork
from rppg_torch.methods.network import chunk_starts, join_chunks
from rppg_torch.traces import Crops

SCENE = simulate.Scene(duration_s=11, fps=15, width=192, height=160, rate_bpm=84)
EXAMPLE = Path(__file__).parents[2] / "scripts" / "video_network.py"


class MeanGreen(nn.Module):
    """Blood darkens the skin, so the pulse is minus the green."""

    def __init__(self, after=None):
        super().__init__()
        self.after, self.seen = after, []

    def forward(self, crops):
        self.seen.append((tuple(crops.shape), crops.dtype, float(crops.mean((1, 3, 4)).min()), self.training))
        pulse = -crops[:, 1].mean((-2, -1))
        return self.after(pulse) if self.after else pulse


@pytest.fixture(scope="module")
def clip(tmp_path_factory):
    path = tmp_path_factory.mktemp("network") / "clip.mp4"
    return path, simulate.write_clip(path, SCENE)


@pytest.fixture(scope="module")
def dataset(tmp_path_factory):
    folder = tmp_path_factory.mktemp("network") / "dataset"
    simulate.write_dataset(folder, SCENE, subjects=2)
    return folder


@pytest.fixture(scope="module")
def traces(clip):
    return rppg_torch.extract(clip[0], regions="crop", options={"size": 24})


def pulse_of(traces, module, **options):
    return rppg_torch.fit(traces, method=VideoNetwork(module, 24, **options)).faces[0].pulse.value


def test_the_mean_green_reads_a_clip_in_fit(clip):
    (path, truth), module = clip, MeanGreen()
    result = rppg_torch.fit(path, method=VideoNetwork(module))
    assert result.rate_bpm == pytest.approx(SCENE.rate_bpm, abs=2)
    assert np.corrcoef(result.faces[0].pulse.value, truth.pulse)[0, 1] > 0.8
    assert {shape for shape, *_ in module.seen} == {(1, 3, 128, 72, 72)}
    assert result.settings["regions"] == "crop"


def test_the_mean_green_reads_a_dataset_in_evaluate(dataset, tmp_path):
    methods = {"small": VideoNetwork(MeanGreen(), 16, 64), "large": VideoNetwork(MeanGreen())}
    first = rppg_torch.evaluate(dataset, methods=methods, cache=tmp_path, workers=2)
    again = rppg_torch.evaluate(dataset, methods=methods, cache=tmp_path, workers=0, batch_size=1)
    assert not first.failed
    for label in methods:
        assert first.methods[label]["mae_bpm"] < 2
        assert again.methods[label]["mae_bpm"] == pytest.approx(first.methods[label]["mae_bpm"], abs=1e-3)
    assert sorted(
        Traces.load(path).crops.shape[1] for path in tmp_path.rglob("*.npz") if path.parent.name == "traces"
    ) == [16, 16, 72, 72]


def test_measure_agrees_with_fit(clip, traces, tmp_path):
    network = VideoNetwork(MeanGreen(), 24)
    measured = rppg_torch.measure([clip[0]], method=network, reader="fft", out=tmp_path)
    fitted = rppg_torch.fit(traces, method=network, reader="fft")
    assert measured.to_pandas()["rate_bpm"][0] == pytest.approx(fitted.rate_bpm, abs=0.01)


def test_the_band_of_the_fit_is_the_one_that_is_kept(traces):
    phase = torch.arange(256.0)[None] * 2 * torch.pi / 60 / SCENE.fps
    module = MeanGreen(lambda _: torch.sin(350 * phase) + torch.sin(100 * phase))
    [face] = rppg_torch.fit(traces, method=VideoNetwork(module, 24, 256), band=(280, 400)).faces
    assert np.corrcoef(face.pulse.value, torch.sin(350 * phase)[0, : len(traces.time_s)])[0, 1] > 0.95


def test_a_wrong_rate_is_not_trusted(traces):
    def confidence(after):
        [face] = rppg_torch.fit(traces, method=VideoNetwork(MeanGreen(after), 24, 256)).faces
        return face.windows[0].confidence

    assert confidence(lambda pulse: torch.sin(torch.arange(256.0) * 0.9)[None]) < 0.2 < 0.8 < confidence(None)


@pytest.mark.parametrize("frames", [16, 33, 128])
def test_the_scale_and_offset_of_each_chunk_leave_no_seam(traces, frames):
    random = np.random.default_rng(0)
    fickle = MeanGreen(lambda pulse: (pulse + random.normal(0, 50)) * 10 ** random.uniform(-2, 2))
    whole = pulse_of(traces, MeanGreen(), frames=len(traces.time_s))
    assert np.corrcoef(pulse_of(traces, fickle, frames=frames), whole)[0, 1] > 0.995


@pytest.mark.parametrize(
    ("after", "output"),
    [
        (lambda pulse: (pulse, "features"), "pulse"),
        (lambda pulse: [pulse[:, None]], "pulse"),
        (lambda pulse: pulse.view(-1, 1), "pulse"),
        (lambda pulse: pulse[:, :-1], "pulse"),
        (lambda pulse: 3 * pulse.diff() + 7, "derivative"),
        (lambda pulse: pulse.diff(append=pulse[:, :1]), "derivative"),
    ],
)
def test_the_usual_shapes_give_the_same_pulse_at_the_same_time(traces, after, output):
    found = pulse_of(traces, MeanGreen(after), frames=64, output=output)
    assert np.corrcoef(found, pulse_of(traces, MeanGreen(), frames=64))[0, 1] > 0.995


def test_differences_go_in_and_a_derivative_comes_out(traces):
    """Away from black, a difference over a sum is half the change of the logarithm."""
    differential, logarithmic = MeanGreen(), MeanGreen()
    differential.register_forward_pre_hook(lambda _, given: given[0][..., 6:18, 6:18])
    logarithmic.register_forward_pre_hook(lambda _, given: given[0][..., 6:18, 6:18].log())
    found = pulse_of(traces, differential, frames=64, inputs="differences", output="derivative")
    assert np.corrcoef(found, pulse_of(traces, logarithmic, frames=64))[0, 1] > 0.99


def test_the_inputs_are_those_of_their_definitions_for_each_item_apart():
    crops = torch.rand(2, 3, 8, 4, 4, generator=torch.Generator().manual_seed(0)).double() * 200 + 9
    crops[1] /= 3
    module, seen = MeanGreen(), []
    module.register_forward_pre_hook(lambda _, arguments: seen.extend(arguments[0].numpy()))
    VideoNetwork(module, 4, 8, inputs=("differences", "standardised", "raw")).pulse_of(crops)
    for x, found in zip(crops.numpy(), seen, strict=True):
        change = (x[:, 1:] - x[:, :-1]) / (x[:, 1:] + x[:, :-1])
        change = np.concatenate([change / change.std(ddof=1), 0 * x[:, :1]], 1)
        np.testing.assert_allclose(found, np.concatenate([change, (x - x.mean()) / x.std(ddof=1), x]))


def test_the_scale_does_not_run_away_over_an_hour():
    starts = chunk_starts(108_000, 128)
    wave = torch.sin(torch.arange(108_000.0) * 0.25)
    chunks = torch.stack([wave[start : start + 128] * torch.linspace(1, 1.2, 128) for start in starts])
    joined = join_chunks(chunks, starts, 900)
    assert 0.5 < joined[-600:].diff().std() < 5
    assert np.corrcoef(joined[-600:], wave[-600:])[0, 1] > 0.99


def test_a_drift_within_each_chunk_does_not_sway_its_scale():
    starts, random = chunk_starts(9000, 128), np.random.default_rng(0)
    wave, ramp = torch.sin(torch.arange(9000.0) * 0.25), torch.linspace(0, 1, 128)
    chunks = torch.stack([wave[start : start + 128] + random.normal(0, 5) * ramp for start in starts])
    assert np.corrcoef(join_chunks(chunks, starts, 900).diff(), wave.diff())[0, 1] > 0.95


@pytest.mark.parametrize("output", ["pulse", "derivative"])
def test_a_constant_output_gives_no_rate(traces, output):
    network = VideoNetwork(MeanGreen(lambda pulse: pulse * 0 + 0.1), 24, output=output)
    result = rppg_torch.fit(traces, method=network)
    assert result.rate_bpm is None
    assert all(window.candidate_bpm is None for window in result.faces[0].windows)


def test_the_network_never_sees_a_gap():
    scene, module = replace(SCENE, duration_s=16, away_s=(3, 5)), MeanGreen()
    [face] = rppg_torch.fit(simulate.frames(scene), method=VideoNetwork(module, 24)).faces
    assert min(darkest for _, _, darkest, _ in module.seen) > 50
    assert np.isnan(face.pulse.value[4 * 15])
    assert face.windows[-1].rate_bpm == pytest.approx(scene.rate_bpm, abs=2)


def test_a_short_grey_clip_fills_a_chunk_of_three_channels():
    scene, module = replace(SCENE, duration_s=6, grey=True), MeanGreen()
    [face] = rppg_torch.fit(simulate.frames(scene), method=VideoNetwork(module, 24)).faces
    assert [shape for shape, *_ in module.seen] == [(1, 3, 128, 24, 24)]
    assert face.windows[0].candidate_bpm == pytest.approx(scene.rate_bpm, abs=2)


def test_stored_crops_of_another_size_are_resized(traces):
    module = MeanGreen()
    assert rppg_torch.fit(traces, method=VideoNetwork(module, 16)).rate_bpm == pytest.approx(84, abs=2)
    assert module.seen[0][0] == (1, 3, 128, 16, 16)


def test_only_a_chunk_of_crops_is_read_at_a_time(traces, monkeypatch):
    lengths, read = [], Crops.__array__
    monkeypatch.setattr(Crops, "__array__", lambda self, *_, **__: lengths.append(len(self)) or read(self))
    pulse_of(traces, MeanGreen(), frames=32)
    assert set(lengths) == {32}


def test_the_module_is_left_as_it_was_given(traces, device):
    norm, green = nn.BatchNorm3d(3).double(), MeanGreen()
    module = nn.Sequential(norm, nn.Dropout().eval(), green)
    before = {name: value.clone() for name, value in module.state_dict().items()}
    rppg_torch.fit(traces, method=VideoNetwork(module, 24), device=device)
    assert {(dtype, training) for _, dtype, _, training in green.seen} == {(torch.float64, False)}
    assert [part.training for part in module] == [True, False, True]
    torch.testing.assert_close(module.state_dict(), before)
    assert norm.weight.requires_grad and norm.weight.grad is None


@pytest.mark.parametrize(
    ("module", "message"),
    [
        (MeanGreen(lambda pulse: pulse[:, 2:]), r"here \(1, 128\).*it returned \(1, 126\)"),
        (MeanGreen(lambda pulse: pulse.view(1, 2, 64)), r"it returned \(1, 2, 64\)"),
        (MeanGreen(lambda pulse: {"bvp": pulse}), "it returned dict"),
        (MeanGreen(lambda pulse: pulse / 0), "NaN or infinity"),
        (nn.Conv2d(3, 1, 1), r"Conv2d failed on crops .* \(1, 3, 128, 24, 24\)"),
        (MeanGreen, "an instance of"),
    ],
)
def test_a_wrong_network_is_named(traces, module, message):
    with pytest.raises(UsageError, match=message):
        pulse_of(traces, module)


@pytest.mark.parametrize(
    "options",
    [
        {"size": 0},
        {"size": 7.5},
        {"frames": 1},
        {"span": 0},
        {"inputs": "diff"},
        {"inputs": []},
        {"output": "slope"},
    ],
)
def test_a_bad_option_is_named(options):
    with pytest.raises(UsageError, match=next(iter(options))):
        VideoNetwork(MeanGreen(), **options)


def test_colours_alone_are_refused(traces):
    network = VideoNetwork(MeanGreen())
    with pytest.raises(UsageError, match="hold none"):
        rppg_torch.fit(replace(traces, crops=None), method=network)
    with pytest.raises(UsageError, match="needs the front end 'crop'"):
        rppg_torch.fit("never-opened.mp4", method=network, regions="grid")
    with pytest.raises(UsageError, match="not colours"):
        network(traces.colour, fps=15)


def test_the_example_runs_from_a_checkpoint(clip, dataset, tmp_path, monkeypatch, capsys):
    example, checkpoint = runpy.run_path(str(EXAMPLE)), tmp_path / "physnet.pt"
    with torch.random.fork_rng():
        torch.manual_seed(0)
        torch.save(example["PhysNet"](4).state_dict(), checkpoint)
    for arguments in ([clip[0]], [dataset, "--evaluate"]):
        monkeypatch.setattr(
            sys, "argv", list(map(str, [EXAMPLE, *arguments, "--checkpoint", checkpoint, "--width", 4]))
        )
        example["main"]()
    fitted, *scores = capsys.readouterr().out.splitlines()
    assert fitted and any("physnet" in line for line in scores)
