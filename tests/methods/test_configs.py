import inspect
from pathlib import Path

import pytest
import yaml

from rppg_torch.face import FRONT_ENDS
from rppg_torch.methods import METHODS
from rppg_torch.vitals.readers import READERS


def defaults(part):
    parameters = inspect.signature(part).parameters.values()
    return {p.name: list(p.default) if isinstance(p.default, tuple) else p.default for p in parameters}


@pytest.mark.parametrize("name", METHODS)
def test_each_method_has_a_config_that_spells_out_its_defaults(name):
    config = yaml.safe_load((Path(__file__).parents[2] / "configs" / f"{name}.yaml").read_bytes())
    method = METHODS[name]
    assert (config["method"], config["regions"], config["reader"]) == (name, method.regions, method.reader)
    parts = {"method": method, "regions": FRONT_ENDS[method.regions], "reader": READERS[method.reader]}
    for kind, part in parts.items():
        assert config.get(f"{kind}_options", {}).items() <= defaults(part).items()
        assert part.source
