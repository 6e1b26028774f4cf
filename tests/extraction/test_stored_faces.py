import torch

from rppg_torch import Traces, extract_faces
from rppg_torch.traces import save_traces


def test_stored_faces_that_are_left_out_are_counted(tmp_path):
    face = Traces.from_colour(torch.full((3, 60), 100.0), fps=30)
    save_traces(tmp_path / "three.npz", [face] * 3)
    assert extract_faces(tmp_path / "three.npz").warnings == [
        "2 more faces were seen and left out. `rppg-torch fit --faces 3` measures all."
    ]
    assert extract_faces(tmp_path / "three.npz", faces=3).warnings == []
