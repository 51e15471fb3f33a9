"""No run says `converged` at a wrong point, whatever has been done to its problem."""

import pytest

from benchmarks.problems.linear_models import RIGHT, linear_model
from torch_mmsb import minimize

from .families import (
    FAMILIES,
    faint_line,
    principal_components,
    solve_variant,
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
    ("family", "seed"), [(faint_line, 16), (principal_components, 13), (principal_components, 16)]
)
def test_differences_find_neglected_entries_and_symmetric_saddles(family, seed):
    outcome = solve_variant(family, seed)
    assert outcome.excess <= 1 or not outcome.result.converged
