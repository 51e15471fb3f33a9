"""Frames under a B whose rows are in raw units."""

import pickle

import geoopt
import pytest
import scipy.linalg
import torch
from torch import nn
from torch.overrides import TorchFunctionMode

from torch_mmsb import MMSB, constrain, minimize
from torch_mmsb.manifolds import GeneralizedStiefel

from ..support import randn


def correlations(units):
    """B, C, and the greatest ‖CᵀW‖² over frames W of two columns."""
    z = randn(500, 3)
    x, y = (z @ randn(3, 12) + 2 * randn(500, 12)) * units, z + randn(500, 3)
    b, c = x.T @ x / 500, x.T @ y / 500
    return b, c, scipy.linalg.eigvalsh(c @ c.T, b)[-2:].sum()


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("decades", [0, 2, 4])
def test_canonical_correlations_in_any_units(decades, sparse, dtype):
    b, c, best = correlations(torch.logspace(-decades, decades, 12))
    b, c = b.to(dtype), c.to(dtype)
    manifold = GeneralizedStiefel(b.to_sparse() if sparse else b)
    w = geoopt.ManifoldParameter(manifold.random(12, 2))
    result = minimize(lambda: (c.T @ w).square().sum(), [w], maximize=True)
    assert result.loss == pytest.approx(best, rel=max(1e-9, 30 * torch.finfo(dtype).eps))
    assert result.evaluations < (150 if sparse else 70)


def test_the_iterates_are_those_of_the_whitened_frame():
    b, c, _ = correlations(torch.logspace(-2, 2, 12))
    factor = torch.linalg.cholesky(b)
    w = geoopt.ManifoldParameter(GeneralizedStiefel(b).random(12, 2))
    z = geoopt.ManifoldParameter(factor.T @ w.detach(), geoopt.Stiefel())
    MMSB([w], max_iter=5).step(lambda: -(c.T @ w).square().sum())
    MMSB([z], max_iter=5).step(lambda: -(torch.linalg.solve(factor, c).T @ z).square().sum())
    torch.testing.assert_close(factor.T @ w, z)


@pytest.mark.parametrize("sparse", [False, True])
def test_a_layer_is_projected_in_float32_when_one_unit_dwarfs_the_rest(sparse):
    b = correlations(torch.tensor([1e5] + [1] * 11))[0]
    layer = nn.Linear(12, 3)
    start, root = layer.weight.detach().double().T, torch.linalg.cholesky(b).T
    constrain(layer, "weight", GeneralizedStiefel(b.float().to_sparse() if sparse else b.float()))
    expected = torch.from_numpy(scipy.linalg.polar(root @ start)[0])
    torch.testing.assert_close(root @ layer.weight.double().T, expected, atol=0.02, rtol=0)
    assert layer.weight.manifold.check_point_on_manifold(layer.weight)


def test_a_change_of_b_is_followed_and_pickles_hold_b_alone():
    (b, _, _), (other, c, best) = correlations(1.0), correlations(torch.logspace(-1, 1, 12))
    manifold = GeneralizedStiefel(b)
    size = len(pickle.dumps(manifold))
    with torch.inference_mode():
        manifold.random(12, 2)
    assert len(pickle.dumps(manifold)) < 1.1 * size
    manifold.projx(randn(12, 2).requires_grad_()).sum().backward()
    b.numpy()[:] = other.numpy()
    w = geoopt.ManifoldParameter(manifold.random(12, 2))
    assert minimize(lambda: -(c.T @ w).square().sum(), [w]).loss == pytest.approx(-best)


def test_a_dense_b_is_factored_once_for_all_steps():
    b, c, _ = correlations(1.0)
    w, factored = geoopt.ManifoldParameter(GeneralizedStiefel(b).random(12, 2)), []

    class Watch(TorchFunctionMode):
        def __torch_function__(self, func, types, args=(), kwargs=None):
            if "cholesky" in func.__name__:
                factored.append(args[0].shape[-1])
            return func(*args, **kwargs or {})

    optimizer = MMSB([w], max_iter=1)
    with Watch():
        for _ in range(3):
            optimizer.step(lambda: -(c.T @ w).square().sum())
    assert set(factored) == {2}
