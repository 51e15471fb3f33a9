"""Every manifold, crossed with dtypes, methods and transports."""

import geoopt
import pytest
import torch

from torch_mmsb import MMSB, Status, check_gradient
from torch_mmsb.space.transports import TRANSPORTS

from ..support import solve
from .cases import CASES, NO_INVERSE, aimed, gap, nearest_problem, random_parameter

pytestmark = pytest.mark.parametrize("name", CASES)


def assert_on_manifold(name, x):
    tolerance = 200 * torch.finfo(x.dtype).eps
    point = x.detach()
    if name == "ComplexSphere":
        assert (point.norm(dim=-1) - 1).abs().max() < tolerance
    elif name == "ComplexStiefel":
        assert (point.mH @ point - torch.eye(3)).abs().max() < tolerance
    else:
        if name in ("SphereIntersection", "SphereComplement"):
            tolerance = max(tolerance, 1e-6)  # geoopt's projector has the digits of float32.
        if x.dtype == torch.float64:
            x.manifold.double()
        x.manifold.assert_check_point_on_manifold(point, atol=tolerance, rtol=tolerance)


@pytest.mark.parametrize("t", [0.0, 0.05, 0.4])
def test_slope_matches_finite_differences(name, dtype, t):
    x = random_parameter(name, dtype)
    weights = torch.randn_like(x.detach())

    def loss():
        return (weights * x).real.sin().sum()

    loss().backward()
    with torch.no_grad():
        product, slope = aimed([x])

    def loss_at(step):
        with torch.no_grad():
            assert product.move(step)
        x.grad = None
        value = loss()
        value.backward()
        return value.item()

    h, tolerance = (1e-2, 3e-3) if dtype == torch.float32 else (1e-5, 1e-7)
    if t:
        loss_at(t)
        slope = product.slope()
    difference = (4 * loss_at(t + h) - 3 * loss_at(t) - loss_at(t + 2 * h)) / (2 * h)
    assert slope == pytest.approx(difference, abs=tolerance, rel=tolerance)


def test_solves_a_known_problem_and_stays_on_the_manifold(name, dtype, method):
    x, answer, loss = nearest_problem(name, dtype)
    result = solve(method, loss, [x], tolerance_grad=0)
    assert result.converged
    assert gap(x, answer).abs().max() < 2000 * torch.finfo(dtype).eps
    assert_on_manifold(name, x)


@pytest.mark.full
def test_does_not_drift_in_a_long_run(name, dtype, method):
    x = random_parameter(name, dtype)
    optimizer = method([x], max_iter=4, tolerance_grad=0)
    for _ in range(25):
        target = random_parameter(name, dtype).detach()
        optimizer.step(lambda target=target: (x - target).abs().square().sum())
    assert optimizer.result.iterations >= 50
    assert_on_manifold(name, x)


@pytest.mark.parametrize("transport", list(TRANSPORTS)[1:])
def test_other_transports(name, method, transport):
    x, answer, loss = nearest_problem(name, torch.float64)
    if transport == "inverse_retraction" and name in NO_INVERSE:
        with pytest.raises(ValueError, match=f"{type(x.manifold).__name__}.*inverse_retraction"):
            method([x], transport=transport)
        return
    result = solve(method, loss, [x], transport=transport, tolerance_grad=1e-7)
    assert result.status is Status.CONVERGED
    assert gap(x, answer).abs().max() < 1e-5


@pytest.mark.parametrize("transport", TRANSPORTS)
def test_assumption_one(name, transport):
    """‖𝒯(u) − DR(x, tu)[u]‖ ≤ Ct for a unit u, with the derivative by finite differences."""
    if transport == "inverse_retraction" and name in NO_INVERSE:
        pytest.skip("no inverse")
    for t in (0.3, 1e-1, 1e-2, 1e-3, 1e-4):
        x = random_parameter(name)
        x.grad = torch.randn_like(x.detach())
        with torch.no_grad():
            product, _ = aimed([x], transport)
            ends = []
            for step in (t + 1e-6, t - 1e-6, t):
                assert product.move(step)
                ends.append(x.detach().clone())
            product.slope()
            product.accept(t)
            moved = product.save()[0][x][0] / t
        error = (moved - (ends[0] - ends[1]) / 2e-6).norm()
        assert error <= (1e-7 if transport == "differentiated" else 3 * t)


@pytest.mark.parametrize("lr", [1e-30, 1e200])
def test_absurd_first_step_does_no_harm(name, dtype, lr):
    x, answer, loss = nearest_problem(name, dtype)
    assert solve(MMSB, loss, [x], lr=lr).converged
    assert gap(x, answer).abs().max() < 1e-3
    assert_on_manifold(name, x)


def test_right_gradient_passes_the_check(name, dtype):
    x, _, loss = nearest_problem(name, dtype)
    assert check_gradient(loss, [x]).ok


@pytest.mark.filterwarnings("ignore:Using backward.. with create_graph")
@pytest.mark.parametrize("numpy_limit", [0, 2**12])
def test_a_gradient_with_a_graph_changes_nothing(name, numpy_limit, resize):
    resize(numpy_entries=numpy_limit)

    def run(create_graph):
        torch.manual_seed(0)
        x, _, loss = nearest_problem(name, torch.float64)

        def closure():
            value = loss()
            value.backward(create_graph=create_graph)
            return value

        assert solve(MMSB, closure, [x], max_iter=3).iterations == 3
        return x.detach()

    torch.testing.assert_close(run(True), run(False))


def test_stacks_agree_with_one_batch(name):
    first = random_parameter(name)
    starts = [random_parameter(name).detach() for _ in range(4)]
    target = torch.stack([random_parameter(name).detach() for _ in range(4)])
    apart = [geoopt.ManifoldParameter(start.clone(), first.manifold) for start in starts]
    whole = geoopt.ManifoldParameter(torch.stack(starts), first.manifold)
    solve(MMSB, lambda: (torch.stack(apart) - target).abs().square().sum(), apart, max_iter=4)
    solve(MMSB, lambda: (whole - target).abs().square().sum(), [whole], max_iter=4)
    torch.testing.assert_close(torch.stack(apart).detach(), whole.detach())
    assert not torch.equal(whole, torch.stack(starts))
