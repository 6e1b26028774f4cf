import shutil
from pathlib import Path

import pytest


@pytest.fixture(params=["0.1.0", "0.2.2", "0.3.0"])
def release(request):
    return request.param


@pytest.fixture
def samples(release, tmp_path, monkeypatch):
    """Work in a copy of the files that a release wrote."""
    monkeypatch.chdir(shutil.copytree(Path(__file__).with_name(release), tmp_path / "samples"))
