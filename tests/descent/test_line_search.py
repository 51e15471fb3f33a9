import math

import geoopt
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from torch_mmsb.descent.line_search import POLICY, Conditions, Trial, WolfeSearch

from ..methods.trace import trace
from ..support import on, randn

CURVES = {
    "parabola": (lambda t: (t - 1) ** 2, lambda t: 2 * (t - 1)),
    "quartic": (lambda t: (t - 1) ** 4, lambda t: 4 * (t - 1) ** 3),
    "plateau": (lambda t: -t / (t * t + 2), lambda t: (t * t - 2) / (t * t + 2) ** 2),
    "exponential": (lambda t: math.cosh(t - 5), lambda t: math.sinh(t - 5)),
    "barrier": (lambda t: -40 * t - math.log(1 - t), lambda t: -40 + 1 / (1 - t)),
    "concave start": (lambda t: t**4 - 3 * t**3 - t, lambda t: 4 * t**3 - 9 * t * t - 1),
}


def run(loss, slope, step, c2=0.6, strong=True, noise=0.0):
    """The search, and how it ended."""
    rules = Conditions.of(1e-4, c2, strong, smooth=True, longest=math.inf, resolution=1e-14)
    search = WolfeSearch.begin(Trial(0.0, loss(0), slope(0)), step, noise, rules)
    while True:
        try:
            values = loss(search.step), slope(search.step)
        except (ValueError, ArithmeticError):
            values = math.nan, math.nan
        outcome = search.tell(*values, rules)
        if outcome.accepted or outcome.failed:
            return search, outcome


@given(st.sampled_from(list(CURVES)), st.floats(-25, 25), st.floats(0.01, 0.99), st.booleans())
def test_finds_a_wolfe_step_from_any_first_trial(name, power, c2, strong):
    loss, slope = CURVES[name]
    search, outcome = run(loss, slope, 10**power, c2=c2, strong=strong, noise=1e-14 * abs(loss(0)))
    t = search.step
    assert not outcome.failed
    assert loss(t) <= loss(0) + 1e-4 * t * slope(0)
    assert c2 * slope(0) <= slope(t) <= (-c2 * slope(0) if strong else math.inf)


def test_only_the_weak_conditions_accept_an_overshoot():
    assert run(*CURVES["parabola"], 1.9, strong=False)[0].step == 1.9
    assert run(*CURVES["parabola"], 1.9, strong=True)[0].step == pytest.approx(1)


@pytest.mark.parametrize("strong", [False, True])
def test_slopes_decide_where_rounding_hides_the_decrease(strong):
    search, outcome = run(lambda t: 1.0, lambda t: 1e-20 * (t - 1), 7.0, strong=strong, noise=1e-15)
    assert not outcome.failed
    assert search.step == pytest.approx(1)


def test_a_wrong_slope_fails_with_no_best_point():
    search, outcome = run(lambda t: 1 + t, lambda t: -1.0, 1.0, noise=1e-15)
    assert outcome.failed
    assert not outcome.moves
    assert search.trials <= POLICY.most_trials


def test_a_failure_keeps_the_best_decrease():
    search, outcome = run(lambda t: abs(t - 0.3), lambda t: math.copysign(1, t - 0.3), 1.0)
    assert outcome.failed
    assert outcome.moves
    assert search.best.step == outcome.trial.step == pytest.approx(0.3, abs=1e-4)


@pytest.mark.parametrize("strong", [False, True])
def test_accepted_steps_on_the_sphere_meet_the_conditions(method, strong):
    a, c1, c2 = randn(30, 30), 0.1, 0.4
    x = on(geoopt.Sphere(), randn(30))
    points, gradients, losses = trace(
        method, lambda x: x @ a @ x, x, 15, c1=c1, c2=c2, strong_wolfe=strong
    )
    for k in range(15):
        old, new = points[k : k + 2]
        step = new / (old @ new) - old
        velocity = (step - new * (new @ step)) / np.linalg.norm(old + step)
        before, after = gradients[k] @ step, gradients[k + 1] @ velocity
        assert losses[k + 1] <= losses[k] + c1 * before
        assert c2 * before <= after <= (-c2 * before if strong else math.inf)
