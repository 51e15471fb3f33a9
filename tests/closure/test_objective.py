"""Closures in all the forms that users write, and those that go wrong."""

import math

import geoopt
import numpy as np
import pytest
import torch
from torch import nn

from torch_mmsb import Status

from ..support import Model, bowl, on, randn, solve, with_backward


@pytest.mark.parametrize("zero_grad", [None, True, False])
@pytest.mark.parametrize(
    "finish",
    [
        lambda loss: loss,
        lambda loss: loss.backward() or loss,
        lambda loss: loss.backward() or loss.item(),
        lambda loss: loss.backward() or np.float64(loss.item()),
        lambda loss: loss.backward() or loss.detach().reshape(1),
    ],
)
def test_all_forms_give_the_same_run(method, zero_grad, finish):
    reference, model = Model(), Model()
    solve(method, reference.loss, reference.parameters(), max_iter=5)
    optimizer = method(model.parameters(), max_iter=5)

    def closure():
        if zero_grad is not None:
            optimizer.zero_grad(set_to_none=zero_grad)
        return finish(model.loss())

    model.loss().backward()  # Stale gradients.
    with torch.no_grad():
        optimizer.step(closure)
    assert torch.equal(model.values(), reference.values())


@pytest.mark.parametrize(
    ("closure", "error", "words"),
    [
        (None, TypeError, "needs a closure"),
        (torch.tensor(1.0), TypeError, "needs a closure"),
        (lambda: None, TypeError, "returned None"),
        (lambda: (1.0, 2.0), TypeError, "returned a tuple"),
        (lambda: torch.ones(3), ValueError, r"scalar.*shape \(3,\)"),
        (lambda: torch.tensor(1j), ValueError, "real scalar"),
    ],
)
def test_errors_show_the_right_form(method, closure, error, words):
    with pytest.raises(error, match=words) as caught:
        method(Model().parameters()).step(closure)
    assert "def closure():" in str(caught.value)


def test_a_loss_without_a_graph_is_pointed_out(method):
    model = Model()
    with pytest.warns(UserWarning, match="No parameter received a gradient"):
        assert not solve(method, lambda: model.loss().item(), model.parameters()).converged
    other = Model()
    with pytest.warns(UserWarning, match="No parameter received a gradient"):
        solve(method, lambda: (loss := other.loss()).backward() or loss, model.parameters())


def _nan_gradient(x):
    inside = (x > 0).all()
    return (40 * x - x.abs().log()).sum() + 0 * with_backward(x, lambda g: g / inside).sum()


@pytest.mark.parametrize(
    "loss",
    [
        lambda x: (40 * x - x.log()).sum(),
        lambda x: (40 * x - x.clamp_min(0).log()).sum(),
        lambda x: (40 * x - x.abs().log()).sum() - (0 if (x > 0).all() else math.inf),
        _nan_gradient,
        lambda x: 40 * x.sum() - 2 * torch.linalg.cholesky(x.diag()).diag().log().sum(),
        lambda x: (40 * x - x.log()).sum() + 0 * math.sqrt(x.min().item()),
        lambda x: -torch.distributions.Exponential(x).log_prob(torch.tensor(40.0)).sum(),
        lambda x: (40 * x - x.log()).sum() + 0 * np.linalg.cholesky(np.diag(x.tolist())).sum(),
    ],
    ids=["nan", "inf", "-inf", "gradient", "cholesky", "math", "distribution", "numpy"],
)
def test_leaving_the_domain_shortens_the_step(method, dtype, loss):
    x = torch.tensor([0.9, 5.0], dtype=dtype, requires_grad=True)
    assert solve(method, lambda: loss(x), [x]).converged
    assert x.tolist() == pytest.approx([1 / 40] * 2, rel=1e-5)


def test_a_domain_error_at_the_start_propagates(method):
    x = nn.Parameter(-torch.eye(2))
    with pytest.raises(torch.linalg.LinAlgError):
        solve(method, lambda: torch.linalg.cholesky(x).sum(), [x])


@pytest.mark.parametrize("in_gradient", [False, True])
def test_nan_at_the_start_changes_nothing(method, in_gradient):
    reference, model = Model(), Model()
    solve(method, reference.loss, reference.parameters(), max_iter=6)
    optimizer = method(model.parameters(), max_iter=3)
    optimizer.step(model.loss)
    before = model.values()

    def poisoned():
        return (
            with_backward(model.loss(), lambda g: g / 0) if in_gradient else model.loss() + math.nan
        )

    with pytest.warns(UserWarning, match="NaN or infinity"):
        optimizer.step(poisoned)
    assert optimizer.result.status is Status.NON_FINITE
    assert not optimizer.result.converged
    assert torch.equal(model.values(), before)
    optimizer.step(model.loss)
    assert torch.equal(model.values(), reference.values())


@pytest.mark.parametrize("error", [KeyboardInterrupt, RuntimeError, ValueError])
@pytest.mark.parametrize("fatal_call", range(1, 12))
def test_an_exception_leaves_the_last_accepted_point(method, error, fatal_call):
    model, calls = Model(), iter(range(1, 1000))
    optimizer = method(model.parameters(), max_iter=15)

    def closure():
        loss = model.loss()
        loss.backward()
        if next(calls) == fatal_call:
            raise error("stop")
        return loss

    with pytest.raises(error, match="stop"):
        optimizer.step(closure)
    assert torch.is_grad_enabled()
    done = optimizer.result.iterations if optimizer.result else 0
    reference = Model()
    uninterrupted = method(reference.parameters(), max_iter=done)
    uninterrupted.step(reference.loss)
    assert torch.equal(model.values(), reference.values())

    uninterrupted.param_groups[0]["max_iter"] = 15
    uninterrupted.step(reference.loss)
    optimizer.step(closure)
    assert torch.equal(model.values(), reference.values())


@pytest.mark.skipif(not hasattr(torch.Tensor, "grad_dtype"), reason="an older torch")
def test_gradients_of_another_dtype(method):
    model, reference = Model(), Model()
    for parameter in model.parameters():
        parameter.grad_dtype = torch.float32
    for fit in (model, reference):
        method(fit.parameters(), max_iter=4).step(fit.loss)
    torch.testing.assert_close(model.values(), reference.values(), rtol=0, atol=1e-5)


@pytest.mark.parametrize("size", [3, 5000])
def test_a_gradient_that_is_a_zero_without_memory(method, size):
    model, signs = Model(), torch.randn(size, dtype=torch.float64, requires_grad=True)
    reference, start = Model(), signs.detach().clone()
    solve(
        method, lambda: model.loss() + signs.sgn().mean(), [*model.parameters(), signs], max_iter=3
    )
    solve(method, reference.loss, reference.parameters(), max_iter=3)
    torch.testing.assert_close(model.values(), reference.values())
    assert torch.equal(signs, start)


def test_sparse_gradients(method):
    sparse, dense = (nn.Embedding(6, 3, sparse=flag).double() for flag in (True, False))
    dense.load_state_dict(sparse.state_dict())
    for layer in (sparse, dense):
        solve(
            method, lambda e=layer: bowl(e(torch.tensor([0, 2, 2])).flatten()), layer.parameters()
        )
    torch.testing.assert_close(sparse.weight, dense.weight)
    assert (sparse.weight[2] - 1).abs().max() < 1e-5


@pytest.mark.filterwarnings("ignore:The line search failed")  # bfloat16 makes the loss noisy.
@pytest.mark.parametrize("around_step", [False, True])
def test_autocast(method, around_step):
    layer, inputs = nn.Linear(100, 60), randn(300, 100, dtype=torch.float32)
    targets, seen = inputs[:, :60], set()
    optimizer = method(layer.parameters(), max_iter=40)

    def loss():
        outputs = layer(inputs)
        seen.add(outputs.dtype)
        return (outputs.float() - targets).square().mean()

    autocast = torch.autocast("cpu", torch.bfloat16)
    if around_step:
        with autocast:
            optimizer.step(loss)
            assert torch.is_autocast_enabled("cpu")
    else:
        optimizer.step(autocast(loss))
    assert seen == {torch.bfloat16}
    assert loss() < 1e-3


def test_a_negative_variance_shortens_the_step(method):
    data, variance = 0.1 * randn(50), torch.tensor([0.5], dtype=torch.float64, requires_grad=True)
    solve(
        method,
        lambda: nn.functional.gaussian_nll_loss(0 * data, data, variance.expand(50)),
        [variance],
    )
    assert variance.item() == pytest.approx(data.square().mean().item())


def test_a_loss_made_outside_the_closure(method):
    model = Model()
    loss = model.loss()
    with pytest.raises(RuntimeError, match="anew at each call"):
        solve(method, lambda: loss, model.parameters())


def test_a_first_loss_that_is_a_view_keeps_its_value(method):
    x = on(geoopt.Sphere(), torch.tensor([0.6, 0.8]))
    assert method([x]).step(lambda: x[0]).item() == pytest.approx(0.6)


def test_a_lazily_negated_gradient(method):
    a, b = (randn().requires_grad_() for _ in range(2))
    solve(method, lambda: (torch.complex(a, b).conj() * (1 + 2j) - 3).abs() ** 2, [a, b])
    assert (a.item(), b.item()) == pytest.approx((0.6, 1.2), abs=1e-6)
