import io
import math
import sys
import warnings

import geoopt
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.datasets import load_breast_cancer

from benchmarks.problems.constrained import balanced_clustering, fair_clustering, nonnegative_pca
from torch_mmsb import MMSB, Status, fit, manifolds, minimize, minimize_batch

from ..curvature.problems import OnceProduct, Tilted
from ..support import bowl, on, randn, with_backward
from ..test_argmin import EVERY


def variable(*values, dtype=torch.float64):
    return torch.tensor(values, dtype=dtype, requires_grad=True)


def near(found, expected, tolerance=1e-6):
    expected = torch.as_tensor(expected, dtype=found.dtype)
    torch.testing.assert_close(found.detach(), expected, rtol=tolerance, atol=tolerance)


def within(dtype):
    return 1e-5 if dtype is torch.float64 else 2e-3


def hs71(x):
    """Problem 71 of Hock and Schittkowski, for tensors or arrays: loss, equality, inequality."""
    return x[0] * x[3] * x[:3].sum() + x[2], x @ x - 40, 25 - x.prod()


def solve_hs71(units=(1, 1, 1), dtype=torch.float64, **options):
    x = on(manifolds.Box(1, 5), torch.tensor([1, 5, 5, 1], dtype=dtype))
    loss, equality, inequality = (lambda i=i: units[i] * hs71(x)[i] for i in range(3))
    return x, minimize(loss, x, equalities=equality, inequalities=inequality, **options)


@pytest.fixture(scope="module")
def by_scipy():
    """The point, and the multipliers of the equality and the inequality."""
    constraints = [
        {"type": "eq", "fun": lambda x: hs71(x)[1]},
        {"type": "ineq", "fun": lambda x: -hs71(x)[2]},
    ]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Of its own quasi-Newton updates.
        found = scipy.optimize.minimize(
            lambda x: hs71(x)[0],
            [1.1, 4.9, 4.9, 1.1],
            method="trust-constr",
            jac="3-point",
            bounds=[(1, 5)] * 4,
            constraints=constraints,
            options={"gtol": 1e-9, "initial_barrier_parameter": 1e-8},
        )
    return found.x, np.concatenate(found.v[:2]) * [1, -1]  # Its inequalities are ≥ 0.


def test_the_point_and_the_multipliers_against_scipy(by_scipy, method, dtype):
    x, result = solve_hs71(dtype=dtype, method=method)
    assert result.converged
    assert result.loss == hs71(x)[0].item()
    assert result.violation == max(abs(hs71(x)[1].item()), hs71(x)[2].item())
    assert result.violation < (1e-7 if dtype is torch.float64 else 1e-4)
    near(x, by_scipy[0], within(dtype))
    near(torch.stack(result.multipliers), by_scipy[1], within(dtype))


@settings(max_examples=10)
@given(powers=st.tuples(*[st.integers(-12, 12)] * 3), single=st.booleans())
def test_units_do_not_matter(by_scipy, powers, single):
    units, dtype = 10.0 ** np.array(powers), torch.float32 if single else torch.float64
    x, result = solve_hs71(units.tolist(), dtype)
    assert result.converged
    assert result.evaluations < 400
    near(x, by_scipy[0], within(dtype))
    multipliers = torch.stack(result.multipliers).double() * torch.tensor(units[1:] / units[0])
    near(multipliers, by_scipy[1], within(dtype))


@settings(max_examples=10)
@given(seed=st.integers(0, 10**6), count=st.sampled_from([1, 3, 20]))
def test_a_projection_onto_rows_of_unlike_units(seed, count):
    torch.manual_seed(seed)
    a, b, target, units = randn(count, 40), randn(count), randn(40), 10 ** (3 * randn(count))
    x = target.clone().requires_grad_()
    result = minimize(
        lambda: (x - target).square().sum() / 2, x, equalities=lambda: units * (a @ x - b)
    )
    multipliers = torch.linalg.solve(a @ a.T, a @ target - b)
    near(x, target - a.T @ multipliers)
    near(result.multipliers[0] * units, multipliers)
    assert result.multipliers[1] is None


def test_parameters_in_raw_units(dtype):
    x, units = variable(0, 0, 0, dtype=dtype), torch.tensor([1e4, 1e-3, 1], dtype=dtype)
    result = minimize(
        lambda: (units * x - 1).square().sum(),
        x,
        equalities=lambda: (units * x)[:2].sum() - 1,
        inequalities=lambda: (units * x)[1:].sum() - 1,
    )
    assert result.converged
    near(units * x, [2 / 3, 1 / 3, 2 / 3], 2 * within(dtype))


def test_signs_of_raw_coefficients_against_a_box():
    data = load_breast_cancer()
    x = torch.tensor(np.c_[data.data[:, 20:], -np.ones(len(data.data))])
    y = torch.tensor(data.target).double()

    def loss(w):
        return torch.nn.functional.binary_cross_entropy_with_logits(-x @ w, y, reduction="sum")

    w, boxed = variable(*[0] * 11), on(manifolds.Box(0), torch.zeros(11).double())
    result = minimize(lambda: loss(w), w, inequalities=lambda: -w)
    assert result.loss == pytest.approx(minimize(lambda: loss(boxed), boxed).loss, rel=1e-8)


@pytest.mark.parametrize("product", [torch.mul, OnceProduct.apply], ids=["plain", "once"])
def test_inequalities_keep_their_shape_and_have_no_multiplier_where_slack(product):
    target, x, units = randn(5, 6), randn(5, 6).requires_grad_(), 10 ** (2 * randn(5, 6))
    result = minimize(
        lambda: (x - target).square().sum() / 2, x, inequalities=lambda: product(-x, units)
    )
    near(x, target.clamp_min(0))
    near(result.multipliers[1] * units, (-target).clamp_min(0))
    assert not result.multipliers[1][target > 0].any()


@pytest.mark.parametrize("name", EVERY)
def test_every_manifold_against_the_tilt_that_meets_the_constraint(name):
    problem, amount = Tilted(name), 0.02
    answer, x = problem.solved(amount).detach(), problem.copy()
    level = problem.along(problem.tilt, answer)
    result = minimize(
        lambda: problem.loss(x), x, equalities=lambda: level - problem.along(problem.tilt, x)
    )
    assert result.converged
    near(problem.seen(x), problem.seen(answer), 1e-5)
    near(result.multipliers[0], amount, 1e-5)


def test_nonnegative_pca_against_power_iterations(dtype):
    problem = nonnegative_pca(0, 60)
    a = torch.tensor(problem.a, dtype=dtype)
    x = on(geoopt.Sphere(), torch.tensor(problem.start[:, 0], dtype=dtype))
    result = minimize(lambda: -x @ a @ x, x, inequalities=lambda: -x, maximize=True)
    assert result.converged
    assert -result.loss == pytest.approx(problem.optimum(), abs=within(dtype) ** 2 * 100)
    assert result.multipliers[1].min() == 0


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("make", [balanced_clustering, fair_clustering])
def test_clustering_with_redundant_constraints_or_a_symmetry(make, seed):
    problem = make(seed, 100)
    a, x = torch.tensor(problem.a), on(geoopt.Stiefel(), torch.tensor(problem.start))
    result = minimize(
        lambda: (x * (a @ x)).sum(),
        x,
        equalities=lambda: problem.equalities(x),
        inequalities=(lambda: -x) if problem.nonnegative else None,
    )
    assert result.loss == pytest.approx(problem.optimum(), abs=1e-8)
    assert result.evaluations < 1000


@pytest.mark.parametrize("start", [(0, 0), (1e-6, -2e-6), (1e4, -2e4)])
def test_a_linear_loss_on_a_circle_from_any_distance(start, dtype):
    x = variable(*start, dtype=dtype)
    result = minimize(x.sum, x, equalities=lambda: x @ x - 2)
    near(x, [-1, -1], within(dtype))
    assert result.evaluations < 500


def test_a_loss_that_outgrows_the_first_penalty():
    x = variable(0.01)
    minimize(lambda: -(x**4).sum(), x, inequalities=lambda: torch.cat([x - 2, -x]))
    near(x, [2])


def test_constraints_that_change_nothing(dtype):
    x = on(geoopt.Sphere(), randn(3, dtype=dtype))
    for options in (
        {"equalities": lambda: x @ x - 1},
        {"equalities": lambda: torch.stack([x[0], 2 * x[0]])},
        {"inequalities": lambda: x - torch.tensor([2, 1e9, torch.inf])},
        {"inequalities": lambda: x[:0]},
    ):
        x.data = geoopt.Sphere().projx(randn(3, dtype=dtype))
        assert minimize(lambda: -x[2], x, **options).converged
        near(x, [0, 0, 1], within(dtype))


def test_a_constant_loss_finds_a_feasible_point():
    x = variable(3, 1)
    result = minimize(lambda: 0.0, x, equalities=lambda: torch.stack([x @ x - 2, x[0] - x[1]]))
    assert (result.converged, result.loss) == (True, 0)
    near(x, [1, 1])


@pytest.mark.parametrize("tolerance", [10.0, 1e20])
def test_a_loose_tolerance_still_needs_the_constraints(tolerance):
    _, result = solve_hs71(tolerance_grad=tolerance)
    assert result.converged
    assert result.violation < 1e-7


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_infeasible_ends_soon_and_names_the_worst(unit, dtype):
    x = on(geoopt.Sphere(), randn(3, dtype=dtype))

    def inequalities():
        return torch.stack([1e12 * (x[1] - 0.1), unit * (2 - x[0])]).view(1, 2)

    with pytest.warns(UserWarning, match=r"worst constraint is inequalities\(\)\[0, 1\]") as caught:
        result = minimize(x.sum, x, equalities=lambda: x[2], inequalities=inequalities)
    assert [warning.filename for warning in caught] == [__file__]
    assert (result.status, result.converged) == (Status.INFEASIBLE, False)
    assert result.evaluations < 300
    near(x, [1, 0, 0], 1e-2)


def test_a_small_contradiction_is_infeasible_too():
    x = variable(0, 1e3)
    with pytest.warns(UserWarning, match="could not be met"):
        result = minimize(lambda: bowl(x), x, equalities=lambda: x[0] - variable(2, 2.00001))
    assert result.violation == pytest.approx(5e-6, rel=0.01)


def test_a_slow_way_to_the_constraints_is_not_infeasible(dtype):
    x = on(manifolds.Box([-1, -math.inf], [1, math.inf]), torch.zeros(2, dtype=dtype))

    def equalities():
        return torch.stack([1e3 * x[0] + x[1] - 900, 1e3 * x[0] - x[1] + 100])

    assert minimize(lambda: x[1] + x[0] ** 2, x, equalities=equalities).converged
    near(x, [0.4, 500], within(dtype))


def test_other_failures_keep_their_status():
    x = randn(3).requires_grad_()
    with pytest.warns(UserWarning, match="line search failed"):
        minimize(lambda: bowl(with_backward(x, torch.neg)), x, equalities=lambda: x[0] - x[1])
    x = variable(1, -1)
    with pytest.warns(UserWarning, match=r"non-finite.*equalities\(\)\[1\], which is nan"):
        assert minimize(x.sum, x, equalities=x.log).status is Status.NON_FINITE
    assert x.tolist() == [1, -1]
    with pytest.warns(UserWarning, match="without bound|max_iter"):
        minimize(x.sum, x, equalities=lambda: x[0] - 1, max_iter=200)


def test_the_callback_the_bar_and_the_history_cover_the_whole_run(monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream := io.StringIO())
    x, calls, seen = randn(4).requires_grad_(), [], []

    def callback(result):
        assert (result.loss, result.violation) == (bowl(x).item(), x.sum().abs().item())
        assert not result.converged
        seen.append(result.iterations)

    result = minimize(
        lambda: calls.append(1) or bowl(x), x, equalities=x.sum, callback=callback, progress=True
    )
    history = pd.DataFrame(result.history)
    assert seen == history.iteration.tolist()[1:] == list(range(1, result.iterations + 1))
    assert result.evaluations == len(calls)
    assert history.evaluations.is_monotonic_increasing
    assert history.loss.iloc[-1] == result.loss
    assert history.violation.iloc[-1] == pytest.approx(result.violation, abs=1e-12)
    assert f"{result.iterations}it" in stream.getvalue()


def test_the_budgets_cover_the_whole_run():
    for most in (1, 2, 3, 4, 11, 16):
        with pytest.warns(UserWarning, match="Stopped before convergence"):
            assert solve_hs71(max_eval=most)[1].evaluations == most
        with pytest.warns(UserWarning, match="Stopped before convergence"):
            assert solve_hs71(max_iter=most - 1)[1].iterations == most - 1
    x, result = solve_hs71(callback=lambda result: result.iterations == 9)
    assert (result.status, result.iterations) == (Status.BUDGET_USED, 9)
    assert result.loss == hs71(x)[0].item()


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_a_loss_may_call_backward_and_other_tensors_are_left_alone(mode):
    x, other = randn(2).requires_grad_(), variable(1.0)
    level = other.exp()

    def loss():
        value = x @ x
        value.backward()
        return value.item()

    with mode():
        minimize(loss, x, equalities=lambda: x.sum() - level)
    near(x, [np.e / 2] * 2)
    assert other.grad is None
    level.backward()


def test_other_front_doors_say_that_they_do_not_offer_them():
    x = randn(2, 2).requires_grad_()
    for call in (
        lambda **given: MMSB([x], **given),
        lambda **given: minimize_batch(lambda: x.sum(1), x, **given),
        lambda **given: fit(lambda rows: (rows @ x).mean(), x, randn(5, 2), **given),
    ):
        with pytest.raises(TypeError, match="does not offer inequalities"):
            call(inequalities=lambda: x)


def test_mistakes():
    x = variable(1, 2)
    for error, words, equalities in [
        (TypeError, "one function", [x.sum]),
        (TypeError, "torch.stack", lambda: [x[0], x[1]]),
        (ValueError, "a - b for a == b", lambda: x == 1),
        (ValueError, "view_as_real", lambda: x * 1j),
        (ValueError, "no gradient", x.detach),
    ]:
        with pytest.raises(error, match=words):
            minimize(lambda: x @ x, x, equalities=equalities)
    with pytest.raises(ValueError, match="real scalar"):
        minimize(x.square, x, equalities=x.sum)
    assert x.tolist() == [1, 2]
    with pytest.raises(ValueError, match="same shape"):
        minimize(lambda: x @ x, x, inequalities=lambda: x[x > 0.5])
    with pytest.raises(ValueError, match="loss changes, but has no gradient"):
        minimize(lambda: (x @ x).item(), x, equalities=lambda: x.sum() - 7)
