import copy
import math

import geoopt
import pytest
import scipy.optimize
import torch
import torch.nn.functional as F  # noqa: N812
from torch import nn

from torch_mmsb import constrain, fit, minimize
from torch_mmsb.manifolds import Box
from torch_mmsb.manifolds.placement import nearest_point

from ..device import AWAY, Device, send
from ..manifolds.cases import CASES, gap, random_parameter
from ..support import randn

pytestmark = pytest.mark.filterwarnings("ignore:Stopped before convergence")


class Student:
    """A classifier whose labels are drawn from another network's probabilities."""

    def __init__(self, *middle):
        x = torch.randn(40_000, 20)
        logits = 10 * nn.Sequential(nn.Linear(20, 12), nn.Tanh(), nn.Linear(12, 4))(2 * x).detach()
        self.data = x, torch.multinomial(logits.softmax(1), 1)[:, 0]
        self.best = F.cross_entropy(logits, self.data[1]).item()
        layers = (
            nn.Linear(20, 16),
            *middle,
            nn.Tanh(),
            nn.Linear(16, 16),
            nn.Tanh(),
            nn.Linear(16, 4),
        )
        self.model = constrain(nn.Sequential(*layers), "0.weight", geoopt.EuclideanStiefel())

    def loss(self, x, y):
        return F.cross_entropy(self.model(x), y)

    def fit(self, **options):
        return fit(self.loss, self.model.parameters(), self.data, **options)


@pytest.mark.full
def test_a_network_comes_near_its_teacher_in_many_small_steps(method):
    task = Student()
    result = task.fit(max_passes=20, method=method)
    sizes = result.history["batch_size"]
    assert result.loss < 1.1 * task.best
    assert sum(size for size in sizes if size < 1000) > 13 * 40_000


def test_a_quick_convex_loss_is_left_to_the_method():
    x, layer = randn(20_000, 100), nn.Linear(100, 4, bias=False).double()
    y = x[:, :4] + randn(20_000, 4)
    result = fit(lambda x, y: F.mse_loss(layer(x), y), layer, (x, y), max_passes=35)
    assert result.converged
    torch.testing.assert_close(layer.weight.T, torch.linalg.lstsq(x, y).solution, rtol=0, atol=1e-5)


def test_the_callback_sees_the_average_and_does_not_change_the_fit():
    task, seen = Student(), []
    twin = copy.deepcopy(task)

    def callback(result):
        seen.append(task.loss(*task.data).item())

    watched, unwatched = task.fit(callback=callback, max_iter=100), twin.fit(max_iter=100)
    assert watched.loss == unwatched.loss == pytest.approx(seen[-1])


def test_a_callback_that_stops_the_steps_leaves_what_it_saw():
    task, seen = Student(), []

    def callback(result):
        seen.append(task.loss(*task.data).item())
        return result.iterations == 30

    assert task.fit(callback=callback).loss == pytest.approx(seen[-1])


@pytest.mark.full
def test_a_larger_budget_buys_more_steps_and_a_lower_loss():
    task = Student()
    short, long = (copy.deepcopy(task).fit(max_passes=passes) for passes in (3, 12))
    assert long.iterations > 2 * short.iterations
    assert long.loss < short.loss


def test_batch_size_is_the_rows_of_a_step_and_an_epoch_has_each_row_once():
    w, seen = torch.zeros(100, requires_grad=True), []

    def loss(rows):
        seen.append(rows)
        return (w - rows.mean()).square().mean()

    result = fit(loss, [w], torch.arange(1000.0), batch_size=50, max_passes=4)
    batches = [rows for rows in seen if len(rows) == 50]
    assert set(result.history["batch_size"]) == {50}
    assert torch.cat(batches[:20]).sort().values.tolist() == list(range(1000))


def test_the_history_of_a_step_has_its_riemannian_gradient_and_its_length():
    x, target = random_parameter("Sphere"), randn(5)
    before = x.detach().clone()
    history = fit(lambda _: x @ target, [x], torch.zeros(9000), max_iter=1).history
    tangent = target - before * (before @ target)
    assert history["loss"][1] == pytest.approx((before @ target).item())
    assert history["grad_norm"][1] == pytest.approx(tangent.norm().item())
    assert history["step_size"][1] == pytest.approx((x - before).norm().item(), rel=0.5)


def test_the_spelling_of_a_layer_does_not_matter():
    def reached(times):
        torch.manual_seed(0)
        x, w, v = randn(20_000, 10), randn(10, 32) / 3, randn(32, 1) / 6
        data, weights = (x, x.sum(1, keepdim=True).tanh()), [w.requires_grad_(), v.requires_grad_()]
        loss = lambda x, y: (times(times(x, w).tanh(), v) - y).square().mean()  # noqa: E731
        return fit(loss, weights, data, max_passes=6).loss

    assert 1 / 4 < reached(lambda a, b: (a[:, :, None] * b).sum(1)) / reached(torch.matmul) < 4


def test_steps_that_leave_the_domain_of_the_loss_come_back():
    """The variances are plain parameters, far smaller than a first step."""
    x, variances = 0.01 * randn(20_000, 80), torch.full((80,), 1e-3).double().requires_grad_()
    fit(lambda x: (x**2 / variances + variances.log()).mean(), [variances], x, max_passes=5)
    torch.testing.assert_close(variances.detach(), x.square().mean(0), rtol=0.2, atol=0)


def test_a_short_budget_on_few_rows_still_buys_many_steps():
    task = Student()
    task.data = task.data[0][:2000], task.data[1][:2000]
    twin = copy.deepcopy(task)
    result = task.fit(max_passes=5)
    whole = minimize(lambda: twin.loss(*twin.data), twin.model, max_eval=5)
    assert result.iterations > 50
    assert result.loss < 0.8 * whole.loss


@pytest.mark.parametrize("seed", [0, pytest.param(2, marks=pytest.mark.full)])
def test_nonnegative_least_squares_is_finished_by_the_line_search(seed):
    torch.manual_seed(seed)
    x = torch.rand(8000, 300, dtype=torch.float64)
    y = x @ randn(300).clamp_min(0) + randn(8000)
    root = torch.linalg.cholesky(x.T @ x)
    best = scipy.optimize.nnls(root.T.numpy(), torch.linalg.solve(root, x.T @ y).numpy())[0]
    w = geoopt.ManifoldParameter(torch.zeros(300, dtype=torch.float64), manifold=Box(0))
    result = fit(lambda a, b: (a @ w - b).square().mean(), [w], (x, y), max_passes=300)
    assert result.converged
    assert result.loss == pytest.approx(
        (x @ torch.tensor(best) - y).square().mean().item(), rel=1e-6
    )


@pytest.mark.full
def test_batch_norm_ends_with_the_statistics_of_the_fitted_model():
    task = Student(nn.BatchNorm1d(16))
    task.data = 3 + task.data[0][:10_000], task.data[1][:10_000]
    result = task.fit(max_passes=30)
    task.model.eval()
    assert task.loss(*task.data).item() < 1.05 * result.loss


@pytest.mark.full
def test_autocast_holds_in_the_loss_and_nowhere_else():
    task, modes = Student(), set()

    def loss(x, y):
        modes.add(torch.is_autocast_enabled("cpu"))
        return task.loss(x, y)

    with torch.autocast("cpu"):
        result = fit(loss, task.model, task.data, max_passes=10)
        assert torch.is_autocast_enabled("cpu")
    frame = task.model[0].weight
    assert modes == {True}
    assert result.loss < 1.3 * task.best
    torch.testing.assert_close(frame @ frame.T, torch.eye(16))


def noisy_problem(x, answer):
    """Rows that tilt a stiff distance to the answer, and cancel in their mean."""
    weights = 1 + 30 * torch.rand(x.shape[:-1], dtype=torch.float64).to(x.device)[..., None]
    rows = torch.linspace(-1, 1, 20_000, dtype=torch.float64).mul(1e4).sin()

    def loss(rows):
        difference = gap(x, answer)
        scales = weights.mean() if difference.shape != x.shape else weights
        return (
            scales * difference.abs().square()
        ).sum() + rows.mean().item() * difference.real.sum()

    return loss, rows


@pytest.mark.parametrize("name", CASES)
@pytest.mark.full
def test_the_steps_alone_near_the_answer_on_every_manifold(name):
    x, answer = random_parameter(name), random_parameter(name).detach()
    loss, rows = noisy_problem(x, answer)
    first = loss(rows).item()
    result = fit(loss, [x], rows, batch_size=200, max_passes=3.5)
    assert set(result.history["batch_size"]) == {200}
    assert result.loss < 0.02 * first
    assert nearest_point(x, x.manifold, name)[1] == 0


@pytest.mark.parametrize("preconditioner", [None, "auto", lambda parts: [2 * p for p in parts]])
@pytest.mark.full
def test_no_devices_are_mixed(preconditioner):
    start, answer = random_parameter("Oblique"), random_parameter("Oblique").detach()
    with Device():
        x = send(start)
        loss, rows = noisy_problem(x, answer.to(AWAY))
        fit(loss, [x], rows, max_passes=12, preconditioner=preconditioner)
        found = x.detach().cpu()
    assert math.isclose((found * answer).sum(-1).min(), 1, abs_tol=0.01)


@pytest.mark.full
def test_a_network_on_few_rows_returns_to_the_steps_after_its_trial():
    task = Student()
    task.data = task.data[0][:2000], task.data[1][:2000]
    assert task.fit(max_passes=100).history["passes"][-1] > 90


@pytest.mark.full
@pytest.mark.parametrize("size", [20, 60])
def test_the_passes_of_a_regression_in_raw_units(size):
    def spent(seed):
        torch.manual_seed(seed)
        z, w = randn(20_000, size) + 0.5, torch.zeros(size).double().requires_grad_()
        data = z * 10 ** (3 * torch.rand(size)), z @ randn(size) + randn(20_000)
        result = fit(lambda x, y: (x @ w - y).square().mean(), [w], data, max_passes=200)
        best = (z @ torch.linalg.lstsq(z, data[1]).solution - data[1]).square().mean()
        assert result.loss == pytest.approx(best.item(), rel=1e-6)
        return result.history["passes"][-1]

    assert sum(map(spent, range(4))) / 4 < 15
