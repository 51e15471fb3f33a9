import geoopt
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.nn.functional import binary_cross_entropy_with_logits, cross_entropy

from torch_mmsb import inverse_hessian, manifolds, minimize

from .curvature.problems import NO_SECOND_DERIVATIVE, Tilted
from .support import on, randn
from .test_argmin import EVERY


def real(tensor):
    return (torch.view_as_real(tensor) if tensor.is_complex() else tensor).flatten()


def assert_same_covariance(found, expected, tolerance):
    """In units of the standard errors."""
    errors = expected.diagonal().sqrt()
    assert ((found - expected) / errors / errors[:, None]).abs().max() < tolerance


def logistic(x, dtype):
    """A model fitted to labels that depend on the standardized columns of x."""
    y = torch.bernoulli(((x - x.mean(0)) / x.std(0)).mean(1).sigmoid()).to(dtype)
    model, x = torch.nn.Linear(x.shape[1], 1, dtype=dtype), x.to(dtype)
    torch.nn.init.zeros_(model.weight)

    def loss():
        return binary_cross_entropy_with_logits(model(x)[:, 0], y, reduction="sum")

    assert minimize(loss, model).converged
    design, p = torch.cat([x, x[:, :1] ** 0], 1).double(), model(x).sigmoid().detach().double()
    return model, loss, design.T @ (p * (1 - p) * design)


@pytest.mark.filterwarnings("ignore:On a bound")
@pytest.mark.parametrize("name", EVERY)
def test_every_manifold_against_the_response_to_a_tilt(name):
    problem = Tilted(name)
    expected = problem.response()
    for dtype, tolerance in [(torch.float64, 1e-6), (torch.float32, 2e-3)]:
        x = problem.solved(dtype=dtype)
        covariance = inverse_hessian(lambda x=x: problem.loss(x), x)
        left, right = (
            real(torch.autograd.grad(problem.along(direction, x), x)[0])
            for direction in (problem.probe, problem.tilt)
        )
        found = (left @ covariance @ right).item()
        assert found == pytest.approx(expected, rel=tolerance, abs=tolerance)


def test_logistic_regression_in_raw_units(dtype):
    units = torch.tensor([1e-4, 1.0, 30.0, 1e5])
    model, loss, information = logistic((randn(500, 4) + 3) * units, dtype)
    before = [(p.detach().clone(), p.grad, p._version) for p in model.parameters()]
    covariance = inverse_hessian(loss, model)
    assert covariance.dtype is dtype
    assert not covariance.requires_grad
    assert_same_covariance(covariance, information.inverse(), 1e4 * torch.finfo(dtype).eps)
    for p, (values, gradient, version) in zip(model.parameters(), before, strict=True):
        assert p.equal(values)
        assert p.grad is gradient
        assert p._version == version


def test_a_nearly_collinear_design_is_still_identified():
    years = torch.linspace(1950, 2020, 40, dtype=torch.float64)
    design, y = torch.stack([years**0, years, years**2], 1), randn(40)
    w = torch.linalg.lstsq(design, y).solution.requires_grad_()
    root = torch.linalg.qr(design).R.inverse()
    covariance = inverse_hessian(lambda: (design @ w - y).square().sum() / 2, w)
    assert_same_covariance(covariance, root @ root.T, 1e-5)


def test_the_spread_of_a_mean_direction():
    # Draws from the von Mises–Fisher distribution about the last axis, with κ = 5.
    height = 1 + (1 + torch.rand(4000, 200, 1).double() * torch.tensor(-10.0).expm1()).log() / 5
    around = torch.nn.functional.normalize(randn(4000, 200, 2), dim=-1)
    draws = torch.cat([around * (1 - height**2).sqrt(), height], -1)
    spread = torch.nn.functional.normalize(draws.sum(1), dim=-1).T.cov()
    mean = on(geoopt.Sphere(), randn(3))

    def loss():
        return -5 * (draws[0] @ mean).sum()

    minimize(loss, mean)
    covariance = inverse_hessian(loss, mean)
    torch.testing.assert_close(covariance, spread, rtol=0, atol=0.1 * spread.max().item())
    assert (covariance @ mean).abs().max() < 1e-15


def test_entries_on_a_bound_have_none_and_frozen_ones_no_row():
    x, frozen = on(manifolds.Box(0), torch.ones(3).double()), randn(2)
    shares, counts = on(manifolds.Simplex(), torch.ones(3).double()), torch.tensor([30, 70.0])

    def loss():
        return (x - torch.tensor([-1, 2, 3])).square().sum() - (counts * shares[:2].log()).sum()

    minimize(loss, [x, shares])
    binomial = 0.3 * 0.7 / 100 * torch.tensor([[1, -1, 0], [-1, 1, 0], [0, 0, 0]])
    expected = torch.block_diag(torch.tensor([0, 0.5, 0.5]).diag(), binomial).double()
    with pytest.warns(
        UserWarning, match=r"On a bound: Parameter 0.*at \[0\]; Parameter 2.*at \[2\]"
    ):
        covariance = inverse_hessian(loss, [x, frozen, shares])
    torch.testing.assert_close(covariance, expected)
    assert not covariance[[0, 5]].any()
    corner = on(manifolds.Box(0), -torch.ones(2))
    with pytest.warns(UserWarning, match="On a bound"):
        assert not inverse_hessian(corner.sum, corner).any()


@pytest.mark.filterwarnings("ignore:.*standard errors from the minimum")
@settings(max_examples=20)
@given(seed=st.integers(0, 10**6), size=st.integers(1, 6), unit=st.integers(-12, 12))
def test_a_quadratic_at_any_point_and_in_any_units(seed, size, unit):
    torch.manual_seed(seed)
    units = 10 ** (3 * randn(size))
    a, x = randn(size + 3, size) * units, (randn(size) / units).requires_grad_()
    covariance = inverse_hessian(lambda: 10.0**unit * (a @ x - 1).square().sum() / 2, x)
    assert_same_covariance(covariance, (10.0**unit * a.T @ a).inverse(), 1e-8)


def test_a_saddle_raises():
    x = on(geoopt.Sphere(), torch.tensor([0.0, 1.0, 0.0]))
    with pytest.raises(ValueError, match=r"saddle.*1 negative.*Parameter 0"):
        inverse_hessian(lambda: torch.arange(3.0) @ x**2, x)
    y = torch.zeros(2, requires_grad=True)
    with pytest.raises(ValueError, match=r"saddle.*at \[1\]"):
        inverse_hessian(lambda: 1e6 * y[0] ** 2 - 1e-9 * y[1] ** 2, y)
    with pytest.raises(ValueError, match="saddle"):
        inverse_hessian(y.prod, y)


def test_a_repeated_column_is_named_and_spoils_no_other(dtype):
    x = randn(300, 3) * torch.tensor([1e-3, 1.0, 1e3])
    model, loss, information = logistic(torch.cat([x, 2 * x[:, 2:]], 1), dtype)
    with pytest.warns(UserWarning, match=r"Not identified.*'weight'.* at \[0, 2\], \[0, 3\]\. The"):
        covariance = inverse_hessian(loss, model)
    assert covariance.diagonal().isinf().tolist() == [False, False, True, True, False]
    others = [0, 1, 2, 4]
    expected = information[others][:, others].inverse()[[0, 1, 3]][:, [0, 1, 3]]
    assert_same_covariance(covariance[[0, 1, 4]][:, [0, 1, 4]], expected, 1e-3)


def test_no_weight_of_a_softmax_is_identified():
    x, y, w = randn(60, 2), torch.arange(60) % 5 % 3, torch.zeros(2, 3).double().requires_grad_()
    minimize(lambda: cross_entropy(x @ w, y), w)
    with pytest.warns(UserWarning, match="singular along 2 direction"):
        assert inverse_hessian(lambda: cross_entropy(x @ w, y), w).diagonal().isinf().all()


def test_a_covariance_of_two_variables_that_are_never_seen_together():
    c, data = on(geoopt.SymmetricPositiveDefinite(), torch.eye(3).double()), randn(2, 200, 2)

    def loss():
        pairs = torch.stack([c[:2, :2], c[1:, 1:]])[:, None]
        return -torch.distributions.MultivariateNormal(0 * data, pairs).log_prob(data).sum()

    minimize(loss, c)
    with pytest.warns(UserWarning, match=r"Not identified.*at \[0, 2\], \[2, 0\]\. "):
        variances = inverse_hessian(loss, c).diagonal().view(3, 3)
    assert variances.isinf().nonzero().tolist() == [[0, 2], [2, 0]]
    assert variances[1, 1].item() == pytest.approx(2 * c[1, 1].item() ** 2 / 400, rel=1e-4)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("tolerance", [None, 0, 1e-3])
def test_a_curved_symmetry_is_no_saddle(seed, tolerance, dtype):
    torch.manual_seed(seed)
    x, y, matrix = (randn(*shape, dtype=dtype) for shape in [(50,), (50,), (6, 6)])
    named = {name: torch.ones((), dtype=dtype, requires_grad=True) for name in "abcu"}
    frame = named["frame"] = on(geoopt.Stiefel(), randn(6, 3, dtype=dtype))

    def loss():
        fit = (named["a"] * named["b"] * x + named["c"] - y - 2 * x).square().sum()
        return fit + (frame * (matrix @ frame)).sum()

    minimize(loss, named.items(), tolerance_grad=tolerance)
    with pytest.warns(UserWarning, match="'a'.*'b'.*'u'.*'frame'.*along 5 dir") as caught:
        covariance = inverse_hessian(loss, named.items())
    assert "'c'" not in str(caught[0].message)
    expected = (x @ x / (2 * 50 * (x - x.mean()).square().sum())).item()
    assert covariance[2, 2].item() == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("name", NO_SECOND_DERIVATIVE)
@pytest.mark.filterwarnings("ignore:.*standard errors from the minimum")
def test_a_loss_with_no_second_derivative_gets_differences(name, dtype):
    x, data = (0.3 * randn(3, dtype=dtype)).requires_grad_(), 1 + torch.rand(3, dtype=dtype)
    function, wide = NO_SECOND_DERIVATIVE[name], x.detach().double()

    def gradient(point):
        return torch.autograd.grad(function(point.requires_grad_(), data.double()), point)[0]

    steps = 1e-5 * torch.eye(3).double()
    hessian = torch.stack([gradient(wide + h) - gradient(wide - h) for h in steps]) / 2e-5
    covariance = inverse_hessian(lambda: function(x, data), x)
    assert_same_covariance(covariance, hessian.inverse(), torch.finfo(dtype).eps ** 0.4)


@pytest.mark.parametrize("form", ["by hand", "backward"])
def test_any_closure_of_minimize_in_raw_units(form, dtype):
    units = torch.tensor([1e-4, 1.0, 30.0, 1e5])
    model, loss, information = logistic((randn(500, 4) + 1) * units, dtype)

    def closure():
        value = loss()
        if form == "backward":
            value.backward()
        else:
            model.weight.grad, model.bias.grad = torch.autograd.grad(value, [*model.parameters()])
        return value.item()

    before = model.bias.grad
    covariance = inverse_hessian(closure, model)
    assert_same_covariance(covariance, information.inverse(), torch.finfo(dtype).eps ** 0.3)
    assert model.bias.grad is before


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_needs_no_autograd_from_the_caller_and_leaves_other_graphs_alone(mode):
    x, upstream = torch.zeros(2).double().requires_grad_(), torch.ones(2).double().requires_grad_()
    weights = upstream.exp()
    with mode():
        covariance = inverse_hessian(lambda: weights @ x**2 / 2, x)
    torch.testing.assert_close(covariance, weights.detach().reciprocal().diag())
    assert upstream.grad is None
    weights.sum().backward()


def test_mistakes():
    x = torch.zeros(2, requires_grad=True)
    with pytest.raises(ValueError, match=r"at most 4096 entries.*4097"):
        inverse_hessian(pytest.fail, torch.zeros(4097, requires_grad=True))
    large = torch.zeros(5000, requires_grad=True)
    with pytest.raises(ValueError, match=r"beside params.*5002.*Freeze"):
        inverse_hessian(lambda: x.sum() + large.sum(), x)
    with pytest.raises(TypeError, match="lambda"):
        inverse_hessian(x.sum(), x)
    with pytest.raises(ValueError, match="requires_grad"):
        inverse_hessian(x.sum, x.detach())
    with pytest.raises(ValueError, match="real scalar"):
        inverse_hessian(x.square, x)
    with pytest.raises(ValueError, match="no gradient"):
        inverse_hessian(x.detach().sum, x)
    with pytest.raises(ValueError, match="second derivative of the loss is NaN"):
        inverse_hessian(lambda: (x**1.5).sum(), x)
    off = geoopt.ManifoldParameter(torch.tensor([2.0, 0.0]), manifold=geoopt.Sphere())
    with pytest.warns(UserWarning, match="off its manifold"):
        assert inverse_hessian(lambda: -4 * off[0], off)[1, 1].item() == pytest.approx(0.25, 1e-4)
    assert off.tolist() == [2, 0]
