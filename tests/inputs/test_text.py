import pytest
from hypothesis import given
from hypothesis import strategies as st

from rppg_torch import InputError, UsageError
from rppg_torch.inputs.formats import is_text, read_text
from rppg_torch.inputs.yaml_file import read_yaml


@given(
    lines=st.lists(st.text("abc 0,;éßЖ脈", min_size=1), min_size=1),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
)
def test_text_survives_any_unicode_encoding(tmp_path_factory, lines, encoding, newline):
    path = tmp_path_factory.getbasetemp() / "text.txt"
    path.write_bytes(newline.join(lines).encode(encoding))
    assert is_text(path)
    assert read_text(path) == "\n".join(lines)


def test_an_assumed_code_page_is_reported(tmp_path):
    (tmp_path / "t.txt").write_bytes("name\ncafé".encode("cp1252"))
    warnings = []
    assert read_text(tmp_path / "t.txt", warnings=warnings) == "name\ncafé"
    assert "line 2" in warnings[0] and "UTF-8" in warnings[0]


def test_a_short_file_in_windows_1252(tmp_path):
    for word in [
        "Müller",
        "Søren",
        "João",
        "tâche",
        "Niccolò",
        "Åsa",
        "Muñoz",
        "Größe",
        "Hélène",
        "µs",
        "°C",
    ]:
        (tmp_path / "t.csv").write_bytes((text := f"video,subject\na.mp4,{word}\n").encode("cp1252"))
        assert read_text(tmp_path / "t.csv") == text


def test_padding_at_the_end_is_no_text(tmp_path):
    for padding in (b"\x1a", bytes(512)):
        (tmp_path / "t.csv").write_bytes(b"0.25,12\n" * 50 + padding)
        assert read_text(tmp_path / "t.csv") == "0.25,12\n" * 50


def test_what_is_not_text_is_refused(tmp_path):
    (tmp_path / "binary").write_bytes(bytes(range(256)))
    assert not is_text(tmp_path / "binary")
    for path, message in [("binary", "not a text file"), ("absent", "Cannot read"), (".", "Cannot read")]:
        with pytest.raises(InputError, match=message):
            read_text(tmp_path / path)


def test_yaml_as_it_is_pasted(tmp_path):
    text = "```yaml\nformat: '1'\na:\N{NO-BREAK SPACE}1e-3\nb: &b {x: 1}\nc: {<<: *b, y: 2}\n```"
    (tmp_path / "c.yaml").write_text(text, encoding="utf-16")
    assert read_yaml(tmp_path / "c.yaml") == {"format": 1, "a": 0.001, "b": {"x": 1}, "c": {"x": 1, "y": 2}}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("method:pos", "space after each colon"),
        ("a: 1\nb: 2\na: 3", "line 3.*'a' is given twice"),
        ("a:\n\tb: 1", "line 2.*use spaces"),
        ("a: " + "[" * 5000, "limit of 16 levels"),
        ("a: &a [*a]", "alias"),
        (
            "a0: &a0 [1]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}]\n" for i in range(40)),
            "10,000 values",
        ),
        ("a: !!python/name:os.getcwd", "line 1"),
        ("a: 2024-13-45", "not valid YAML"),
        ("#" * 300_000, "limit of 0.25 MiB"),
    ],
    ids=lambda value: value[:16],
)
def test_bad_yaml_is_named(tmp_path, text, message):
    (tmp_path / "c.yaml").write_text(text)
    with pytest.raises(InputError, match=message):
        read_yaml(tmp_path / "c.yaml")


def test_a_bare_name_finds_a_bundled_config():
    assert read_yaml("evaluate")["format"] == 1
    with pytest.raises(UsageError, match="Did you mean 'evaluate'"):
        read_yaml("evalute")


def test_a_comment_in_another_code_page_is_ignored(tmp_path):
    (tmp_path / "c.yaml").write_bytes("# 個表\nmethod: pos".encode("cp932"))
    assert read_yaml(tmp_path / "c.yaml") == {"method": "pos"}
