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
        ("Onset,Onset (ms),duration\n1,1000,2", "two columns named 'onset'"),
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


def durations_of(tmp_path, text):
    (tmp_path / "events.csv").write_text(text)
    events = read_events(tmp_path / "events.csv", warnings := [])
    return [event.duration_s for event in events], warnings


@pytest.mark.parametrize(
    "text",
    [
        "start,end,word,length\n0,20,apple,5\n20,50,bananas,7",
        "onset,offset,duration\n0,310,20\n20,-45,30",
        "start,stop,duration\n0,20,20\n20,50,n/a",
        "start,duration,stop\n5,20,0\n25,30,1",
        "onset,start_time,end_time\n0,10:00:05,10:00:25\n20,10:00:25,10:00:55",
        "onset,length\n0,20\n20,30",
        'onset_ms,duration_ms\n"5,000","20,000"\n"25,000","30,000"',
        "onset_ms;duration_ms\n0;20.000\n25.000;30.000",
        "onset_ms;duration_ms\n0;20 000\n25 000;30\N{NARROW NO-BREAK SPACE}000",
        "onset_ms\tduration_ms\n0\t20'000\n25'000\t30\N{RIGHT SINGLE QUOTATION MARK}000",
        "onset_ms,duration_ms\n0,20.000\n1.025.000,30.000",
        "onset;duration\n5,250;20,000\n25,125;30,000",
        "onset,duration\n5.250,20.000\n25.125,30.000",
        'onset,duration\n"0,5","20,000"\n"25,5","30,000"',
        'onset,duration,note\n0,20,"one line,\nand, then, another"\n20,30,5" screen',
        "word,onset,duration\n# 1,0,20\n# 2,20,30",
        'onset,duration,note\n0,20,\n# the subject said,"no more\n20,30,',
    ],
)
def test_durations_are_what_was_meant(tmp_path, text):
    assert durations_of(tmp_path, text)[0] == [20, 30]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("start,end,duration\n0,20,20\n20,50,7", r"line 3, column 2 \(end\).* gives 30 s, but .* gives 7 s"),
        ("onset,offset,length\n0,20,5", "line 2.*Rename the one"),
        ("start,end,length_ms\n0,20,5", "line 2.*Rename the one"),
        ('onset,duration\n0,60\n"1,200",60', "line 3.*thousands"),
        ("onset;duration\n1.200;60", "line 2.*thousands"),
        ("onset_ms,duration_ms\n0,20.000", "line 2.*thousands"),
        ('onset,duration,trial_type\n0,12,"rest\n12,12,task\n24,12,5" screen', "line 2: a quotation mark"),
        ('onset,duration,trial_type\n0,12,rest\n12,12,"\n24,12,"\n36,12,task', "line 3: a quotation mark"),
        ('trial_type,onset,duration\n"rest,0,12\ntask",12,12\n', "line 2: a quotation mark"),
        ('onset, duration, trial_type\n0, 12, "rest\n12, 12\n24, 12, task"', "line 2: a quotation mark"),
    ],
)
def test_a_doubt_names_its_line(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        durations_of(tmp_path, text)


def test_the_duration_of_bids_wins_and_a_row_that_is_commented_out_is_named(tmp_path):
    durations_s, warnings = durations_of(
        tmp_path, "onset,duration,end\n0,20,25\n# 20,5,25\n# a remark\n25,30,55"
    )
    assert durations_s == [20, 30]
    assert warnings[0].endswith("line 3.") and "gives 25 s, but column 2 (duration) gives 20" in warnings[1]
