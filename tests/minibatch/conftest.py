import pytest

from torch_mmsb.minibatch.policy import AveragingPolicy, Policy


@pytest.fixture
def always_averaging():
    """Options with which `fit` takes the way that it keeps for networks."""
    return {"_policy": Policy(averaging=AveragingPolicy(chosen=True, most_passes=12))}


@pytest.fixture(params=["rounds", "averaging"])
def either_way(request, always_averaging):
    return always_averaging if request.param == "averaging" else {}
