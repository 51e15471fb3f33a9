"""Which errors at a trial point shorten the step, and which reach the user."""

import traceback

import geoopt
import pytest
import torch

from torch_mmsb import minimize

from ..support import solve


def barrier(raise_beyond):
    """The first trial lands where `raise_beyond` is called. The answer is 1/40."""
    x = torch.tensor([0.5], dtype=torch.float64, requires_grad=True)

    def loss():
        if x < 0:
            raise_beyond()
        return 40 * x - x.log()

    return x, loss


class OwnError(Exception):
    pass


def raiser(error):
    def raise_it():
        raise error

    return raise_it


@pytest.mark.parametrize("kind", [OwnError, RuntimeError, AssertionError, ValueError])
def test_an_error_of_the_place_shortens_the_step_whatever_it_says(method, kind):
    x, loss = barrier(raiser(kind("no")))
    assert solve(method, loss, [x]).converged
    assert x.item() == pytest.approx(1 / 40)


@pytest.mark.parametrize(
    "error",
    [
        KeyboardInterrupt(),
        StopIteration(),
        MemoryError(),
        torch.OutOfMemoryError("CUDA out of memory"),
        RuntimeError("DefaultCPUAllocator: can't allocate memory"),
        NameError("name 'y' is not defined"),
        TypeError("unsupported operand"),
    ],
    ids=repr,
)
def test_stops_bugs_and_lack_of_memory_propagate(error):
    x, loss = barrier(raiser(error))
    with pytest.raises(type(error)) as caught:
        minimize(loss, [x])
    assert traceback.extract_tb(caught.tb)[-1].name == "raise_it"
    assert x.item() == 0.5


def test_a_stop_at_a_low_loss_propagates(method):
    x = torch.full((3,), 3.0, dtype=torch.float64, requires_grad=True)

    def loss():
        value = x.cosh().sum() - 3
        if value < 0.01:
            raise OwnError("good enough")
        return value

    with pytest.raises(OwnError, match="good enough") as caught:
        solve(method, loss, [x])
    assert traceback.extract_tb(caught.tb)[-1].name == "loss"


def test_a_stop_after_so_many_calls_propagates():
    x, calls = torch.randn(9, requires_grad=True), []

    def loss():
        calls.append(1)
        if len(calls) > 4:
            raise OwnError
        return x.pow(4).sum()

    with pytest.raises(OwnError):
        minimize(loss, [x])


@pytest.mark.filterwarnings("ignore:The line search failed", "ignore:.*too badly conditioned")
@pytest.mark.parametrize("start", range(10))
@pytest.mark.full
def test_torchscript(start):
    """Some of these runs go beyond what float32 holds."""
    torch.manual_seed(start)
    spd, (i, j) = geoopt.SymmetricPositiveDefinite(), torch.triu_indices(8, 8, 1)
    wanted = 5 * torch.pdist(torch.randn(8, 3))
    x = geoopt.ManifoldParameter(spd.random(8, 3, 3), manifold=spd)
    result = minimize(
        lambda: (spd.dist(x[i], x[j]) - wanted).square().sum(),
        [x],
        callback=lambda result: result.iterations == 30,
    )
    assert result.loss < 0.9 * result.history["loss"][0]


@pytest.mark.filterwarnings("ignore:Anomaly Detection", "ignore:Error detected in")
def test_anomaly_mode():
    x = torch.tensor([0.5], dtype=torch.float64, requires_grad=True)
    with torch.autograd.detect_anomaly():
        assert minimize(lambda: 10 * x - 2 * x.sqrt(), [x]).converged
    assert x.item() == pytest.approx(0.01)
