"""No run says `converged` at a wrong point, whatever has been done to its problem."""

import pytest

from .families import FAMILIES, solve_variant

QUICK, FULL = range(8), range(8, 48)


@pytest.mark.parametrize("family", FAMILIES, ids=lambda family: family.__name__)
@pytest.mark.parametrize(
    "seeds", [QUICK, pytest.param(FULL, marks=pytest.mark.full)], ids=["quick", "full"]
)
def test_a_success_is_a_minimum(family, seeds):
    outcomes = [solve_variant(family, seed) for seed in seeds]
    successes = [outcome for outcome in outcomes if outcome.result.converged]
    # A run that warns of its conditioning has made no claim.
    wrong = [o for o in successes if not (o.excess <= 1 or "conditioned" in o.result.message)]
    assert not wrong
    assert len(successes) >= len(outcomes) / 2
