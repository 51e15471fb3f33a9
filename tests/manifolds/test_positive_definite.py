import copy

import geoopt
import pytest
import torch

from torch_mmsb import MMSB, minimize
from torch_mmsb.engine.product import Product

from ..support import on, randn, solve

SPD = geoopt.SymmetricPositiveDefinite()


def draw(n):
    return SPD.random(n, n, dtype=torch.float64)


@pytest.mark.parametrize("preconditioner", [None, "auto"])
@pytest.mark.parametrize(("scale", "n"), [(1, 5), (100, 5), (1e4, 5), (100, 9)])
def test_least_squares(method, preconditioner, scale, n):
    target, x = scale * draw(n), on(SPD, draw(n))
    options = {"preconditioner": preconditioner, "max_iter": 600}
    assert solve(method, lambda: (x - target).square().sum(), [x], **options).converged
    assert (x - target).norm() < 1e-6 * target.norm()


def fit_a_large_covariance(seed, dtype, start=1.0):
    """The result, and the relative error."""
    torch.manual_seed(seed)
    a = randn(6, 30) * torch.logspace(2, 4, 6)[:, None]
    target, x = (a @ a.T / 30).to(dtype), on(SPD, start * torch.eye(6, dtype=dtype))
    result = minimize(lambda: (x - target).square().sum(), [x], max_eval=5000)
    return result, (x - target).norm() / target.norm()


# In float32 an eigenvalue collapses on the way. With 10, a check finds a gain that no search does.
@pytest.mark.parametrize("seed", [0, 10])
def test_least_squares_from_the_identity_to_a_far_larger_matrix(dtype, seed):
    result, error = fit_a_large_covariance(seed, dtype)
    assert result.converged
    assert error < 1e-6
    assert "singular" not in result.message


@pytest.mark.parametrize("seed", [21, 23, 29, 38])
def test_a_collapse_that_float32_cannot_undo_is_named_and_the_advice_works(seed):
    result, error = fit_a_large_covariance(seed, torch.float32)
    assert error < 1e-6 or "singular to torch.float32" in result.message
    for dtype, start in ((torch.float64, 1.0), (torch.float32, 1e7)):
        result, error = fit_a_large_covariance(seed, dtype, start)
        assert result.converged
        assert error < 1e-6


def test_the_nearest_semidefinite_matrix():
    target, x = 10 * (draw(6) - torch.eye(6)), on(SPD, draw(6))
    values, axes = torch.linalg.eigh(target)
    assert minimize(lambda: (x - target).square().sum(), [x]).converged
    assert (x - axes * values.clamp_min(0) @ axes.T).norm() < 1e-5


def test_a_complex_matrix_keeps_its_imaginary_part(method):
    b = randn(4, 9, dtype=torch.cdouble)
    x = geoopt.ManifoldParameter(torch.eye(4, dtype=torch.cdouble), manifold=SPD)
    minimize(lambda: (x - b @ b.mH).abs().square().sum(), [x], method=method)
    assert (x - b @ b.mH).norm() < 1e-5


@pytest.mark.parametrize("kind", [torch.float64, torch.cdouble])
def test_slopes_under_the_metric_of_factors(kind):
    b, weights = randn(2, 3, 5, dtype=kind), randn(2, 3, 3, dtype=kind)
    x = geoopt.ManifoldParameter(b @ b.mH, manifold=SPD)
    factor = torch.linalg.cholesky(x.detach()).requires_grad_()
    (weights * (factor @ factor.mH)).real.sum().backward()
    (weights * x).real.sum().backward()
    with torch.no_grad():
        product = Product([x], "differentiated")
        product.use_alternative()
        product.load(*[{x: torch.zeros(1, *x.shape, dtype=kind)}] * 2)
        w = factor.grad.tril(-1) + torch.diag_embed(factor.grad.diagonal(0, 1, 2).real)
        assert product.start(False)[0][0] == pytest.approx(w.norm().item() ** 2)
        product.aim([1.0])
        assert product.move(0.1)
        u = w @ factor.mH + factor @ w.mH
        bend = w @ w.mH * (torch.linalg.eigvalsh(u)[:, :1, None] < 0)  # A widening goes straight.
        torch.testing.assert_close(x.detach(), factor @ factor.mH + 0.1 * u + 0.01 * bend)
        velocity = u + 0.2 * bend
        assert product.slope() == pytest.approx((weights * velocity).real.sum().item())


def test_a_run_resumes_after_its_change_of_metric():
    target, x = 100 * draw(5), on(SPD, draw(5))
    first = x, MMSB([x], max_iter=10)
    first[1].step(lambda: (x - target).square().sum())
    assert first[1].state[x]["alternative"]
    second = copy.deepcopy(first)
    for point, optimizer in (first, second):
        optimizer.step(lambda point=point: (point - target).square().sum())
    assert torch.equal(first[0], second[0])
