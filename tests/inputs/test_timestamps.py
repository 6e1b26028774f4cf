import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rppg_torch import InputError
from rppg_torch.inputs.tables.frame_times import read_timestamps


@given(
    fps=st.floats(5, 240),
    per_second=st.sampled_from([1, 1e3, 1e6, 1e9]),
    first_s=st.sampled_from([0, 17.5, 1.7e9]),
    layout=st.sampled_from(["{time}", "{index},{time}", "frame{index}.png\t{time}", "{time};{index}"]),
)
def test_the_unit_and_the_column_are_found(tmp_path_factory, fps, per_second, first_s, layout):
    time_s = (np.arange(30) + np.random.default_rng(0).uniform(0, 0.3, 30)) / fps
    path = tmp_path_factory.getbasetemp() / "times.txt"
    stamps = (first_s + time_s) * per_second
    path.write_text("\n".join(layout.format(index=i, time=time) for i, time in enumerate(stamps)))
    np.testing.assert_allclose(read_timestamps(path), time_s - time_s[0], atol=1e-6)


@pytest.mark.parametrize(
    "text",
    [
        "# timestamp format v2\n0\n250\n500",
        "time\n\uff18\uff0e\uff15\uff10\uff10\n8.750\n9.000",
        "time\n0\n0,25\n0,5",
        "0 2023-05-01 10:00:00.750000\n1 2023-05-01 10:00:01\n2 2023-05-01 10:00:01.250000",
        "59:59.75\n00:00.0\n00:00.25",
        "time\n" + "\n".join(str(45_000 + step / 4 / 86_400) for step in range(3)),
    ],
)
def test_other_spellings(tmp_path, text):
    (tmp_path / "t.txt").write_text(text)
    np.testing.assert_allclose(read_timestamps(tmp_path / "t.txt"), [0, 0.25, 0.5], atol=1e-5)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0\n1\n2\n3", "frame numbers are not times"),
        ("time\nabout 0\n0.1\n0.2", "line 2.*'about 0'"),
        ("920\n960\n1,000\n1,040", "line 3.*thousands"),
        ('time\n0\n""\n0.2', "line 3.*not a time"),
        ("time\n0\nNaN\n0.2", "line 3.*'NaN'"),
        ("0.0;5.0\n0.1;5.1\n0.2;5.2", "could both be the time"),
        ("time\n10:00:00.1\n10:00:00.2\nnoon", "line 4.*'noon'"),
    ],
)
def test_faults_are_named(tmp_path, text, message):
    (tmp_path / "t.txt").write_text(text)
    with pytest.raises(InputError, match=message):
        read_timestamps(tmp_path / "t.txt")


def test_a_real_recorders_file(data):
    path = data / "physrecorder/v01/frames_timestamp.csv"
    stamps = np.loadtxt(path, delimiter=",", skiprows=1)[:, 1]
    np.testing.assert_allclose(read_timestamps(path), stamps - stamps[0])


@pytest.mark.parametrize("mark", ",.")
def test_grouped_thousands_are_not_read_as_decimals(tmp_path, mark):
    rows = [f"{index};{40 * index:,}".replace(",", mark) for index in range(40)]
    (tmp_path / "t.csv").write_text("\n".join(["frame;time_ms", *rows]))
    assert read_timestamps(tmp_path / "t.csv") == pytest.approx([index / 25 for index in range(40)])


def test_three_decimals_beside_whole_numbers_are_decimals(tmp_path):
    (tmp_path / "t.csv").write_text("time_s\n1\n1.125\n1.875\n2")
    assert read_timestamps(tmp_path / "t.csv") == pytest.approx([0, 0.125, 0.875, 1])
