"""The measured Hessian, against formulas and autograd, and what a measurement leaves behind."""

import copy

import geoopt
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from torch_mmsb import MMSB, Status, inverse_hessian, minimize, minimize_batch
from torch_mmsb.closure.objective import Objective
from torch_mmsb.curvature.meter import MOST_ENTRIES, Meter
from torch_mmsb.manifolds import Box

from ..support import by_hand, on, randn, rosenbrock, solve


def measure(closure, parameters, after_first_call=lambda: None):
    objective = Objective(closure, parameters, None)
    with objective.session(), np.errstate(all="ignore"):
        objective.evaluate()
        after_first_call()
        return Meter(objective, parameters).measure(np.arange(1), 0.0, False).matrix[0]


@given(st.integers(0, 10**6), st.integers(1, 6), st.booleans(), st.booleans())
def test_it_is_the_hessian_in_float64(seed, size, is_single, calls_backward):
    torch.manual_seed(seed)
    dtype = torch.float32 if is_single else torch.float64
    a, x = randn(7, size, dtype=dtype), randn(size, dtype=dtype).requires_grad_()

    def closure():
        if not calls_backward:
            return (a @ x).cosh().sum()
        for rows in a.split(4):
            (rows @ x).cosh().sum().backward()
        return (a @ x).cosh().sum().item()

    wide = a.double()
    expected = wide.T * (wide @ x.detach().double()).cosh() @ wide
    np.testing.assert_allclose(measure(closure, [x]), expected, rtol=1e-9, atol=1e-9)


def test_on_a_sphere_it_has_the_gaps_between_the_eigenvalues():
    a = randn(6, 6).cov()
    values, vectors = torch.linalg.eigh(a)
    x = on(geoopt.Sphere(), vectors[:, 2].contiguous())
    found = np.linalg.eigvalsh(measure(lambda: x @ a @ x, [x]))
    np.testing.assert_allclose(found, 2 * (values - values[2])[[0, 1, 3, 4, 5]], atol=1e-10)


def test_it_leaves_buffers_gradients_and_the_random_state(dtype):
    model = nn.Sequential(nn.Linear(2, 3), nn.BatchNorm1d(3), nn.Linear(3, 1)).to(dtype)
    inputs, parameters = randn(9, 2, dtype=dtype), list(model.parameters())
    seen = []

    def look():
        gradients = [p.grad for p in parameters]
        seen.append(copy.deepcopy([model.state_dict(), gradients, torch.get_rng_state()]))

    assert measure(lambda: model(inputs).cosh().sum(), parameters, look).any()
    look()
    torch.testing.assert_close(*seen, rtol=0, atol=0)


@pytest.mark.parametrize("seed", range(4))
def test_a_bias_before_a_batch_norm_stays_where_it_is(seed, dtype):
    """Its derivatives are only rounding error, and would pass for those of a huge unit."""
    torch.manual_seed(seed)
    model = nn.Sequential(nn.Linear(2, 3), nn.BatchNorm1d(3), nn.Tanh(), nn.Linear(3, 1)).to(dtype)
    x, bias = randn(300, 2, dtype=dtype), model[0].bias.detach().clone()
    options = {"preconditioner": "hessian", "max_iter": 40, "tolerance_grad": 0}
    result = solve(
        MMSB, lambda: (model(x) - x[:, :1].sin()).square().mean(), model.parameters(), **options
    )
    assert result.loss < 0.02
    torch.testing.assert_close(model[0].bias.detach(), bias, rtol=0, atol=1e-3)


def test_what_a_closure_keeps_stays_in_float32():
    x, kept = torch.zeros(3, requires_grad=True), []

    def closure():
        kept.append((x - 1).cosh().sum())
        return kept[-1]

    assert minimize(closure, [x]).converged
    assert {loss.dtype for loss in kept} == {torch.float32}


def _square_with_a_wrong_second_derivative(x):
    return x * (2 * x.detach()) - x.detach() ** 2


OBSTACLES = {
    "does not match": lambda x: lambda: _square_with_a_wrong_second_derivative(x - 1).sum(),
    "not come from autograd": lambda x: by_hand(lambda: (x - 1).square().sum(), [x]),
    "random": lambda x: lambda: (x - 1 + 0 * torch.rand(3)).square().sum(),
}


@pytest.mark.parametrize("reason", OBSTACLES)
def test_without_a_second_derivative_auto_goes_on_and_hessian_says_why(reason, dtype):
    x = randn(3, dtype=dtype).requires_grad_()
    start, closure = x.tolist(), OBSTACLES[reason](x)
    with pytest.raises(ValueError, match=f"cannot measure.*{reason}"):
        minimize(closure, [x], preconditioner="hessian")
    assert x.tolist() == start
    assert minimize(closure, [x]).converged
    assert x.tolist() == pytest.approx([1, 1, 1], abs=1e-5)


def test_hessian_refuses_too_many_entries_at_once():
    x = torch.ones(MOST_ENTRIES + 1, requires_grad=True)
    with pytest.raises(ValueError, match=str(MOST_ENTRIES)):
        minimize(lambda: x.cosh().sum(), [x], preconditioner="hessian")


@pytest.mark.parametrize("size", [5, 100])
def test_hessian_solves_a_quadratic_in_one_step(method, size):
    a = randn(2 * size, size) * torch.logspace(-4, 4, size)
    y, x = randn(2 * size), torch.zeros(size).double().requires_grad_()
    solve(method, lambda: (a @ x - y).square().sum(), [x], preconditioner="hessian", max_iter=1)
    torch.testing.assert_close(x.detach(), torch.linalg.lstsq(a, y).solution, rtol=1e-5, atol=0)


def test_hessian_in_a_batch_with_bounds():
    a, answer = randn(4, 9, 3) + 30, torch.tensor([0.0, 1, 2]).double()
    x = on(Box(0), torch.ones(4, 3).double())

    def losses():
        return (a @ (x - answer)[..., None]).square().sum((1, 2)) + x[:, 0]

    result = minimize_batch(losses, [x], preconditioner="hessian")
    assert result.converged.all()
    assert result.evaluations < 30
    torch.testing.assert_close(x.detach(), answer.expand(4, 3))


@pytest.mark.parametrize("preconditioner", ["auto", "hessian"])
@pytest.mark.parametrize("max_eval", [2, 3, 4, 5, 12, 13, 20])
def test_every_call_counts_and_any_budget_arrives(preconditioner, max_eval, dtype):
    x, calls = torch.zeros(4, dtype=dtype, requires_grad=True), []
    optimizer = MMSB([x], preconditioner=preconditioner, max_eval=max_eval)
    for _ in range(400):
        before = len(calls)
        optimizer.step(lambda: calls.append(1) or rosenbrock(x))
        assert len(calls) - before <= max_eval
        assert optimizer.result.evaluations == len(calls)
        if optimizer.result.status is not Status.BUDGET_USED:
            break
    assert optimizer.result.converged
    assert x.tolist() == pytest.approx([1] * 4, abs=1e-3)


def test_the_papers_method_with_a_tolerance_makes_no_call_aside():
    x, dtypes = torch.zeros(4, requires_grad=True), set()
    result = solve(MMSB, lambda: dtypes.add(x.dtype) or rosenbrock(x), [x], tolerance_grad=1e-2)
    assert result.converged
    assert dtypes == {torch.float32}


def test_standard_errors_of_a_float32_polynomial_in_the_year():
    """In float32 itself, the Hessian would be singular."""
    x, y = torch.linspace(1950, 2000, 60)[:, None] ** torch.arange(3), torch.randn(60)
    inverse = torch.linalg.pinv(x.double())
    w = (inverse @ y.double()).float().requires_grad_()
    covariance = inverse_hessian(lambda: (x @ w - y).square().sum() / 2, [w])
    torch.testing.assert_close(covariance, (inverse @ inverse.T).float(), rtol=1e-3, atol=0)
