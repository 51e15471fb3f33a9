"""Real losses on which a verdict is easily wrong, each with the true answer."""

import geoopt
import pytest
import torch
from sklearn.datasets import load_breast_cancer

from torch_mmsb import MMSB, Status, minimize, minimize_batch

from ..support import on, randn, solve

SPD = geoopt.SymmetricPositiveDefinite()


def logistic(dtype):
    x, y = (torch.tensor(a, dtype=dtype) for a in load_breast_cancer(return_X_y=True))
    x = torch.cat([x, torch.ones(len(y), 1)], 1)
    entropy = torch.nn.functional.binary_cross_entropy_with_logits
    return lambda w: entropy(x @ w, y) + 0.5 * w[:-1].square().sum() / len(y)


@pytest.fixture(scope="module")
def newton():
    loss, w = logistic(torch.float64), torch.zeros(31, dtype=torch.float64)
    for _ in range(15):
        hessian = torch.autograd.functional.hessian(loss, w)
        w = w - torch.linalg.solve(hessian, torch.autograd.functional.jacobian(loss, w))
    return loss(w).item()


def test_float32_reaches_the_minimum_on_raw_features(method, newton):
    loss, w = logistic(torch.float32), torch.zeros(31, requires_grad=True)
    result = minimize(lambda: loss(w), [w], method=method)
    assert result.converged
    assert result.loss == pytest.approx(newton, rel=1e-4)


def test_the_plain_method_reaches_it_too(newton):
    loss, w = logistic(torch.float32), torch.zeros(31, requires_grad=True)
    result = solve(MMSB, lambda: loss(w), [w], max_iter=4000)
    assert result.converged
    assert result.loss < 1.001 * newton


def test_a_stiff_karcher_mean(method, dtype):
    """Inversion maps the set to itself, so the mean is the identity."""
    power = 3 if dtype == torch.float64 else 1.5
    axes, values = torch.linalg.qr(randn(10, 8, 8))[0], torch.logspace(-power, power, 8).double()
    points = torch.cat([axes * values @ axes.mT, axes / values @ axes.mT]).to(dtype)
    x = on(SPD, points.mean(0))
    assert minimize(lambda: SPD.dist(x, points).square().mean(), [x], method=method).converged
    assert (x - torch.eye(8)).abs().max() < 1e-2


@pytest.mark.parametrize(
    "penalty",
    [
        lambda r: (r * r + 1).sqrt() - 1,
        lambda r: (r * r + 1e4).sqrt() - 100,
        lambda r: r.cosh().log(),
    ],
)
def test_a_warm_start_on_a_loss_that_cancels(method, penalty):
    a, truth = torch.randn(200, 5), torch.randn(5)
    y, w = a @ truth + 1e-3 * torch.randn(200), (truth + 1e-3 * torch.randn(5)).requires_grad_()
    assert solve(method, lambda: penalty(a @ w - y).mean(), [w]).converged
    assert (w - torch.linalg.lstsq(a.double(), y.double()).solution).norm() < 1e-5


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        (lambda a, w, y: (a @ w - y).square().mean() + 0.2 * w.abs().sum(), "smooth"),
        (lambda a, w, y: (a @ w - y).abs().mean(), "smooth"),
        (
            lambda a, w, y: (torch.dropout(a, 0.1, True) @ w - y).square().mean(),
            "different results",
        ),
        (lambda a, w, y: (a @ w - y).square().mean() + (w.detach() - 9).square().sum(), "is right"),
    ],
    ids=["lasso", "absolute errors", "dropout", "detached"],
)
def test_what_is_not_rounding_still_fails(dtype, fault, words):
    a, y, w = randn(100, 10, dtype=dtype), randn(100, dtype=dtype), randn(10, dtype=dtype)
    w = (w.abs() + 1).requires_grad_()
    with pytest.warns(UserWarning, match=words):
        assert minimize(lambda: fault(a, w, y), [w]).status is Status.LINE_SEARCH_FAILED


def lorentz_mean(distance, dtype):
    exact = geoopt.Lorentz().double()
    centre = exact.expmap0(distance * torch.tensor([0, 0.6, 0.8, 0]).double())
    offsets = exact.transp0(centre, 0.5 * randn(5, 4) * torch.tensor([0, 1, 1, 1]))
    points = exact.expmap(centre, torch.cat([offsets, -offsets])).to(dtype)
    x = on(geoopt.Lorentz().to(dtype), torch.zeros(4, dtype=dtype))
    result = minimize(lambda: x.manifold.dist(x, points).square().mean(), [x])
    return result, exact.dist(exact.projx(x.detach().double()), centre)


def test_points_that_the_dtype_cannot_hold():
    for distance, dtype in [(4, torch.float32), (11, torch.float64)]:
        result, error = lorentz_mean(distance, dtype)
        assert result.converged
        assert error < 1e-3
    with pytest.warns(UserWarning, match="too far from the origin for torch.float32.*float64"):
        assert not lorentz_mean(11, torch.float32)[0].converged


def test_a_mild_loss_of_precision_does_not_hide_a_fatal_one():
    lorentz, far = geoopt.Lorentz(), torch.tensor([0.0, 11.0, 0.0])
    x = geoopt.ManifoldParameter(lorentz.expmap0(far), lorentz)
    singular = on(SPD, torch.tensor([[1.0, 1.0], [1.0, 1.000001]]))
    with pytest.warns(UserWarning, match="too far from the origin"):
        assert not minimize(lambda: 0 * (singular.sum() + x.sum()), [singular, x]).converged


def test_entries_of_very_unlike_size(dtype):
    """Decays A·exp(−kt) with A near 1e3 and k near 1e-3, against a fit in float64."""
    times, truth = (
        torch.linspace(0, 3000, 12),
        (0.5 + torch.rand(150, 2)) * torch.tensor([1e3, 1e-3]),
    )
    data = truth[:, :1] * (-times * truth[:, 1:]).exp() + 5 * torch.randn(150, 12)

    def fitted(x):
        x.requires_grad_()
        result = minimize_batch(
            lambda: (x[:, :1] * (-times * x[:, 1:]).exp() - data).square().mean(1), [x]
        )
        assert result.converged.all()
        return result.loss

    start = (truth * torch.tensor([0.8, 1.1])).to(dtype)
    torch.testing.assert_close(fitted(start), fitted(truth.double()), rtol=5e-3, atol=0)
