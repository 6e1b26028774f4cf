"""The tables and the reports name no folder from outside the dataset."""

import re
from pathlib import Path

import numpy as np
import pytest

import rppg_torch
from rppg_torch.report.folders import FolderNames
from rppg_torch.report.page import plotly_script


@pytest.fixture
def disk(tmp_path, monkeypatch):
    for name in ("acme/trial/s1", "acme/Doe, J. (v1.2) john.doe lab/masks", "code"):
        (tmp_path / name).mkdir(parents=True)
    (tmp_path / "link").symlink_to(tmp_path / "acme/trial")
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("Cannot read {disk}/acme/trial/s1/v.avi: gone.", "Cannot read s1/v.avi: gone."),
        ("Cannot read {disk}/acme/trial/s9/v.avi: gone.", "Cannot read s9/v.avi: gone."),
        ("acme/trial/s1/v.avi and link/s1/v.avi", "s1/v.avi and s1/v.avi"),
        ("Skipped in {disk}/acme/trial, as no video", "Skipped in trial, as no video"),
        ("{disk}/acme/trial/../other/v.avi", "[folder]/v.avi"),
        ("{disk}/acme/Doe, J. (v1.2) john.doe lab/a.csv has no x/y", "[folder]/a.csv has no x/y"),
        ("{disk}/acme/Doe, J. (v1.2) john.doe lab/masks holds none.", "[folder] holds none."),
        ("No file: '/mnt/Jane Doe/ward 7/w.pt'", "No file: '[folder]/w.pt'"),
        ("Copy /mnt/a/x.csv to /mnt/b/", "Copy [folder]/x.csv to [folder]/"),
        (r"C:\Users\Jane Doe\v.avi, \\server\share\v.avi", "[folder]/v.avi, [folder]/v.avi"),
        ("../ward/v.avi or ~/ward/v.avi", "[folder]/v.avi or [folder]/v.avi"),
        ("code/net.py:make@acme/w.npz", "[folder]/net.py:make@[folder]/w.npz"),
        ("s1/v.avi: LF/HF, 12 /min, a / b, code, </b>", "s1/v.avi: LF/HF, 12 /min, a / b, code, </b>"),
    ],
)
def test_a_path_keeps_its_file_and_what_lies_in_the_dataset(disk, text, shown):
    names = FolderNames(["acme/trial"])
    hidden = names.hide(text.format(disk=disk))
    assert re.sub(r" [0-9a-f]{4}\]", "]", hidden) == shown and names.hide(hidden) == hidden


def test_files_of_one_name_stay_apart():
    assert len(set(FolderNames().hide(["/mnt/p01/v.avi", "/mnt/p02/v.avi"]))) == 2


NETWORK = """
import torch

class Green(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.origin = __file__

    def forward(self, colour, fps):
        if colour.shape[-1] > 400:
            open(__file__ + ".pt")
        return -colour[..., 1, :].mean(-2)
"""


@pytest.fixture
def study(tmp_path, monkeypatch, skin):
    """A manifest whose rows reach outside its folder, or fail, in many ways. No `secret` may be shown."""
    home = tmp_path / "secret home"
    for name in ("work/study", "secret a", "secret-b"):
        (home / name).mkdir(parents=True)
    for name, duration_s in {"work/study/in.txt": 12, "secret a/v.txt": 12, "secret-b/v.txt": 16}.items():
        np.savetxt(home / name, skin(duration_s=duration_s)[0][0].T)
    for name in ("secret a", "secret-b"):
        (home / name / "net.py").write_text(NETWORK)
    (home / "work/study/bad.txt").write_text("no\nnumbers\n")
    sources = ["in.txt", "bad.txt", "gone.txt", home / "secret a/v.txt", "../../secret-b/v.txt"]
    sources += ["/secret disk/secret ward/v.txt", r"D:\secret\v.txt"]
    rows = [f"{source},30,72,{home}/secret {index % 2}/notes.txt" for index, source in enumerate(sources)]
    (home / "work/study/manifest.csv").write_text("\n".join(["traces,fps,rate_bpm,subjcet", *rows]))
    monkeypatch.chdir(tmp_path)
    return Path("secret home/work/study")


def text_of(path):
    return re.sub(r'base64(,|":")[^"]*', "", path.read_text().replace(plotly_script(), ""))


def test_an_evaluation_names_no_outside_folder(study, cli):
    methods = "pos,secret home/secret a/net.py:Green,secret home/secret-b/net.py:Green,secret_lab.net:Green"
    Path("secret_lab").mkdir()
    Path("secret_lab/net.py").write_text(NETWORK)
    assert cli("evaluate", study, "--methods", methods, "--out", "out", "--workers", 0).code == 1
    for name in ("table.md", "table.tex", "report.html"):
        text = text_of(Path("out", name))
        assert "secret" not in text and Path.cwd().name not in text and "net.py:Green" in text
    assert all(words in text for words in ("gone.txt", "net.py.pt", "Evaluation of study", "Did you mean"))
    assert "secret" in Path("out/summary.json").read_text()


def test_a_measurement_and_a_fit_name_no_outside_folder(study):
    found = rppg_torch.measure(study.absolute(), out="out", method="pos", workers=0)
    pages = [Path("out", row["report"]) for row in found.recordings if row["report"]]
    links = re.findall(r'<a href="([^"]*)"', Path("out/report.html").read_text())
    assert len(pages) == 3 and {Path("out", link) for link in links} == set(pages)

    result = rppg_torch.fit(study / "in.txt", fps=30)
    result.warnings.append(f"{study.absolute()}/in.txt has a stray line.")
    rppg_torch.report.write_report(result, "fit.html")
    for page in (Path("out/report.html"), Path("fit.html"), *pages):
        assert "secret" not in text_of(page) and Path.cwd().name not in text_of(page)


def test_inputs_of_one_name_keep_the_folders_that_tell_them_apart(skin, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("p01", "p02"):
        Path(name).mkdir()
        np.savetxt(f"{name}/v.txt", skin()[0][0].T)
    rppg_torch.measure(["p01/v.txt", "p02/v.txt"], fps=30, out="out", method="green", pages=False, workers=0)
    page = Path("out/report.html").read_text()
    assert "p01/v.txt" in page and "p02/v.txt" in page and tmp_path.name not in page
