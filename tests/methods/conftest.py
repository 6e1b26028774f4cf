import pytest

from rppg_torch import Config, methods

VARIANTS = ("pbv-toolbox", "ica-toolbox", "lgi-centred")


@pytest.fixture(params=[*methods.METHODS, *VARIANTS])
def method(request) -> methods.Method:
    """Every method in the table, and the bundled variants."""
    config = Config.load(request.param)
    return methods.create(config.method, **config.method_options)
