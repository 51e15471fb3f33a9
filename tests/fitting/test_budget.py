"""`max_passes` and `max_eval` cover all that is evaluated."""

import math

import pytest
import torch
import torch.nn.functional as F  # noqa: N812
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

from torch_mmsb import Status, fit

pytestmark = pytest.mark.filterwarnings("ignore")


class Counted:
    """A small network that notes the rows of each call."""

    def __init__(self, rows, middle=nn.Identity):
        torch.manual_seed(0)
        self.model = nn.Sequential(nn.Linear(10, 8), middle(), nn.Tanh(), nn.Linear(8, 1))
        self.x, self.calls = torch.randn(rows, 10), []

    def loss(self, x):
        self.calls.append(len(x))
        return F.mse_loss(self.model(x), x[:, :1].tanh())

    def fit(self, **options):
        return fit(self.loss, self.model, self.x, **options)


MIDDLES = st.sampled_from([nn.Identity, nn.Dropout, lambda: nn.BatchNorm1d(8)])


@settings(max_examples=40)
@given(st.sampled_from([30, 500, 4000]), st.integers(1, 40), MIDDLES, st.booleans())
def test_max_eval_is_kept_and_every_call_is_counted(rows, max_eval, middle, has_bad_row):
    task = Counted(rows, middle)
    task.x[7] *= math.nan if has_bad_row else 1
    result = task.fit(max_eval=max_eval, chunk_size=4000)
    assert result.evaluations == len(task.calls) <= max_eval


@settings(max_examples=30)
@given(
    st.sampled_from([300, 3000, 9000]),
    st.sampled_from([0.5, 1, 1.5, 2, 2.9, 3, 5]),
    MIDDLES,
    st.sampled_from([None, 100]),
)
@pytest.mark.full
def test_the_checks_stay_within_a_tenth_beyond_max_passes(rows, passes, middle, chunk_size):
    task = Counted(rows, middle)
    task.fit(max_passes=passes, chunk_size=chunk_size)
    assert sum(task.calls) <= 1.1 * passes * rows


def test_one_pass_trains_and_says_that_its_loss_is_an_estimate():
    task = Counted(20_000)
    first, result = task.loss(task.x).item(), task.fit(max_passes=1)
    assert result.status is Status.BUDGET_USED
    assert "estimate from 1000 rows" in result.message
    assert "RiemannianSOAP in a loop" in result.message
    assert task.loss(task.x) < 0.05 * first
    assert result.loss == pytest.approx(task.loss(task.x).item(), rel=0.5)


def test_a_sample_never_shows_convergence():
    task = Counted(20_000)
    assert task.fit(max_passes=1, tolerance_grad=1e3).status is Status.BUDGET_USED
