"""Gradients through `argmin` at edges and in weak directions, and where it must refuse."""

import threading
import warnings

import geoopt
import pytest
import torch
import torch.nn.functional as F  # noqa: N812
from torch.autograd import forward_ad

from torch_mmsb import argmin, inverse_hessian, minimize
from torch_mmsb.manifolds import Box, GeneralizedStiefel

from ..support import randn


def zeros(*shape):
    return torch.zeros(*shape, dtype=torch.float64)


def start_on(manifold, values):
    return geoopt.ManifoldTensor(values, manifold=manifold)


def assert_same_gradients(found, expected, inputs, tolerance=1e-6):
    weights = randn(*found.shape)
    ours, theirs = (
        torch.autograd.grad((x * weights).sum(), inputs, retain_graph=True)
        for x in (found, expected)
    )
    torch.testing.assert_close(ours, theirs, rtol=tolerance, atol=tolerance)


def test_the_bounds_of_a_box():
    y, high = (2 * randn(20)).requires_grad_(), torch.rand(20).double().requires_grad_()
    low = torch.tensor(-0.5, dtype=torch.float64, requires_grad=True)
    x, _ = argmin(lambda x: (x - y).square().sum(), start_on(Box(low, high), zeros(20)))
    assert_same_gradients(x, y.clamp(low, high), (y, low, high))


def test_the_b_of_a_generalized_frame():
    factor, y = randn(4, 8).requires_grad_(), randn(4, 1).requires_grad_()
    b = factor @ factor.T
    manifold = GeneralizedStiefel(b)
    x, _ = argmin(lambda x: -(x * y).sum(), manifold.random(4, 1))
    direction = torch.linalg.solve(b, y)
    assert_same_gradients(x, direction / (y * direction).sum().sqrt(), (factor, y))


def test_a_sparse_b_with_a_gradient_is_refused():
    b = torch.eye(3, dtype=torch.float64).to_sparse().requires_grad_()
    with pytest.raises(RuntimeError, match="sparse b"):
        argmin(lambda x: x.sum(), GeneralizedStiefel(b).random(3, 1))


def test_the_rim_of_a_ball():
    y = torch.tensor([[3.0, 4, 1], [0.1, 0.2, 0.3]], dtype=torch.float64, requires_grad=True)
    ball = geoopt.PoincareBall(torch.tensor(2.0).double(), learnable=True)
    x, _ = argmin(lambda x: (x - y).square().sum(), start_on(ball, zeros(2, 3)))
    expected = y / (y.norm(dim=1, keepdim=True) * ball.c.sqrt()).clamp_min(1)
    assert_same_gradients(x, expected, (y, *ball.parameters()), 1e-4)


def test_the_nearest_semidefinite_matrix():
    half = randn(4, 4).requires_grad_()
    y, spd = half + half.T, geoopt.SymmetricPositiveDefinite()
    x, _ = argmin(lambda x: (x - y).square().sum(), start_on(spd, torch.eye(4).double()))
    values, axes = torch.linalg.eigh(y)
    assert_same_gradients(x, axes * values.clamp_min(0) @ axes.T, (half,), 1e-5)


@pytest.mark.parametrize("gap", [1e-2, 1e-3, 1e-4])
@pytest.mark.parametrize(
    ("dtype", "tolerance"), [(torch.float32, None), (torch.float64, None), (torch.float64, 1e-4)]
)
def test_correlated_features_get_their_gradient_or_a_warning(gap, tolerance, dtype):
    x = randn(51, 4)
    x[:, 1] = x[:, 0] + gap * x[:, 1]
    train, new = x[:50].to(dtype), x[50].to(dtype)
    y = (train.sum(1) + 0.1 * randn(50, dtype=dtype)).requires_grad_()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        w, _ = argmin(lambda w: (train @ w - y).square().mean(), 0 * new, tolerance_grad=tolerance)
        (new @ w).backward()
    right = new.double() @ torch.linalg.pinv(train.double())
    is_right = (y.grad - right).norm() < 0.05 * right.norm()
    assert is_right or (caught and dtype is torch.float32)


class Dot(torch.autograd.Function):
    """Its first derivatives are right, and autograd sees no second ones."""

    @staticmethod
    def forward(ctx, x, t):
        ctx.x, ctx.t = x.detach().clone(), t.detach().clone()
        return ctx.x @ ctx.t

    @staticmethod
    def backward(ctx, weight):
        return weight * ctx.t, weight * ctx.x


@pytest.mark.parametrize("is_leaf", [True, False])
def test_a_missing_mixed_derivative_is_noticed(is_leaf):
    t = randn(3).requires_grad_()
    t = t if is_leaf else t.exp()
    x, _ = argmin(lambda x: (x - t).square().sum() / 2 - Dot.apply(x, t), zeros(3))
    with pytest.raises(RuntimeError, match="no second derivative"):
        x.sum().backward()


@pytest.mark.parametrize("stiffness", [1, 1e6, 1e12])
def test_a_missing_derivative_is_noticed_beside_a_stiffer_entry(stiffness):
    x = (zeros(4) + 1).requires_grad_()

    def loss():
        d = x - 1
        return stiffness * d[:3].square().sum() + d[3] ** 2 + Dot.apply(d[3:], d[3:])

    variances = inverse_hessian(loss, [x]).diagonal().tolist()
    assert variances == pytest.approx([0.5 / stiffness] * 3 + [0.25], rel=1e-6, abs=0)


def test_a_smooth_loss_far_from_the_origin_is_not_refused():
    times = 1.7e9 + randn(200)
    p = torch.stack([times.mean(), zeros(())]).requires_grad_()

    def student(p):
        return (p[1] + 2 * torch.log1p(((times - p[0]) / p[1].exp()) ** 2 / 3)).sum()

    minimize(lambda: student(p), [p])
    right = torch.autograd.functional.hessian(student, p.detach()).inverse()
    torch.testing.assert_close(
        inverse_hessian(lambda: student(p), [p]), right, rtol=1e-3, atol=1e-6
    )


def test_an_operator_with_no_second_derivative_raises_in_backward():
    t = randn(3).requires_grad_()
    x, _ = argmin(lambda x: F.hardsigmoid(x).square().sum() + (x - t).square().sum(), zeros(3))
    with pytest.raises(RuntimeError, match="no second derivative"):
        x.sum().backward()


def test_forward_mode_and_torch_func_are_refused():
    def layer(t):
        return argmin(lambda x: (x - t).square().sum(), zeros(2))[0].sum()

    with forward_ad.dual_level(), pytest.raises(RuntimeError, match="forward-mode"):
        layer(forward_ad.make_dual(zeros(2), zeros(2) + 1))
    for transform in (torch.func.grad, torch.func.vmap):
        with pytest.raises(RuntimeError, match=r"torch\.func"):
            transform(layer)(randn(2))


def test_threads_leave_the_global_switches_as_they_were():
    filters, gradients = list(warnings.filters), []

    def work():
        for _ in range(5):
            t = zeros(3).requires_grad_()
            argmin(lambda x, t=t: (x - t - 1).cosh().sum(), zeros(3))[0].sum().backward()
            gradients.append(t.grad)

    threads = [threading.Thread(target=work) for _ in range(3)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    torch.testing.assert_close(torch.stack(gradients), zeros(15, 3) + 1)
    assert warnings.filters == filters
    assert torch.backends.cuda.flash_sdp_enabled()


def test_the_history_agrees_with_the_counts():
    _, result = argmin(lambda x: (torch.arange(1, 6) * x - 1).cosh().sum(), zeros(5))
    assert result.history["iteration"] == list(range(result.iterations + 1))
    assert result.history["loss"][-1] == result.loss
    assert result.history["evaluations"][-1] <= result.evaluations
