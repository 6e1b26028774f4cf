"""Every kind of table reads grouped digits, quotes and comments alike, whether it is short or long."""

import numpy as np
import pytest

from rppg_torch import InputError, extract
from rppg_torch.datasets import find_recordings
from rppg_torch.inputs.tables import read_table, reader
from rppg_torch.inputs.tables.frame_times import read_timestamps

TIME_MS = np.arange(0, 40_000, 40)
GREEN = (120 + np.sin(TIME_MS / 130)).round(3)


@pytest.fixture(params=["short", "long"])
def save(request, tmp_path, monkeypatch):
    monkeypatch.setattr(reader, "_LONG_CHARS", 0 if request.param == "long" else np.inf)

    def write(*lines):
        (tmp_path / "table.csv").write_text("\n".join(lines) + "\n")
        return tmp_path / "table.csv"

    return write


def grouped(number, mark):
    return f"{number:,}".replace(",", mark)


@pytest.mark.parametrize("mark", ",. '")
@pytest.mark.parametrize("separator", ",;\t")
def test_grouped_times(save, mark, separator):
    cells = [f'"{grouped(ms, mark)}"' if mark == separator else grouped(ms, mark) for ms in TIME_MS]
    rows = (f"{cell}{separator}{green}" for cell, green in zip(cells, GREEN, strict=True))
    traces = extract(save(f"time_ms{separator}green", *rows))
    assert traces.fps == pytest.approx(25) and traces.colour[0, 0].numpy() == pytest.approx(GREEN)
    assert read_timestamps(save(*cells)) == pytest.approx(TIME_MS / 1000)


def test_a_late_number_that_could_be_grouped_is_read_by_its_neighbours_or_named(save):
    values = [str(900 + row % 7) for row in range(400)]
    values[300] = "1.023"
    assert read_table(save("ppg", *values)).numbers(0)[300] == 1023
    values[299] = "12"
    with pytest.raises(InputError, match=r"line 302.*'1\.023'.*thousands"):
        read_table(save("ppg", *values)).numbers(0)


def test_a_long_table_keeps_its_lines_its_text_and_its_gaps(save):
    rows = [f"10:00:{row / 25:06.3f};{green};rest".replace(".", ",") for row, green in enumerate(GREEN)]
    rows[300:303] = ";;", "", "10:00:12,080;NaN;rest"
    table = read_table(save("A title", "time;green;task", ";;", *rows))
    assert (table.empty_lines, table.blank_lines, table.lines[300]) == ([3, 304], [305], 306)
    assert table.cell(300, 0) == "10:00:12,080" and set(table.text(2)) == {"rest"}
    np.testing.assert_allclose(table.numbers(1), np.r_[GREEN[:300], np.nan, GREEN[303:]])


def test_no_row_goes_without_a_word(save):
    rows = [f"{ms},{green},rest" for ms, green in zip(TIME_MS, GREEN, strict=True)]
    [warning] = extract(save("time_ms,green,task", *rows[:500], f"# {rows[500]}", *rows[501:])).warnings
    assert warning.endswith("line 502.")
    rows[400], rows[600] = rows[400].replace("rest", '"rest'), rows[600] + '"'
    with pytest.raises(InputError, match="line 402: a quotation mark"):
        read_table(save("time_ms,green,task", *rows))


def test_a_manifest_is_read_alike(save):
    header = "video,ppg,reference_hz,fps"
    [row] = find_recordings(save(header, 'a.mp4,a.csv,1 000,"29,970"', "#b.mp4"), warnings=(said := []))
    assert row.numbers == {"reference_hz": 1000, "fps": 29.97} and said[0].endswith("line 3.")
    with pytest.raises(InputError, match=r"line 2.*thousands"):
        find_recordings(save(header, 'a.mp4,a.csv,"1,000",30'))
    with pytest.raises(InputError, match="line 2: a quotation mark"):
        find_recordings(save(header, 'a.mp4,"a.csv,100,30', 'b.mp4,b.csv",100,30'))


def test_boxes_are_read_alike(save):
    frames = [np.full((20, 1300, 3), 100 + number, np.uint8) for number in range(2)]
    options = {"fps": 10, "regions": "box"}
    traces = extract(frames, roi=save("x;y;w;h", "1 200;0;10;10", "1'210;0;10;10"), **options)
    assert 10 * traces.motion[0].numpy() == pytest.approx([1205, 1215])
    with pytest.raises(InputError, match=r"line 2.*thousands"):
        extract(frames, roi=save("x,y,w,h", '"1,201",0,10,10', '"1,211",0,10,10'), **options)
