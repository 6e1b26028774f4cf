"""The built package is whole, and works away from the checkout."""

import os
import subprocess
import sys
import zipfile
from importlib import import_module
from pathlib import Path

import pytest
import yaml

import rppg_torch
from rppg_torch import simulate

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def unpacked(tmp_path_factory):
    """The wheel that is built from the sdist, so that both are checked."""
    folder = tmp_path_factory.mktemp("dist")
    command = [sys.executable, "-m", "build", "--no-isolation", "--outdir", folder, ROOT]
    subprocess.run(command, check=True, capture_output=True)
    zipfile.ZipFile(next(folder.glob("*.whl"))).extractall(folder / "site")
    return folder / "site"


def files_under(folder):
    return {
        path.relative_to(folder) for path in folder.rglob("*") if path.is_file() and path.suffix != ".pyc"
    }


def test_the_wheel_holds_every_file(unpacked):
    configs = {"configs" / path for path in files_under(ROOT / "configs")}
    assert files_under(unpacked / "rppg_torch") == files_under(ROOT / "rppg_torch") | configs
    assert (unpacked / "rppg_torch/py.typed").exists()


def test_the_wheel_fits_with_a_bundled_config_and_writes_the_report(unpacked, tmp_path):
    simulate.write_clip(tmp_path / "clip.mp4", simulate.Scene(duration_s=8, fps=15))
    program = "import rppg_torch.cli as cli; print(cli.__file__); cli.main()"
    command = [sys.executable, "-c", program, "fit", "clip.mp4", "--config", "joint", "--out", "out"]
    environment = os.environ | {"PYTHONPATH": str(unpacked)}
    run = subprocess.run(command, cwd=tmp_path, env=environment, check=True, capture_output=True, text=True)
    assert run.stdout.startswith(str(unpacked))
    assert (tmp_path / "out/report.html").exists()


def test_every_public_name_exists():
    for path in (ROOT / "rppg_torch").rglob("__init__.py"):
        package = import_module(".".join(path.parent.relative_to(ROOT).parts))
        assert all(hasattr(package, name) for name in getattr(package, "__all__", ()))


def test_the_citation_names_this_version():
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text())["version"] == rppg_torch.__version__
