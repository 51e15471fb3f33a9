"""The check of a minimum leaves saddles, leaps into no noise, and says what it has found."""

import geoopt
import pytest
import torch
import torch.nn.functional as F  # noqa: N812

from torch_mmsb import MMSB, Status, constrain, fit, minimize, minimize_batch
from torch_mmsb.manifolds import Box, SpecialOrthogonal

from ..support import DOORS, bowl, on, randn, through

each_door = pytest.mark.parametrize("door", DOORS)


def zeros(*shape):
    return torch.zeros(*shape, dtype=torch.float64, requires_grad=True)


@each_door
@pytest.mark.parametrize("size", [6, 80])
def test_a_large_intercept_does_not_excuse_the_slopes(door, size):
    a = torch.cat([randn(300, size - 1), randn(300, 1) ** 0], 1)
    y = a @ randn(size) + 0.1 * randn(300) + 1.7e9
    best = (a @ torch.linalg.lstsq(a, y - 1.7e9).solution - (y - 1.7e9)).square().mean().item()
    result = through(door, lambda w: (a @ w - y).square().mean(), zeros(size), MMSB)
    assert result.converged
    assert result.loss == pytest.approx(best, rel=1e-3)


def localization(size):
    """Two operators that commute, and a mirror symmetry that the identity shares."""
    a = randn(size, size)
    operators = torch.block_diag(a + a.T, a + a.T), torch.eye(2 * size).double().roll(size, 0)

    def loss(u):
        return -sum((u.T @ m @ u).diagonal().square().sum() for m in operators)

    start = on(SpecialOrthogonal(), torch.eye(2 * size, dtype=torch.float64))
    return loss, start, -sum(m.square().sum().item() for m in operators)


@each_door
@pytest.mark.parametrize("size", [2, 4])
def test_a_symmetric_start_leaves_its_saddle(door, method, size):
    loss, u, best = localization(size)
    result = through(door, loss, u, method)
    assert result.converged
    assert result.loss == pytest.approx(best, rel=1e-8)


def test_weak_negative_curvature_beside_a_wide_spectrum():
    """The gradient has no part along the last entry, whose curvature is −1/200 of the largest."""
    curvatures, x = torch.linspace(0.5, 100, 200).double(), zeros(201)

    def loss():
        return (curvatures * x[:-1] ** 2).sum() + (x[-1] ** 2 - 1) ** 2 / 4

    assert minimize(loss, [x]).loss < 1e-12


def test_random_starts_end_on_no_saddle():
    a, p = randn(100, 2), randn(200, 3).requires_grad_()
    y = a @ torch.tensor([1.5, 0.5]).double() + randn(100)
    result = minimize_batch(
        lambda: (torch.stack([p[:, 0] * p[:, 1], p[:, 2]], 1) @ a.T - y).square().sum(1), [p]
    )
    best = (a @ torch.linalg.lstsq(a, y).solution - y).square().sum()
    assert result.converged.all()
    assert (result.loss < best * (1 + 1e-8)).all()


def test_an_escape_repeats_and_leaves_the_random_state_and_unused_entries_alone():
    state, ends = torch.get_rng_state(), []
    for _ in range(2):
        x = zeros(5)
        minimize(lambda x=x: (x[:3].square().sum() - 1).square(), [x])
        ends.append(x.detach())
    assert ends[0][:3].norm() == pytest.approx(1)
    assert not ends[0][3:].any()
    assert torch.equal(*ends)
    assert torch.equal(state, torch.get_rng_state())


def test_a_start_at_the_answer_stays_there(dtype):
    x = torch.ones(30, dtype=dtype, requires_grad=True)
    assert minimize(lambda: bowl(x), [x]).converged
    assert (x == 1).all()


def test_an_explicit_tolerance_makes_no_check():
    x = zeros(3)
    result = minimize(lambda: (x.square().sum() - 1).square(), [x], tolerance_grad=1e-6)
    assert (result.status, result.evaluations) == (Status.CONVERGED, 1)


@pytest.mark.parametrize("max_eval", [8, 15, 40])
def test_a_saddle_is_left_within_max_eval(max_eval):
    x = zeros(3)
    optimizer, calls = MMSB([x], max_eval=max_eval), []
    for _ in range(30):
        calls.clear()
        optimizer.step(lambda: calls.append(1) or (x.square().sum() - 1).square())
        assert len(calls) <= max_eval
    assert optimizer.result.converged
    assert optimizer.result.loss < 1e-12


@pytest.mark.filterwarnings("ignore:The line search failed|No step lowers")
@pytest.mark.parametrize("is_large", [False, True])
@pytest.mark.parametrize("seed", range(10))
def test_a_run_at_its_noise_does_not_leap_to_where_the_loss_means_nothing(seed, is_large, request):
    """Beyond a distance the loss is garbage, as an energy is in a nearly dependent basis."""
    if is_large:
        request.getfixturevalue("as_if_large")
    torch.manual_seed(seed)
    x, phases = (1 + 1e-3 * randn(80)).requires_grad_(), 1e15 * randn(80)

    def loss():
        noise = (phases * x.detach()).sin()
        garbage = 1e4 * ((x - 1).square().sum() - 0.25).clamp(0, 1)
        return 5 + bowl(x) + 1e-9 * noise.sum() + 1e-6 * (x - x.detach()) @ noise - garbage

    result = minimize(loss, [x], lr=1e-3, max_eval=3000)
    assert result.loss == pytest.approx(5, abs=1e-5)


@each_door
@pytest.mark.filterwarnings("ignore:.*no minimum")
def test_separable_classes_are_named(door):
    a = randn(200, 3)
    y = (a[:, 0] > a[:, 1]).double()
    if door == "minimize_batch":
        w = zeros(1, 3)
        result = minimize_batch(lambda: F.softplus((1 - 2 * y) * (w @ a.T)).mean(1), [w])
        assert result.status == [Status.NO_MINIMUM]
    else:
        result = through(door, lambda w: F.softplus((1 - 2 * y) * (a @ w)).mean(), zeros(3), MMSB)
        assert result.status is Status.NO_MINIMUM
    assert "no minimum" in result.message
    assert "Parameter 0" in result.message


def test_an_exact_fit_is_not_called_separable():
    x = zeros(4)
    assert "no minimum" not in minimize(lambda: (x - 3).pow(4).sum(), [x]).message


@pytest.mark.filterwarnings("ignore:No step lowers")
def test_a_problem_at_the_limit_of_float32_is_solved_or_doubted():
    solved = 0
    for _ in range(30):
        axes = torch.linalg.qr(randn(40, 10)).Q, torch.linalg.qr(randn(10, 10)).Q
        a = axes[0] * torch.logspace(0, -6, 10) @ axes[1]
        a, y = a.float(), (a @ randn(10) + 0.1 * randn(40)).float()
        w = torch.zeros(10, requires_grad=True)
        result = minimize(lambda a=a, y=y, w=w: (a @ w - y).square().sum(), [w])
        a, y = a.double(), y.double()
        best = (a @ torch.linalg.lstsq(a, y).solution - y).square().sum()
        assert not result.converged or (a @ w.double() - y).square().sum() < 1.01 * best
        solved += result.converged
    assert solved >= 27


def test_float64_is_advised_only_to_those_who_lack_it(dtype):
    a, y, x = randn(20, 4, dtype=dtype), randn(20, dtype=dtype), randn(4, dtype=dtype)
    x.requires_grad_()
    result = minimize(lambda: (a @ x - y).square().sum(), [x], tolerance_grad=0)
    is_limited = result.status is Status.PRECISION_LIMIT
    assert ("float64" in result.message) == (is_limited and dtype is torch.float32)


def test_the_nearest_doubly_stochastic_matrix_has_zeros():
    """The reference is Dykstra's method."""
    y = 0.3 * randn(12, 12)
    nearest, rest = y, 0
    for _ in range(3000):
        z = nearest + (1 - nearest.sum(1, keepdim=True)) / 12
        z = z + (1 - z.sum(0, keepdim=True)) / 12 + rest
        nearest, rest = z.clamp(min=0), z.clamp(max=0)
    w = on(geoopt.BirkhoffPolytope(), torch.full((12, 12), 1 / 12, dtype=torch.float64))
    assert minimize(lambda: (w - y).square().sum(), [w]).converged
    assert (w - nearest).abs().max() < 1e-5


def test_a_fit_at_the_floor_of_bfloat16_has_converged():
    x = (torch.randn(8000, 16) * torch.linspace(3, 0.5, 16)).bfloat16()
    head = constrain(torch.nn.Linear(16, 2, bias=False), "weight", geoopt.Stiefel())

    def loss(rows):
        with torch.autocast("cpu", torch.bfloat16):
            return -head(rows).float().square().mean()

    assert fit(loss, head, x, max_passes=200).converged
    best = torch.linalg.eigvalsh(x.double().T @ x.double() / len(x))[-2:].mean().item()
    assert (x.double() @ head.weight.double().T).square().mean().item() > best * (1 - 1e-3)


@pytest.mark.parametrize("side", [1, -1])
def test_a_saddle_in_a_corner_is_left(side):
    """The loss bends down most across the bounds, and one sign of each axis leads outside."""
    x = geoopt.ManifoldParameter(torch.zeros(5).double(), Box(0) if side > 0 else Box(high=0))
    result = minimize(
        lambda: x[:4] @ x[:4] + 9 * x[:2].sum() * x[2:4].sum() + (x[4] ** 2 - 1) ** 2, [x]
    )
    assert result.converged
    assert x.tolist() == pytest.approx([0, 0, 0, 0, side], abs=1e-6)


def test_an_ordinary_minimum_is_confirmed_without_a_trial():
    x, points = randn(5).requires_grad_(), []

    def loss():
        points.append(x.detach().clone())
        return 1 + (x - 1).cosh() @ torch.arange(1.0, 6).double()

    assert minimize(loss, [x]).converged
    first = next(i for i, point in enumerate(points) if (point - 1).abs().max() < 1e-3)
    assert all((point - 1).abs().max() < 1e-2 for point in points[first:])
