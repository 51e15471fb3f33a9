"""The L1 term, against scikit-learn, a linear program and the dual of total variation."""

import geoopt
import numpy as np
import pytest
import scipy.optimize
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.datasets import load_diabetes
from sklearn.linear_model import Lasso

from torch_mmsb import MMSB, argmin, fit, minimize, minimize_batch
from torch_mmsb.manifolds import Box

from ..support import on, randn


def zeros(size, dtype=torch.float64):
    return torch.zeros(size, dtype=dtype, requires_grad=True)


@pytest.mark.parametrize(("scaled", "weight"), [(True, 0.1), (False, 20.0)])
def test_the_lasso(scaled, weight):
    x, y = (a - a.mean(0) for a in load_diabetes(return_X_y=True, scaled=scaled))
    lasso = Lasso(weight, fit_intercept=False, tol=1e-14, max_iter=10**6).fit(x, y)
    x, y, right, w = torch.tensor(x), torch.tensor(y), torch.tensor(lasso.coef_), zeros(10)

    def loss(w):
        return (x @ w - y).square().mean() / 2

    result = minimize(lambda: loss(w), [w], l1=lambda: weight * w)
    assert result.converged
    assert result.loss == pytest.approx((loss(right) + weight * right.abs().sum()).item(), 1e-9)
    assert w[right == 0].abs().max() < 1e-8 * w.abs().max()
    assert (result.violation, result.multipliers) == (0, (None, None))


def test_median_regression_in_raw_units():
    x, y = load_diabetes(return_X_y=True, scaled=False)
    x, identity = np.c_[x, np.ones(len(x))], np.eye(len(x))
    best = scipy.optimize.linprog(
        np.r_[np.zeros(11), np.ones(2 * len(x))],
        A_eq=np.c_[x, identity, -identity],
        b_eq=y,
        bounds=[(None, None)] * 11 + [(0, None)] * 2 * len(x),
    )
    x, y, w = torch.tensor(x), torch.tensor(y), zeros(11)
    result = minimize(lambda: 0.0, [w], l1=lambda: x @ w - y)
    assert result.converged
    assert result.loss == pytest.approx(best.fun, rel=1e-8)


def test_total_variation(dtype):
    y, differences = randn(4).repeat_interleave(10) + 0.3 * randn(40), torch.eye(40).diff(dim=0)
    dual = scipy.optimize.lsq_linear(differences.T.double(), y, (-1, 1), "bvls", tol=1e-14).x
    w = zeros(40, dtype)
    assert minimize(lambda: (w - y.to(dtype)).square().sum() / 2, [w], l1=w.diff).converged
    error = w - (y - differences.T.double() @ torch.tensor(dual))
    assert error.abs().max() < (1e-6 if dtype is torch.float64 else 1e-2)


@settings(max_examples=15)
@given(st.integers(0, 999), st.floats(-6, 6), st.booleans())
def test_soft_thresholding_in_any_unit(seed, power, maximize):
    torch.manual_seed(seed)
    y, w, sign = 10**power * randn(8), zeros(8), -1 if maximize else 1
    result = minimize(
        lambda: sign * (w - y).square().sum() / 2, [w], l1=lambda: 10**power * w, maximize=maximize
    )
    assert result.converged
    assert (w - torch.nn.functional.softshrink(y, 10**power)).abs().max() < 1e-6 * 10**power


@pytest.mark.parametrize("seed", range(10))
def test_an_answer_of_all_zeros(seed):
    torch.manual_seed(seed)
    y, w = torch.rand(8).double() - 0.5, zeros(8)
    assert minimize(lambda: (w - y).square().sum() / 2, [w], l1=lambda: w).converged
    assert w.abs().max() < 1e-9


def test_basis_pursuit_finds_the_sparse_solution():
    a, right, w = randn(30, 50), torch.zeros(50).double(), zeros(50)
    right[:3] = torch.tensor([2, -1, 0.5])
    result = minimize(lambda: 0.0, [w], l1=lambda: w, equalities=lambda: a @ (w - right))
    assert result.converged
    assert (w - right).abs().max() < 1e-6
    assert result.multipliers[0].shape == (30,)


def test_on_a_sphere_and_in_a_box():
    """Both have the soft threshold as their answer: normalized, and clamped."""
    y = 2 * randn(12)
    shrunk = torch.nn.functional.softshrink(y, 1.0)
    v, w = on(geoopt.Sphere(), y / y.norm()), on(Box(-0.5, 0.5), torch.zeros(12).double())
    assert minimize(lambda: -v @ y, [v], l1=lambda: v).converged
    assert minimize(lambda: (w - y).square().sum() / 2, [w], l1=lambda: w).converged
    assert (v - shrunk / shrunk.norm()).abs().max() < 1e-6
    assert (w - shrunk.clamp(-0.5, 0.5)).abs().max() < 1e-6


def test_the_message_of_a_kink_points_to_it():
    x, y, w = randn(50, 4), randn(50), zeros(4)
    with pytest.warns(UserWarning, match="l1"):
        minimize(lambda: (x @ w - y).abs().sum(), [w])


def test_mistakes():
    w = zeros(2)
    with pytest.raises(TypeError, match="l1 must be one function"):
        minimize(w.sum, [w], l1=0.1)
    with pytest.raises(ValueError, match="l1 returns has no gradient"):
        minimize(w.sum, [w], l1=w.detach)
    for call in (
        lambda: MMSB([w], l1=w.abs),
        lambda: fit(lambda _: w.sum(), [w], torch.zeros(3), l1=w.abs),
        lambda: minimize_batch(w.square, [w], l1=w.abs),
        lambda: argmin(torch.sum, w, l1=w.abs),
    ):
        with pytest.raises(TypeError, match="does not offer l1"):
            call()
