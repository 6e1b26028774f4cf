"""A batch gives what each of its recordings gives alone, in a fixed number of operations."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from rppg_torch import Config, Traces, methods
from rppg_torch.estimator import Batch, Estimator, Schedule, results_of
from rppg_torch.signals import Estimate
from rppg_torch.vitals import readers

N_REGIONS = 4
WAITS = {"_local_scalar_dense", "nonzero", "masked_select", "_unique2", "equal", "_linalg_check_errors"}


def recording(duration_s, fps, *, gaps_s=(), extras=False, noise=0.3, start_s=0.0):
    """A wandering pulse under drifting light. `extras` are what only a video has."""
    random = np.random.default_rng(round(100 * duration_s))
    time_s = np.arange(round(duration_s * fps)) / fps
    pulse = np.cos(2 * np.pi * random.uniform(0.9, 1.9) * time_s + np.sin(0.4 * time_s))
    light = 1 + 2e-4 * random.normal(size=len(time_s)).cumsum()
    colour = (np.c_[[150, 110, 90]] - np.outer([0.15, 0.35, 0.2], pulse)) * light
    colour = colour + random.normal(0, noise, (N_REGIONS, *colour.shape))
    colour[0, :, : len(time_s) // 3] = np.nan
    for first_s, last_s in gaps_s:
        colour[..., (time_s >= first_s) & (time_s < last_s)] = np.nan
    traces = Traces.from_colour(colour.astype(np.float32), fps=fps)
    traces = replace(traces, time_s=traces.time_s + start_s)
    if not extras:
        return traces

    def drawn(n_rows, mean, spread):
        return torch.tensor(random.normal(mean, spread, (n_rows, len(time_s))), dtype=torch.float32)

    return replace(
        traces,
        weight=torch.tensor([1.0, 0.8, 0.5, 0.1]),
        precision=drawn(N_REGIONS, 5, 0.5),
        surroundings=drawn(1 + len(time_s) % 3, 100, 0.2),
        motion=drawn(4, 0, 1e-3).cumsum(-1),
        key_frames_s=traces.time_s[::12],
    )


@pytest.fixture(scope="module")
def unlike():
    """Past 80 s, the forward-backward pass cuts a recording into chunks."""
    return [
        recording(5.1, 15.0),
        recording(7.3, 14.8, extras=True),
        recording(12.0, 15.2, gaps_s=[(10.5, 12)]),
        recording(23.7, 14.985, extras=True, noise=3.0, start_s=2.4),
        recording(31.0, 15.0, gaps_s=[(0, 1.5), (12, 19)]),
        recording(44.4, 30.3, extras=True),
        recording(78.0, 29.7),
        recording(87.5, 30.0, gaps_s=[(79, 81)], noise=1.0),
        recording(171.0, 29.97, extras=True),
    ]


def column(face, name):
    return np.array([getattr(window, name) for window in face.windows], dtype=float)


@pytest.mark.parametrize("method", ["joint", "pos", "chrom", "pca"])
def test_results_do_not_depend_on_the_batch(method, unlike, device):
    estimator = Estimator(Config(method=method)).to(device)
    faces = results_of(estimator, unlike)
    assert {window.reason is None for face in faces for window in face.windows} == {True, False}
    for traces, face in zip(unlike, faces, strict=True):
        [alone] = results_of(estimator, [traces])
        for name, tolerance in (
            ("candidate_bpm", 0.01),
            ("low_bpm", 0.02),
            ("high_bpm", 0.02),
            ("confidence", 2e-3),
        ):
            np.testing.assert_allclose(column(face, name), column(alone, name), atol=tolerance, err_msg=name)
        assert [window.reason for window in face.windows] == [window.reason for window in alone.windows]
        np.testing.assert_allclose(face.beats_s, alone.beats_s, atol=1e-3)
        size = np.nanstd(alone.pulse.value)
        np.testing.assert_allclose(face.pulse.value, alone.pulse.value, atol=0.01 * size)


def test_the_joint_models_history_ends_at_the_cost_of_its_fit():
    model, traces = (
        methods.create("joint").model,
        recording(12.0, 15.0, gaps_s=[(4, 5), (11, 12)], extras=True),
    )
    fit = model(traces.colour.double(), 15.0, valid=traces.valid, precision=traces.precision)
    last = {name: values[:, -1] for name, values in fit.history.items()}
    torch.testing.assert_close(last, model.cost.by_term(fit.state), rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *((name, {}) for name, kind in methods.METHODS.items() if kind.ignores_padding and name != "joint"),
        *((name, {"interval_s": 60}) for name in ("pos", "chrom", "pbv")),
        ("lgi", {"centred": True}),
        ("pbv", {"signature": "estimated"}),
    ],
)
def test_a_method_that_ignores_padding_does(name, options):
    method, colour = methods.create(name, **options), recording(8.3, 15.0).colour[1:].double()
    padded = torch.nn.functional.pad(colour, (0, 333), value=torch.nan)
    torch.testing.assert_close(method(padded, 15.0)[: colour.shape[-1]], method(colour, 15.0))


@pytest.mark.parametrize(
    ("name", "options"),
    [*((name, {}) for name in readers.READERS if name != "phase"), ("fft", {"segment_s": 6})],
)
def test_a_reader_gives_each_row_what_it_gives_that_pulse_alone(name, options, unlike):
    estimator = Estimator(Config(method="green", reader=name, reader_options=options, hop_s=3))
    for traces, face in zip(unlike[:7], results_of(estimator, unlike[:7]), strict=True):
        start_s, window_s = Schedule(10, 3).over(traces)
        pulse, start_s = torch.tensor(face.pulse.value).nan_to_num(), torch.tensor(start_s - traces.start_s)
        alone = estimator.reader(pulse, traces.fps, start_s=start_s, window_s=window_s)
        np.testing.assert_allclose(column(face, "candidate_bpm"), alone, atol=2e-3)


def test_a_users_reader_and_method_see_each_recording_as_they_would_alone(unlike, monkeypatch):
    class Clock(readers.READERS["fft"]):
        def forward(self, pulse, fps, *, start_s, window_s):
            return torch.full_like(start_s, 50 + len(pulse) / fps)

    class Length(methods.Method):
        def estimate(self, signals):
            n_samples = signals.colour.shape[-1]
            history = {"cost": torch.arange(n_samples // 60.0).expand(len(signals.colour), -1)}
            return Estimate(torch.full_like(signals.colour[:, 0, 0], n_samples), history=history)

    monkeypatch.setitem(readers.READERS, "clock", Clock)
    faces = results_of(Estimator(Config(reader="clock"), Length()), unlike[:5])
    assert [face.windows[0].candidate_bpm for face in faces] == pytest.approx(
        [50 + x.duration_s for x in unlike[:5]]
    )
    assert [np.nanmax(face.pulse.value) for face in faces] == [120, 120, 240, 360, 480]
    assert [face.diagnostics.history["cost"][-1] for face in faces] == [1, 1, 3, 5, 7]


class Operations(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.names, self.dtypes = [], set()

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result, name = operation(*args, **(kwargs or {})), operation.overloadpacket.__name__
        if name not in ("lift_fresh", "detach"):  # between NumPy's memory and torch's, on the host
            self.names.append(name)
            self.dtypes |= {leaf.dtype for leaf in tree_leaves(result) if isinstance(leaf, torch.Tensor)}
        return result


@pytest.mark.parametrize(
    "config",
    [Config(), Config(method="pos"), Config(method="chrom", reader="peaks")],
    ids=lambda one: one.method,
)
def test_the_devices_work_has_no_wait_no_float64_and_does_not_grow_with_the_batch(config):
    estimator = Estimator(config)

    def record(size):
        group = [recording(20 - index, 14.99 - 0.01 * index, extras=True) for index in range(size)]
        with Operations() as operations:
            findings = estimator(Batch(group, estimator.anchor))
            assert findings.table and findings.beats
        return operations

    few, many = record(2), record(12)
    assert len(many.names) <= 1.01 * len(few.names)
    assert not WAITS & set(many.names)
    assert not many.dtypes & {torch.float64, torch.complex128}


def test_the_devices_work_needs_no_values():
    group = [recording(6, 15.0, extras=True), recording(11, 14.9)]
    estimator = Estimator(Config()).to("meta")
    findings = estimator(Batch(group, estimator.anchor))
    assert findings.table.cause.is_meta and findings.beats.due_s.is_meta
