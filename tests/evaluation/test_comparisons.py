"""A table of methods says how each was read, and how sure their differences are."""

import json
import re

import numpy as np
import pytest
import torch
from scipy import signal, stats
from torch import nn

import rppg_torch
from rppg_torch import Config, evaluate, methods, model
from rppg_torch.running.outcomes import Outcome
from rppg_torch.scoring.comparisons import compare
from rppg_torch.scoring.statistics import bootstrap, rate_sums
from rppg_torch.scoring.summary import Evaluation, _Groups
from rppg_torch.scoring.verdicts import likely_cause, which_is_better

RATES_BPM = np.linspace(55, 110, 12)


@pytest.fixture(scope="module")
def six(write_tables, tmp_path_factory):
    """Twelve recordings of six subjects."""
    return write_tables(tmp_path_factory.mktemp("six"), RATES_BPM, noise=0.3)


@pytest.fixture(scope="module")
def scored(six, tmp_path_factory):
    out = tmp_path_factory.mktemp("scored")
    return evaluate(six, methods="pos,joint,green", out=out, cache=out / "cache", workers=0)


def compared(*errors_bpm, n_windows=None):
    n_windows = np.ones(len(errors_bpm[0])) if n_windows is None else n_windows
    sums = {
        str(label): {
            f"s{index:03}": {"error": error * n, "windows": n}
            for index, (error, n) in enumerate(zip(errors, n_windows, strict=True))
        }
        for label, errors in enumerate(errors_bpm)
    }
    return compare(sums, dict.fromkeys(sums, "fft"))


def flipped_p(totals, **options):
    found = stats.permutation_test([totals], np.sum, permutation_type="samples", vectorized=False, **options)
    return found.pvalue


@pytest.mark.parametrize("n_subjects", [6, 9])
def test_the_test_is_scipys_and_the_interval_holds_what_it_accepts(n_subjects):
    random = np.random.default_rng(n_subjects)
    excess, n_windows = random.normal(1, 1, n_subjects), random.integers(5, 60, n_subjects)
    [pair] = compared(9 + excess, np.full(n_subjects, 9), n_windows=n_windows)
    assert pair["difference_bpm"] == pytest.approx(np.average(excess, weights=n_windows))
    assert pair["p_value"] == pytest.approx(flipped_p(excess * n_windows))
    assert (pair["first_better"], pair["second_better"]) == ((excess < 0).sum(), (excess > 0).sum())
    for end_bpm, outwards in zip(pair["interval_bpm"], (-1e-6, 1e-6), strict=True):
        inside, outside = (flipped_p((excess - end_bpm - step) * n_windows) for step in (-outwards, outwards))
        assert outside <= 0.05 < inside


def test_with_many_subjects_it_agrees_with_students_t():
    excess = np.random.default_rng(0).normal(0.3, 1, 60)
    [pair], student = compared(9 + excess, np.full(60, 9)), stats.ttest_1samp(excess, 0)
    assert pair["interval_bpm"] == pytest.approx(list(student.confidence_interval()), abs=0.015)
    assert pair["p_value"] == pytest.approx(student.pvalue, abs=0.003)


def test_holms_correction_and_a_method_against_itself_but_for_rounding():
    base = np.arange(8.0)
    pairs = compared(base, base + 1, base + 1e-5)
    assert [pair["p_value"] for pair in pairs] == [2 / 256, 1, 2 / 256]
    assert [pair["p_holm"] for pair in pairs] == [6 / 256, 1, 6 / 256]
    assert pairs[1]["interval_bpm"] == [0, 0] and [pair["ties"] for pair in pairs] == [0, 8, 0]


@pytest.mark.parametrize(
    ("excess", "words"),
    [
        (
            [1] * 8,
            "1 is better, .* 9.00 bpm against 10.00 for 0, by more than chance .*p = 0.0078.* 1 wins 8,",
        ),
        ([-3, 1, 1, 0, 0, -1], "0 is ahead, .* may be chance .* 0 wins 2, 1 wins 2, and 2 tie"),
        ([-1, -1], "0 is ahead, .* too few to say"),
        ([0] * 6, "0 and 1 tie for the best.* 6 tie"),
    ],
)
def test_the_opening_sentence_says_who_is_better_under_one_reader_and_how_surely(excess, words):
    errors_bpm = 9 + np.array(excess, float), np.full(len(excess), 9.0)
    methods = {
        str(n): {"mae_bpm": x.mean(), "recordings": 1, "reader": "fft"} for n, x in enumerate(errors_bpm)
    }
    again = {"reader": "fft", "methods": methods, "comparisons": compared(*errors_bpm)}
    assert re.search(words, which_is_better(Evaluation({}, [], {}, [], {}, {}, {}, one_reader=again)))


def scored_as(guess_bpm, *, trusted=True, reread_bpm=None):
    """One method's result for four windows at 60 bpm."""
    error = 4 * (abs(guess_bpm - 60) if np.isfinite(guess_bpm) else 50)
    windows = {"reference_bpm": 60, "candidate_bpm": guess_bpm, "rate_bpm": guess_bpm if trusted else np.nan}
    sums = {"windows": 4, "error": error, "reported": 4 * trusted}
    found = {
        "windows": {name: [x] * 4 for name, x in (windows | {"reason": "Too dark."}).items()},
        "sums": sums,
    }
    return found | ({} if reread_bpm is None else {"one_reader": sums | {"error": 4 * reread_bpm}})


@pytest.mark.parametrize(
    ("own", "other", "words"),
    [
        (scored_as(61), scored_as(60), "none is needed"),
        (scored_as(np.nan, trusted=False), scored_as(60), "missing data"),
        (
            scored_as(120, reread_bpm=1),
            scored_as(60),
            "the reader. Read by “phase”, the same waveform is 1.0",
        ),
        (scored_as(90, trusted=False), scored_as(61), "the method.* b is only 1.0"),
        (scored_as(90, trusted=False), scored_as(61, trusted=False), "the signal.* Too dark."),
        (scored_as(120), scored_as(120), "a harmonic"),
        (scored_as(75), scored_as(75), "the reference, or"),
    ],
)
def test_a_recordings_likely_cause(own, other, words):
    assert re.match(
        words, likely_cause(Outcome("r", "s", {}, [], results={"a": own, "b": other}), "a", "phase")
    )


def test_too_few_subjects_are_named_in_place_of_an_interval(cli, tables, tmp_path):
    run = cli("evaluate", tables, "--methods", "pos,green", "--out", tmp_path)
    summary = json.loads((tmp_path / "summary.json").read_text())
    [pair] = summary["comparisons"]
    assert pair["interval_bpm"] is pair["p_value"] is None and "one_reader" not in summary
    assert not any(summary["methods"]["pos"]["intervals"].values())
    for text in (
        run.out,
        *((tmp_path / name).read_text() for name in ("table.md", "table.tex", "report.html")),
    ):
        assert "Too few subjects for an interval" in " ".join(text.split()) and "Brackets" not in text


def test_a_metric_that_few_subjects_have_gets_no_interval():
    subjects = [{"windows": 9, "reported": 4 * (n < 5), "reported_error": n * (n < 5)} for n in range(20)]
    found = bootstrap(subjects)
    assert found["coverage"] and found["reported_mae_bpm"] is None


def test_six_subjects_give_intervals_and_paired_differences(scored):
    frame = scored.to_pandas().set_index("method")
    for label, figures in scored.methods.items():
        low, high = figures["intervals"]["mae_bpm"]
        assert low < figures["mae_bpm"] < high == frame.mae_bpm_high[label]
    windows = scored.to_pandas("windows")
    windows["error"] = (windows.candidate_bpm - windows.reference_bpm).abs()
    totals = windows.pivot_table("error", "subject", "method", "sum")
    assert [(pair["first"], pair["second"]) for pair in scored.comparisons] == [
        *(("pos", "joint"), ("pos", "green"), ("joint", "green"))
    ]
    for pair in scored.comparisons:
        first, second = pair["first"], pair["second"]
        assert pair["difference_bpm"] == pytest.approx(frame.mae_bpm[first] - frame.mae_bpm[second])
        assert pair["p_value"] == pytest.approx(flipped_p((totals[first] - totals[second]).to_numpy()))
    assert len(scored.to_pandas("comparisons")) == 6


def test_a_group_gets_the_interval_that_it_would_have_alone():
    def summary(n_subjects):
        groups = _Groups()
        for n in range(n_subjects):
            totals = rate_sums(torch.full((5,), 60.0), torch.full((5,), 60 + (1 + n**2) / 5))
            outcome = Outcome(f"r{n}", f"s{n}", {"light": "day" if n < 6 else "lamp"}, [])
            groups.add(outcome, "pos", {name: float(x) for name, x in totals.items()})
        return groups.figures(["pos"])["light"]

    both, alone = summary(9), summary(6)
    low, high = both["day"]["pos"]["intervals"]["mae_bpm"]
    assert 0.2 < low < both["day"]["pos"]["mae_bpm"] < high < 5.2 and both["day"] == alone["day"]
    assert (both["lamp"]["pos"]["subjects"], both["lamp"]["pos"]["intervals"]["mae_bpm"]) == (3, None)


def test_one_reader_gives_what_that_reader_gives_when_it_is_asked_for(six, scored):
    asked = evaluate(six, methods="pos,joint,green", reader="phase", workers=0)
    assert (asked.one_reader, scored.one_reader["reader"]) == (None, "phase")
    assert [figures["reader"] for figures in scored.methods.values()] == ["fft", "phase", "fft"]
    for label, figures in scored.one_reader["methods"].items():
        for name in ("mae_bpm", "coverage", "beat_interval_rmse_ms", "reader"):
            assert figures[name] == pytest.approx(asked.methods[label][name], abs=1e-4)
    assert scored.one_reader["methods"]["pos"]["mae_bpm"] != scored.methods["pos"]["mae_bpm"]
    for pair, expected in zip(scored.one_reader["comparisons"], asked.comparisons, strict=True):
        assert pair["interval_bpm"] == pytest.approx(expected["interval_bpm"], abs=1e-3)
    rows = scored.to_pandas("recordings").query("method == 'pos'")
    assert np.average(rows.one_reader_mae_bpm, weights=rows.windows) == pytest.approx(
        asked.methods["pos"]["mae_bpm"], abs=1e-4
    )


def test_every_table_names_the_front_end_and_the_reader(scored):
    markdown, latex, page = (
        (scored.folder / name).read_text() for name in ("table.md", "table.tex", "report.html")
    )
    assert re.findall(r"^\| pos \|.*\| (.*) \| (\w+) \|$", markdown, re.MULTILINE) == [
        *(("table, not grid", "fft"), ("table, not grid", "phase"))
    ]
    assert re.findall(r"^pos &.*not grid & (\w+)", latex, re.MULTILINE) == ["fft", "phase"]
    assert "pos minus joint" in markdown and latex.count(r"\begin{table}") == 3
    assert page.count("<td>pos</td><td>table, not grid</td><td>fft</td>") == 4
    assert "Accuracy under one reader" in page and "permutation test that flips" in page


class WrongFor(nn.Module):
    """The green, but a steady 150 bpm for the recordings that are longer, or shorter, than 20 s."""

    def __init__(self, long):
        super().__init__()
        self.long = long

    def forward(self, colour, fps):
        wrong = torch.sin(torch.arange(colour.shape[-1]) * 5 * torch.pi / fps).expand(len(colour), -1)
        return wrong if (colour.shape[-1] > 20 * fps) == self.long else -colour[:, 0, 1]


def test_each_method_has_its_own_worst_recordings_with_their_reasons(six, tmp_path):
    evaluate(six, methods={"a": WrongFor(True), "b": WrongFor(False)}, out=tmp_path, workers=0)
    page = (tmp_path / "report.html").read_text()
    drawn = re.findall(r'alt="The reference of r(\d+) with its beats, beside the pulse of (\w)', page)
    assert drawn == [*((n, "a") for n in ("7", "8", "9", "10")), *((n, "b") for n in "0123")]
    assert "<p>5 withheld: The rate that was read is not the one" in page  # r0 has five windows
    assert re.findall(r"<td>r(\d+)</td>", page)[:4] == ["7", "0", "8", "1"]


@pytest.mark.parametrize("fault", ["noise", "spike", "lost"])
def test_the_toolbox_protocol_takes_a_faulty_ppg_as_it_is(tables, tmp_path, fault):
    time_s, ppg = np.loadtxt(tables / "4_ppg.txt").T
    during = (time_s > 4) & (time_s < 12)
    ppg[during] = {
        "noise": np.random.default_rng(0).normal(0, 1, during.sum()),
        "spike": ppg[during] + 20 * np.sin(2 * np.pi * time_s[during]) * (abs(time_s[during] - 8) < 3),
        "lost": np.nan,
    }[fault]
    np.savetxt(tmp_path / "ppg.txt", np.c_[time_s, ppg], "%.4f")
    (tmp_path / "manifest.csv").write_text(f"traces,fps,ppg\n{tables / '4.txt'},30,ppg.txt")
    found = evaluate(tmp_path, methods="pos", protocol="toolbox", out=tmp_path / "out")
    hz, power = signal.periodogram(np.nan_to_num(ppg), 30, nfft=1024)
    assert found.to_pandas("windows").reference_bpm.item() == pytest.approx(60 * hz[power.argmax()])
    assert not found.failed and "taken as it is" in found.warnings[-1]
    assert found.methods["pos"]["reader"] == "toolbox"


class Mix(nn.Module):
    def __init__(self, gain=1.0, channels=(0, 1)):
        super().__init__()
        self.gain, self.channels, self.weight = gain, channels, nn.Parameter(torch.tensor([0.0, -1.0]))

    def forward(self, colour, fps):
        return self.gain * self.weight @ colour[..., 0, self.channels, :]


def test_the_settings_tell_modules_apart(tables):
    trained = Mix()
    trained.weight.data[0] = 0.1
    given = {"a": Mix(), "same": Mix(), "gain": Mix(2.0), "trained": trained, "named": "pos"}
    found = evaluate(tables, methods=given, only={"recording": "r0"}).settings["methods"]
    a, same, gain, trained = (found[label]["module"] for label in list(given)[:4])
    assert a == same and "module" not in found["named"]
    assert (a["class"].split(".")[-1], a["parameters"]) == ("Mix", 2)
    assert gain == a | {"options": {"gain": 2.0, "channels": [0, 1]}}
    assert trained["options"] == a["options"] and trained["weights_sha256"] != a["weights_sha256"]


class Slow(model.RateTerm):
    centre_bpm = 60.0

    def value_at(self, rate_bpm, time_s):
        return (rate_bpm / self.centre_bpm).log().square()


def test_the_settings_name_what_was_changed_in_a_model(tables, tmp_path):
    def record(method, **options):
        result = rppg_torch.fit(tables / "0.txt", fps=30, method=method, **options)
        assert Config.from_dict(json.loads(result.to_json())["settings"]).method == result.method
        return result.settings["module"]

    plain = record(methods.Joint())
    assert (plain["options"], plain["changed_terms"], plain["weights_sha256"]) == ({}, {}, None)
    assert record(methods.create("ica", algorithm="jade"))["options"] == {"algorithm": "jade"}

    method = methods.Joint(coherence_s=2.0, heart={"wander": 0.02})
    method.model.cost["markov"].weight = 3.0
    method.model.cost["likelihood"] = model.QuantisedLikelihood(step=0.5)
    method.model.cost["slow"] = Slow(0.1)
    del method.model.cost["gain"]
    found = record(method, out=tmp_path)
    assert found["options"] == {"model.coherence_s": 2.0, "model.heart.wander": 0.02}
    assert {name: (term["change"], term.get("weight")) for name, term in found["changed_terms"].items()} == {
        "gain": ("deleted", None),
        "likelihood": ("replaced", 1.0),
        "markov": ("altered", 3.0),
        "slow": ("added", 0.1),
    }
    assert "the term “slow” = Slow with a weight of 0.1" in (tmp_path / "report.html").read_text()
