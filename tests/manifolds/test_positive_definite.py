import copy

import geoopt
import pytest
import torch

from torch_mmsb import MMSB, minimize
from torch_mmsb.space.product import Product

from ..support import on, randn, solve, through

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


@pytest.mark.parametrize("seed", [0, 10, 21, 23, 29, 38])
def test_least_squares_from_the_identity_to_a_far_larger_matrix(dtype, seed):
    """Eigenvalues collapse on the way, and must grow back."""
    torch.manual_seed(seed)
    a = randn(6, 30) * torch.logspace(2, 4, 6)[:, None]
    target, x = (a @ a.T / 30).to(dtype), on(SPD, torch.eye(6, dtype=dtype))
    assert minimize(lambda: (x - target).square().sum(), [x], max_eval=2000).converged
    assert (x - target).norm() < 1e-5 * target.norm()


@pytest.mark.parametrize("door", ["minimize", "minimize_batch"])
@pytest.mark.parametrize("seed", range(3))
def test_a_variance_of_zero_is_reached(door, seed):
    """Random effects beside noise of variance 1. The answer cuts off the negative eigenvalues."""
    torch.manual_seed(seed)
    axes = torch.linalg.qr(randn(3, 3)).Q
    values = torch.tensor([30.0, 0.8, 0.5], dtype=torch.float64)
    sample, x = axes * values @ axes.T, on(SPD, torch.eye(3, dtype=torch.float64))

    def loss(x):
        total = x + torch.eye(3)
        return torch.linalg.solve(total, sample).trace() + total.logdet()

    result = through(door, loss, x, MMSB)
    assert result.converged
    assert result.evaluations < 200
    assert (x - axes * (values - 1).clamp_min(0) @ axes.T).norm() < 1e-4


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
        w = factor.grad
        assert product.start(False)[0][0] == pytest.approx(w.norm().item() ** 2)
        product.aim([1.0])
        assert product.move(0.1)
        moved = factor + 0.1 * w
        torch.testing.assert_close(x.detach(), moved @ moved.mH)
        velocity = w @ moved.mH + moved @ w.mH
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
