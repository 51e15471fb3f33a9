import gc
import weakref
from typing import NamedTuple

import geoopt
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.utils.checkpoint import checkpoint

from torch_mmsb import BatchResult, argmin, manifolds, minimize

from .curvature.problems import NO_SECOND_DERIVATIVE, Tilted
from .manifolds.cases import CASES
from .support import on, randn

QUICK = {"Sphere", "PoincareBall", "ComplexStiefel", "Box", "Simplex", "FixedRank"}
EVERY = [pytest.param(n, marks=() if n in QUICK else pytest.mark.full) for n in CASES]


def gradient(output, *inputs):
    found = torch.autograd.grad(output, inputs)
    return found if len(inputs) > 1 else found[0]


def relative(found, expected):
    return ((found - expected).norm() / expected.norm()).item()


def zeros(*shape, dtype=torch.float64):
    return torch.zeros(shape, dtype=dtype)


def frechet_mean(ball, points, **options):
    start = geoopt.ManifoldTensor(torch.zeros_like(points[..., 0, :]).detach(), manifold=ball)
    return argmin(lambda x: ball.dist2(x[..., None, :], points).sum(-1), start, **options)


@pytest.mark.parametrize("name", EVERY)
def test_every_manifold_against_differences(name):
    problem = Tilted(name)
    expected = problem.response()
    for dtype, tolerance in [(torch.float64, 1e-5), (torch.float32, 2e-3)]:
        amount = zeros(dtype=dtype).requires_grad_()
        point, result = argmin(lambda x, a=amount: problem.loss(x, a), problem.copy(dtype))
        assert result.converged
        assert type(point) is torch.Tensor
        found = gradient(problem.along(problem.probe, point), amount).item()
        assert found == pytest.approx(expected, rel=tolerance, abs=tolerance)


@pytest.mark.parametrize("name", EVERY)
def test_a_batch_on_every_manifold_is_its_problems(name):
    problem, amounts = Tilted(name), torch.tensor([0.0, 0.01]).double().requires_grad_()
    start = problem.start
    starts = geoopt.ManifoldParameter(torch.stack([start.detach()] * 2), manifold=start.manifold)
    points, result = argmin(
        lambda x: torch.stack(
            [problem.loss(x[0], amounts[0]), 1e6 * problem.loss(x[1], amounts[1])]
        ),
        starts,
        batch=True,
    )
    assert isinstance(result, BatchResult)
    singles = [argmin(lambda x, a=a: problem.loss(x, a), start)[0] for a in amounts]
    found, expected = (
        gradient(sum(problem.along(problem.probe, x) for x in both), amounts)
        for both in (points, singles)
    )
    assert relative(found, expected) < 1e-5


def test_procrustes_against_the_svd():
    a, weights = randn(20, 5).requires_grad_(), randn(20, 5)
    frame, _ = argmin(lambda x: -(x * a).sum(), on(geoopt.Stiefel(), randn(20, 5)))
    left, _, right = torch.linalg.svd(a, full_matrices=False)
    found, expected = (gradient((x * weights).sum(), a) for x in (frame, left @ right))
    assert relative(found, expected) < 1e-6


@pytest.mark.parametrize("manifold", [geoopt.Stiefel(), manifolds.Grassmann()], ids=str)
@pytest.mark.parametrize("tolerance", [None, 1e-4])
def test_a_subspace_against_eigh_though_its_hessian_is_singular(manifold, dtype, tolerance):
    a, weights = randn(12, 12, dtype=dtype).requires_grad_(), randn(12, 12, dtype=dtype)
    start = on(manifold, randn(12, 3, dtype=dtype))
    options = {"maximize": True} | ({"tolerance_grad": tolerance} if tolerance else {})
    frame, _ = argmin(lambda x: (x * ((a + a.T) @ x)).sum(), start, **options)
    top = torch.linalg.eigh(a + a.T).eigenvectors[:, -3:]
    found, expected = (gradient((x @ x.T * weights).sum(), a) for x in (frame, top))
    assert relative(found, expected) < (1e-3 if tolerance or dtype is torch.float32 else 1e-6)


def test_warns_if_the_outer_loss_depends_on_a_symmetry(dtype):
    a = randn(8, 8, dtype=dtype).requires_grad_()
    frame, _ = argmin(lambda x: (x * (a @ x)).sum(), on(geoopt.Stiefel(), randn(8, 3, dtype=dtype)))
    with pytest.warns(UserWarning, match="singular"):
        assert gradient(frame[0].sum(), a).norm() < 100


@pytest.mark.parametrize("batch", [False, pytest.param(True, marks=pytest.mark.full)])
def test_gradcheck_of_a_frechet_mean_and_its_curvature(batch):
    ball = geoopt.PoincareBall(0.8, learnable=True).double()
    points = (0.3 * randn(*[2] * batch, 3, 2)).requires_grad_()
    assert torch.autograd.gradcheck(
        lambda p, _: frechet_mean(ball, p, batch=batch)[0], (points, ball.isp_c), atol=1e-6, rtol=0
    )


@pytest.mark.full
def test_gradcheck_of_a_non_negative_code():
    atoms, signal = randn(6, 4).requires_grad_(), randn(6).requires_grad_()
    start = geoopt.ManifoldTensor(zeros(4), manifold=manifolds.Box(0))

    def code(a, b):
        return argmin(lambda x: (a @ x - b).square().sum(), start)[0]

    assert 0 < code(atoms, signal).count_nonzero() < 4
    assert torch.autograd.gradcheck(code, (atoms, signal), atol=1e-6, rtol=0)


def test_a_learnable_hyperboloid_carries_the_point():
    space, spatial = geoopt.Lorentz(2.0, learnable=True).double(), randn(4, 3)
    start = space.projx(zeros(3)).detach()

    def mean(_):
        origin = geoopt.ManifoldTensor(space.projx(start).detach(), manifold=space)
        return argmin(lambda x: -space.inner(x, x, space.projx(spatial)).sum(), origin)[0]

    assert torch.autograd.gradcheck(mean, (space.k,), atol=1e-6)


@settings(max_examples=15)
@given(seed=st.integers(0, 10**6), unit=st.integers(-6, 6), single=st.booleans())
def test_ridge_in_raw_units_against_its_closed_form(seed, unit, single):
    torch.manual_seed(seed)
    dtype, units = (torch.float32, 2) if single else (torch.float64, 4)
    units = 10 ** (units * (2 * torch.rand(6, dtype=torch.float64) - 1))
    x, y = (randn(30, 6) * units).to(dtype), randn(30).to(dtype)
    penalty = (10 * units**2).to(dtype).requires_grad_()
    fitted, _ = argmin(
        lambda w: 10.0**unit * ((x @ w - y).square().sum() + (penalty * w**2).sum()),
        zeros(6, dtype=dtype),
    )
    exact = torch.linalg.solve(x.double().T @ x.double() + penalty.diag(), (x.T @ y).double())
    found, expected = (gradient((w * units).sum(), penalty) * penalty for w in (fitted, exact))
    assert relative(found, expected) < (1e-2 if single else 1e-6)


class Pair(NamedTuple):
    direction: torch.Tensor
    shift: torch.Tensor


@pytest.mark.parametrize("form", [tuple, list, Pair._make])
def test_the_point_has_the_form_of_the_start_which_is_left_alone(form):
    a = randn(3).requires_grad_()
    start = form([on(geoopt.Sphere(), randn(3)), zeros(dtype=torch.float32).requires_grad_()])
    before = [x.detach().clone() for x in start]
    point, _ = argmin(lambda x, s: (s - x @ a) ** 2 - x @ a, start)
    assert type(point) is type(start)
    assert [type(x) for x in point] == [torch.Tensor] * 2
    assert a.grad is None
    point[1].backward()  # It is ‖a‖.
    assert relative(a.grad, (a / a.norm()).detach()) < 1e-4
    assert all(x.equal(y) and x.grad is None for x, y in zip(start, before, strict=True))


def test_several_calls_on_hidden_activations_before_one_backward():
    layer, inputs = torch.nn.Linear(3, 3).double(), randn(3)

    def run(normalize):
        x, total = inputs, 0
        for _ in range(3):
            x = normalize(layer(x), x)
            total = total + x[0]
        return torch.autograd.grad(total, list(layer.parameters()))

    def by_argmin(hidden, start):
        return argmin(lambda x: -x @ hidden, on(geoopt.Sphere(), start.detach()))[0]

    torch.testing.assert_close(run(by_argmin), run(lambda hidden, _: hidden / hidden.norm()))
    assert layer.weight.grad is None


def test_the_backward_pass_uses_the_loss_as_it_was():
    a = randn(3).requires_grad_()
    state = {"target": 2 * a, "weight": 1.0}
    point, _ = argmin(lambda x: (x**2 * state["weight"] - 2 * x * state["target"]).sum(), zeros(3))
    state.update(target=randn(3), weight=7.0)
    point.detach().zero_()
    point.sum().backward(retain_graph=True)
    point.sum().backward()
    torch.testing.assert_close(a.grad, torch.full_like(a, 4.0))


def test_a_tensor_changed_in_place_is_an_error_as_elsewhere():
    a, weights = randn(3).requires_grad_(), 1 + torch.rand(3).double()
    point, _ = argmin(lambda x: (weights * x**2 - a * x).sum(), zeros(3))
    weights.mul_(2)
    with pytest.raises(RuntimeError, match="modified by an inplace"):
        point.sum().backward()


def test_the_start_may_be_an_input_of_the_loss():
    start = randn(3).requires_grad_()
    point, _ = argmin(lambda x: (x - start).square().sum() + x.square().sum(), start)
    torch.testing.assert_close(gradient(point.sum(), start), torch.full_like(start, 0.5))


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("batch", [False, True])
def test_without_autograd_it_just_solves(mode, batch):
    ball, points = (
        geoopt.PoincareBall().double(),
        (0.2 * randn(*[4] * batch, 5, 3)).requires_grad_(),
    )
    with mode():
        found, result = frechet_mean(ball, points * 1, batch=batch)
    assert not found.requires_grad
    assert torch.as_tensor(result.converged).all()
    torch.testing.assert_close(found, frechet_mean(ball, points, batch=batch)[0].detach())


def test_inside_an_activation_checkpoint():
    a, weights = randn(3).requires_grad_(), torch.ones(3).double()

    def block(a):
        return argmin(lambda x: (weights * (x - a.sin()).cosh()).sum(), zeros(3))[0].exp()

    output = checkpoint(block, a, use_reentrant=False)
    torch.testing.assert_close(gradient(output.sum(), a), a.cos() * a.sin().exp())


def test_a_loss_of_constants_gives_a_constant():
    assert not argmin(lambda x: (x - 1).square().sum(), zeros(2))[0].requires_grad


def test_the_inner_fit_of_an_outer_minimize():
    x, y, level = randn(20, 3), randn(20), zeros().requires_grad_()
    wanted = torch.linalg.solve(x.T @ x + 5 * torch.eye(3), x.T @ y)

    def outer():
        w, _ = argmin(lambda w: (x @ w - y).square().sum() + level.exp() * w @ w, zeros(3))
        return (w - wanted).square().sum()

    assert minimize(outer, level, tolerance_grad=1e-8).converged
    assert level.exp().item() == pytest.approx(5, rel=1e-3)


def test_backward_frees_the_graph_with_no_help_from_the_collector():
    a = randn(3).requires_grad_()
    gc.disable()
    try:
        point, _ = argmin(lambda x: (x - a).cosh().sum(), zeros(3))
        held = weakref.ref(point.grad_fn.hessian)
        point.sum().backward()
        del point
        assert held() is None
    finally:
        gc.enable()


@pytest.mark.parametrize("name", NO_SECOND_DERIVATIVE)
def test_a_loss_with_no_second_derivative_is_an_error(name, dtype):
    data = (1 + torch.rand(3, dtype=dtype)).requires_grad_()
    point, result = argmin(lambda x: NO_SECOND_DERIVATIVE[name](x, data), zeros(3, dtype=dtype))
    assert result.converged
    with pytest.raises(RuntimeError, match="no second derivative"):
        gradient(point.sum(), data)


def test_fused_attention_has_a_second_derivative_here():
    keys = randn(1, 1, 4, 4).requires_grad_()
    attend = torch.nn.functional.scaled_dot_product_attention

    def solved(attention):
        point, _ = argmin(lambda q: q.square().sum() + attention(q).sum() / 4, zeros(1, 1, 2, 4))
        return gradient(point.sum(), keys)

    by_hand = solved(lambda q: (q @ keys.mT / 2).softmax(-1) @ keys)
    assert relative(solved(lambda q: attend(q, keys, keys)), by_hand) < 1e-6


@pytest.mark.parametrize("outer", [torch.sum, lambda x: x.square().sum()])
def test_a_second_derivative_raises(outer):
    a = randn(3).requires_grad_()
    point, _ = argmin(lambda x: (x.cosh() - a.exp() * x).sum(), zeros(3))
    (first,) = torch.autograd.grad(outer(point), a, create_graph=True)
    torch.testing.assert_close(first, gradient(outer(a.exp().asinh()), a))
    with pytest.raises(RuntimeError, match="argmin has no second derivative"):
        gradient(first.sum(), a)


def test_failures_warn_and_name_the_problem():
    a = randn(3, 2).requires_grad_()
    with pytest.warns(UserWarning, match="max_iter"):
        argmin(lambda x: (x - a).cosh().sum(), zeros(3, 2), max_iter=1)

    signs = torch.tensor([[1.0], [-1.0], [1.0]])
    options = {"batch": True, "tolerance_grad": 1e-9}  # The default test would leave the maximum.
    point, _ = argmin(lambda x: (signs * (x - a) ** 2).sum(1), a.detach(), **options)
    with pytest.warns(UserWarning, match="1 of 3 problems, such as problem 1.*saddle") as caught:
        torch.testing.assert_close(gradient(point.sum(), a)[::2], torch.ones(2, 2).double())
    assert [warning.filename for warning in caught] == [__file__]

    poison = torch.tensor([[0.0], [0.0], [torch.nan]])
    with pytest.warns(UserWarning, match="NON_FINITE, such as problem 2"):
        point, _ = argmin(lambda x: (x - a + poison).cosh().sum(1), zeros(3, 2), batch=True)
    with pytest.warns(UserWarning, match="problem 2.*NaN"):
        torch.testing.assert_close(gradient(point.sum(), a)[:2], torch.ones(2, 2).double())


def test_mistakes():
    with pytest.raises(TypeError, match="lambda"):
        argmin(zeros(), zeros(2))
    with pytest.raises(TypeError, match="holds a dict"):
        argmin(torch.sum, {"x": zeros(2)})
    with pytest.raises(ValueError, match="floating-point"):
        argmin(torch.sum, torch.arange(2))
    with pytest.raises(ValueError, match="empty"):
        argmin(torch.sum, [])
    with pytest.raises(TypeError, match="argmin does not offer equalities"):
        argmin(torch.sum, zeros(2), equalities=lambda: zeros(1))
