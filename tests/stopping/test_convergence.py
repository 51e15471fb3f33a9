"""`converged` means a minimum, in any units and through every front door."""

import geoopt
import numpy as np
import pytest
import scipy.optimize
import torch
import torch.nn.functional as F  # noqa: N812
from hypothesis import given, settings
from hypothesis import strategies as st

from torch_mmsb import MMSB, Status, minimize, minimize_batch
from torch_mmsb.manifolds import Box, Simplex

from ..support import DOORS, bowl, on, randn, solve, through

each_door = pytest.mark.parametrize("door", DOORS)


def double(*values):
    return torch.tensor(values, dtype=torch.float64)


@each_door
@pytest.mark.parametrize("unit", [1e-7, 1e7])
def test_weibull_lifetimes_in_any_unit(door, method, unit):
    d = torch.tensor(np.random.default_rng(0).weibull(2.5, 200))
    shape = scipy.optimize.brentq(
        lambda k: (1 / k + d.log().mean() - (d**k * d.log()).sum() / (d**k).sum()).item(), 0.5, 9
    )
    scale, d = unit * (d**shape).mean().item() ** (1 / shape), unit * d

    def loss(p):
        return -((p[1] / p[0]).log() + (p[1] - 1) * (d / p[0]).log() - (d / p[0]) ** p[1]).mean()

    p = on(Box(0), double(d.mean(), 1))
    assert through(door, loss, p, method).converged
    assert p.tolist() == pytest.approx([scale, shape], rel=1e-3)


@settings(max_examples=25)
@given(st.integers(0, 999), st.floats(-10, 10), st.sampled_from([3, 80]))
def test_one_feature_in_any_unit_from_a_start_of_zero(seed, power, size):
    torch.manual_seed(seed)
    a, w = randn(300, size), torch.zeros(size, dtype=torch.float64, requires_grad=True)
    y = a.sum(1) + randn(300)
    best = (a @ torch.linalg.lstsq(a, y).solution - y).square().mean().item()
    a[:, 0] *= 10**power
    result = minimize(lambda: (a @ w - y).square().mean(), [w])
    assert result.converged
    assert result.loss == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize("door", DOORS[1:])
def test_a_flat_valley_is_not_the_end(door):
    """Three decays that fit exactly. The gradient passes 1e-6 while the rates are still far off."""
    t, rates = torch.linspace(0, 1.2, 25).double()[:, None], double(0.9, 2.8, 5.5)
    y = (-rates * t).exp() @ double(0.12, 0.9, 1.4)
    b = double([0.5, 3.0, 4.0], [0.7, 4.0, 6.5]).requires_grad_()
    result = through(door, lambda b: ((-b[1] * t).exp() @ b[0] - y).square().sum(), b, MMSB)
    assert result.converged
    assert sorted(b[1].tolist()) == pytest.approx(rates.tolist(), rel=1e-3)


def test_a_constant_or_a_bad_start_ends_nothing_early(method):
    for offset, start in [(1e9, 3.0), (0, 60.0), (-5, -60.0)]:
        x = double(start, start / 2).requires_grad_()
        assert solve(method, lambda x=x, c=offset: c + (x - 1).cosh().sum(), [x]).converged
        assert (x - 1).abs().max() < 1e-5


def test_an_explicit_tolerance_is_a_gradient_norm_and_overrules_the_default():
    x = randn(9).requires_grad_()
    optimizer = MMSB([x], max_iter=999)
    optimizer.step(lambda: 1e6 * bowl(x))
    before = optimizer.result
    optimizer.step(lambda: 1e6 * bowl(x))
    assert (optimizer.result.status, optimizer.result.evaluations) == (
        Status.CONVERGED,
        before.evaluations + 1,
    )
    optimizer.param_groups[0]["tolerance_grad"] = before.grad_norm / 100
    optimizer.step(lambda: 1e6 * bowl(x))
    assert optimizer.result.status is Status.CONVERGED
    assert optimizer.result.grad_norm <= before.grad_norm / 100


TIMES = double(1, 2, 4, 6, 9, 12)
RISE = 340 * (1 - (-0.45 * TIMES).exp()) + double(6, -9, 4, 8, -7, 2)


def rise(b, data=RISE):
    return (b[0] * (1 - (-b[1] * TIMES).exp()) - data).square().sum()


@each_door
@pytest.mark.parametrize("start", [(1, 1), (100, 0.75), (30, 0.2), (1, 60)])
def test_no_rate_is_left_on_a_plateau(door, method, start):
    result = through(door, rise, double(*start).requires_grad_(), method)
    assert result.converged
    assert result.loss < 250


def test_nor_in_a_loop_of_short_steps(method):
    b = double(1, 1).requires_grad_()
    optimizer = method([b], max_iter=2)
    for _ in range(300):
        optimizer.step(lambda: rise(b))
    assert optimizer.result.converged
    assert optimizer.result.loss < 250


def test_a_parameter_that_has_lost_its_effect_is_named():
    """These data have no rise at all, so the best rate is infinite."""
    model = torch.nn.ParameterDict({"height": double(100), "rate": double(1), "idle": double(3)})
    data = double(310, 300, 295, 305, 299, 296)
    with pytest.warns(UserWarning, match="mean nothing"):
        result = minimize(lambda: rise([model.height, model.rate], data) + 0 * model.idle, model)
    message = result.message
    assert not result.converged
    assert "'rate' with shape (1,)" in message
    assert "height" not in message
    assert "idle" not in message

    b = double([100, 1], [100, 1]).requires_grad_()
    with pytest.warns(UserWarning, match="mean nothing"):
        result = minimize_batch(lambda: torch.stack([rise(b[0]), rise(b[1], data)]), [b])
    assert result.converged.tolist() == [True, False]


@pytest.mark.parametrize("preconditioner", [None, "auto", "hessian"])
@pytest.mark.parametrize("seed", [0, 1, 2, 3, 22, 26])
def test_a_cluster_of_atoms_stays_together(seed, preconditioner):
    """`pdist` would have no second derivative in some releases of torch."""
    torch.manual_seed(seed)
    x, (i, j) = (2 * torch.rand(7, 3).double()).requires_grad_(), torch.triu_indices(7, 7, 1)

    def energy():
        near = (x[i] - x[j]).square().sum(1) ** -3
        return 4 * (near * near - near).sum()

    assert minimize(energy, [x], preconditioner=preconditioner).loss < -15


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("preconditioner", [None, "auto"])
def test_a_loss_without_a_bound_never_converges(method, preconditioner, dtype):
    """It falls along a valley, which rounding closes far out."""
    x = randn(3, dtype=dtype).requires_grad_()
    result = minimize(
        lambda: (x[0] + x[1]) ** 2 + (x[1] + x[2]).cosh() + x[0],
        [x],
        method=method,
        preconditioner=preconditioner,
        max_iter=1000,
    )
    assert result.status in (Status.NO_MINIMUM, Status.BUDGET_USED)


@each_door
@pytest.mark.parametrize("outlier", [10, 20])
def test_a_wall_at_the_edge_of_a_simplex(door, method, outlier):
    """The weights of two components, of which one alone explains an outlier. EM has the answer."""
    x, widths = torch.cat([randn(199), double(outlier)]), double(1, 5)
    table, best = (-0.5 * (x[:, None] / widths) ** 2).exp() / widths, double(0.5, 0.5)
    for _ in range(300):
        best = best * (table.T @ (1 / (table @ best))) / len(table)
    w = on(Simplex(), double(0.5, 0.5))
    assert through(door, lambda w: -(table @ w).log().mean(), w, method).converged
    assert w.tolist() == pytest.approx(best.tolist(), abs=1e-5)


@pytest.mark.parametrize("half", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize("door", ["step", "minimize", "minimize_batch"])
def test_autocast_ends_at_its_precision_and_soon(door, half):
    x = torch.randn(1000, 30)
    y, w = (x[:, :5] + torch.randn(1000, 5)).argmax(1), torch.zeros(30, 5, requires_grad=True)

    def exact(w):
        return F.cross_entropy((x @ w).float(), y)

    result = through(door, torch.autocast("cpu", half)(exact), w, MMSB)
    assert result.status is Status.PRECISION_LIMIT
    assert result.evaluations < 200
    assert exact(w) < minimize(lambda: exact(w), [w]).loss + 1e-4


def test_meyers_thermistor_ends_at_its_precision():
    """The form and the sizes of NIST's MGH10, whose Hessian has a condition of 1e16."""
    x, truth = torch.arange(50, 130, 5).double(), double(0.0056, 6181, 345)
    y = truth[0] * (truth[1] / (x + truth[2])).exp() + 2 * randn(16)

    def residuals(b):
        return b[0] * (b[1] / (x + b[2])).exp() - y

    best = scipy.optimize.least_squares(lambda b: residuals(torch.tensor(b)), truth, x_scale=truth)
    b = double(0.02, 4000, 250).requires_grad_()
    result = minimize(lambda: residuals(b).square().sum(), [b], tolerance_grad=0)
    assert result.status is Status.PRECISION_LIMIT
    assert result.loss <= 2 * best.cost * (1 + 1e-6)


def test_a_singular_covariance_ends_at_its_precision(dtype):
    spd, statuses = geoopt.SymmetricPositiveDefinite(), []
    for seed in range(12):
        torch.manual_seed(seed)
        target = 10 * (spd.random(6, 6, dtype=dtype) - torch.eye(6))
        x = on(spd, spd.random(6, 6, dtype=dtype))
        loss = lambda x=x, target=target: (x - target).square().sum()  # noqa: E731
        result = minimize(loss, [x], tolerance_grad=0)
        best = torch.linalg.eigvalsh(target).clamp_max(0).square().sum().item()
        assert result.loss == pytest.approx(best, rel=torch.finfo(dtype).eps ** 0.5)
        statuses.append(result.status)
    assert statuses == 12 * [Status.PRECISION_LIMIT]


@pytest.mark.parametrize("door", ["step", "minimize"])
@pytest.mark.parametrize("seed", range(3))
def test_a_straight_through_gradient_is_named(door, method, seed):
    torch.manual_seed(seed)
    a, w = torch.randn(500, 30), torch.zeros(30, requires_grad=True)
    y = a @ torch.randn(30)

    def loss(w):
        return (a @ (w + ((8 * w).round() / 8 - w).detach()) - y).square().mean()

    with pytest.warns(UserWarning, match="straight-through"):
        assert through(door, loss, w, method).evaluations < 2000


@pytest.mark.parametrize("seed", range(4))
def test_a_cross_entropy_on_separable_data_has_no_minimum(method, seed):
    torch.manual_seed(seed)
    x, model = torch.randn(100, 5), torch.nn.Linear(5, 3)
    labels = x[:, :3].argmax(1)
    with pytest.warns(UserWarning, match="no minimum"):
        result = solve(method, lambda: F.cross_entropy(model(x), labels), model.parameters())
    assert result.status is Status.NO_MINIMUM
    assert result.loss < 1e-6


@each_door
def test_a_long_way_in_some_entries_does_not_excuse_the_others(door):
    x = double(-1.2, 1, 1e10, 1e10).requires_grad_()

    def loss(x):
        return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2 + x[2:].square().sum() / 2

    assert through(door, loss, x, MMSB).converged
    torch.testing.assert_close(x.detach(), double(1, 1, 0, 0), rtol=0, atol=1e-6)


@pytest.mark.parametrize("has_hessian", [True, False])
def test_a_loss_that_cancels_at_the_origin_ends_at_its_precision(method, has_hessian, request):
    if not has_hessian:
        request.getfixturevalue("by_differences")
    a, x = torch.randn(30, 8), torch.randn(8, requires_grad=True)
    result = minimize(lambda: ((a @ x).exp() - 1 - a @ x).sum(), [x], method=method)
    assert result.converged
    assert x.abs().max() < 1e-5
