import io
import math
import sys

import geoopt
import pytest
import torch
from torch.utils.checkpoint import checkpoint

from benchmarks.batch import batched, eigenproblems, looped
from torch_mmsb import Result, Status, manifolds, minimize, minimize_batch

from .device import Device, send
from .manifolds.cases import CASES, gap, random_parameter
from .support import on, randn, rosenbrock, with_backward


def stack_of(name, dtype, count=4):
    points = [random_parameter(name, dtype) for _ in range(count)]
    return geoopt.ManifoldParameter(torch.stack(points).detach(), points[0].manifold)


def test_the_answers_of_separate_runs_in_about_their_iterations(dtype):
    problems = eigenproblems(40, dtype=dtype)
    result, runs = (solve(*problems, preconditioner="learned") for solve in (batched, looped))
    assert result.converged.all()
    truth = torch.linalg.eigvalsh(problems[0].double())[:, 0]
    torch.testing.assert_close(result.loss, truth, rtol=100 * torch.finfo(dtype).eps ** 0.9, atol=0)
    assert result.iterations.sum() == pytest.approx(sum(r.iterations for r in runs), rel=0.1)
    assert result.evaluations < 3 * max(r.evaluations for r in runs)
    assert result.best == truth.argmin()
    assert isinstance(result[-1], Result)
    assert [r.loss for r in result] == result.loss.tolist()


def test_each_problem_takes_the_steps_of_its_own_run(method):
    starts, scales = randn(5, 6), torch.logspace(-3, 3, 5).double()
    x, options = starts.clone().requires_grad_(), {"method": method, "max_iter": 4}
    with pytest.warns(UserWarning, match="5 ended with BUDGET_USED.*max_iter"):
        minimize_batch(lambda: scales * (x.cosh().cumsum(1) ** 2).sum(1), [x], **options)
    for start, scale, found in zip(starts, scales, x, strict=True):
        start = start.clone().requires_grad_()
        with pytest.warns(UserWarning, match="Stopped"):
            minimize(
                lambda s=start, c=scale: c * (s.cosh().cumsum(0) ** 2).sum(), [start], **options
            )
        torch.testing.assert_close(found, start)


@pytest.mark.parametrize(
    ("dtype", "preconditioner"), [(torch.float32, None), (torch.float64, "learned")]
)
@pytest.mark.parametrize("name", CASES)
def test_every_manifold(name, method, dtype, preconditioner):
    x, answer = stack_of(name, dtype), stack_of(name, dtype).detach()
    scales = torch.tensor([1e-3, 1, 30, 1e4], dtype=dtype)
    result = minimize_batch(
        lambda: scales * gap(x, answer).abs().square().flatten(1).sum(1),
        [x],
        method=method,
        preconditioner=preconditioner,
    )
    assert result.converged.all()
    assert gap(x, answer).abs().max() < 1e-3


def test_several_parameters_of_unlike_dtype_and_layout(method):
    truth = manifolds.SpecialOrthogonal().random(30, 3, 3, dtype=torch.float64).detach()
    points, shifts = randn(30, 8, 3), randn(30, 1, 3)
    group = manifolds.SpecialOrthogonal()
    rotation = geoopt.ManifoldParameter(group.random(30, 3, 3, dtype=torch.float64).mT, group)
    shift, scale = (
        torch.zeros(30, 1, 3, requires_grad=True),
        torch.ones(30).double().requires_grad_(),
    )
    unused = torch.ones(30, 2, requires_grad=True)

    def loss():
        residuals = points @ rotation + shift - (points @ truth + shifts)
        return residuals.square().sum((1, 2)) + (scale - 2) ** 2

    assert minimize_batch(loss, [rotation, shift, scale, unused], method=method).converged.all()
    assert max((rotation - truth).abs().max(), (shift - shifts).abs().max()) < 1e-4
    assert (unused == 1).all()


def test_each_problem_learns_its_own_scales(method):
    scales = torch.logspace(-3, 3, 40).double()[torch.rand(12, 40).argsort(1)]
    scales[::3] = 1
    x = torch.zeros(12, 40, dtype=torch.float64, requires_grad=True)
    result = minimize_batch(
        lambda: (scales * (x - 1) ** 2).sum(1), [x], method=method, max_iter=300
    )
    assert result.converged.all()
    assert (x - 1).abs().max() < 1e-3
    x.detach().zero_()
    with pytest.warns(UserWarning, match="4 of 12"):
        minimize_batch(
            lambda: (scales * (x - 1) ** 2).sum(1), [x], max_iter=300, preconditioner=None
        )


def test_least_squares_on_positive_definite_matrices():
    spd = geoopt.SymmetricPositiveDefinite()
    target = torch.logspace(0, 3, 8)[:, None, None] * spd.random(8, 5, 5, dtype=torch.float64)
    x = on(spd, spd.random(8, 5, 5, dtype=torch.float64))
    assert minimize_batch(
        lambda: (x - target).square().sum((1, 2)), [x], max_iter=500
    ).converged.all()
    assert (x - target).abs().max() < 1e-5


def test_bounds_and_curvatures_of_each_problem():
    high, ball = torch.rand(6, 3).double(), geoopt.PoincareBall(1 + torch.rand(6, 1).double())
    x, y = (
        on(manifolds.Box(0, high), torch.zeros(6, 3).double()),
        on(ball, torch.zeros(6, 2).double()),
    )
    result = minimize_batch(
        lambda: -((x - 0.5) ** 2).sum(1) - ((y - 0.2) ** 2).sum(1), [x, y], maximize=True
    )
    assert (x - high.clamp_max(0.5)).abs().max() < 1e-6
    torch.testing.assert_close(result.loss, -((high.clamp_max(0.5) - 0.5) ** 2).sum(1))
    assert result.best == result.loss.argmax()


def test_a_bad_problem_gets_its_status_and_disturbs_no_other(method):
    starts = randn(9, 4)

    def run(with_faults):
        x = starts.clone().requires_grad_()
        x.detach()[4] *= math.nan if with_faults else 1

        def loss():
            losses = list(map(rosenbrock, x))
            if with_faults:
                losses[:4] = [
                    losses[0] * math.nan,
                    x[1].sum(),
                    rosenbrock(with_backward(x[2], torch.neg)),
                    (x[3] - 0.3).abs().sum(),
                ]
            return torch.stack(losses)

        return minimize_batch(loss, [x], method=method, max_iter=600), x.detach()

    with pytest.warns(UserWarning, match="of 9 problems converged.*NON_FINITE") as caught:
        result, x = run(True)
    assert len(caught) == 1
    assert result.status[:3] == [Status.NON_FINITE, Status.NO_MINIMUM, Status.LINE_SEARCH_FAILED]
    assert (result.status[4], result.best) == (Status.NON_FINITE, 1)
    assert torch.equal(x[0], starts[0])
    assert x[4].isnan().all()
    assert result.converged[5:].all()
    torch.testing.assert_close(x[5:], run(False)[1][5:], rtol=0, atol=1e-5)


@pytest.mark.parametrize("name", CASES)
def test_nan_in_one_loss_stays_there_on_every_manifold(name):
    x, answer = stack_of(name, torch.float64, 8), stack_of(name, torch.float64, 8).detach()
    answer[2] = math.nan
    with pytest.warns(UserWarning, match="7 of 8.*problem 2"):
        minimize_batch(lambda: gap(x, answer).abs().square().flatten(1).sum(1), [x])
    assert x.isfinite().all()


def test_a_start_of_nan_on_a_manifold():
    x = on(geoopt.Sphere(), randn(3, 4) * torch.tensor([[1], [math.nan], [1]]))
    with pytest.warns(UserWarning, match="problem 1"):
        assert minimize_batch(lambda: x[:, 0], [x]).converged.tolist() == [True, False, True]


def test_a_finished_problem_stays_where_it_is():
    x, seen = on(geoopt.Sphere(), randn(2, 9)), []
    weights = torch.stack([torch.zeros(9), torch.logspace(0, 2, 9)])
    minimize_batch(
        lambda: seen.append(x[0].tolist()) or (weights * x * x).sum(1), [x], tolerance_grad=1e-6
    )
    assert len(seen) > 10
    assert seen == [x[0].tolist()] * len(seen)


def test_leaving_the_domain_shortens_that_step_alone(method, dtype):
    rates, x = (
        torch.logspace(-2, 3, 20, dtype=dtype),
        torch.ones(20, dtype=dtype, requires_grad=True),
    )
    assert minimize_batch(lambda: rates * x - x.log(), [x], method=method).converged.all()
    assert (rates * x - 1).abs().max() < 1e-3


@pytest.mark.parametrize("fatal_call", [2, 3, 9])
def test_an_exception_leaves_accepted_points(fatal_call):
    x, losses = randn(20, 5).requires_grad_(), []

    def loss():
        if len(losses) + 1 == fatal_call:
            raise KeyboardInterrupt
        losses.append(torch.stack(list(map(rosenbrock, x))))
        return losses[-1]

    with pytest.raises(KeyboardInterrupt):
        minimize_batch(loss, [x])
    now = torch.stack(list(map(rosenbrock, x)))
    assert (torch.stack(losses) == now).any(0).all()
    assert (now <= losses[0]).all()


def test_points_that_float32_cannot_hold():
    space = geoopt.Lorentz()
    targets = space.expmap0(torch.tensor([[0, 1.0], [0, 11.0]]))
    x = on(space, torch.zeros(2, 2))
    with pytest.warns(UserWarning, match="too far from the origin"):
        result = minimize_batch(lambda: (x[:, 1].asinh() - targets[:, 1].asinh()) ** 2, [x])
    assert result.converged.tolist() == [True, False]


def test_on_a_stand_in_device(method):
    with Device():
        x = send(stack_of("Oblique", torch.float32))
        result = minimize_batch(lambda: 1e3 * x[..., 0].flatten(1).sum(1), [x], method=method)
    assert result.loss.tolist() == pytest.approx([-6e3] * 4)


def test_the_bar_counts_finished_problems(monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream := io.StringIO())
    x = randn(7, 2).requires_grad_()
    minimize_batch(lambda: x.square().sum(1), [x], progress=True)
    assert "7/7" in stream.getvalue()


@pytest.mark.parametrize(
    ("loss", "words"),
    [
        (lambda x: x.square().sum(), r"shape \(6,\).*returned shape \(\)"),
        (lambda x: x.square(), r"returned shape \(6, 3\)"),
        (lambda x: x.detach().sum(1), "no gradient"),
        (lambda x: (x - x.mean(0)).square().sum(1), "coupled"),
        (lambda x: (x * x[1]).sum(1), "coupled"),
        (lambda x: (x / x.norm()).sum(1), "coupled"),
    ],
)
def test_a_wrong_loss_is_refused(loss, words):
    x = randn(6, 3).requires_grad_()
    start = x.tolist()
    with pytest.raises(ValueError, match=words):
        minimize_batch(lambda: loss(x), [x])
    assert x.tolist() == start


def test_a_wrong_first_axis_shows_the_right_form():
    x = randn(6, 3).requires_grad_()
    for other in (
        randn(5, 3).requires_grad_(),
        randn().requires_grad_(),
        on(geoopt.Sphere(), randn(6)),
    ):
        with pytest.raises(ValueError, match=r"(?s)first axis.*minimize_batch\(lambda"):
            minimize_batch(lambda: x.sum(1), [x, other])


@pytest.mark.parametrize(
    "option",
    [
        {"distributed": True},
        {"transport": "scaled"},
        {"preconditioner": list},
        {"equalities": id},
    ],
    ids=str,
)
def test_what_is_not_offered_is_refused_by_name(option):
    x = randn(6, 3).requires_grad_()
    with pytest.raises((ValueError, TypeError), match=next(iter(option))):
        minimize_batch(lambda: x.square().sum(1), [x], **option)


@pytest.mark.parametrize("problem", ["valley", "sphere", "box", "table"])
@pytest.mark.parametrize("tolerance", [None, 1e-5])
def test_a_batch_of_one_goes_the_way_of_minimize(method, problem, tolerance):
    a, scales = randn(30, 30), torch.logspace(-1, 1, 80).double()
    start, manifold, loss = {
        "valley": (randn(4), geoopt.Euclidean(), rosenbrock),
        "sphere": (randn(30), geoopt.Sphere(), lambda x: x @ a @ x),
        "box": (randn(30), manifolds.Box(0), lambda x: (a[:, 0] - (a + 1) @ x).square().sum()),
        "table": (randn(80), geoopt.Euclidean(), lambda x: 1 + (scales * (x - 1)).square().sum()),
    }[problem]
    x, one = on(manifold, start.clone()), on(manifold, start[None].clone())
    options, steps = {"method": method, "tolerance_grad": tolerance}, {}

    def note(so_far):
        steps[so_far[0].iterations] = so_far[0].loss

    single = minimize(lambda: loss(x[None][0]), [x], **options)  # A graph of the same size.
    batch = minimize_batch(lambda: loss(one[0])[None], [one], callback=note, **options)[0]
    assert batch.status is single.status
    first = single.history["loss"][1:11]
    assert [steps[count + 1] for count in range(len(first))] == pytest.approx(first, rel=1e-7)
    # Rounding differs between the two, and a long run amplifies that.
    assert batch.evaluations == pytest.approx(single.evaluations, rel=0.1)
    assert batch.loss == pytest.approx(single.loss, abs=1e-10)


def test_the_callback_sees_accepted_points_and_can_stop():
    x, seen = randn(20, 5).requires_grad_(), []

    def losses():
        return torch.stack(list(map(rosenbrock, x)))

    def callback(result):
        torch.testing.assert_close(result.loss, losses())
        seen.append(int(result.iterations.max()))
        return seen[-1] == 6

    result = minimize_batch(losses, [x], callback=callback)
    assert (seen[0], seen[-1]) == (1, 6)
    assert set(result.status) == {Status.BUDGET_USED}
    torch.testing.assert_close(result.loss, losses())


@pytest.mark.parametrize("max_eval", [1, 2, 3, 17])
def test_max_eval_is_a_hard_limit(max_eval):
    x, calls = randn(20, 5).requires_grad_(), []

    def losses():
        calls.append(1)
        return torch.stack(list(map(rosenbrock, x)))

    with pytest.warns(UserWarning, match="Raise max_iter or max_eval"):
        result = minimize_batch(losses, [x], max_eval=max_eval)
    assert result.evaluations == len(calls) == max_eval
    torch.testing.assert_close(result.loss, losses())


def test_float32_needs_about_the_calls_of_float64():
    single, double = (batched(*eigenproblems(600, dtype=d)) for d in (torch.float32, torch.float64))
    assert single.converged.all()
    assert single.evaluations < 2 * double.evaluations


def test_a_compiled_loss_that_was_used_before():
    loss = torch.compile(lambda x, a: ((x @ a).sinh() - 2).square().sum(1), backend="aot_eager")
    x, a = torch.zeros(10, 4, requires_grad=True), torch.eye(4) + 0.1 * torch.randn(4, 4)
    loss(x, a).sum().backward()
    gradient = x.grad
    assert minimize_batch(lambda: loss(x, a), [x]).loss.max() < 1e-9
    assert x.grad is gradient


@pytest.mark.parametrize("reentrant", [False, True])
def test_activation_checkpointing(reentrant):
    x = randn(10, 4).requires_grad_()
    minimize_batch(
        lambda: checkpoint(lambda x: (x - 1).cosh().sum(1), x, use_reentrant=reentrant), [x]
    )
    assert (x - 1).abs().max() < 1e-6
