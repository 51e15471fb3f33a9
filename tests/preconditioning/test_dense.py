"""Dense BFGS against its formula, and its step within bounds against SciPy."""

import geoopt
import numpy as np
import pytest
import scipy.optimize
import torch
from hypothesis import given
from hypothesis import strategies as st

from torch_mmsb import minimize
from torch_mmsb.arrays.ops import TorchOps
from torch_mmsb.manifolds import Box, Simplex
from torch_mmsb.preconditioning.maps.base import Pair
from torch_mmsb.preconditioning.maps.dense import DenseBFGS

from ..support import on, randn


@given(st.integers(0, 999), st.integers(1, 12))
@np.errstate(all="ignore")  # As in a run.
def test_it_is_the_bfgs_matrix_of_each_problems_own_pairs(seed, count):
    torch.manual_seed(seed)
    steps, roots, usable = randn(count, 2, 5), randn(2, 5, 9), torch.rand(count, 2) < 0.8
    changes = (roots @ roots.mT @ steps[..., None])[..., 0]
    dense = DenseBFGS(steps[0], lambda: np.ones((2, 5)), 5, TorchOps)
    dense.start()
    for s, y, flags in zip(steps, changes, usable.numpy(), strict=True):
        products = (torch.linalg.vecdot(a, b).numpy() for a, b in ((s, s), (s, y), (y, y)))
        dense.update(Pair(s, y, *products, flags))
    identity = torch.eye(5).double()
    for problem, found in enumerate(dense.apply(identity.expand(2, 5, 5))):
        matrix, own = torch.tensor(dense.diagonal[problem]).diag(), usable[:, problem]
        for s, y in zip(steps[own, problem], changes[own, problem], strict=True):
            v = identity - y.outer(s) / (s @ y)
            matrix = v.T @ matrix @ v + s.outer(s) / (s @ y)
        torch.testing.assert_close(found, matrix)


@pytest.mark.parametrize("seed", range(3))
def test_least_squares_on_a_simplex_takes_at_most_three_times_the_calls_of_slsqp(seed):
    torch.manual_seed(seed)
    a = randn(30, 3).cumsum(0) @ randn(3, 40) * 0.5
    a = 20 + a + 3 * randn(40) + 0.2 * randn(30, 40)
    b = a[:, :4].mean(1) + 0.1 * randn(30)
    peer = scipy.optimize.minimize(
        lambda v: np.square(a.numpy() @ v - b.numpy()).mean(),
        np.ones(40) / 40,
        jac=lambda v: a.numpy().T @ (a.numpy() @ v - b.numpy()) / 15,
        method="SLSQP",
        bounds=[(0, 1)] * 40,
        constraints={"type": "eq", "fun": lambda v: v.sum() - 1},
        options={"ftol": 1e-12, "maxiter": 1000},
    )
    w = on(Simplex(), torch.ones(40).double())
    history = minimize(lambda: (a @ w - b).square().mean(), [w]).history
    reached = np.array(history["loss"]) <= peer.fun * (1 + 1e-6)
    assert np.array(history["evaluations"])[reached][0] <= 3 * peer.nfev


def test_bounds_beside_a_sphere_and_a_plain_parameter(method):
    a, b, c = randn(20, 6) + 2, randn(20), randn(4)
    x, z = on(Box(0), torch.ones(6).double()), on(geoopt.Sphere(), randn(4))
    shift = randn().requires_grad_()
    minimize(lambda: (a @ x + shift - b).square().sum() - c @ z, [x, z, shift], method=method)
    answer = scipy.optimize.nnls(a - a.mean(0), b - b.mean())[0]
    assert x.tolist() == pytest.approx(answer, abs=1e-5)
    torch.testing.assert_close(z.detach(), c / c.norm(), rtol=0, atol=1e-5)
