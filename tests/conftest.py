import os
import shutil
from dataclasses import dataclass
from pathlib import Path

import cv2
import numpy as np
import pytest
import torch
from hypothesis import settings

from rppg_torch import simulate
from rppg_torch.cli import main

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

# Tests run in parallel processes, which more threads would only slow.
torch.set_num_threads(1)
cv2.setNumThreads(1)


@pytest.fixture(scope="session", autouse=True)
def _own_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(scope="session")
def data() -> Path:
    """The folder of real recordings."""
    if not os.environ.get("RPPG_TORCH_DATA"):
        pytest.skip("RPPG_TORCH_DATA is not set")
    return Path(os.environ["RPPG_TORCH_DATA"])


@pytest.fixture(scope="session")
def manual_inputs(tmp_path_factory) -> Path:
    """A folder with the clip and the dataset that the manual's examples name."""
    folder = tmp_path_factory.mktemp("manual")
    simulate.write_clip(folder / "clip.mp4", simulate.Scene(duration_s=15, width=240, height=180))
    simulate.write_dataset(folder / "dataset", simulate.Scene(duration_s=12, fps=15), subjects=2)
    return folder


@pytest.fixture(scope="session")
def chromium() -> str:
    found = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if not found:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("Chromium is not on PATH")
    return found


@pytest.fixture(params=["cpu", "cuda"] if torch.cuda.is_available() else ["cpu"])
def device(request) -> torch.device:
    return torch.device(request.param)


@dataclass
class Run:
    code: int
    out: str
    err: str


@pytest.fixture
def cli(capsys):
    """Run the command line in this process."""

    def run(*arguments) -> Run:
        capsys.readouterr()
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return Run(stop.value.code or 0, *capsys.readouterr())

    return run


@pytest.fixture(scope="session")
def skin():
    """Make `(region, 3, time)` float64 colour with drifting light and noise, and the blood volume in it."""

    def make(rate_bpm=72.0, *, fps=30.0, duration_s=12.0, n_regions=4, seed=0):
        random, time_s = np.random.default_rng(seed), np.arange(round(duration_s * fps)) / fps
        blood = np.sin(2 * np.pi * rate_bpm / 60 * time_s + seed)
        depth = random.uniform(0.003, 0.006, (n_regions, 1, 1)) * np.c_[[0.33, 0.77, 0.53]]
        level = random.uniform(0.7, 1.2, (n_regions, 1, 1)) * np.c_[[180.0, 130.0, 110.0]]
        light = 1 + 0.005 * np.sin(2 * np.pi * 0.05 * time_s + seed)
        noise = random.normal(0, 0.03, (n_regions, 3, len(time_s)))
        return torch.tensor(level * (1 - depth * blood) * light + noise), torch.tensor(blood)

    return make
