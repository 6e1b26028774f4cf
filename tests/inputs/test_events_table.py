import numpy as np
import pytest

from rppg_torch import InputError
from rppg_torch.inputs.events import read_events

SPELLINGS = {
    "bids": "onset\tduration\ttrial_type\n1.5\t60\trest\n90\t30.5\tNone\n",
    "spreadsheet": "Session 2;;\nCondition;Onset (s);Duration (s)\nrest;1,5;60\n;;\nNone;90;30,5\n",
    "units and ends": "start_ms,end_ms,label\n1500,61500,rest\n90000,120500,None\n",
    "clock": "onset,duration,trial_type\n00:01.5,01:00,rest\n01:30,00:30.5,None\nEnd of session,,\n",
    "unix": "onset,duration,trial_type\n1700000001.5,60,rest\n1700000090,30.5,None\n",
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_every_spelling_gives_the_same_events(tmp_path, name):
    (tmp_path / "events.csv").write_text(SPELLINGS[name])
    found = read_events(tmp_path / "events.csv", warnings := [], stamps_s=1.7e9 + np.arange(200))
    assert [tuple(vars(event).values()) for event in found] == [
        (1, 1.5, 60, "rest", {}),
        (2, 90, 30.5, "None", {}),
    ]
    assert len(warnings) == (name == "clock")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("onset,trial_type\n1,rest", "needs columns named `onset` and `duration`"),
        ("onset,duration\n1,-2", "line 2.*is negative"),
        ("start,end\n5,2", "before its onset"),
        ("onset,Onset (ms),duration\n1,1000,2", "two columns named 'onset'"),
        ("1,2,rest", "has no header"),
        ("onset,duration\n" + "1,2\n" * 10_001, "limit of 10,000 events"),
    ],
    ids=range(6),
)
def test_a_bad_table_names_its_fault(tmp_path, text, message):
    (tmp_path / "events.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_events(tmp_path / "events.csv", [])


def test_a_missing_onset_and_a_condition_in_two_spellings_are_named(tmp_path):
    (tmp_path / "events.csv").write_text("onset,duration,trial_type\n1,2,rest\nn/a,2,Rest\n")
    assert read_events(tmp_path / "events.csv", warnings := [])[1].onset_s is None
    assert "line 3" in warnings[0] and "'rest' and 'Rest'" in warnings[1]
