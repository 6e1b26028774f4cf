"""What a video network made of some crops, kept so that another reader, band or protocol need not run it."""

import hashlib
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from rppg_torch._batch import on_host
from rppg_torch._crops import Crops
from rppg_torch._files import atomic_path
from rppg_torch._version import __version__
from rppg_torch.datasets.cache.entries import FORMAT, Cache, digest, remembered, unless_there
from rppg_torch.datasets.cache.keys import fingerprint
from rppg_torch.estimator import Estimator
from rppg_torch.methods import VideoNetwork
from rppg_torch.methods._own import put_back
from rppg_torch.model.tunable import with_attributes


@dataclass(frozen=True)
class Outputs:
    """The outputs of the network that has this `key`, by the content of the crops."""

    folder: Path
    key: str

    def __call__(self, crops: Crops, run: Callable[[], Tensor]) -> Tensor:
        pixels = hashlib.sha256()
        for picture in crops:
            pixels.update(picture.tobytes())
        path = self.folder / f"{digest(self.key, crops.shape, pixels.hexdigest())}.npz"
        with (
            suppress(OSError, EOFError, KeyError, ValueError, zipfile.BadZipFile),
            np.load(path, allow_pickle=False) as stored,
        ):
            return torch.from_numpy(stored["chunks"])
        chunks = run()
        with unless_there(path), atomic_path(path) as scratch, scratch.open("wb") as file:
            np.savez(file, format=FORMAT, chunks=on_host(chunks))
        return chunks


@contextmanager
def keeping_outputs(estimators: Mapping[str, Estimator], cache: Cache, warnings: list[str]) -> Iterator[None]:
    """Let each video network among the methods use the cache."""
    folder, kept = cache.folder / "networks", []
    for label, estimator in estimators.items():
        if not isinstance(network := estimator.method, VideoNetwork):
            continue
        if state := _state_of(network):
            key = _key(folder, state, state)
            estimator.method = network._kept_in(Outputs(folder, key))
            kept.append((estimator, network, key))
        else:
            warnings.append(
                f"The outputs of {label} are not kept, since a part of it is not plain Python or tensors, "
                "and a change of that would go unseen."
            )
    try:
        yield
    finally:
        for estimator, network, key in kept:
            estimator.method = network
            # A network may take notes as it runs, such as its last attention map. It is still the same one.
            if state := _state_of(network):
                _key(folder, state, key)


def _key(folder: Path, state: str, if_new: str) -> str:
    return remembered(folder / state, lambda: if_new)


def _state_of(network: VideoNetwork) -> str | None:
    """A hash of its code, its weights and all else that it holds, but the band, which is applied later."""
    with put_back([network]):
        found = fingerprint(with_attributes(network.eval(), band_bpm=None), content=str)
    return found and digest(__version__, found)
