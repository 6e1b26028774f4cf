from dataclasses import replace

import numpy as np

import rppg_torch
from rppg_torch import Result, simulate
from rppg_torch.report import render_report
from rppg_torch.traces import Absence


def test_the_report_says_when_the_face_was_lost_and_why():
    scene = simulate.Scene(duration_s=10, fps=10, width=192, height=144, away_s=(3, 4))
    frames = [rgb for rgb, _ in simulate.frames(scene)]
    result = rppg_torch.fit(frames[:80] + frames[79:80] * 20, fps=10)
    page = render_report(result).replace("&nbsp;", " ")
    assert '3.00 to 4.00</button></td><td class="text">The scene was cut' in page
    assert '8.00 to 10.00</button></td><td class="text">The picture was frozen' in page
    taken_s = result.faces[0].diagnostics.strip_time_s
    assert len(taken_s) <= 32 and np.diff([0, *taken_s, 10]).max() < 0.7


def test_of_many_losses_the_longest_are_listed(make_face):
    face, absence = make_face(), np.zeros(900, np.uint8)
    absence[:600:6], absence[750:] = Absence.HIDDEN, Absence.LEFT_FRAME
    strip = {"strip": np.zeros((1, 8, 8, 3), np.uint8), "strip_time_s": np.zeros(1)}
    face = replace(face, diagnostics=replace(face.diagnostics, absence=absence, **strip))
    page = render_report(Result("joint", 30, [face])).replace("&nbsp;", " ")
    assert "The longest 50 of 101 losses" in page and page.count("The skin was lost</td>") == 50
    assert '25.00 to 30.00</button></td><td class="text">The face left the frame' in page
