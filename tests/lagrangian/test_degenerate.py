"""Constraints that say nothing, have no gradient, or leave the loss unbounded or undefined."""

import pytest
import scipy.optimize
import torch

from torch_mmsb import Status, minimize

from ..support import randn


def zeros(size, dtype=torch.float64):
    return torch.zeros(size, dtype=dtype, requires_grad=True)


@pytest.mark.parametrize("size", [2, 6, 30])
@pytest.mark.parametrize("seed", range(4))
def test_a_constraint_that_always_holds_changes_nothing(seed, size, dtype):
    torch.manual_seed(seed)
    shares, z = randn(size, dtype=dtype).softmax(0), zeros(size, dtype)
    result = minimize(
        lambda: -shares @ z.log_softmax(0), [z], equalities=lambda: z.softmax(0).sum() - 1
    )
    assert result.converged
    assert (z.softmax(0) - shares).abs().max() < 1e-4


@pytest.mark.parametrize(("n", "k"), [(3, 1), (4, 2)])
@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(s, marks=pytest.mark.full) for s in range(1, 20))]
)
def test_symplectic_frames(n, k, seed):
    """The diagonal of XᵀJX is zero for any X, and the other entries come twice."""
    torch.manual_seed(seed)
    turn = torch.tensor([[0.0, 1], [-1, 0]]).double()
    big, small, a = turn.kron(torch.eye(n)), turn.kron(torch.eye(k)), randn(4 * n, 2 * n).T.cov()
    x = torch.eye(2 * n).double()[:, [*range(k), *range(n, n + k)]].requires_grad_()
    result = minimize(lambda: (x * (a @ x)).sum(), [x], equalities=lambda: x.T @ big @ x - small)
    assert result.converged
    best = torch.linalg.eigvals(big @ a).imag.abs().sort().values[: 2 * k].sum()
    assert result.loss == pytest.approx(best.item(), rel=1e-6)


@pytest.mark.parametrize(
    ("surface", "square"),
    [
        (lambda u: 1 - (u[0] / 7) ** 2 - (u[1] / 3) ** 2, 9),
        (lambda u: u[0] * u[1] - 3, 6),
        (lambda u: u[0] * u[1] ** 2 - 2, 3),
        (lambda u: u.pow(4).sum() - 1, 1),
    ],
)
def test_a_start_where_the_constraint_has_no_gradient(surface, square):
    u = zeros(2)
    result = minimize(lambda: u @ u, [u], equalities=lambda: surface(u))
    assert result.converged
    assert result.loss == pytest.approx(square, rel=1e-6)


@pytest.mark.parametrize("size", [4, 80])
@pytest.mark.parametrize("kind", ["equalities", "inequalities"])
@pytest.mark.parametrize("is_curved", [False, True])
def test_an_unbounded_loss_fails_soon_and_says_why(size, kind, is_curved, dtype):
    slope, x = randn(size, dtype=dtype), zeros(size, dtype)
    constraint = {kind: lambda: x[0] ** 2 - x[1] + 1 if is_curved else x.sum() - 1}
    with pytest.warns(UserWarning, match="without bound"):
        result = minimize(lambda: slope @ x, [x], max_eval=5000, **constraint)
    assert result.status is Status.NO_MINIMUM


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.full
def test_an_unbounded_loss_is_named_wherever_its_run_ends(seed):
    """Far out, rounding breaks the parabola, and the rounds end in all sorts of ways."""
    torch.manual_seed(seed)
    slope, x = randn(80), zeros(80, torch.float64)
    with pytest.warns(UserWarning, match="without bound"):
        result = minimize(lambda: slope @ x, [x], equalities=lambda: x[0] ** 2 - x[1] + 1)
    assert result.status is Status.NO_MINIMUM


@pytest.mark.parametrize("bound", [1e6, 1e12])
def test_a_far_bound_is_still_a_bound(bound):
    x = zeros(2)
    result = minimize(
        lambda: -x[0], [x], equalities=lambda: x[0] - x[1] - 1, inequalities=lambda: x[0] - bound
    )
    assert result.converged
    assert result.loss == pytest.approx(-bound)


@pytest.mark.parametrize(("size", "mean"), [(15, 4.0), (15, 2.0), (50, 10.0)])
def test_an_entropy_is_undefined_beyond_its_inequalities(size, mean):
    k = torch.arange(1, size + 1).double()
    rate = scipy.optimize.brentq(lambda r: ((r * k).softmax(0) @ k).item() - mean, -9, 9)
    p = torch.full_like(k, 1 / size).requires_grad_()
    result = minimize(
        lambda: p @ p.log(),
        [p],
        equalities=lambda: torch.stack([p.sum() - 1, p @ k - mean]),
        inequalities=lambda: -p,
    )
    assert result.converged
    assert (p - (rate * k).softmax(0)).abs().max() < 1e-6


def test_the_answer_may_lie_on_the_border_of_the_loss():
    slope, p = (
        torch.tensor([-1.0, 0.5, -0.2, 2]).double(),
        zeros(4).detach().add(1).requires_grad_(),
    )
    result = minimize(lambda: p.pow(1.5).sum() + slope @ p, [p], inequalities=lambda: -p)
    assert result.converged
    assert (p - (-slope / 1.5).clamp_min(0) ** 2).abs().max() < 1e-6
    assert (result.multipliers[1] - slope.clamp_min(0)).abs().max() < 1e-2


@pytest.mark.full
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_loss_that_outruns_every_penalty_never_converges():
    """Each round overflows and is undone, until the penalty's rounding hides the loss."""
    statuses = []
    for seed in range(20):
        torch.manual_seed(seed)
        w = torch.randn(80, requires_grad=True)
        result = minimize(lambda w=w: w.pow(3).sum(), [w], equalities=lambda w=w: w[0] - w[1])
        assert not result.converged
        statuses.append(result.status)
    assert statuses.count(Status.NO_MINIMUM) > 15
