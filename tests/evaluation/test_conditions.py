"""A study's table by condition."""

import pytest

from rppg_torch.measuring.conditions import by_condition
from rppg_torch.report.folders import FolderNames
from rppg_torch.running.outcomes import Outcome


def recording(subject, rate_bpm, *, events=(), **labels):
    rows = [{"trial_type": kind, "status": status, "rate_bpm": bpm} for kind, status, bpm in events]
    results = {"joint": {"row": {"status": "ok", "rate_bpm": rate_bpm}}}
    return Outcome(f"{subject}{rate_bpm}", subject, labels, [], results=results, events=rows)


def rates(*outcomes):
    found = by_condition(outcomes, FolderNames())
    return found and {(row["condition"], row["group"]): row["rate_bpm"] for row in found["groups"]}


def test_each_subject_counts_once_and_only_what_is_trusted():
    found = rates(
        recording("a", 70, events=[("rest", "ok", 60), ("rest", "ok", 64), ("rest", "ok", 62)], arm="x"),
        recording(
            "b",
            70,
            events=[("rest", "ok", 80), ("rest", "doubtful", 150), ("task", "no_rate", None)],
            arm="y",
        ),
    )
    assert found["rest", "All subjects"] == {"mean": 71, "sd": pytest.approx(9 * 2**0.5), "n": 2}
    assert (found["rest", "arm: x"]["mean"], found["task", "arm: y"]["n"]) == (62, 0)


def test_with_no_events_a_label_that_varies_within_subjects_is_the_condition():
    found = rates(
        *(
            recording(name, bpm + more, pose=pose, arm=name)
            for name, more in (("a", 0), ("b", 4))
            for pose, bpm in (("sit", 60), ("stand", 80))
        )
    )
    assert [found[pose, "All subjects"]["mean"] for pose in ("sit", "stand")] == [62, 82]
    assert found["stand", "arm: b"]["mean"] == 84
    assert (
        rates(recording("a", 60, arm="x"), recording("b", 70, arm="y"))["Whole recording", "arm: y"]["mean"]
        == 70
    )
    assert rates(recording("a", 60), recording("b", 70)) is None
