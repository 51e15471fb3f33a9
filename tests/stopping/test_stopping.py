"""Statuses are honest, and come in bounded time."""

import warnings

import geoopt
import pytest
import torch

from benchmarks.problems import well_scaled
from torch_mmsb import Status

from ..support import bowl, on, randn, solve, with_backward


@pytest.mark.parametrize("seed", range(10))
def test_float32_rayleigh_ends_at_the_precision_limit(method, seed):
    problem = well_scaled.rayleigh(seed, torch.float32)
    x = problem.parameters()
    optimizer = method(x)
    for _ in range(15):
        optimizer.step(lambda: problem.loss(*x))
    before = optimizer.result
    assert before.status is Status.PRECISION_LIMIT
    assert before.converged
    assert problem.grad_norm(x) <= 5e-5
    optimizer.step(lambda: problem.loss(*x))
    assert optimizer.result.status is Status.PRECISION_LIMIT
    assert optimizer.result.evaluations == before.evaluations + 1

    # A new optimizer at the same point has no first gradient to compare with.
    assert solve(method, lambda: problem.loss(*x), x).converged


@pytest.mark.parametrize("seed", range(5))  # A third of them end a little below zero.
def test_a_minimum_of_zero_made_by_cancellation_is_reached(method, dtype, seed):
    torch.manual_seed(seed)
    a, answer = randn(60, 20, dtype=dtype), randn(20, dtype=dtype)
    h, x = a.T @ a, torch.zeros(20, dtype=dtype, requires_grad=True)
    b, c = 2 * h @ answer, answer @ h @ answer
    assert solve(method, lambda: x @ h @ x - b @ x + c, [x], tolerance_grad=0).converged
    assert (x - answer).abs().max() < 300 * torch.finfo(dtype).eps


@pytest.mark.parametrize("seed", range(6))
def test_a_loss_less_its_known_minimum_converges(method, dtype, seed):
    x = on(geoopt.Sphere(), well_scaled.thomson(seed, 32).start[0].to(dtype))
    result = solve(
        method, lambda: torch.pdist(x).reciprocal().sum() - 412.26, [x], tolerance_grad=0
    )
    assert result.status is Status.PRECISION_LIMIT


@pytest.mark.parametrize("preconditioner", [None, "auto"])
@pytest.mark.parametrize("offset", [0, 3])
def test_the_default_tolerance_has_no_unit(method, preconditioner, offset):
    start, ends = randn(5), []
    for scale in (2.0**-40, 1, 2.0**40):
        x = start.clone().requires_grad_()
        loss = lambda x=x, scale=scale: scale * (offset + bowl(x) + bowl(x) ** 2)  # noqa: E731
        result = solve(method, loss, [x], preconditioner=preconditioner)
        assert result.status is Status.CONVERGED
        assert (x - 1).abs().max() < 1e-6
        ends.append(result.evaluations)
    assert max(ends) <= min(ends) + 1


BROKEN = {
    "flipped gradient": lambda x: bowl(with_backward(x, torch.neg)),
    "shuffled gradient": lambda x: bowl(with_backward(x, lambda g: g.roll(1))),
    "huge gradient": lambda x: bowl(with_backward(x, lambda g: 1e6 * g)),
    "noisy gradient": lambda x: (
        1 + bowl(with_backward(x, lambda g: g + 1e-4 * torch.randn_like(g)))
    ),
    "noisy loss": lambda x: bowl(x + 0.01 * torch.randn_like(x)),
    "constant loss": lambda x: 1 + (x - x.detach()).sum(),
    "kink": lambda x: (x - torch.arange(10) / 7).abs().max(),
    "linear": lambda x: x.sum(),
    "concave": lambda x: -bowl(x),
    "exponential": lambda x: -x.exp().sum(),
}


@pytest.mark.parametrize("name", BROKEN)
@pytest.mark.parametrize("max_eval", [None, 10])
@pytest.mark.full
def test_broken_problems_fail_with_one_warning(method, dtype, name, max_eval):
    if max_eval and name.startswith("noisy"):
        pytest.skip("noise looks like a new batch to a step that short")
    x = randn(10, dtype=dtype).requires_grad_()
    loss = BROKEN[name]
    start = loss(x).item()
    optimizer = method([x], max_iter=100, max_eval=max_eval, averaging=False)
    failures, is_unbounded = 0, name in ("linear", "concave", "exponential")
    wanted = Status.NO_MINIMUM if is_unbounded else Status.LINE_SEARCH_FAILED
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        while failures < 2:
            optimizer.step(lambda: loss(x))
            assert not optimizer.result.converged
            assert optimizer.result.evaluations < 10_000
            failures += optimizer.result.status is wanted
    assert len(caught) == 1
    assert ("without bound" if is_unbounded else "check_gradient") in str(caught[0].message)
    assert x.isfinite().all()
    assert loss(x).item() <= start


@pytest.mark.parametrize(
    ("loss", "start", "answer"),
    [
        (lambda x: 1e25 * bowl(x), [3.0, -2.0], [1.0, 1.0]),
        (lambda x: 1e-25 * bowl(x), [3.0, -2.0], [1.0, 1.0]),
        (lambda x: bowl(1e10 * x), [3e-10, -2e-10], [1e-10, 1e-10]),
        (lambda x: bowl(1e-10 * x), [3e10, -2e10], [1e10, 1e10]),
        (lambda x: (x - 1).cosh().sum(), [50.0, -30.0], [1.0, 1.0]),
        (lambda x: (1e4 * x - x.log()).sum(), [0.9, 5.0], [1e-4, 1e-4]),
    ],
)
def test_badly_scaled_problems(method, dtype, loss, start, answer):
    x = torch.tensor(start, dtype=dtype, requires_grad=True)
    result = solve(method, lambda: loss(x), [x], tolerance_grad=0)
    assert result.converged
    assert result.evaluations < 500
    assert x.tolist() == pytest.approx(answer, rel=1e-4, abs=0)


def test_rounding_in_a_stiff_coordinate_does_not_end_the_run(method):
    x = torch.tensor([1.0, 0.0], requires_grad=True)
    assert solve(method, lambda: 1e8 * (x[0] ** 2 - 2) ** 2 + (x[1] - 3) ** 2, [x]).converged
    assert x.tolist() == pytest.approx([2**0.5, 3], rel=1e-2)


@pytest.mark.parametrize("seed", range(20))
def test_raw_features_in_float32_do_not_converge_far_from_the_minimum(method, seed):
    torch.manual_seed(seed)
    features = torch.randn(200, 3) * torch.tensor([10, 1, 3e4]) + torch.tensor([2000, 0, 1e5])
    targets = features @ torch.tensor([0.01, 3, 1e-4]) + 0.1 * torch.randn(200)
    x = torch.zeros(3, requires_grad=True)
    result = solve(method, lambda: (features @ x - targets).square().mean(), [x])
    assert result.converged
    assert result.loss < 0.02


def test_a_narrow_peak_far_from_zero_converges(method):
    grid = 6563 + torch.linspace(-3, 3, 200)
    data = (-2 * (grid - 6563.123).square()).exp() + 0.02 * torch.randn(200)
    x = torch.tensor([6563.4, 0.7, 1.5], requires_grad=True)

    def loss():
        return (x[1] * (-x[2] * (grid - x[0]).square()).exp() - data).square().mean()

    assert solve(method, loss, [x]).converged
    assert x[0].item() == pytest.approx(6563.123, abs=0.02)


@pytest.mark.parametrize(
    "loss", [lambda d: (d.cosh() - 9 * d.detach()).sum(), lambda d: (d - 0.3).abs().sum()]
)
def test_large_parameters_do_not_excuse_a_fault(method, loss):
    x = torch.tensor([30003.0], requires_grad=True)
    start = loss(x - 3e4).item()
    with pytest.warns(UserWarning, match="line search failed"):
        result = solve(method, lambda: loss(x - 3e4), [x])
    assert not result.converged
    assert result.loss <= start
