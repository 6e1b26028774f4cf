"""The reader that reads every method's pulse once more, so that no method wins by its reader alone."""

from collections.abc import Mapping

from rppg_torch.config import Config
from rppg_torch.estimator import Estimator
from rppg_torch.vitals import readers

_PREFERRED = "phase"  # it reads the quantity that the reference is: a window's mean beat rate


def chosen(estimators: Mapping[str, Estimator]) -> Config:
    """The config whose reader that is: the first with `phase`, or else the first of all."""
    configs = [estimator.config for estimator in estimators.values()]
    return next((config for config in configs if config.reader == _PREFERRED), configs[0])


def replacements(estimators: Mapping[str, Estimator]) -> dict[str, readers.Reader]:
    """For each method that has another reader, the chosen one, in that method's band."""
    common = chosen(estimators)
    return {
        label: readers.create(
            str(common.reader), **{"band_bpm": one.reader.band_bpm, **common.reader_options}
        )
        for label, one in estimators.items()
        if (one.config.reader, one.config.reader_options) != (common.reader, common.reader_options)
    }
