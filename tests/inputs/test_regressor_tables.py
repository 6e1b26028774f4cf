"""Regressors reach `fit`, `measure` and `evaluate` from arrays and tables, and bad ones are named."""

import json

import numpy as np
import pytest
import torch

import rppg_torch
from rppg_torch import InputError, Traces, UsageError, simulate

UNIX_S = 1.7e9


def stride(time_s):
    return np.sin(2 * np.pi * 113 / 60 * time_s + np.sin(0.4 * time_s))


def write(path, header, *columns):
    np.savetxt(path, np.transpose(columns), "%.4f", ",", header=header, comments="")
    return path


@pytest.fixture
def runner(tmp_path):
    """A table of colour means, with a pulse of 71 bpm under a stride of 113."""
    time_s = np.arange(600) / 30
    swing = 1e-3 * np.sin(2 * np.pi * 71 / 60 * time_s + 0.6 * np.sin(time_s)) + 6e-3 * stride(time_s - 0.1)
    colour = np.c_[[150, 110, 90]] * (1 - np.c_[[0.43, 1, 0.69]] * swing)
    colour += np.random.default_rng(0).normal(0, 0.03, colour.shape)
    return write(tmp_path / "colour.csv", "time_s,red,green,blue", time_s, *colour)


def sensor(path, hz=100, *, first_s=0.0, last_s=20.0, name="time_s", clock=lambda time_s: time_s):
    time_s = np.arange(first_s, last_s, 1 / hz)
    return write(path, f"{name},ax,az", clock(time_s), stride(time_s), 9.8 + np.cos(40 * time_s) / 50)


def assert_follows_the_stride(traces):
    assert np.corrcoef(traces.regressors[0], stride(traces.time_s.numpy()))[0, 1] > 0.995


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"hz": 12.5},
        {"hz": 1000},
        {"first_s": -30, "last_s": 50},
        {"name": "timestamp", "clock": lambda time_s: 1e3 * time_s},
    ],
)
def test_a_table_is_put_on_the_traces_clock(runner, tmp_path, options):
    traces = rppg_torch.extract(runner, regressors=sensor(tmp_path / "acc.csv", **options))
    assert traces.regressors.shape == (2, 600) and not traces.warnings
    assert_follows_the_stride(traces)


def test_a_fast_vibration_does_not_alias_into_the_band(runner, tmp_path):
    time_s = np.arange(20_000) / 1000
    path = write(
        tmp_path / "acc.csv", "time_s,ax", time_s, stride(time_s) + np.sin(2 * np.pi * 61.2 * time_s)
    )
    assert_follows_the_stride(rppg_torch.extract(runner, regressors=path))


def test_dates_meet_the_frames_own_or_are_taken_to_start_with_them(runner, tmp_path):
    early = sensor(tmp_path / "early.csv", first_s=-3.1, clock=lambda time_s: UNIX_S + time_s)
    stamps_s = UNIX_S + np.arange(600) / 30
    for timestamps in (stamps_s, write(tmp_path / "stamps.csv", "time_s", stamps_s)):
        assert_follows_the_stride(rppg_torch.extract(runner, regressors=early, timestamps=timestamps))
    together = sensor(tmp_path / "acc.csv", clock=lambda time_s: UNIX_S + time_s)
    traces = rppg_torch.extract(runner, regressors=together)
    assert_follows_the_stride(traces)
    assert "took the first as the first frame's" in traces.warnings[0]


@pytest.mark.parametrize("origin_s", [12.0, UNIX_S])
def test_a_table_of_colours_may_share_their_clock(runner, tmp_path, origin_s):
    time_s, *colour = np.loadtxt(runner, delimiter=",", skiprows=1).T
    later = write(tmp_path / "later.csv", "time_s,red,green,blue", origin_s + time_s, *colour)
    table = sensor(tmp_path / "acc.csv", first_s=-5, clock=lambda time_s: origin_s + time_s)
    traces = rppg_torch.extract(later, regressors=table)
    assert_follows_the_stride(traces)
    assert not traces.warnings


def test_a_part_takes_values_for_itself_or_for_the_whole(runner, tmp_path):
    whole = stride(np.arange(600) / 30)
    for regressors in (
        whole,
        whole[150:450],
        torch.tensor(whole)[None],
        write(tmp_path / "rows.csv", "ax", whole),
    ):
        assert_follows_the_stride(rppg_torch.extract(runner, regressors=regressors, start=5, end=15))
    later = rppg_torch.extract(runner, start=2)
    assert_follows_the_stride(rppg_torch.extract(later, regressors=whole[60:], start=5))


def test_a_video_takes_them_too(tmp_path):
    scene = simulate.Scene(duration_s=3, fps=15, width=96, height=80)
    for regressors in (stride(np.arange(45) / 15), sensor(tmp_path / "acc.csv")):
        traces = rppg_torch.extract(
            simulate.frames(scene), roi=(20, 20, 40, 40), start=1, regressors=regressors
        )
        assert_follows_the_stride(traces)


def test_they_are_stored_with_the_traces(runner, tmp_path):
    rppg_torch.extract(runner, regressors=sensor(tmp_path / "acc.csv")).save(tmp_path / "traces.npz")
    assert_follows_the_stride(Traces.load(tmp_path / "traces.npz").segment(3, 9))
    assert rppg_torch.fit(tmp_path / "traces.npz").rate_bpm == pytest.approx(71, abs=1)


def test_what_is_left_out_is_named(runner, tmp_path):
    rows = "".join(f"{i},{i / 50},run,1,{stride(i / 50)}\n" for i in range(800))
    (tmp_path / "acc.csv").write_text("index,time_s,task,battery,ax\n" + rows)
    skipped, short = rppg_torch.fit(runner, regressors=tmp_path / "acc.csv").warnings
    assert "column 3 (task), column 4 (battery)" in skipped
    assert "only 16.0 s of the 20.0 s" in short


def test_the_command_measure_and_evaluate_agree(cli, runner, tmp_path):
    table = sensor(tmp_path / "acc.csv")
    [face] = json.loads(cli("fit", runner, "--regressors", table, "--json").out)["faces"]
    assert face["rate_bpm"] == pytest.approx(71, abs=1)
    (tmp_path / "manifest.csv").write_text(
        "recording,traces,regressors,rate_bpm\n"
        "with,colour.csv,acc.csv,71\nwithout,colour.csv,,71\nlost,colour.csv,absent.csv,71\n"
    )
    for workers in (0, 1):
        found = rppg_torch.measure(tmp_path / "manifest.csv", workers=workers)
        given, plain, lost = found.recordings
        assert given["rate_bpm"] == pytest.approx(face["rate_bpm"], abs=0.01)
        assert plain["rate_bpm"] == pytest.approx(113, abs=1)
        assert lost["status"] == "failed" and "absent.csv" in lost["reason"]
    scores = rppg_torch.evaluate(tmp_path, methods="joint", only={"recording": "with"}, workers=0).methods
    error_bpm = np.mean([abs(window["candidate_bpm"] - 71) for window in face["windows"]])
    assert scores["joint"]["mae_bpm"] == pytest.approx(error_bpm, abs=0.01)


def rows_of(line, n_rows=1000):
    return "".join(line(i) + "\n" for i in range(n_rows))


BAD_TABLES = {
    "is empty": "",
    "no rows of data": "time_s,ax\n",
    "no column of regressors": "time_s\n" + rows_of(lambda i: f"{i / 50}"),
    "line 9, column 2": "time_s,ax\n" + rows_of(lambda i: f"{i / 50},{'oops' if i == 7 else i % 7}"),
    "not later than the times above": "time_s,ax\n" + rows_of(lambda i: f"{i % 600 / 50},{i % 7}"),
    "no signal ever changes": "time_s,ax\n" + rows_of(lambda i: f"{i / 50},1"),
    "1000 rows, but the input has 600 frames": "ax,ay\n" + rows_of(lambda i: f"{i % 7},{i % 5}"),
    "only 0.0 s of the 20.0 s": "time_s,ax\n" + rows_of(lambda i: f"{500 + i / 50},{i % 7}"),
    "only 2.0 s of the 20.0 s": "time_s,ax\n" + rows_of(lambda i: f"{i / 500},{i % 7}"),
    "fewer than 2 rows a second": "time_s,ax\n" + rows_of(lambda i: f"{20 * i},{i % 7}"),
    "limit of 16": "time_s,"
    + ",".join("abcdefghjklopqruv")
    + "\n"
    + rows_of(lambda i: f"{i / 50}" + f",{i % 7}" * 17),
}


@pytest.mark.parametrize("cause", BAD_TABLES)
def test_a_bad_table_is_named_with_its_fault(cli, runner, tmp_path, cause):
    (tmp_path / "acc.csv").write_text(BAD_TABLES[cause])
    run = cli("fit", runner, "--regressors", tmp_path / "acc.csv")
    assert run.code == 2 and cause in " ".join(run.err.split()) and "acc.csv" in run.err


def test_a_bad_table_is_refused_before_any_frame_is_read(tmp_path):
    def frames():
        raise AssertionError
        yield

    with pytest.raises(InputError, match=r"absent\.csv"):
        rppg_torch.fit(frames(), regressors=tmp_path / "absent.csv")


def test_a_bad_array_is_named(runner):
    wave = stride(np.arange(600) / 30)
    for regressors, cause in (
        (np.c_[wave, wave], r"not \(time, signal\)"),
        (wave[:-1], "599 rows"),
        (wave[None, None], "must be a .signal, time. array"),
        ({"ax": wave}, "got dict"),
        (wave * np.nan, "no signal ever changes"),
    ):
        with pytest.raises(UsageError, match=cause):
            rppg_torch.fit(runner, regressors=regressors)
