"""Write simulated samples of every stored format, and the public interface, as one release has them.

Run it once for each release, from that release's tree. The samples are never written again.

    PYTHONPATH=RELEASE python tests/released/write_samples.py
"""

import asyncio
import base64
import inspect
import json
import os
import pkgutil
import shutil
import struct
from contextlib import suppress
from dataclasses import replace
from importlib import import_module
from pathlib import Path

import av
import cv2
import numpy as np
import torch
import typer

import rppg_torch
from rppg_torch import simulate
from rppg_torch.cli._app import app
from rppg_torch.live.cameras import Camera
from rppg_torch.live.limits import Limits

SCENE = simulate.Scene(duration_s=6, fps=10, width=96, height=80, face_size=0.55, bit_rate_kbps=8)


class Interrupting(rppg_torch.datasets.Recording):
    """Stops an evaluation when its turn comes, as Ctrl-C would."""

    def frames(self):
        raise KeyboardInterrupt


def write_dataset():
    """A video and a colour table, each with a reference."""
    truth = simulate.write_clip("dataset/clip.mp4", SCENE)
    colour = np.outer(1 - 0.01 * truth.pulse, [150, 110, 90]) + np.outer(truth.pulse, [0.8, 0, 0.3])
    np.savetxt("dataset/colours.csv", colour, "%.2f", ",", header="r,g,b", comments="")
    contact = np.c_[truth.time_s, truth.pulse]
    np.savetxt("dataset/ppg.csv", contact, "%.3f", ",", header="time_s,ppg", comments="")
    np.savetxt("dataset/beats.csv", truth.beats_s, "%.3f", header="beat_s", comments="")
    Path("dataset/manifest.csv").write_text(
        "recording,video,traces,subject,fps,ppg,beats,offset_s,light,start_s,format\n"
        "clip,clip.mp4,,s1,,ppg.csv,beats.csv,0,lamp,2,1\n"
        "table,,colours.csv,s2,10,ppg.csv,,,daylight,,1\n"
    )


def write_fit():
    traces = rppg_torch.extract("dataset/clip.mp4", options={"rows": 2, "columns": 2})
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
    shutil.copytree(Path(rppg_torch.__file__).parents[1] / "configs", "configs")


def write_evaluations():
    options = {"methods": "face-average", "window": 5, "cache": "cache", "workers": 0, "batch_size": 1}
    rppg_torch.evaluate("dataset", out="evaluation", **options)
    recordings = rppg_torch.datasets.find_recordings("dataset")
    with suppress(KeyboardInterrupt):
        rppg_torch.evaluate([*recordings, Interrupting("", "", Path(), Path())], out="killed", **options)
    # The page is for people to read. The hashes are tied to one copy of the files, as the root is.
    Path("evaluation/report.html").unlink()
    shutil.rmtree("cache/format-1/hashes")
    Path("decoders.json").write_text(json.dumps([av.__version__, av.library_versions, cv2.__version__]))
    for path in Path("evaluation").iterdir():
        path.write_bytes(path.read_bytes().replace(bytes(Path.cwd()), b""))


def write_measurement():
    rppg_torch.measure("dataset", out="measurement", window=5, cache="scratch", workers=0)
    shutil.rmtree("scratch")
    Path("measurement/report.html").unlink()
    for path in filter(Path.is_file, Path("measurement").iterdir()):
        path.write_bytes(path.read_bytes().replace(bytes(Path.cwd()), b""))


def write_weights():
    method = rppg_torch.methods.Joint()
    method.model.learn().cost["mine"] = rppg_torch.model.Energy(0.5).learn()
    rppg_torch.train("dataset", method=method, out="learnt.npz", steps=1, cache="scratch", workers=0)
    shutil.rmtree("scratch")


def write_live_messages():
    camera, exchanges = Camera("joint", Limits()), []
    for time_s, (x, y, width, height) in ((0.0, (0, 0, 16, 16)), (0.1, (4, 8, 8, 4))):
        header = struct.pack("<Hd6H", 1, time_s, 16, 16, x, y, width, height)
        message = header + bytes([120]) * (3 * width * height)
        answer = asyncio.run(camera.answer(message))
        exchanges.append({"frame": base64.b64encode(message).decode(), "answer": answer})
    Path("live.json").write_text(json.dumps(exchanges))


def write_interface():
    """A line for each public name, with its parameters or its keys, and for each command, with its flags."""
    names = [found.name for found in pkgutil.walk_packages(rppg_torch.__path__, "rppg_torch.")]
    lines = [
        line
        for module in map(import_module, ["rppg_torch", *names])
        for name in getattr(module, "__all__", ())
        for line in _describe(f"{module.__name__}:{name}", getattr(module, name))
    ]
    for name, command in typer.main.get_command(app).commands.items():
        flags = [flag for option in command.params for flag in option.opts if flag.startswith("-")]
        lines.append(" ".join([name, "flags", *flags]))
    Path("interface.txt").write_text("".join(f"{line.removeprefix('rppg_torch')}\n" for line in lines))


def _describe(path, value):
    if isinstance(value, dict):
        yield " ".join([path, "keys", *value])
        yield from (
            line
            for key, item in value.items()
            if inspect.isclass(item) and issubclass(item, torch.nn.Module)
            for line in _parameters(f"{path}.{key}", item)
        )
    elif inspect.isclass(value) and not issubclass(value, Exception):
        yield from _parameters(path, value)
        for name in (name for name in vars(value) if not name.startswith("_")):
            if name not in getattr(value, "__dataclass_fields__", ()):
                yield from _parameters(f"{path}.{name}", getattr(value, name))
    else:
        yield from _parameters(path, value)


def _parameters(path, value):
    """`name` is required, `name=` is not, and `*` precedes those that must be named."""
    if not callable(value) or (inspect.isclass(value) and issubclass(value, Exception)):
        yield f"{path} exists"
        return
    words = []
    for parameter in inspect.signature(value).parameters.values():
        if parameter.kind is parameter.KEYWORD_ONLY and "*" not in words:
            words.append("*")
        if parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            words.append(parameter.name + "=" * (parameter.default is not parameter.empty))
    yield " ".join([path, "takes", *words])


if __name__ == "__main__":
    folder = Path(__file__).with_name(rppg_torch.__version__)
    folder.mkdir()
    os.chdir(folder)
    write_dataset()
    write_fit()
    write_evaluations()
    write_measurement()
    write_weights()
    write_live_messages()
    write_interface()
