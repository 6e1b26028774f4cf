import shutil
from pathlib import Path

import av
import numpy as np
import pytest

from rppg_torch import Traces, evaluate
from rppg_torch.datasets import Recording, cache, find_recordings, keys
from rppg_torch.datasets.manifest import Listed
from rppg_torch.inputs.video.writer import write_video
from rppg_torch.simulate import Scene, write_clip


def test_a_second_run_opens_no_video_even_of_an_empty_room(tmp_path, monkeypatch):
    truth = write_clip(
        tmp_path / "face.mp4", Scene(duration_s=8, fps=15, width=160, height=120, codec="lossless", noise=0.5)
    )
    wall = np.full((48, 64, 3), 90, np.uint8)
    write_video(tmp_path / "wall.mp4", ((wall, index / 15) for index in range(120)), fps=15)
    (tmp_path / "manifest.csv").write_text(f"video,rate_bpm\nface.mp4,{truth.rate_bpm}\nwall.mp4,70")
    first = evaluate(tmp_path, methods="pos", cache=tmp_path / "cache", workers=0)
    assert first.methods["pos"]["mae_bpm"] == pytest.approx((0 + 50) / 2, abs=1)
    assert first.run["extracted"] == 2 and "wall.mp4: No face" in first.warnings[0]
    stored = [name for path in tmp_path.glob("cache/*/traces/*.npz") for name in np.load(path)]
    assert {"face0_colour", "tracks"} <= set(stored) and not any(
        "picture" in x or "strip" in x for x in stored
    )

    monkeypatch.delattr(av, "open")
    second = evaluate(tmp_path, methods="pos", cache=tmp_path / "cache", workers=0)
    assert (second.methods, second.warnings, second.run["cached"]) == (first.methods, first.warnings, 2)


def test_recordings_within_one_file_keep_their_own_traces(tmp_path):
    class Take(Recording):
        def frames(self):
            return np.load(self.source)[self.name]

        def fps(self):
            return 10.0

    path, store = tmp_path / "takes.npz", cache.Cache.at(tmp_path / "cache")
    np.savez(path, short=np.zeros((10, 32, 32, 3), np.uint8), long=np.zeros((20, 32, 32, 3), np.uint8))
    found = [store.fetch(Take(name, "s1", path, path), "grid", {}).clock for name in ("short", "long")]
    assert [traces.duration_s for traces in found] == pytest.approx([1, 2])


def test_the_key_is_the_content_the_settings_and_the_versions(write_tables, tmp_path, monkeypatch):
    store, root = cache.Cache.at(tmp_path / "cache"), write_tables(tmp_path / "data", [60])

    def extracts(folder=root, regions="grid", **options):
        return store.fetch(find_recordings(folder)[0], regions, options).extracted

    assert extracts() and not extracts()
    assert not extracts(shutil.copytree(root, tmp_path / "moved"))
    assert extracts(regions="box") and extracts(rows=4)
    (root / "0.txt").write_text((root / "0.txt").read_text().replace("7", "8"))
    assert extracts()
    (root / "manifest.csv").write_text((root / "manifest.csv").read_text().replace(",30,", ",25,"))
    assert extracts()
    monkeypatch.setattr(cache, "CODE", "edited")
    assert extracts() and not extracts()
    for path in store.folder.rglob("*.npz"):
        path.write_bytes(path.read_bytes()[:200])
    assert extracts() and not extracts()


def test_any_edit_of_the_package_or_a_new_decoder_changes_the_key(tmp_path, monkeypatch):
    package = Path(keys.__file__).parents[1]
    copy = shutil.copytree(package, tmp_path / "package", ignore=shutil.ignore_patterns("__pycache__"))
    monkeypatch.setattr(keys, "__file__", str(copy / Path(keys.__file__).relative_to(package)))
    found = [keys.CODE, keys._hash_of_code()]
    for name in ("face/pose.py", "vitals/calibration.json"):
        (copy / name).write_text((copy / name).read_text() + " ")
        found.append(keys._hash_of_code())
    monkeypatch.setattr(av, "__version__", "99")
    assert found[0] == found[1] and len({*found, keys._hash_of_code()}) == 4


def test_an_edit_of_a_users_layout_is_noticed(tmp_path):
    def duration_s(count):
        source = (
            f"class Take(Recording):\n def fps(self): return 10.0\n def frames(self): return black({count})"
        )
        exec(source, names := {"Recording": Recording, "black": lambda n: np.zeros((n, 32, 32, 3), np.uint8)})
        return store.fetch(names["Take"]("a", "s1", Path(__file__), Path()), "grid", {}).clock.duration_s

    store = cache.Cache.at(tmp_path)
    assert [duration_s(10), duration_s(20)] == pytest.approx([1, 2])


def test_code_that_imports_the_users_files_as_it_runs_has_no_lasting_key():
    def key(module):
        exec(f"def pool(frame):\n import {module}", names := {})
        return keys.describe(names["pool"], str)

    assert key("numpy.linalg") == key("numpy.linalg") and key("helpers") != key("helpers")


def test_a_reference_is_read_again_only_when_it_may_have_changed(write_tables, tmp_path, monkeypatch):
    store, root = cache.Cache.at(tmp_path / "cache"), write_tables(tmp_path / "data", [60])
    contact = np.loadtxt(root / "0_ppg.txt")
    contact[100:190, 1] = 0
    np.savetxt(root / "0_ppg.txt", contact)
    traces, read, fresh = Traces.from_colour(np.ones((3, 420)), fps=30), Listed.reference, []
    monkeypatch.setattr(Listed, "reference", lambda *given: fresh.append(read(*given)) or fresh[-1])

    def reads(traces=traces):
        before, found = len(fresh), store.reference(find_recordings(root)[0], traces)
        np.testing.assert_equal(vars(found), vars(fresh[-1].judged()))
        assert found.faults[0].cause == fresh[-1].faults[0].cause
        return len(fresh) > before

    assert reads() and not reads()
    np.savetxt(root / "0_ppg.txt", contact * [1.1, 1])
    assert reads() and not reads()
    header, row = (root / "manifest.csv").read_text().splitlines()
    (root / "manifest.csv").write_text(f"{header},offset_s\n{row},0.5")
    assert reads() and reads(traces.segment(0, 9))
    for path in store.folder.rglob("*.npz"):
        path.write_bytes(path.read_bytes()[:200])
    assert reads() and not reads()
