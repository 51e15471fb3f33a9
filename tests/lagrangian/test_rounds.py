"""The rounds alone, without the Newton steps that finish a small problem."""

import geoopt
import pytest
import scipy.optimize
import torch

from torch_mmsb import Status, minimize

from ..support import on, randn, typical_calls

pytestmark = pytest.mark.usefixtures("as_if_large")


def regression(seed, dtype=torch.float64, rows=60, size=10, decades=0):
    """Correlated features, their targets, and weights of zero."""
    torch.manual_seed(seed)
    z = randn(rows, size) + 0.5
    x, y = z * 10 ** (decades * torch.rand(size)), z @ randn(size) + 0.3 * randn(rows)
    return x.to(dtype), y.to(dtype), torch.zeros(size, dtype=dtype, requires_grad=True)


def median_regression(seed):
    x, y, w = regression(seed, torch.float32)
    return minimize(lambda: 1e-4 * w @ w, [w], l1=lambda: (x @ w - y) / len(y))


def lasso_of_zeros(seed):
    x, y, w = regression(seed)
    w.data.normal_()
    result = minimize(lambda: (x @ w - y).square().mean(), [w], l1=lambda: 30 * w)
    assert w.abs().max() < 1e-6
    return result


def nonnegative_component(seed):
    x, _, _ = regression(seed)
    covariance, w = x.T.cov(), on(geoopt.Sphere(), torch.rand(10).double())
    return minimize(lambda: -w @ covariance @ w, [w], inequalities=lambda: -w)


def nonnegative_weights(seed, size=20, decades=5):
    x, y, w = regression(seed, rows=6 * size, size=size, decades=decades)
    result = minimize(lambda: (x @ w - y).square().sum(), [w], inequalities=lambda: -w)
    least = scipy.optimize.nnls((x / x.norm(dim=0)).numpy(), y.numpy())[1] ** 2
    assert result.loss == pytest.approx(least, rel=1e-6)
    return result


def like_units(seed):
    return nonnegative_weights(seed, 100, 1)


def flat_start(seed):
    """The loss has no curvature at the start, and the constraints lie far from it."""
    torch.manual_seed(seed)
    rows, w = randn(8, 40), torch.zeros(40, dtype=torch.float64, requires_grad=True)
    return minimize(lambda: w.pow(4).sum(), [w], equalities=lambda: rows @ w - 100, max_eval=1500)


def steep_constraints(seed):
    torch.manual_seed(seed)
    rows, w = torch.randn(3, 40), torch.zeros(40, requires_grad=True)
    return minimize(lambda: w.cosh().sum(), [w], equalities=lambda: (rows @ w).exp() - 30)


@pytest.mark.full
@pytest.mark.parametrize(
    ("solve", "calls"),
    [
        (median_regression, 190),
        (lasso_of_zeros, 200),
        (nonnegative_component, 100),
        (nonnegative_weights, 480),
        (like_units, 660),
        (steep_constraints, 104),
    ],
)
def test_the_calls(solve, calls):
    assert typical_calls(map(solve, range(16))) < calls


@pytest.mark.filterwarnings("ignore:The loss has no minimum")
def test_a_point_that_runs_far_off_ends_the_run():
    slope, w = randn(3), randn(3).requires_grad_()
    result = minimize(lambda: slope @ w, [w], equalities=lambda: w.sum() - 1)
    assert result.status is Status.NO_MINIMUM
    assert result.evaluations < 100


@pytest.mark.full
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_most_runs_from_a_flat_start_arrive():
    assert sum(flat_start(seed).converged for seed in range(16)) >= 9
