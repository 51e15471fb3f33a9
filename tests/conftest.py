import os

import pytest
import torch
from hypothesis import settings

from torch_mmsb import MMSB, RiemannianCG, RiemannianLBFGS

os.environ["MPLBACKEND"] = "Agg"
torch.set_num_threads(1)
settings.register_profile("quick", derandomize=True, deadline=None, max_examples=100, database=None)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.fixture(params=[MMSB, RiemannianCG, RiemannianLBFGS], ids=lambda method: method.__name__)
def method(request):
    return request.param


@pytest.fixture(params=[torch.float32, torch.float64], ids=["float32", "float64"])
def dtype(request):
    return request.param
