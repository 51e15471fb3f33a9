"""A variance that starts far too small may run away, to where the loss is only rounding error."""

import itertools
import math

import geoopt
import pytest
import torch
from torch.distributions import MultivariateNormal

from torch_mmsb import minimize
from torch_mmsb.descent.line_search import Trial
from torch_mmsb.descent.stalls import Progress
from torch_mmsb.manifolds import Box
from torch_mmsb.manifolds.positive_definite import MOST_GROWTH

from ..support import by_hand, on, randn

GROUPS, ROWS = 12, 20
STARTS = 3 * list(itertools.product([0.1, 10.0, 100.0], [0.01, 0.1, 1.0]))


def grouped_data():
    return 130 + 80 * randn(GROUPS, 1) + 50 * randn(GROUPS, ROWS)


def nll(data, mean, between, within):
    covariance = between + within * torch.eye(ROWS, dtype=data.dtype)
    return -MultivariateNormal(mean.expand(ROWS), covariance).log_prob(data).sum()


def least_nll(data):
    """With groups of equal size, the analysis of variance gives the maximum likelihood."""
    within = data.var(1).mean()
    between = data.mean(1).var(correction=0) - within / ROWS
    return nll(data, data.mean(), between, within).item()


def scalar(value, dtype=torch.float64):
    return torch.tensor([value], dtype=dtype)


def fit_on_manifolds(data, first_between, first_within):
    mean = scalar(0.0).requires_grad_()
    between = on(geoopt.SymmetricPositiveDefinite(), scalar(first_between).view(1, 1))
    within = on(Box(low=0), scalar(first_within))
    return minimize(lambda: nll(data, mean, between, within), [mean, between, within])


def fit_by_logarithm(data, first_between, first_within, is_measurable=True):
    b = torch.tensor([0.0, math.log(first_between), first_within**0.5], dtype=data.dtype)

    def loss():
        return nll(data, b[0], b[1].exp(), b[2] ** 2)

    return minimize(loss if is_measurable else by_hand(loss, [b]), [b.requires_grad_()])


def fits(fit, starts=STARTS):
    """Each result, and whether it is the minimum."""
    for start in starts:
        result = fit(data := grouped_data(), *start)
        yield result, abs(result.loss - least_nll(data)) < 1e-3


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.full
def test_a_covariance_does_not_run_away():
    assert sum(is_right for _, is_right in fits(fit_on_manifolds)) >= 0.95 * len(STARTS)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_no_trial_multiplies_a_variance_by_more_than_the_limit():
    """The loss falls without end, and `lr` asks for a first step that multiplies it by e⁵⁰."""
    variance, seen = on(geoopt.SymmetricPositiveDefinite(), scalar(1.0).view(1, 1)), []

    def closure():
        seen.append(math.log(variance.item()))
        return -variance.log().sum()

    minimize(closure, [variance], lr=50.0, max_eval=2)
    assert 0 < seen[1] < MOST_GROWTH


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("fit", [fit_on_manifolds, fit_by_logarithm])
def test_success_means_the_minimum(fit):
    successes = [is_right for result, is_right in fits(fit) if result.converged]
    assert all(successes)
    assert len(successes) >= 0.9 * len(STARTS)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.full
def test_a_run_that_ends_in_noise_says_so():
    """Without a measured Hessian, about one in six of these runs does."""
    results = list(fits(fit_by_logarithm, 60 * [(100.0, 0.01, False)]))
    assert any("largely rounding error" in result.message for result, _ in results)
    assert all(is_right for result, is_right in results if result.converged)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("distance", [1.0, 1e-3, 1e-6])
def test_a_loss_that_cancels_to_zero_is_no_noise(dtype, distance):
    for _ in range(5):
        a, answer = 30 * randn(40, 8, dtype=dtype), randn(8, dtype=dtype)
        gram, b = a.T @ a, a @ answer
        x = (answer + distance * randn(8, dtype=dtype)).requires_grad_()
        assert minimize(lambda: x @ gram @ x - 2 * (b @ a) @ x + b @ b, [x]).converged  # noqa: B023
        assert (x - answer).abs().max() < 1e-3


@pytest.mark.parametrize(("fall", "noise"), [(0.25, 0.25), (3.0, 100.0), (-0.25, 100.0)])
def test_noise_lapses_once_the_loss_shows_a_smaller_fall(fall, noise):
    """The slopes give a fall of 0.25."""
    progress = Progress(loss_noise=100.0)
    progress.note_step(True, Trial(0.0, 1.0, -0.5), Trial(1.0, 1 - fall, 0.0), 1.0, 100.0)
    assert progress.loss_noise == noise


@pytest.mark.usefixtures("as_if_large")
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("seed", range(8))
def test_a_run_in_its_noise_never_ends_above_its_start(seed):
    torch.manual_seed(seed)
    a, answer = 30 * torch.randn(40, 8), torch.randn(8)
    gram, b, x = a.T @ a, a @ answer, (answer + 1e-5 * torch.randn(8)).requires_grad_()
    result = minimize(lambda: x @ gram @ x - 2 * (b @ a) @ x + b @ b, [x])
    assert result.loss <= result.history["loss"][0] + 1e-5 * abs(result.history["loss"][0])
