"""Write simulated samples of every stored format, and the manual's examples, as one release has them.

Run it once for each release, from that release's tree. The samples are never written again.

    PYTHONPATH=RELEASE python tests/released/write_samples.py
"""

import asyncio
import base64
import json
import os
import re
import shutil
import struct
import tempfile
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

import rppg_torch
from rppg_torch import simulate
from rppg_torch.live.access import Limits
from rppg_torch.live.cameras import Camera

RELEASE = Path(rppg_torch.__file__).parents[1]
SCENE = simulate.Scene(duration_s=6, fps=10, width=96, height=80, face_size=0.55, bit_rate_kbps=8)


class MeanColour(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.mix = torch.nn.Parameter(torch.tensor([0.0, -1.0, 0.0]))

    def forward(self, crops):
        return self.mix @ crops.mean((-2, -1))


def write_dataset():
    """A video and a colour table, each with a reference, and the table with events."""
    truth = simulate.write_clip("dataset/clip.mp4", SCENE)
    colour = np.outer(1 - 0.01 * truth.pulse, [150, 110, 90]) + np.outer(truth.pulse, [0.8, 0, 0.3])
    np.savetxt("dataset/colours.csv", colour, "%.2f", ",", header="r,g,b", comments="")
    contact = np.c_[truth.time_s, truth.pulse]
    np.savetxt("dataset/ppg.csv", contact, "%.3f", ",", header="time_s,ppg", comments="")
    np.savetxt("dataset/beats.csv", truth.beats_s, "%.3f", header="beat_s", comments="")
    Path("dataset/events.csv").write_text(
        "onset,duration,trial_type,Response Time\n0,4,rest,0.5\n4,3,task,\n"
    )
    Path("dataset/manifest.csv").write_text(
        "recording,video,traces,subject,fps,ppg,beats,events,offset_s,light,start_s,format\n"
        "clip,clip.mp4,,s1,,ppg.csv,beats.csv,,0,lamp,2,1\n"
        "table,,colours.csv,s2,10,ppg.csv,,events.csv,,daylight,,1\n"
    )


def write_fit():
    regressors = np.random.default_rng(0).normal(size=(1, 60))
    options = {"rows": 2, "columns": 2}
    traces = rppg_torch.extract("dataset/clip.mp4", options=options, maps=4, regressors=regressors)
    small = {
        "picture": traces.picture[::32, ::32],
        "polygons": traces.polygons / 32,
        "strip": traces.strip[:, ::32, ::32],
    }
    replace(traces, **small).save("traces.npz")
    rppg_torch.fit("dataset/colours.csv", fps=SCENE.fps, window=5).save("fit")
    rppg_torch.Config(
        method="joint", regions="grid", method_options={"coherence_s": 4}, regions_options={"rows": 4}
    ).save("config.yaml")
    shutil.copytree(RELEASE / "configs", "configs")


def write_runs(shared):
    rppg_torch.evaluate("dataset", out="evaluation", methods="face-average,pos", window=5, **shared)
    rppg_torch.measure("dataset", out="measurement", window=5, pages=False, **shared)
    for folder in (Path("evaluation"), Path("measurement")):
        (folder / "report.html").unlink()  # it is for people to read
        for path in filter(Path.is_file, folder.iterdir()):
            path.write_bytes(path.read_bytes().replace(bytes(Path.cwd()), b""))


def write_weights(shared):
    method = rppg_torch.methods.Joint()
    method.model.learn().cost["mine"] = rppg_torch.model.Energy(0.5).learn()
    rppg_torch.train("dataset", method=method, out="learnt.npz", steps=1, **shared)


def write_checkpoint(shared):
    """That of a training which is stopped after two steps of four, as Ctrl-C would."""

    def stop(done, total):
        if (done, total) == (2, 4):
            raise KeyboardInterrupt

    Path("dataset/videos.csv").write_text(
        "recording,video,subject,ppg\none,clip.mp4,s1,ppg.csv\ntwo,clip.mp4,s2,ppg.csv\n"
    )
    network = rppg_torch.methods.VideoNetwork(MeanColour(), size=16, frames=16)
    with suppress(KeyboardInterrupt, SystemExit):
        rppg_torch.train(
            "dataset/videos.csv", method=network, out="network.npz", steps=4, progress=stop, **shared
        )


def write_live_messages():
    camera, exchanges = Camera("joint", Limits()), []
    for time_s, (x, y, width, height) in ((0.0, (0, 0, 16, 16)), (0.1, (4, 8, 8, 4))):
        header = struct.pack("<Hd6H", 1, time_s, 16, 16, x, y, width, height)
        message = header + bytes([120]) * (3 * width * height)
        answer = asyncio.run(camera.answer(message))
        exchanges.append({"frame": base64.b64encode(message).decode(), "answer": answer})
    Path("live.json").write_text(json.dumps(exchanges))


def write_examples():
    """The code of each page of the manual, without its prose."""
    Path("examples").mkdir()
    for page in [RELEASE / "README.md", *RELEASE.glob("docs/*.md")]:
        if blocks := re.findall(r"^```(?:python|sh)\n.*?^```\n", page.read_text(), re.MULTILINE | re.DOTALL):
            Path("examples", page.name).write_text("\n".join(blocks))
    cells = json.loads((RELEASE / "docs/tutorial.ipynb").read_bytes())["cells"]
    blocks = [f"```python\n{''.join(cell['source'])}\n```\n" for cell in cells if cell["cell_type"] == "code"]
    Path("examples/tutorial.md").write_text("\n".join(blocks))


if __name__ == "__main__":
    folder = Path(__file__).with_name(rppg_torch.__version__)
    folder.mkdir()
    os.chdir(folder)
    with tempfile.TemporaryDirectory() as cache:
        shared = {"cache": cache, "workers": 0}
        write_dataset()
        write_fit()
        write_runs(shared)
        write_weights(shared)
        write_checkpoint(shared)
    write_live_messages()
    write_examples()
