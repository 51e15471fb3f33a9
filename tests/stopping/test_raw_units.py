"""Fits in raw units, in float32 or from a saddle, on which a gradient alone would stop too soon."""

import geoopt
import numpy as np
import pytest
import torch
import torch.nn.functional as F  # noqa: N812
from statsmodels.api import Logit, datasets

from benchmarks.problems import science
from torch_mmsb import MMSB, Status, minimize, minimize_batch
from torch_mmsb.manifolds import Box, SpecialOrthogonal

F32, F64 = torch.float32, torch.float64
f64 = {"dtype": F64}


def hydrogen_line(dtype, unit, seed):
    job = science.spectral_line(dtype, seed, unit)
    return job.loss, job.params[0], science.spectral_line(seed=seed).least


def test_a_run_never_ends_above_its_start():
    """In metres and float32, the noise of the loss can seem larger than the loss."""
    for seed in range(6):
        loss, p, _ = hydrogen_line(F32, 1e-9, seed)
        first = loss().item()
        result = minimize(loss, [p], max_iter=200)
        assert result.loss <= first, (first, result.history["loss"], result.message)


def test_a_narrow_line_is_fitted_in_single_precision():
    """The line is 800 roundings wide, and SciPy's BFGS fits it on this very float32 loss."""
    loss, p, least = hydrogen_line(F32, 1.0, 0)
    result = minimize(loss, [p])
    assert result.loss < 1.01 * least, result.message


def test_metres_cost_no_more_calls_than_nanometres():
    """In nanometres the fit takes about 30 calls."""
    loss, p, least = hydrogen_line(F64, 1e-9, 0)
    result = minimize(loss, [p], max_eval=400)
    assert result.converged
    assert result.loss < 1.0001 * least, result.loss / least


def test_a_quartic_trend_in_years():
    """The columns agree to nine digits."""
    co2 = datasets.co2.load_pandas().data.co2.dropna()
    years, y = (co2.index.year + co2.index.day_of_year / 365.25).to_numpy(), co2.to_numpy()
    least = np.mean((np.polynomial.Polynomial.fit(years, y, 4)(years) - y) ** 2)
    x, y = torch.tensor(years[:, None] ** np.arange(1, 5)), torch.tensor(y)
    for seed in range(4):
        torch.manual_seed(seed)
        model = torch.nn.Linear(4, 1, dtype=F64)
        result = minimize(lambda m=model: (m(x)[:, 0] - y).square().mean(), model, max_iter=1000)
        assert result.loss < 1.001 * least, (result.loss / least, result.message)


def test_longley_in_single_precision():
    """The least loss is NIST's certified value."""
    table = datasets.longley.load_pandas()
    x, y = (torch.tensor(part.to_numpy(), dtype=F32) for part in (table.exog, table.endog))
    for seed in range(6):
        torch.manual_seed(seed)
        model = torch.nn.Linear(6, 1)
        result = minimize(lambda m=model: (m(x)[:, 0] - y).square().sum(), model)
        assert result.loss < 1.05 * 836424.06, (result.loss / 836424.06, result.message)


def test_a_straight_chain_of_atoms_leaves_its_saddle_in_single_precision():
    """The straight chain has a loss of -7.2, and an eigenvalue of -0.6."""
    i, j = torch.triu_indices(8, 8, 1)

    def energy(x):
        q = (x[i] - x[j]).square().sum(1) ** -3
        return 4 * (q * q - q).sum()

    x = torch.zeros(8, 3)
    x[:, 1] = 1.12 * torch.arange(8.0)
    result = minimize(lambda: energy(x), [x.requires_grad_()])
    hessian = torch.autograd.functional.hessian(energy, x.detach().double()).view(24, 24)
    lowest = torch.linalg.eigvalsh(hessian)[0]
    assert result.converged
    assert lowest > -1e-2, (result.loss, lowest, result.message)


@pytest.mark.parametrize("seed", [2, 3])
def test_a_trend_on_unix_time(seed):
    t = np.arange(120.0)
    chance = 1 / (1 + np.exp(0.03 * t - 1.5 - np.sin(t / 7)))
    y = (np.random.default_rng(seed).random(120) < chance).astype(float)
    design = np.c_[np.ones(120), 60 * t, np.sin(t / 7)]
    x, w = torch.tensor(design + np.array([0, 1.7e9, 0])), torch.zeros(3, **f64, requires_grad=True)
    result = minimize(
        lambda: F.binary_cross_entropy_with_logits(x @ w, torch.tensor(y), reduction="sum"), w
    )
    assert result.converged
    assert result.loss == pytest.approx(-Logit(y, design).fit(disp=0).llf, abs=1e-6)


def test_exact_half_turns(dtype):
    """The start is a saddle of each problem."""
    points, turn = torch.randn(60, 6, 3).to(dtype), torch.tensor([1, -1, -1]).diag().to(dtype)
    r = geoopt.ManifoldParameter(torch.eye(3, dtype=dtype).repeat(60, 1, 1), SpecialOrthogonal())
    result = minimize_batch(lambda: (points @ r.mT - points @ turn).square().sum((1, 2)), [r])
    assert (r - turn).abs().max() < 1e-5
    assert result.converged.all()


def test_float32_nonnegative_least_squares_reaches_its_minimum():
    """Uncentred columns in mixed units. The minimum is built from its KKT conditions."""
    torch.manual_seed(21)
    units = 10 ** (3 * (2 * torch.rand(8, **f64) - 1))
    a = ((torch.randn(300, 8, **f64) + 1000) * units).float().double()
    free = torch.rand(8) < 0.5
    free[0] = True
    best = torch.rand(8, **f64) * free / units
    q, r = torch.linalg.qr(a)
    noise = torch.randn(300, **f64)
    noise -= q @ (q.T @ noise)
    multipliers = torch.rand(8, **f64) * ~free * units
    b = (a @ best - q @ torch.linalg.solve(r.T, multipliers) + 0.3 * noise).float()
    a, w = a.float(), geoopt.ManifoldParameter(torch.zeros(8), manifold=Box(low=0))
    result = minimize(lambda: (a @ w - b).square().mean(), [w])
    least = (a @ best.float() - b).square().mean().item()  # float32 can hold and show it.
    assert result.converged
    assert result.loss < 1.01 * least, result.loss / least


def test_an_old_verdict_is_not_reused_for_a_new_loss():
    """Zero is the minimum under the first penalty, and a saddle under the second."""
    target = torch.randn(6, 2, **f64) @ torch.randn(2, 6, **f64)
    u, v = (torch.zeros(6, 2, **f64, requires_grad=True) for _ in range(2))
    optimizer = MMSB([u, v])
    for weight in (100, 0.1):
        for _ in range(100):
            optimizer.step(
                lambda w=weight: (
                    (u @ v.T - target).square().sum() + w * (u.square() + v.square()).sum()
                )
            )
            if optimizer.result.status is not Status.BUDGET_USED:
                break
    result = optimizer.result
    assert result.converged
    assert result.loss < 0.5 * target.square().sum().item()


def test_a_deep_network_of_zeros_is_left():
    x = torch.randn(50, 3, **f64)
    y = x @ torch.randn(3, 3, **f64)
    a, b, c = (torch.zeros(3, 3, **f64, requires_grad=True) for _ in range(3))
    result = minimize(lambda: F.mse_loss(x @ a @ b @ c, y), [a, b, c])
    assert result.converged
    assert result.loss < 1e-6, result.loss


def test_separable_classes_have_no_minimum():
    x, w = torch.randn(100, 3, **f64), torch.zeros(3, **f64, requires_grad=True)
    with pytest.warns(UserWarning, match="no minimum.*Parameter 0"):
        result = minimize(lambda: F.softplus(-x[:, 0].sign() * (x @ w)).mean(), [w])
    assert result.status is Status.NO_MINIMUM


def test_a_maximum_along_a_constraint_is_left():
    """The run starts on the axis of a parabola, whose vertex has a loss of 16."""
    u = torch.zeros(2, **f64, requires_grad=True)
    result = minimize(lambda: u @ u, u, equalities=lambda: 4 - u[0] - u[1] ** 2)
    assert result.converged
    assert result.loss == pytest.approx(3.75, rel=1e-6), result.loss


@pytest.mark.parametrize("make", [science.calibration, science.beam_modes])
def test_a_stiff_model_on_manifolds_is_solved(make):
    job = make()
    result = minimize(job.loss, job.params, max_eval=1000)
    assert result.converged
    assert result.loss == pytest.approx(job.least, rel=1e-8)


def test_an_entry_leaves_a_wall_of_infinite_curvature():
    """At 1e-25 the Newton step of x·log x gains nothing, though the slope is steep."""
    x = geoopt.ManifoldParameter(torch.tensor([1e-25, 1e-22, 1.0], **f64), Box(0))
    assert minimize(lambda: (x * x.log() - x).sum(), [x]).converged
    assert x.tolist() == pytest.approx([1, 1, 1])
