"""Ruben (2015), section 2.1.1: the SNR of a patch's mean is proportional to the pixels in it."""

from itertools import chain

import numpy as np
import torch
from papers.experiment import Clip, Condition, Experiment
from torch import Tensor
from torch.nn.functional import avg_pool2d

from rppg_torch import face
from rppg_torch.dsp import band_pass, measure_snr, snr_per_pixel
from rppg_torch.errors import InputError
from rppg_torch.inputs.frame import Lattice
from rppg_torch.inputs.sources import open_frames
from rppg_torch.signals import green_of
from rppg_torch.simulate import Scene

_SIDES = (1, 2, 3, 4, 6, 8, 12, 16)
_FOREHEAD = (0.5, 0.17)  # as fractions of the face's box
_PASS_BAND_HZ = (0.6, 3.5)
_DURATION_S = 20.0


def measure(clip: Clip) -> tuple[float, float, float]:
    """Pool squares of a fixed patch of the forehead, and of a corner of the frame, which has no pulse."""
    patches, fps = _patches(clip)
    filtered = band_pass(patches, fps, _PASS_BAND_HZ).permute(0, 3, 1, 2)
    # All the squares of one size are laid end to end, to give one long signal and one long noise.
    snr = torch.stack([measure_snr(*avg_pool2d(filtered, side).flatten(1)) for side in _SIDES])
    pixels = snr.new_tensor(_SIDES) ** 2
    r_squared = np.corrcoef(pixels, snr)[0, 1] ** 2
    return r_squared, float(snr[-1] / snr[_SIDES.index(8)]), float(10 * snr_per_pixel(snr, pixels).log10())


def _patches(clip: Clip) -> tuple[Tensor, float]:
    """`(2, side, side, time)`, the green of the forehead and of the corner, and the frame rate."""
    side = max(_SIDES)
    with open_frames(**clip.source(), end=_DURATION_S) as frames:
        first = next(iter(frames))
        if (box := next(face.track([first]))) is None:
            raise InputError("Its first frame shows no face.")
        left = round(box.x + _FOREHEAD[0] * box.width - side / 2)
        top = round(box.y + _FOREHEAD[1] * box.height - side / 2)
        lattices = [Lattice(origin, 1 + 0j, 1j, side, side, 1.0) for origin in (complex(left, top), 0j)]
        timed = [(frame.time_s, [*map(frame.colour, lattices)]) for frame in chain([first], frames)]
    times_s, colour = zip(*timed, strict=True)
    if len(times_s) < 2:
        raise InputError("It has only one frame.")
    green = green_of(torch.tensor(np.array(colour)).movedim(0, -1))[..., 0, :]
    return green, (len(times_s) - 1) / times_s[-1]


_PAPER = "a line; -34 dB a pixel"
_STILL = [Scene(seed=seed, motion=0, breathing_depth=0) for seed in range(2)]

POOLING = Experiment(
    title="SNR against pixels pooled (Ruben 2015, section 2.1.1)",
    columns=("R² of a line", "SNR of 256 pixels over 64", "SNR of one pixel, dB"),
    measure=measure,
    conditions=[Condition("motionless", _STILL, _PAPER)],
    paper=_PAPER,
)
