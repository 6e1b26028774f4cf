import csv
import gc
import json
import shutil

import cv2
import numpy as np
import pytest

import rppg_torch
from rppg_torch import InputError, Result, UsageError, measure
from rppg_torch.inputs.video.writer import write_video
from rppg_torch.model import inference
from rppg_torch.running.job import Job
from rppg_torch.simulate import Scene, write_clip


def rows_of(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def names_of(measurement):
    return [row["recording"] for row in measurement.recordings]


def assert_same(found: Result, expected: Result):
    assert (found.method, found.settings, found.warnings) == (
        expected.method,
        expected.settings,
        expected.warnings,
    )
    assert (found.reason, found.duration_s) == (expected.reason, pytest.approx(expected.duration_s))
    for face, alone in zip(found.faces, expected.faces, strict=True):
        assert [vars(one) for one in face.windows] == [
            pytest.approx(vars(one), abs=0.01) for one in alone.windows
        ]


@pytest.fixture(scope="module")
def videos(tmp_path_factory):
    """A face at 84 bpm, an empty room, a damaged video and some notes."""
    folder = tmp_path_factory.mktemp("videos")
    scene = Scene(rate_bpm=84, duration_s=12, fps=10, width=160, height=120, codec="lossless", noise=0.5)
    write_clip(folder / "day 2/face.MP4", scene)
    wall = np.full((48, 64, 3), 90, np.uint8)
    write_video(folder / "day 10/wall.mp4", ((wall, index / 10) for index in range(60)), fps=10)
    (folder / "broken.mp4").write_bytes(b"\0" * 99)
    (folder / "notes.txt").write_text("Recorded in May.")
    return folder


def test_a_folder_gives_a_row_and_the_result_of_fit_for_each_video(cli, videos, tmp_path):
    run = cli("measure", videos, "--out", tmp_path)
    broken, face, wall = rows_of(tmp_path / "recordings.csv")
    assert run.code == 1 and f"failed: broken.mp4: {broken['reason']}" in run.err and "notes.txt" in run.err
    assert [row["status"] for row in (broken, face, wall)] == ["failed", "ok", "no_rate"]
    assert float(face["rate_bpm"]) == pytest.approx(84, abs=2) and "No face" in wall["reason"]
    assert f"{float(face['rate_bpm']):.1f} bpm" in run.out
    for row in (face, wall):
        assert_same(Result.load(tmp_path / row["result"]), rppg_torch.fit(videos / row["recording"]))
    windows = rows_of(tmp_path / "windows.csv")
    assert [(row["recording"], float(row["start_s"])) for row in windows] == [
        ("day 2/face.MP4", s) for s in range(3)
    ]
    page = (tmp_path / "report.html").read_text()
    assert page.index("broken.mp4") < page.index("wall.mp4") < page.index("face.MP4") and "<polyline" in page

    again = cli("measure", videos / "day 2", videos / "day 10", "--out", tmp_path, "--json")
    assert json.loads(again.out) == json.loads((tmp_path / "summary.json").read_text())
    assert (again.code, json.loads(again.out)["run"]["cached"]) == (0, 2)


@pytest.mark.parametrize("workers", [0, 1])
def test_a_video_is_inferred_once_and_gives_the_same_from_the_cache(videos, tmp_path, monkeypatch, workers):
    def counted(signals, assumptions):
        with (tmp_path / "count").open("a") as file:  # which a forked worker shares
            file.write("." * len(signals.colour))
        return infer(signals, assumptions)

    infer, found = inference._infer, []
    monkeypatch.setattr(inference, "_infer", counted)
    monkeypatch.setattr("rppg_torch.datasets.workers._start_method", lambda: "fork")
    (tmp_path / "two.csv").write_text(f"video,end_s\n{videos}/day 2/face.MP4,11\n{videos}/day 2/face.MP4,12")
    for n_inferred in (2, 4):
        found.append(measure(tmp_path / "two.csv", window=8, workers=workers))
        assert len((tmp_path / "count").read_text()) == n_inferred
    assert (
        found[0].run["extracted"] == found[1].run["cached"] == 2
        and found[0].recordings == found[1].recordings
    )


def test_a_manifest_gives_segments_and_labels(videos, tmp_path):
    video = videos / "day 2/face.MP4"
    (tmp_path / "parts.csv").write_text(
        f"Video;start_s;end_s;Task\n{video};;6;rest\n{video};5,5;;sum\n{video};9;8;sum\n{video};1;2;\n"
    )
    found = measure(tmp_path / "parts.csv", method="pos", out=tmp_path / "out")
    rest, task, backwards, short = found.recordings
    assert [name.removeprefix(str(video)) for name in names_of(found)] == ["@-6", "@5.5-", "@9-8", "@1-2"]
    assert (rest["end_s"], task["start_s"], task["end_s"], task["labels"]) == (6, 5.5, 12, {"task": "sum"})
    assert_same(found.result(task["recording"]), rppg_torch.fit(video, method="pos", start=5.5))
    assert "end must be after start" in backwards["reason"] and "too short" in short["reason"]
    assert [one["recording"] for one in found.failed] == [backwards["recording"]]
    with pytest.raises(InputError, match="has no result: end must"):
        found.result(backwards["recording"])
    assert names_of(measure(tmp_path / "parts.csv", method="pos", only={"task": "rest"})) == [
        rest["recording"]
    ]


def test_a_recording_with_few_trusted_windows_is_doubtful(tables, tmp_path):
    colour = np.loadtxt(tables / "4.txt")
    np.savetxt(tmp_path / "late.txt", np.r_[np.random.default_rng(0).normal(colour[0], 2, (1200, 3)), colour])
    [row] = measure(tmp_path, fps=30, out=tmp_path).recordings
    assert row["status"] == "doubtful" and row["reason"] and 0 < row["coverage"] < 0.5
    assert names_of(measure(tmp_path, fps=30, out=tmp_path)) == ["late.txt"]  # its own outputs are no inputs


def test_frames_and_a_region_need_no_face(tmp_path):
    (tmp_path / "arm").mkdir()
    for index in range(60):
        level = (
            120
            + 3 * np.sin(2 * np.pi * 1.5 * index / 10)
            + np.random.default_rng(index).normal(0, 2, (16, 16))
        )
        cv2.imwrite(str(tmp_path / f"arm/{index}.png"), level.astype(np.uint8))
    found = measure(tmp_path, method="face-average", fps=10, roi=(0, 0, 16, 16))
    assert found.result("arm").faces[0].windows[0].candidate_bpm == pytest.approx(90, abs=2)


def test_every_recording_has_its_own_name_and_folder_whatever_it_is_called(tables, tmp_path):
    paths = [tmp_path / "a/x.txt", tmp_path / "b/x.txt"]
    for path in paths:
        path.parent.mkdir()
        shutil.copy(tables / "0.txt", path)
    found = measure([*paths, paths[0], tmp_path / "absent.mp4"], method="green", fps=30)
    assert names_of(found) == ["a/x.txt", "b/x.txt", "absent.mp4"] and "twice" in found.warnings[0]
    assert "does not exist" in found.failed[0]["reason"]

    names = ["../up", "..", "A b", "a_b", "=<b>x", "é" * 300]
    rows = "".join(f"{name},a/x.txt,30\n" for name in names)
    (tmp_path / "manifest.csv").write_text(f"recording,traces,fps\n{rows}", encoding="utf-8")
    found = measure(tmp_path, method="green", out=tmp_path / "out")
    assert names_of(found) == names and len(list(tmp_path.glob("out/results/*/result.json"))) == len(names)
    assert len({row["result"].lower() for row in found.recordings}) == len(names)
    assert "<b>x" not in (tmp_path / "out/report.html").read_text()
    assert rows_of(tmp_path / "out/recordings.csv")[4]["recording"] == "'=<b>x"


def test_an_interrupted_run_resumes_and_leaves_no_stale_result(write_tables, tmp_path, monkeypatch):
    root, estimate, done = write_tables(tmp_path / "data"), Job.estimate, []

    def interrupt_the_fourth(job, label, batch, *more):
        done.extend(item.index for item in batch)
        if len(done) == 4 and batch:
            raise KeyboardInterrupt
        return estimate(job, label, batch, *more)

    monkeypatch.setattr(Job, "estimate", interrupt_the_fourth)
    options = {"method": "pos", "out": tmp_path / "out", "batch_size": 1, "workers": 0}
    with pytest.raises(KeyboardInterrupt):
        measure(root, **options)
    (tmp_path / "out/.unfinished/measure.draft/results/r1/result.json").unlink()
    (root / "2.txt").unlink()
    resumed = measure(root, **options)
    assert (done[4:], resumed.run["resumed"]) == ([1, 3, 4], 1)
    assert sorted(path.parent.name for path in tmp_path.rglob("result.json")) == ["r0", "r1", "r3", "r4"]
    assert resumed.recordings == measure(root, **options).recordings


def test_without_out_the_files_last_as_long_as_the_measurement(tables):
    pytest.importorskip("pandas")
    found = measure(tables, method="pos", workers=1)
    assert found.to_pandas().rate_bpm.tolist() == pytest.approx([55, 66, 78, 90, 104], abs=1)
    assert found.to_pandas("windows").groupby("recording").size().tolist() == [5, 6, 7, 8, 9]
    folder = found.folder
    del found
    gc.collect()
    assert not folder.exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["absent.mp4"], "does not exist"),
        (["empty"], "holds no video"),
        (["recordings.csv"], "lies where this run writes"),
        (["misnamed.csv"], "video, traces"),
        (["empty", "--fps", 0], "fps must be"),
        (["empty", "--roi", 0, 0, 0, 0], "roi"),
        (["empty", "--method", "poss"], "Did you mean 'pos'"),
        (["empty", "--batch-size", 0], "batch_size"),
    ],
)
def test_bad_usage_is_one_line(cli, tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "empty").mkdir()
    (tmp_path / "recordings.csv").write_text("video,task\na.mp4,rest")
    (tmp_path / "misnamed.csv").write_text("file,task\na.mp4,rest")
    run = cli("measure", *arguments, "--out", ".")
    assert (run.code, run.out, run.err.count("\n")) == (2, "", 1)
    assert message in run.err


def test_nothing_to_measure_is_refused():
    with pytest.raises(UsageError, match="at least one path"):
        measure([])
