import pytest

from rppg_torch import methods


@pytest.fixture(params=[*methods.METHODS, "ica-jade"])
def method(request) -> methods.Method:
    """Every method in the table."""
    return (
        methods.create("ica", algorithm="jade")
        if request.param == "ica-jade"
        else methods.create(request.param)
    )
