import pytest

from rppg_torch import simulate


@pytest.fixture(scope="session")
def small():
    """A scene that is quick to draw."""

    def small(**settings):
        return simulate.Scene(
            **{"width": 192, "height": 144, "face_size": 0.5, "fps": 15, "duration_s": 14} | settings
        )

    return small


@pytest.fixture(scope="session")
def clip(small, tmp_path_factory):
    """A video at 72 bpm."""
    path = tmp_path_factory.mktemp("clip") / "clip.mp4"
    simulate.write_clip(path, small())
    return path
