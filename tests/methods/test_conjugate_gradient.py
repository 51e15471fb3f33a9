import geoopt
import numpy as np
import pytest
import torch

from benchmarks.problems import well_scaled
from torch_mmsb import RiemannianCG, Status

from ..support import on, randn, solve
from .trace import assert_parallel, trace

BETAS = ["fr", "dy", "prp", "hs", "hz"]


@pytest.mark.parametrize("transport", ["differentiated", "inverse_retraction"])
@pytest.mark.parametrize("name", BETAS)
def test_directions_on_the_sphere_are_the_papers(name, transport):
    a = randn(8, 8)
    x = on(geoopt.Sphere(), randn(8))
    points, euclidean, _ = trace(
        RiemannianCG, lambda x: x @ a @ x, x, 5, beta=name, mu=1.5, transport=transport
    )
    gradients = euclidean - points * (points * euclidean).sum(1, keepdims=True)
    eta = -gradients[0]
    for old, new, g_old, g in zip(points, points[1:], gradients, gradients[1:], strict=False):
        cosine = old @ new
        assert_parallel(new / cosine - old, eta)
        moved, moved_g = eta - new * (new @ eta), g_old - new * (new @ g_old)
        if transport == "differentiated":
            moved, moved_g = cosine * moved, cosine * moved_g
        else:
            moved = moved / cosine
        sigma = min(1, np.linalg.norm(eta) / np.linalg.norm(moved))
        y, change = g - moved_g, sigma * g @ moved - g_old @ eta
        beta = {
            "fr": g @ g / (g_old @ g_old),
            "dy": g @ g / change,
            "prp": g @ y / (g_old @ g_old),
            "hs": g @ y / change,
            "hz": g @ y / change - 1.5 * (y @ y) * (g @ moved) / change**2,
        }[name]
        eta = -g + beta * sigma * moved


@pytest.mark.parametrize("name", ["fr", "dy"])
def test_sigma_shortens_a_direction_that_transport_has_stretched(name):
    """On the Poincaré ball 𝒯 keeps the coordinates, so a move outward stretches a vector."""
    target = torch.tensor([0.7, 0.5])
    x = on(geoopt.PoincareBall().double(), torch.tensor([0.1, -0.1], dtype=torch.float64))
    points, euclidean, _ = trace(
        RiemannianCG, lambda x: ((x - target) ** 2 * target**4).sum(), x, 2, beta=name
    )
    factors = 2 / (1 - x.manifold.c.item() * (points**2).sum(1))
    g = euclidean / factors[:, None] ** 2
    sigma, eta = factors[0] / factors[1], -g[0]
    assert sigma < 0.9
    below = euclidean[0] @ g[0] + (sigma * euclidean[1] @ eta if name == "dy" else 0)
    assert_parallel(points[2] - points[1], -g[1] + euclidean[1] @ g[1] / below * sigma * eta)


@pytest.mark.parametrize("beta", BETAS)
def test_solves_the_papers_problems(beta):
    for problem in (well_scaled.rayleigh(0), well_scaled.off_diagonal(0)):
        x = problem.parameters()
        result = solve(RiemannianCG, lambda p=problem, x=x: p.loss(*x), x, beta=beta)
        assert result.status is Status.CONVERGED
        assert problem.grad_norm(x) <= 1e-6


@pytest.mark.parametrize("beta", BETAS)
def test_exact_searches_end_on_a_quadratic_in_n_iterations(beta):
    x, scales = randn(5).requires_grad_(), torch.arange(1.0, 6.0)
    result = solve(RiemannianCG, lambda: (scales * x**2).sum(), [x], beta=beta, c1=1e-10, c2=1e-9)
    assert result.status is Status.CONVERGED
    assert result.iterations <= 5
