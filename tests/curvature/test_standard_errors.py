"""Standard errors under constraints and at edges, against statsmodels on its own data sets."""

import geoopt
import numpy as np
import pytest
import statsmodels.api as sm
import torch
import torch.nn.functional as F  # noqa: N812
from sklearn.datasets import load_wine
from torch.utils.checkpoint import checkpoint

from torch_mmsb import argmin, inverse_hessian, minimize

from ..support import on, randn


def zeros(*shape):
    return torch.zeros(*shape, dtype=torch.float64, requires_grad=True)


@pytest.mark.filterwarnings("ignore:On a bound")
@pytest.mark.parametrize("kind", ["equalities", "inequalities"])
def test_a_logistic_regression_under_a_constraint(kind):
    """The free estimate breaks the first constraint. The second is its double, or is slack."""
    data = sm.datasets.spector.load_pandas()
    design, row = sm.add_constant(data.exog), np.array([0.0, 1, 0, 1])
    model = sm.GLM(data.endog, design, family=sm.families.Binomial())
    right = model.fit_constrained((row[None], np.array([2.0])), tol=1e-12)
    x, y, row, b = *map(torch.tensor, (design.values, data.endog.values, row)), zeros(4)

    def nll():
        return F.binary_cross_entropy_with_logits(x @ b, y, reduction="sum")

    def constraints():
        return torch.stack([row @ b - 2, 2 * row @ b - 4 if kind == "equalities" else b[2] - 9])

    assert minimize(nll, [b], **{kind: constraints}).converged
    errors = inverse_hessian(nll, [b], **{kind: constraints}).diagonal().sqrt()
    assert b.tolist() == pytest.approx(right.params.tolist(), rel=1e-5)
    assert errors.tolist() == pytest.approx(right.bse.tolist(), rel=1e-4)


def test_a_curved_constraint_gives_what_its_manifold_does():
    y = 5 * randn(4)
    v, w = on(geoopt.Sphere(), y / y.norm()), (y / y.norm()).requires_grad_()
    expected = inverse_hessian(lambda: -v @ y, [v])
    found = inverse_hessian(lambda: -w @ y, [w], equalities=lambda: w @ w - 1)
    torch.testing.assert_close(found, expected)
    redundant = inverse_hessian(lambda: -v @ y, [v], equalities=lambda: v @ v - 1)
    torch.testing.assert_close(redundant, expected)


def test_entries_on_their_inequalities_have_no_error():
    y, w = torch.tensor([1.0, -1, 1e-3]).double(), zeros(3)
    problem = {"loss_fn": lambda: (w - y).square().sum() / 2, "params": [w]}
    minimize(**problem, inequalities=lambda: -w)
    with pytest.warns(UserWarning, match=r"On a bound: inequalities\(\)\[1\]"):
        variances = inverse_hessian(**problem, inequalities=lambda: -w).diagonal()
    assert variances.tolist() == pytest.approx([1, 0, 1])


def test_a_constraint_that_was_not_fitted_gets_a_warning():
    w = zeros(2)
    with pytest.warns(UserWarning, match="does not hold"):
        inverse_hessian(lambda: w @ w, [w], equalities=lambda: w.sum() - 1)


def mixed_model(x, z, y):
    """The fixed effects, their errors, and the errors that hold for known variances."""
    b = torch.linalg.lstsq(x.flatten(0, 1), y.flatten()).solution.requires_grad_()
    d = on(geoopt.SymmetricPositiveDefinite(), torch.eye(z.shape[-1], dtype=torch.float64))
    log_noise = (y - x @ b.detach()).var().log().requires_grad_()

    def variance():
        return z @ d @ z.mT + log_noise.exp() * torch.eye(y.shape[1]).double()

    def nll():
        return -torch.distributions.MultivariateNormal(x @ b, variance()).log_prob(y).sum()

    result = minimize(nll, [b, d, log_noise])
    assert result.converged
    errors = inverse_hessian(nll, [b, d, log_noise]).diagonal()[: len(b)].sqrt()
    known = (x.mT @ torch.linalg.solve(variance(), x)).sum(0).inverse().diagonal().sqrt()
    return result, b.tolist(), errors.tolist(), known.tolist()


@pytest.mark.filterwarnings("ignore:On a bound. Parameter 1")
@pytest.mark.parametrize("seed", range(4))
def test_fixed_effects_beside_a_singular_covariance(seed):
    """Only the intercept varies. The design is balanced, so the variances add no error."""
    torch.manual_seed(seed)
    t = torch.arange(8).double()
    z = torch.stack([t**0, t, t % 2], 1).expand(30, 8, 3)
    *_, errors, known = mixed_model(z, z, 250 + 10 * t + 25 * randn(30, 1) + 25 * randn(30, 8))
    assert errors == pytest.approx(known, rel=1e-3)


def test_a_mixed_model_of_grunfelds_firms_in_raw_units():
    data = sm.datasets.grunfeld.load_pandas().data
    design = sm.add_constant(data[["value", "capital"]])
    right = sm.MixedLM(data.invest, design, data.firm).fit(reml=False)
    x, y = torch.tensor(design.values).view(11, 20, 3), torch.tensor(data.invest.values)
    result, b, errors, _ = mixed_model(x, x[..., :1], y.view(11, 20))
    assert result.loss == pytest.approx(-right.llf, rel=1e-7)
    assert b == pytest.approx(right.fe_params.tolist(), rel=1e-3)
    assert errors == pytest.approx(right.bse_fe.tolist(), rel=1e-2)


def test_a_subset_gets_its_block_and_a_frozen_tensor_is_known():
    x, level, slope = torch.rand(50).double() + 3, zeros(()), zeros(())

    def loss():
        return (level + slope * x).square().sum() / 2

    assert inverse_hessian(loss, [slope]).item() == pytest.approx(1 / (49 * x.var().item()))
    level.requires_grad_(False)
    assert inverse_hessian(loss, [slope]).item() == pytest.approx(1 / (x @ x).item())


def wine(unit, dtype):
    """Three weakly correlated columns in very different units."""
    x = load_wine().data[:, [0, 7, 12]] * [1, 1, unit]
    return torch.tensor(x - x.mean(0), dtype=dtype)


def normal_loss(covariance, x):
    return -torch.distributions.MultivariateNormal(0 * x[0], covariance).log_prob(x).sum()


@pytest.mark.parametrize("unit", [1e-8, 1, 1e5])
def test_a_covariance_in_mixed_units_has_wisharts_errors(unit, dtype):
    x = wine(unit, dtype)
    c = geoopt.ManifoldParameter(x.var(0).diag(), manifold=geoopt.SymmetricPositiveDefinite())
    assert minimize(lambda: normal_loss(c, x), c).converged
    s = x.double().T @ x.double() / len(x)
    wishart = ((s * s + s.diag() * s.diag()[:, None]) / len(x)).sqrt().flatten()
    errors = inverse_hessian(lambda: normal_loss(c, x), c).diagonal().sqrt()
    assert (errors / wishart - 1).abs().max() < 1e-3


@pytest.mark.parametrize("unit", [1e-8, 1, 1e5])
def test_the_gradient_through_a_covariance_in_mixed_units(unit, dtype):
    x = wine(unit, dtype).requires_grad_()
    variances = x.detach().var(0)
    start = geoopt.ManifoldTensor(variances.diag(), manifold=geoopt.SymmetricPositiveDefinite())
    weights = randn(3, 3, dtype=dtype) / variances.sqrt() / variances.sqrt()[:, None]
    found, right = (
        torch.autograd.grad((weights * c).sum(), x)[0] * variances.sqrt()
        for c in (argmin(lambda c: normal_loss(c, x), start)[0], x.T @ x / len(x))
    )
    assert (found - right).norm() < 1e-2 * right.norm()


def test_a_point_far_from_its_minimum_is_named():
    w, target = zeros(3), torch.tensor([0.1, 30, 0]).double()
    with pytest.warns(UserWarning, match=r"30 standard errors.*at \[1\]\. "):
        inverse_hessian(lambda: (w - target).square().sum() / 2, [w])
    inverse_hessian(lambda: (w - target / 40).square().sum() / 2, [w])


@pytest.mark.parametrize("unit", [1, 100, 1000])
def test_every_unidentified_entry_is_named(unit, dtype):
    x, b = (8 * randn(100, 4, dtype=dtype)).round(), torch.zeros(4, dtype=dtype, requires_grad=True)
    x[:, 0] *= unit
    x[:, 2] = x[:, 0] + x[:, 1]
    with pytest.warns(UserWarning, match=r"at \[0\], \[1\], \[2\]\. "):
        inverse_hessian(lambda: (x @ b).square().sum(), [b])


def test_attention_under_a_checkpoint():
    keys, w = randn(1, 1, 5, 4), zeros(1, 1, 5, 4)

    def attend(w):
        return F.scaled_dot_product_attention(w, keys, keys).square().sum() + w.square().sum()

    minimize(lambda: attend(w), [w])
    found = inverse_hessian(lambda: checkpoint(attend, w, use_reentrant=False), [w])
    torch.testing.assert_close(found, inverse_hessian(lambda: attend(w), [w]))
