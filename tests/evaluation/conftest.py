import numpy as np
import pytest

FPS = 30


@pytest.fixture(scope="session")
def write_tables():
    """Write a dataset of noisy colour tables, each with its contact PPG, at known steady rates."""

    def write(folder, rates_bpm=(55, 66, 78, 90, 104), noise=0.05):
        generator = np.random.default_rng(0)
        folder.mkdir(exist_ok=True)
        rows = ["recording,traces,fps,ppg,subject,pace"]
        for index, rate_bpm in enumerate(rates_bpm):
            time_s = np.arange((14 + index) * FPS) / FPS
            pulse = np.cos(2 * np.pi * rate_bpm / 60 * time_s)
            colour = [[150], [110], [90]] * (1 - 0.004 * np.outer([0.33, 0.77, 0.53], pulse))
            np.savetxt(folder / f"{index}.txt", colour.T + generator.normal(0, noise, colour.T.shape), "%.4f")
            np.savetxt(folder / f"{index}_ppg.txt", np.c_[time_s, pulse], "%.4f")
            pace = "slow" if rate_bpm < 70 else "fast"
            rows.append(f"r{index},{index}.txt,{FPS},{index}_ppg.txt,s{index // 2},{pace}")
        (folder / "manifest.csv").write_text("\n".join(rows) + "\n")
        return folder

    return write


@pytest.fixture(scope="session")
def tables(write_tables, tmp_path_factory):
    """Five recordings of 14 to 18 s, of three subjects. Not to be changed."""
    return write_tables(tmp_path_factory.mktemp("tables"))


@pytest.fixture(autouse=True)
def _own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "user-cache"))
