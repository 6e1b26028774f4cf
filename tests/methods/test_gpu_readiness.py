"""What makes a method or reader fast on a GPU, checked without one."""

from pathlib import Path

import pytest
import torch
from torch._subclasses import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from rppg_torch import Config, methods
from rppg_torch.signals import sent_to
from rppg_torch.vitals import readers

FPS = 15.0
VARIANTS = ("pbv-toolbox", "ica-toolbox", "lgi-centred")
# These wait for the device: they read a value back, or the shape of their result depends on one.
SYNCHRONISING = {
    "_local_scalar_dense",
    "nonzero",
    "masked_select",
    "_unique2",
    "equal",
    "_linalg_check_errors",
}


class Operations(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.names, self.dtypes, self.largest = [], set(), 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result = operation(*args, **(kwargs or {}))
        self.names.append(operation.overloadpacket.__name__)
        if self.names[-1] == "lift_fresh":  # a filter's coefficients, still in NumPy's memory
            return result
        for tensor in (leaf for leaf in tree_leaves(result) if isinstance(leaf, torch.Tensor)):
            self.dtypes.add(tensor.dtype)
            self.largest = max(self.largest, tensor.untyped_storage().nbytes())
        return result


@pytest.fixture(params=[*methods.METHODS, *VARIANTS, *(f"reader-{name}" for name in readers.READERS)])
def run(request):
    """A method or a reader, as a function of `(batch, region, 3, time)`."""
    if not request.param.startswith("reader-"):
        config = Config.load(request.param)
        method = methods.create(config.method, **config.method_options)
        return lambda colour: method(colour, FPS)
    reader = readers.create(request.param.removeprefix("reader-"))

    def read(colour):
        start_s = torch.arange(colour.shape[-1] / FPS - 10, device=colour.device)
        return reader(colour[:, 0, 1] - colour[:, 0, 1, :1], FPS, start_s=start_s, window_s=10.0)

    return read


def test_the_work_is_a_few_large_float32_operations(run, skin):
    def record(batch, duration_s):
        colour = torch.stack(
            [skin(fps=FPS, duration_s=duration_s, n_regions=2, seed=i)[0] for i in range(batch)]
        )
        colour = colour.float()
        with Operations() as operations:
            run(colour)
        return operations

    base, wide, long = record(2, 64), record(8, 64), record(2, 512)
    assert len(wide.names) <= len(base.names)
    assert len(long.names) <= 1.6 * len(base.names), "eight times the length may add only a logarithm"
    assert long.largest <= 16 * base.largest, "nothing may be of size time by time"
    assert not base.dtypes & {torch.float64, torch.complex128}
    assert not SYNCHRONISING & set(base.names)


def test_it_runs_on_fake_tensors_which_have_no_values(run):
    with FakeTensorMode():
        assert len(run(torch.empty(2, 2, 3, 180))) == 2


def test_it_runs_on_another_device(run):
    assert run(torch.empty(2, 2, 3, 180, device="meta")).is_meta


@pytest.mark.parametrize(("device", "waits"), [("cuda", False), ("mps", True), ("xpu", True)])
def test_only_a_copy_to_cuda_is_not_waited_for(device, waits):
    class OnHost:
        is_cpu = True

        def to(self, device, non_blocking):
            return non_blocking

    assert sent_to(OnHost(), torch.device(device)) is not waits


def test_no_other_code_copies_without_waiting():
    sources = Path(methods.__file__).parents[1].rglob("*.py")
    assert [path.name for path in sources if "non_blocking" in path.read_text()] == ["signals.py"]
