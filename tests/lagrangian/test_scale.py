"""Many constraints, and inequalities in raw units."""

import numpy as np
import pytest
import torch
from scipy.optimize import nnls

from torch_mmsb import Status, minimize

from ..support import randn


@pytest.mark.parametrize("n", [3000, pytest.param(100_000, marks=pytest.mark.full)])
def test_many_independent_equalities(n, dtype):
    w, target = torch.zeros(2 * n, dtype=dtype, requires_grad=True), randn(2 * n, dtype=dtype)
    gaps = target[:n] - target[n:] - 0.1
    result = minimize(
        lambda: (w - target).square().sum(), [w], equalities=lambda: w[:n] - w[n:] - 0.1
    )
    assert result.converged
    assert (w - target + torch.cat([gaps, -gaps]) / 2).abs().max() < 1e-4


@pytest.mark.parametrize("n", [30, 150])
@pytest.mark.parametrize("kind", ["positive", "rising"])
def test_least_squares_in_raw_units(kind, n, dtype):
    z = randn(4 * n, n) + 0.5
    x, y = (z * 10 ** (6 * torch.rand(n) - 3)).to(dtype), (z @ randn(n) + randn(4 * n)).to(dtype)
    w = torch.zeros(n, dtype=dtype, requires_grad=True)
    inequalities = (lambda: -w) if kind == "positive" else (lambda: -w.diff())
    result = minimize(lambda: (x @ w - y).square().sum(), [w], inequalities=inequalities)

    columns = x.double().numpy()
    if kind == "rising":  # The unknowns are the rises, and a first entry of either sign.
        columns = np.hstack([columns[:, ::-1].cumsum(1), -columns.sum(1, keepdims=True)])
    _, least = nnls(columns / np.linalg.norm(columns, axis=0), y.double().numpy(), maxiter=10**5)
    assert result.converged
    assert result.loss == pytest.approx(least**2, rel=torch.finfo(dtype).eps ** 0.5)
    assert result.evaluations < 1000
    multipliers = result.multipliers[1]
    gradient = torch.autograd.grad(multipliers @ inequalities(), w)[0] + 2 * x.T @ (x @ w - y)
    assert (multipliers >= 0).all()
    assert (gradient / x.norm(dim=0)).norm() < 0.01 * y.norm()


@pytest.mark.parametrize("decades", [0, 6])
def test_too_many_bounds_for_a_dense_hessian(decades, dtype):
    units, target = 10 ** (decades * torch.rand(3000, dtype=dtype)), randn(3000, dtype=dtype)
    w = torch.zeros(3000, dtype=dtype, requires_grad=True)
    result = minimize(lambda: (units * w - target).square().sum(), [w], inequalities=lambda: -w)
    assert result.converged
    assert (units * w - target.clamp_min(0)).abs().max() < 1e-2
    assert result.evaluations < 3000


@pytest.mark.usefixtures("as_if_large")
@pytest.mark.parametrize("seed", [5, 7, 12, 13, 14])
def test_a_restart_in_other_units_does_not_end_an_infeasible_run(seed):
    torch.manual_seed(seed)
    x = (randn(120, 40) * 10 ** (3 * torch.rand(40, dtype=torch.float64) - 1.5)).float()
    y, rows, w = torch.randn(120), torch.randn(8, 40), torch.zeros(40, requires_grad=True)

    def inequalities():  # The first two keep a sum below −2, and the last keeps it above 1.
        return torch.cat([rows @ w + 1, 1 - rows[:2].sum(0, True) @ w])

    with pytest.warns(UserWarning, match="could not be met"):
        result = minimize(lambda: (x @ w - y).square().mean(), [w], inequalities=inequalities)
    assert result.status is Status.INFEASIBLE
