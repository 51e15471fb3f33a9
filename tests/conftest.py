import os
from contextlib import ExitStack

import pytest
import torch
from hypothesis import settings

from torch_mmsb import MMSB, RiemannianCG, RiemannianLBFGS
from torch_mmsb.arrays.sizes import sized
from torch_mmsb.curvature import meter
from torch_mmsb.stopping import check, termination

from .sampling import pytest_collection_modifyitems  # noqa: F401

os.environ["MPLBACKEND"] = "Agg"
torch.set_num_threads(1)
settings.register_profile("quick", derandomize=True, deadline=None, max_examples=100, database=None)
settings.load_profile("quick")


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="for the tests that take the fixture `device`")


@pytest.fixture
def device(request):
    return request.config.getoption("device")


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.fixture
def resize():
    """Changes the sizes at which work takes another path, for the rest of the test."""
    with ExitStack() as stack:
        yield lambda **changes: stack.enter_context(sized(**changes))


@pytest.fixture(params=[MMSB, RiemannianCG, RiemannianLBFGS], ids=lambda method: method.__name__)
def method(request):
    return request.param


@pytest.fixture(params=[torch.float32, torch.float64], ids=["float32", "float64"])
def dtype(request):
    return request.param


@pytest.fixture
def by_differences(monkeypatch):
    """Small problems are checked as large ones are, without the dense Hessian."""
    for module in (check, termination):
        monkeypatch.setattr(module, "can_measure", lambda _: False)


@pytest.fixture
def as_if_large(monkeypatch):
    """Small problems take the paths of those that are too large for any dense Hessian."""
    monkeypatch.setattr(meter, "MOST_ENTRIES", 0)
