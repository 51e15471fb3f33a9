from contextlib import nullcontext

import pytest

from torch_mmsb.minibatch.policy import AveragingPolicy, Policy, following

ALWAYS_AVERAGING = Policy(averaging=AveragingPolicy(chosen=True, most_passes=12))


@pytest.fixture
def always_averaging():
    """`fit` takes the way that it keeps for networks."""
    with following(ALWAYS_AVERAGING):
        yield


@pytest.fixture(params=["rounds", "averaging"])
def either_way(request):
    with following(ALWAYS_AVERAGING) if request.param == "averaging" else nullcontext():
        yield
