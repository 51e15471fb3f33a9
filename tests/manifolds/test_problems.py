"""Real problems on each family, against answers from elsewhere."""

import geoopt
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import torch

from benchmarks.problems import well_scaled
from torch_mmsb import MMSB, manifolds

from ..support import on, randn, solve
from .cases import CASES, Positive


def test_the_suite_covers_every_exported_manifold():
    exported = {
        value
        for value in (*vars(geoopt).values(), *vars(manifolds).values())
        if isinstance(value, type) and issubclass(value, geoopt.Manifold)
    }
    covered = {type(make()) for make, _ in CASES.values()}
    assert exported - covered == {geoopt.Manifold, geoopt.Stiefel}  # The two abstract ones.


def test_procrustes(method, dtype):
    a, b = randn(30, 5, dtype=dtype), randn(30, 5, dtype=dtype)
    answer = torch.tensor(scipy.linalg.orthogonal_procrustes(a, b)[0])
    start = torch.eye(5, dtype=dtype)
    start[0, 0] = answer.det().sign()
    x = on(geoopt.Stiefel(), start)
    assert solve(method, lambda: (a @ x - b).square().sum(), [x]).converged
    assert (x - answer).abs().max() < 1e-4


def test_brockett_finds_the_eigenvalues(method):
    a = randn(40, 40)
    a, weights = a + a.T, torch.arange(4.0, 0, -1)
    x = on(geoopt.Stiefel(), randn(40, 4))
    result = solve(method, lambda: (x * (a @ x) * weights).sum(), [x])
    assert result.loss == pytest.approx(float(torch.linalg.eigvalsh(a)[:4] @ weights.double()))


def test_covariance_fit(method, dtype):
    data = randn(200, 4, dtype=dtype) * torch.tensor([0.1, 1, 3, 30])
    x = on(geoopt.SymmetricPositiveDefinite(), torch.eye(4, dtype=dtype))

    def loss():
        normal = torch.distributions.MultivariateNormal(torch.zeros(4, dtype=dtype), x)
        return -normal.log_prob(data).mean()

    assert solve(method, loss, [x]).converged
    ratio = torch.linalg.solve(data.T @ data / 200, x.detach())
    assert (torch.linalg.eigvals(ratio) - 1).abs().max() < 1e-4


@pytest.mark.parametrize("make", [geoopt.PoincareBall, geoopt.Lorentz])
def test_frechet_mean(method, make):
    """Points placed in opposite pairs about a centre have that centre as their mean."""
    manifold = make().double()
    centre = manifold.projx(torch.tensor([0.5, -0.4, 0.3], dtype=torch.float64))
    offsets = manifold.proju(centre, 0.2 * randn(5, 3))
    points = manifold.expmap(centre, torch.cat([offsets, -offsets]))
    x = on(manifold, torch.zeros(3, dtype=torch.float64))
    assert solve(method, lambda: manifold.dist(x, points).square().sum(), [x]).converged
    assert (x - centre).abs().max() < 1e-5


def test_assignment_on_the_birkhoff_polytope(method, dtype):
    cost = torch.rand(6, 6, dtype=dtype)
    x = on(geoopt.BirkhoffPolytope(), torch.ones(6, 6, dtype=dtype))
    result = solve(method, lambda: (cost * x).sum(), [x], tolerance_grad=3e-3)
    assert result.converged
    assert x.argmax(1).tolist() == scipy.optimize.linear_sum_assignment(cost)[1].tolist()


@pytest.mark.parametrize(("points", "energy"), [(12, 49.16525306), (32, 412.2612747)])
def test_thomson_energy(method, points, energy):
    problem = well_scaled.thomson(0, points)
    x = problem.parameters()
    assert solve(method, lambda: problem.loss(*x), x).loss == pytest.approx(energy, rel=1e-9)


def test_a_point_at_the_margin_of_the_ball_does_not_stop_the_others(method, dtype):
    ball = geoopt.PoincareBall()
    targets = torch.tensor([[3.0, 4.0], [0.1, -0.2]], dtype=dtype)
    x = on(ball, 0.1 * randn(2, 2, dtype=dtype))
    assert solve(method, lambda: (x - targets).square().sum(), [x], tolerance_grad=1e-3).converged
    assert ball.check_point_on_manifold(x)
    assert (x[1] - targets[1]).abs().max() < 1e-3
    assert x[0].norm() > 0.99


def test_learnable_curvature_of_a_ball(method):
    ball, truth = geoopt.PoincareBall(1.0, learnable=True).double(), geoopt.PoincareBall(2.0)
    points = 0.2 * randn(6, 2)
    i, j = torch.triu_indices(6, 6, 1)
    distances = truth.dist(points[i], points[j])
    x = on(ball, points + 0.02 * randn(6, 2))
    result = solve(
        method, lambda: (ball.dist(x[i], x[j]) - distances).square().sum(), [x, *ball.parameters()]
    )
    assert result.converged
    assert ball.c.item() == pytest.approx(2.0, rel=1e-2)


def test_learnable_lorentz_constraint_is_refused():
    manifold = geoopt.Lorentz(learnable=True)
    x = geoopt.ManifoldParameter(manifold.origin(3))
    with pytest.raises(ValueError, match="learnable k"):
        MMSB([x, manifold.k])


def test_gradient_norm_is_that_of_geoopt():
    for manifold, values in [
        (geoopt.PoincareBall(), 0.3 * randn(4, 2)),
        (geoopt.Lorentz(), randn(4, 3)),
        (geoopt.SymmetricPositiveDefinite(), randn(3, 3)),
        (geoopt.EuclideanStiefel(), randn(4, 2)),
    ]:
        x, euclidean = on(manifold, values), torch.randn_like(values)
        g = manifold.egrad2rgrad(x.detach(), euclidean.clone())
        expected = np.sqrt(manifold.inner(x.detach(), g, keepdim=True).sum().item())
        result = solve(MMSB, lambda x=x, e=euclidean: (x * e).sum(), [x], max_iter=0)
        assert result.grad_norm == pytest.approx(expected)


def test_a_float32_scalar_on_a_users_manifold(method):
    x = geoopt.ManifoldParameter(torch.tensor(1.0), manifold=Positive())
    assert solve(method, lambda: (x - 2) ** 2, [x], tolerance_grad=0).converged
    assert x.item() == pytest.approx(2)


def test_a_curvature_for_each_of_many_points():
    ball = geoopt.PoincareBall(1 + torch.rand(70_000, 1))
    x = geoopt.ManifoldParameter(torch.zeros(70_000, 5), manifold=ball)
    solve(MMSB, lambda: (x - 0.1).square().sum(), [x], max_iter=10)
    assert (x - 0.1).abs().max() < 1e-3


def test_a_curvature_that_is_learnable_but_not_optimized(method):
    x = on(geoopt.PoincareBall(learnable=True).double(), 0.1 * randn(2, 2))
    targets = torch.tensor([[3.0, 4.0], [0.1, -0.2]], dtype=torch.float64)
    assert solve(method, lambda: (x - targets).square().sum(), [x], tolerance_grad=1e-3).converged
    assert (x[1] - targets[1]).abs().max() < 1e-3


@pytest.mark.parametrize("side", ["intersection", "complement"])
def test_a_sphere_in_a_complex_subspace(side):
    span, target = randn(5, 2, dtype=torch.cdouble), randn(5, dtype=torch.cdouble)
    inside = span @ torch.linalg.lstsq(span, target).solution
    answer = inside if side == "intersection" else target - inside
    x = geoopt.ManifoldParameter(randn(5, dtype=torch.cdouble), geoopt.Sphere(**{side: span}))
    with pytest.warns(UserWarning, match="Projected"):
        solve(MMSB, lambda: (x - target).abs().square().sum(), [x])
    assert (x - answer / answer.norm()).abs().max() < 1e-6
