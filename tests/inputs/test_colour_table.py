from datetime import datetime, timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rppg_torch import InputError, RppgError
from rppg_torch.inputs.tables import reader
from rppg_torch.inputs.tables.colour import read_colour_table

N_ROWS, FPS = 40, 25
COLOUR = (np.array([[140], [110], [92]]) + np.random.default_rng(0).normal(size=(3, N_ROWS))).round(3)
START = datetime(2024, 2, 1, 23, 59, 59, 200_000)  # the table runs past midnight


def moment(pattern):
    return lambda row: (START + timedelta(seconds=row / FPS)).strftime(pattern)


CLOCKS = {
    "s": lambda row: f"{row / FPS:.2f}",
    "ms": lambda row: f"{row * 40}",
    "unix s": lambda row: f"{1.7e9 + row / FPS:.2f}",
    "unix ns": lambda row: f"{1_700_000_000 * 10**9 + row * 40_000_000}",
    "iso": moment("%Y-%m-%d %H:%M:%S.%f"),
    "zoned": moment("%Y-%m-%dT%H:%M:%S.%f+02:00"),
    "day first": moment("%d/%m/%Y %H:%M:%S.%f"),
    "month first": moment("%m/%d/%Y %I:%M:%S.%f %p"),
    "month named": moment("%d %b %Y %H:%M:%S.%f"),
    "time of day": moment("%H:%M:%S.%f"),
}


@pytest.fixture(scope="module")
def save(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "table.csv"

    def write(text, encoding="utf-8"):
        path.write_bytes(text.encode(encoding))
        return path

    return write


def rows(header="time,r,g,b", scale=1.0):
    body = [",".join([f"{row / FPS}", *map(str, COLOUR[:, row] * scale)]) for row in range(N_ROWS)]
    return [header, *body]


@settings(max_examples=300)
@given(
    separator=st.sampled_from([",", ", ", ";", "\t", " ", "   ", "|"]),
    decimal_comma=st.booleans(),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    header=st.sampled_from([None, ("time", "R", "G", "B"), ("TIMESTAMP", "Red", "meanG", "blue_mean")]),
    order=st.permutations(range(4)),
    title=st.sampled_from([[], ["Données"], ["# from a camera", ""]]),
    blank=st.integers(0, N_ROWS),
    clock=st.sampled_from(list(CLOCKS)),
)
def test_every_dialect_gives_the_same_traces(
    save, separator, decimal_comma, encoding, newline, header, order, title, blank, clock
):
    point = "," if decimal_comma and "," not in separator else "."
    table = [[CLOCKS[clock](row), *map(str, COLOUR[:, row])] for row in range(N_ROWS)]
    table = [[cell.replace(".", point) for cell in row] for row in table]
    if header:
        table = [[row[column] for column in order] for row in [header, *table]]
    lines = [separator.join(row) for row in table]
    lines.insert(blank, "")
    traces = read_colour_table(save(newline.join(title + lines), encoding))
    assert traces.fps == pytest.approx(FPS, rel=1e-5)
    np.testing.assert_allclose(traces.colour[0], COLOUR, rtol=1e-6)
    assert traces.valid.all() and not traces.warnings


@settings(max_examples=300)
@given(st.text('0123456789,;. \t\n"#:-eErgbt', max_size=60) | st.text(max_size=30))
def test_any_text_gives_traces_or_a_message(save, text):
    try:
        traces = read_colour_table(save(text), fps=30)
    except RppgError as error:
        assert "table.csv" in str(error)
    else:
        assert 0 <= traces.colour.min() <= traces.colour.max() <= 256


@pytest.mark.parametrize("missing", ["", "NaN", "n/a", "#DIV/0!", "inf", "NULL"])
def test_a_missing_value_is_an_invalid_sample(save, missing):
    lines = rows()
    lines[6] = f"0.2,140,{missing},92"
    traces = read_colour_table(save("\n".join(lines)))
    assert np.flatnonzero(~traces.valid[0]).tolist() == [5]
    assert "line 7" in traces.warnings[0]


@pytest.mark.parametrize("scale", [1 / 255, 257])
def test_other_scales_become_0_to_255(save, scale):
    traces = read_colour_table(save("\n".join(rows(scale=scale))))
    np.testing.assert_allclose(traces.colour[0], COLOUR, rtol=1e-6)


@pytest.mark.parametrize("header", ["", "grey\n", "Green channel\n", "signal\n"])
@pytest.mark.parametrize("point", ".,")
def test_one_column_is_grey(save, header, point):
    text = header + "\n".join(str(value).replace(".", point) for value in COLOUR[1])
    np.testing.assert_allclose(read_colour_table(save(text), fps=FPS).colour, COLOUR[None, 1:2], rtol=1e-6)


@pytest.mark.parametrize(
    ("values", "options"),
    [
        (COLOUR, {}),
        (COLOUR[::-1].T, {"header": "b g r"}),
        (np.c_[np.arange(N_ROWS), COLOUR.T], {"delimiter": ","}),
        (np.c_[np.arange(N_ROWS), COLOUR[::-1].T], {"delimiter": ",", "header": ",B,G,R", "comments": ""}),
    ],
)
def test_tables_that_numpy_and_pandas_write(tmp_path, values, options):
    np.savetxt(tmp_path / "t.txt", values, **options)
    np.testing.assert_allclose(read_colour_table(tmp_path / "t.txt", fps=FPS).colour[0], COLOUR, rtol=1e-6)


def test_named_regions_and_a_row_of_units(save):
    text = "t;cheek R;cheek G;cheek B;brow R;brow G;brow B;std G\nms;;;;;;;\n0;1;2;3;4;5;6;9\n1;2;3;4;5;6;7;9"
    traces = read_colour_table(save(text))
    assert traces.colour[..., 0].tolist() == [[1, 2, 3], [4, 5, 6]]
    assert traces.fps == pytest.approx(1000)


def test_given_times_replace_the_tables_own(save):
    path = save("\n".join(rows()))
    assert read_colour_table(path, fps=50).fps == pytest.approx(50)
    assert read_colour_table(path, timestamps=7 + np.arange(N_ROWS) / 10).fps == pytest.approx(10)
    with pytest.raises(InputError, match="40 rows"):
        read_colour_table(path, timestamps=np.arange(5.0))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("time,r,g,b\n", "no rows of data"),
        ("r,g,b\n9,8,7\n9,7,7", "--fps"),
        ("t,r,g\n0,9,8\n0.1,9,7", "no blue column"),
        ("t,r,g,b\n0,9,8,7\n0.1,9,about 8,7", r"line 3, column 3 \(g\): 'about 8' is not a number"),
        ("t,r,g,b\nabout 0,9,8,7\n0.1,9,8,7\n0.2,9,8,7", "line 2.*'about 0'"),
        ("t,r,g,b\n0,9,8,7\n0.1,9,-8,7", "line 3.*negative"),
        ("time_s,g\n0,9\n5,8\n0.1,9", "line 4.*not later"),
        ("t;g\n0;987\n0.1;1,023", "line 3.*'1,023'.*thousands"),
        ("140,52\n139,61\n140,33", "'140,52'.*decimal comma"),
        ("r,g,b\n140,5,110,2,92,7\n140,1,110,3,92,6", "decimal comma"),
        ('t,g\n0,"9\n0.1,8\n0.2,7\n', "line 2.*quotation mark"),
        ("t,g,green\n0,9,9\n0.1,8,8", "same channel"),
        ("PK\x03\x04sheet", "Save it as CSV"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_named(save, text, message):
    with pytest.raises(InputError, match=message):
        read_colour_table(save(text))


@pytest.mark.parametrize("limit", ["MAX_SAMPLES", "MAX_CELLS"])
def test_a_table_past_a_limit_is_refused(save, monkeypatch, limit):
    monkeypatch.setattr(reader, limit, 100)
    with pytest.raises(InputError, match="limit of 100"):
        read_colour_table(save("1;2;3\n" * 400), fps=30)


def test_real_tables(data):
    path = data / "colour-traces/P1H1/P1H1_nc_RGB.txt"
    np.testing.assert_allclose(
        read_colour_table(path, fps=30).colour[0].T, np.loadtxt(path, delimiter=";"), 1e-6
    )
    assert read_colour_table(data / "contact-ppg/data2.csv").fps == pytest.approx(117, abs=0.1)
    assert read_colour_table(data / "contact-ppg/data3.csv").duration_s == pytest.approx(682, abs=1)


@pytest.mark.parametrize(("header", "fps"), [("time_s,g", None), ("n,g", 0.1)])
def test_a_large_table_that_is_too_long_is_refused(save, header, fps):
    with pytest.raises(InputError, match=r"limit of 12 hours\. Split the table"):
        read_colour_table(save("\n".join([header, *(f"{2 * row},99" for row in range(30_000))])), fps=fps)
