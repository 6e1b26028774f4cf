import json
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import rppg_torch
from rppg_torch import Config, InputError, Result, Traces, UsageError
from rppg_torch.estimator import Estimator, results_of


@pytest.fixture(scope="module")
def traces(skin):
    return Traces.from_colour(skin(duration_s=20)[0].float(), fps=30)


def rates(face):
    return [window.candidate_bpm for window in face.windows]


def test_windows_start_at_multiples_of_the_hop_and_keep_their_times(traces):
    [face] = rppg_torch.fit(traces, start=2.3, end=16, window=8, hop=2).faces
    assert [(window.start_s, window.end_s) for window in face.windows] == [(4, 12), (6, 14), (8, 16)]
    assert face.pulse.time_s[0] == pytest.approx(2.3)
    assert min(face.beats_s) >= 4


def test_a_short_clip_is_one_window_and_a_shorter_one_has_a_reason(traces):
    [window] = rppg_torch.fit(traces, end=6).faces[0].windows
    assert (window.start_s, window.end_s, window.rate_bpm) == (0, 6, pytest.approx(72, abs=1))
    for end in (0.01, 0.3, 4):
        [face] = rppg_torch.fit(traces, end=end).faces
        assert face.rate_bpm is None
        assert "too short" in face.reason


@settings(max_examples=5)
@given(shift_s=st.integers(1, 10**6))
def test_a_shift_in_time_shifts_the_result(traces, shift_s):
    [face], [later] = (
        rppg_torch.fit(x).faces for x in (traces, replace(traces, time_s=traces.time_s + shift_s))
    )
    assert rates(later) == rates(face)
    np.testing.assert_allclose(np.array(later.beats_s) - shift_s, face.beats_s, atol=1e-6)


def test_a_result_does_not_depend_on_its_batch(skin, device):
    batch = [
        Traces.from_colour(skin(rate, fps=fps, duration_s=duration_s, seed=rate)[0].float(), fps=fps)
        for rate, fps, duration_s in [(60, 30, 13), (90, 29.7, 15.5), (130, 30.2, 14)]
    ]
    estimator = Estimator(Config()).to(device)
    for face, traces, rate in zip(results_of(estimator, batch), batch, (60, 90, 130), strict=True):
        assert rates(face) == pytest.approx(rates(results_of(estimator, [traces])[0]), abs=0.01)
        assert face.rate_bpm == pytest.approx(rate, abs=0.3)


class Mine(torch.nn.Module):
    def forward(self, colour, fps):
        return -colour[:, :, 1].mean(1)


class Metronome(torch.nn.Module):
    def forward(self, colour, fps):
        return torch.sin(torch.arange(colour.shape[-1]) * 2 * np.pi * 1.7 / fps).expand(len(colour), -1)


def test_a_users_module_is_a_method_and_cannot_invent_a_pulse(traces):
    result = rppg_torch.fit(traces, method=Mine())
    assert (result.method, result.rate_bpm) == ("Mine", pytest.approx(72, abs=0.5))
    [face] = rppg_torch.fit(traces, method=Metronome()).faces
    assert rates(face) == pytest.approx([102] * 11, abs=0.5)
    assert face.rate_bpm is None


def test_results_and_traces_survive_their_files(traces, tmp_path):
    traces.save(tmp_path / "traces.npz")
    result = rppg_torch.fit(tmp_path / "traces.npz", out=tmp_path / "out")
    assert rates(result.faces[0]) == rates(rppg_torch.fit(traces).faces[0])
    assert Result.load(tmp_path / "out").to_json() == result.to_json()
    table = np.genfromtxt(tmp_path / "out/rates.csv", delimiter=",", names=True)
    assert table["rate_bpm"].tolist() == rates(result.faces[0])
    assert {path.name for path in (tmp_path / "out").iterdir()} == {
        ".result.json.record",
        "result.json",
        "rates.csv",
        "pulse.csv",
        "trends.csv",
        "report.html",
    }


def test_newer_damaged_and_pickled_files_are_refused(traces, tmp_path):
    (tmp_path / "result.json").write_text(json.dumps({"format": 99}))
    with pytest.raises(InputError, match="format 99"):
        Result.load(tmp_path)
    traces.save(tmp_path / "traces.npz")
    stored = dict(np.load(tmp_path / "traces.npz"))
    changes = [
        ({"format": 2}, "format 2"),
        ({"face0_colour": np.array([{}], dtype=object)}, "damaged"),
        ({"face0_valid": stored["face0_valid"][:, :5]}, "damaged"),
    ]
    for change, message in changes:
        np.savez(tmp_path / "other.npz", **stored | change)
        with pytest.raises(InputError, match=message):
            rppg_torch.fit(tmp_path / "other.npz")


def test_a_config_survives_its_file_and_flags_override_it(traces, tmp_path):
    config = Config(method="pos", window_s=8, band_bpm=(50, 150), method_options={"interval_s": 2.0})
    config.save(tmp_path / "mine.yaml")
    assert Config.load(tmp_path / "mine.yaml") == config
    used = rppg_torch.fit(traces, config=tmp_path / "mine.yaml", method="green", hop=4).settings
    assert (used["method"], used["method_options"], used["window_s"], used["hop_s"]) == ("green", {}, 8, 4)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("metod: pos", "Did you mean 'method'"),
        ("method: jiont", "Did you mean 'joint'"),
        ("regions: gird", "Did you mean 'grid'"),
        ("method_options: {shrinkge: 2}", "Did you mean 'shrinkage'"),
        ("method_options: {shrinkage: -2}", "shrinkage must be from"),
        ("window_s: soon", "window_s"),
        ("band_bpm: [90, 50]", "rising"),
    ],
)
def test_a_bad_config_names_its_fault(traces, tmp_path, text, message):
    (tmp_path / "bad.yaml").write_text(text)
    with pytest.raises(UsageError, match=message):
        rppg_torch.fit(traces, config=tmp_path / "bad.yaml")


@pytest.mark.parametrize("options", [{"band": 60}, {"window": "long"}, {"hop": [1]}])
def test_an_argument_of_the_wrong_type_is_named(traces, options):
    with pytest.raises(UsageError, match=next(iter(options))):
        rppg_torch.fit(traces, **options)


def test_fit_changes_no_global_state(traces):
    def state():
        return torch.get_num_threads(), torch.is_grad_enabled(), torch.get_rng_state().tolist()

    before = state()
    rppg_torch.fit(traces)
    assert state() == before


@pytest.mark.parametrize("rate_bpm", [34, 38, 228])
def test_a_pulse_beyond_the_band_is_not_reported_at_its_edge(skin, rate_bpm):
    traces = Traces.from_colour(skin(rate_bpm, duration_s=20)[0].float(), fps=30)
    [face] = rppg_torch.fit(traces).faces
    assert face.rate_bpm is None
    assert "--band" in face.reason
    wide = rppg_torch.methods.create("joint", band_bpm=(25, 250))
    assert rppg_torch.fit(traces, method=wide).rate_bpm == pytest.approx(rate_bpm, abs=0.5)


def test_a_narrow_band_and_a_slow_camera_still_give_the_rate(traces, skin):
    assert rppg_torch.fit(traces, config={"band_bpm": [65, 80]}).rate_bpm == pytest.approx(72, abs=0.5)
    slow = Traces.from_colour(skin(fps=7.45, duration_s=20)[0].float(), fps=7.45)
    assert rppg_torch.fit(slow).rate_bpm == pytest.approx(72, abs=0.5)


def test_a_users_module_is_run_in_evaluation_mode_and_left_as_it_was(traces):
    class Dropping(torch.nn.Dropout):
        def forward(self, colour, fps):
            return super().forward(-colour[:, :, 1].mean(1))

    module = Dropping()
    assert rppg_torch.fit(traces, method=module).rate_bpm == pytest.approx(72, abs=0.5)
    assert module.training
