"""A line search averages across batches, and across nothing else."""

import copy
import random

import geoopt
import numpy as np
import pytest
import torch
import torch.nn.functional as F  # noqa: N812
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

from torch_mmsb import MMSB, RiemannianCG, RiemannianLBFGS, Status, constrain, minimize
from torch_mmsb.closure.batch_signs import SKETCH, Loop

from ..checkpoint.test_checkpoint import FIXTURES, through_a_file
from ..curvature.problems import Tilted
from ..support import assert_identical, on, randn
from ..test_argmin import EVERY


def is_averaging(optimizer):
    return "is averaging" in optimizer.result.message


class Regression:
    def __init__(self, features=20, dtype=torch.float32):
        z = torch.randn(2000, features, dtype=dtype)
        self.x, self.y = z, z @ torch.randn(features, dtype=dtype) + torch.randn(2000)
        self.w = torch.zeros(features, dtype=dtype, requires_grad=True)
        best = torch.linalg.lstsq(z, self.y).solution
        self.least = F.mse_loss(z @ best, self.y).item()

    def loss(self, rows=slice(None)):
        return F.mse_loss(self.x[rows] @ self.w, self.y[rows])

    def train(self, optimizer, steps, size=32, seed=0):
        generator = torch.Generator().manual_seed(seed)
        for rows in torch.randint(2000, (steps, size), generator=generator):
            optimizer.step(lambda rows=rows: self.loss(rows))
        return self.loss().item() / self.least


def test_small_batches_fit_all_the_data(method, dtype):
    problem = Regression(dtype=dtype)
    optimizer = method([problem.w])
    problem.train(optimizer, 50)
    calls = optimizer.result.evaluations
    assert problem.train(optimizer, 150, seed=1) < 1.15
    assert optimizer.result.evaluations - calls <= 10 * 150
    assert is_averaging(optimizer)
    assert not optimizer.result.converged


def test_without_averaging_the_last_batch_is_fitted():
    problem = Regression()
    assert problem.train(MMSB([problem.w], averaging=False), 40) > 1.3


@pytest.mark.parametrize(("features", "size"), [(20, 64), (20, 8), (100, 128)])
def test_other_sizes(features, size):
    problem = Regression(features, torch.float64)
    optimizer = MMSB([problem.w], averaging=size < features or None)
    assert problem.train(optimizer, 300, size) < 1.25


def test_steps_that_converge_keep_their_answers_and_name_the_option():
    problem = Regression(3)
    optimizer = MMSB([problem.w])
    problem.train(optimizer, 60)
    assert optimizer.result.converged
    assert "averaging=True" in optimizer.result.message


def test_a_cosine_head_no_longer_forgets():
    labels = torch.randint(10, (4096,))
    features = F.normalize(torch.randn(10, 48)[labels] + 3 * torch.randn(4096, 48))
    head = constrain(nn.Linear(48, 10, bias=False), "weight", geoopt.Sphere())
    optimizer, losses = MMSB(head.parameters()), []

    def loss(rows=slice(None)):
        return F.cross_entropy(16 * head(features[rows]), labels[rows])

    for rows in torch.randint(4096, (300, 32)):
        optimizer.step(lambda rows=rows: loss(rows))
        losses.append(loss().item())
    least = minimize(loss, head).loss
    assert losses[-1] - least < (losses[9] - least) / 3  # The first ten steps are plain.


@pytest.mark.parametrize("name", EVERY)
def test_every_manifold_averages_its_noise_away(name):
    problem = Tilted(name)
    x = problem.solved()
    least, optimizer, excesses = problem.loss(x).item(), MMSB([x], averaging=True), []
    noises = 0.3 * torch.randn(60, *x.shape, dtype=x.dtype)
    for noise in noises:
        optimizer.step(lambda noise=noise: problem.loss(x) + (noise.conj() * x).real.sum())
        excesses.append(problem.loss(x).item() - least)
    assert min(excesses) > -1e-9  # A point off the manifold could be lower.
    assert excesses[-1] <= 0.5 * max(excesses[:5])


def test_the_result_describes_the_model_after_each_step():
    problem = Regression()
    optimizer = MMSB([problem.w], averaging=True, maximize=True)
    for rows in torch.randint(2000, (5, 32)):
        before = problem.loss(rows).item()
        assert optimizer.step(lambda rows=rows: -problem.loss(rows)).item() == -before
        after = -problem.loss(rows)
        assert optimizer.result.loss == after.item() > -before
        assert torch.equal(problem.w.grad, torch.autograd.grad(after, problem.w)[0])


def test_the_run_converges_when_the_loss_stops_changing(method):
    problem = Regression(dtype=torch.float64)
    optimizer = method([problem.w], averaging=True)
    problem.train(optimizer, 20)
    for _ in range(8):
        optimizer.step(problem.loss)
    assert optimizer.result.converged
    assert optimizer.result.loss == pytest.approx(problem.least, rel=1e-12)


@settings(max_examples=15)
@given(method=st.sampled_from([MMSB, RiemannianCG, RiemannianLBFGS]), steps=st.integers(0, 40))
def test_a_resumed_loop_is_the_uninterrupted_one(method, steps):
    torch.manual_seed(0)
    problem = Regression()
    optimizer = method([problem.w])
    problem.train(optimizer, steps)
    twin = copy.deepcopy(problem)
    resumed = method([twin.w])
    resumed.load_state_dict(through_a_file(optimizer.state_dict()))
    assert problem.train(optimizer, 15, seed=1) == twin.train(resumed, 15, seed=1)
    assert_identical(optimizer.state_dict(), resumed.state_dict())


def test_the_state_stays_two_tensors():
    problem = Regression()
    optimizer = MMSB([problem.w])
    for seed in range(40):
        problem.train(optimizer, 1, seed=seed)
        assert sum(map(torch.is_tensor, optimizer.state[problem.w].values())) == 2
    assert is_averaging(optimizer)


@pytest.mark.parametrize("most", [3, 5])
def test_max_eval_holds(most):
    problem = Regression()
    optimizer = MMSB([problem.w], averaging=True, max_eval=most)
    assert problem.train(optimizer, 200) < 1.2
    assert optimizer.result.evaluations <= 200 * most


@pytest.mark.parametrize(
    "draw",
    [
        lambda: torch.randint(2000, (32,)),
        lambda: np.random.randint(2000, size=32),
        lambda: random.sample(range(2000), 32),
    ],
    ids=["torch", "numpy", "python"],
)
def test_a_closure_may_draw_its_own_batch(draw):
    np.random.seed(0)
    random.seed(0)
    problem = Regression()
    optimizer = MMSB([problem.w])
    for _ in range(200):
        optimizer.step(lambda: problem.loss(draw()))
    assert problem.loss().item() < 1.15 * problem.least


def test_dropout_gives_its_ridge_regression():
    problem = Regression(5)
    x, y, w = problem.x, problem.y, problem.w
    optimizer = MMSB([w])
    for _ in range(100):
        optimizer.step(lambda: F.mse_loss(F.dropout(x) @ w, y))
    ridge = torch.linalg.solve(x.T @ x + x.square().sum(0).diag(), x.T @ y)
    assert (w - ridge).norm() < 0.02 * ridge.norm()
    assert "dropout" in optimizer.result.message
    assert "gradient is right" not in optimizer.result.message


def test_a_bad_batch_or_an_interruption_loses_nothing():
    problem = Regression()
    optimizer = MMSB([problem.w], averaging=True)
    problem.train(optimizer, 20)
    twin, untroubled = copy.deepcopy((problem, optimizer))
    with pytest.warns(UserWarning, match="non-finite"):
        optimizer.step(lambda: problem.loss() * torch.nan)
    calls = iter(range(2))
    with pytest.raises(StopIteration):
        optimizer.step(lambda: problem.loss() + 0 * next(calls))
    assert torch.equal(problem.w, twin.w)
    for name in ("previous_step", "gradient_change"):
        assert torch.equal(optimizer.state[problem.w][name], untroubled.state[twin.w][name])
    assert problem.train(optimizer, 100, seed=1) < 1.2


def test_the_average_never_leaves_the_domain_of_the_loss():
    variance, data = torch.full((), 50.0, requires_grad=True), 0.01 * torch.randn(200, 4)
    optimizer = MMSB([variance], averaging=True)
    for rows in data:
        optimizer.step(lambda rows=rows: (variance.log() + rows**2 / variance).mean())
        assert variance > 0
    assert variance.item() == pytest.approx(1e-4, rel=0.5)


def em(means, data):
    with torch.no_grad():
        weights = (-((data - means) ** 2) / 2).softmax(1)
    return lambda: (weights * (data - means) ** 2).sum()


def other_loops():
    data, a, b = randn(300, 1) + torch.arange(300)[:, None] % 30, randn(50, 30), randn(50)
    walk, stiff = randn(60, 30).cumsum(0), torch.logspace(0, 2, 30).double()
    circle = (torch.arange(60)[:, None] / 10 + randn(30)).sin() + 0.01 * randn(60, 30)
    targets = randn(60, 30)
    return {
        "one loss": lambda step, x: lambda: (stiff * (x - 1)).cosh().log().sum() + x @ x,
        "EM": lambda step, x: em(x, data),
        "rising penalty": lambda step, x: (
            lambda: (a @ x - b).square().sum() + 1.3**step * (x[:9] @ x[:9] - 9) ** 2
        ),
        "circling target": lambda step, x: lambda: stiff**2 @ (x - circle[step]).square(),
        "wandering target": lambda step, x: lambda: stiff**0.5 @ (x - 100 - walk[step]).square(),
        "separate problems": lambda step, x: lambda: stiff**0.5 @ (x - targets[step]).square(),
        "sums in any order": lambda step, x: lambda: (a @ x - b)[torch.randperm(50)].square().sum(),
    }


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", other_loops())
@pytest.mark.full
def test_other_loops_take_the_papers_steps(method, name):
    closure_of, start, ends = other_loops()[name], randn(30).abs(), []
    for averaging in (None, False):
        x = start.clone().requires_grad_()
        optimizer = method([x], averaging=averaging)
        for step in range(60):
            optimizer.step(closure_of(step, x))
            assert not is_averaging(optimizer)
        ends.append(x.detach())
    torch.testing.assert_close(*ends, rtol=0, atol=1e-6 * (name == "sums in any order"))


def test_steps_that_solve_their_own_problems_keep_their_answers():
    x = on(geoopt.Sphere(), randn(3))
    optimizer = MMSB([x])
    for target in F.normalize(randn(60, 3)):
        optimizer.step(lambda target=target: (x - target).square().sum())
        assert (x - target).norm() < 1e-6
    assert optimizer.result.status is Status.CONVERGED


def test_minimize_refuses_it():
    x = randn(2).requires_grad_()
    with pytest.raises(ValueError, match="averaging does not apply"):
        minimize(x.sum, [x], averaging=True)


def test_format_6_goes_on_averaging(method):
    """A loop as a checkpoint and as a pickle, with its next point. Never rewritten."""
    saved = torch.load(FIXTURES / "format_6.pt", weights_only=False)[method.__name__]
    twin = copy.deepcopy(saved["x"])
    resumed = method([twin])
    resumed.load_state_dict(saved["checkpoint"])
    for x, optimizer in ((saved["x"], saved["optimizer"]), (twin, resumed)):
        optimizer.step(lambda x=x: (saved["rows"] @ x - 1).square().mean())
        assert is_averaging(optimizer)
        torch.testing.assert_close(x.detach(), saved["after"])


@pytest.mark.parametrize("lr", [1e-30, 1e30])
@pytest.mark.full
def test_a_first_search_that_outlasts_its_step_is_not_begun_anew_for_ever(lr):
    problem = Regression()
    optimizer = MMSB([problem.w], averaging=True, lr=lr, max_eval=4)
    assert problem.train(optimizer, 300) < 1.25


@pytest.mark.parametrize(("rise", "are_batches"), [(0.3, False), (1.0, True)])
def test_a_rough_loss_is_no_sign_of_batches_while_the_gains_last(rise, are_batches):
    loop, end = Loop(), 100.0
    loop.note_first(101.0, end)
    for step in range(30):
        start = end + rise + 2 * (-1) ** step
        loop.note((end, start, start - 1), [1.0, 1.0], False, randn(SKETCH).tolist())
        end = start - 1
    loop.note((end, end + rise + 1, end + rise), [1.0, 1.0], False, randn(SKETCH).tolist())
    assert loop.are_batches is are_batches
