"""No run says `converged` at a wrong point, whatever has been done to its problem."""

import pytest

from benchmarks.problems.linear_models import RIGHT, linear_model
from torch_mmsb import minimize

from ..support import typical_calls
from .families import (
    FAMILIES,
    exact_regression,
    faint_line,
    principal_components,
    regression,
    solve_variant,
    uncentred_regression,
)

QUICK, FULL = range(8), range(8, 48)


@pytest.mark.parametrize("family", FAMILIES, ids=lambda family: family.__name__)
@pytest.mark.parametrize(
    "seeds", [QUICK, pytest.param(FULL, marks=pytest.mark.full)], ids=["quick", "full"]
)
def test_a_success_is_a_minimum(family, seeds):
    outcomes = [solve_variant(family, seed) for seed in seeds]
    successes = [outcome for outcome in outcomes if outcome.result.converged]
    assert not [outcome for outcome in successes if not outcome.excess <= 1]
    # Plain `MMSB` has no preconditioner, so it may use up its budget on badly scaled data.
    failures = [o for o in outcomes if not o.result.converged and o.variant.door != "step"]
    assert len(failures) <= len(outcomes) / 8


@pytest.mark.parametrize("seed", range(48))
def test_a_generalized_linear_model_in_raw_units_is_solved(seed):
    job = linear_model(seed)
    assert minimize(job.loss, job.params).converged
    assert job.exact() == pytest.approx(job.least, abs=RIGHT[job.params[0].dtype])


@pytest.mark.usefixtures("by_differences")
@pytest.mark.parametrize(
    ("family", "seed"),
    [
        (faint_line, 16),
        (principal_components, 13),
        (principal_components, 16),
        (regression, 16),
        (exact_regression, 18),
    ],
)
def test_differences_find_neglected_entries_and_symmetric_saddles(family, seed):
    outcome = solve_variant(family, seed)
    assert outcome.excess <= 1 or not outcome.result.converged


@pytest.mark.usefixtures("as_if_large")
def test_differences_doubt_an_uncentred_fit_that_rounding_has_stopped():
    outcome = solve_variant(uncentred_regression, 13)
    assert outcome.excess <= 1 or not outcome.result.converged


def test_a_measured_hessian_ends_a_linear_model_soon():
    jobs = map(linear_model, range(48))
    assert typical_calls(minimize(job.loss, job.params) for job in jobs) < 34


@pytest.mark.full
@pytest.mark.usefixtures("as_if_large")
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_most_linear_models_in_raw_units_are_solved_without_a_hessian():
    def is_solved(job):
        minimize(job.loss, job.params, max_eval=600)
        return job.exact() < job.least + RIGHT[job.params[0].dtype]

    assert sum(is_solved(linear_model(seed)) for seed in range(96)) > 74


def test_float32_does_not_wait_for_digits_that_it_lacks():
    outcomes = (solve_variant(principal_components, seed) for seed in range(8, 40))
    assert typical_calls(outcome.result for outcome in outcomes) < 43
