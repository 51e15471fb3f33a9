"""Small problems and comparisons that several test files share."""

import copy
from statistics import geometric_mean

import geoopt
import torch
from torch import nn

from torch_mmsb import fit, minimize, minimize_batch

DOORS = ("step", "minimize", "fit", "minimize_batch")


def randn(*shape, dtype=torch.float64):
    return torch.randn(shape, dtype=dtype)


def on(manifold, values):
    return geoopt.ManifoldParameter(manifold.projx(values), manifold=manifold)


def solve(method, loss_fn, parameters, **options):
    optimizer = method(parameters, **{"max_iter": 5000} | options)
    optimizer.step(loss_fn)
    return optimizer.result


def through(door, loss, x, method):
    """The result of minimizing loss(x) by this front door, with x changed in place."""
    if door == "step":
        return solve(method, lambda: loss(x), [x])
    if door == "fit":
        return fit(lambda _: loss(x), [x], torch.zeros(3), method=method, max_passes=5000)
    if door == "minimize":
        return minimize(lambda: loss(x), [x], method=method)
    twins = geoopt.ManifoldParameter(torch.stack([x, x]).detach(), getattr(x, "manifold", None))
    result = minimize_batch(lambda: torch.stack(list(map(loss, twins))), [twins], method=method)
    x.detach().copy_(twins[1].detach())
    return result[1]


def bowl(x):
    """A quadratic with its minimum of 0 at x = 1."""
    return (torch.arange(1, len(x) + 1) * (x - 1) ** 2).sum()


def rosenbrock(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def with_backward(x, change):
    """x itself, with `change` applied to the gradient that flows back."""
    copy = x.clone()
    if copy.requires_grad:
        copy.register_hook(change)
    return copy


def by_hand(loss_fn, parameters):
    """A closure that sets the gradients itself, so that no second derivative can be measured."""

    def closure():
        loss = loss_fn()
        gradients = torch.autograd.grad(loss, parameters)
        for parameter, gradient in zip(parameters, gradients, strict=True):
            parameter.grad = gradient
        return loss.detach()

    return closure


class Model(nn.Module):
    """A Stiefel layer, a bias and unit rows, with data. Equal seeds give equal models."""

    def __init__(self, seed=0, dtype=torch.float64):
        super().__init__()
        torch.manual_seed(seed)
        self.frame = on(geoopt.Stiefel(), randn(6, 3, dtype=dtype))
        self.bias = nn.Parameter(torch.zeros(3, dtype=dtype))
        self.rows = on(geoopt.Sphere(), randn(2, 3, dtype=dtype))
        self.inputs = randn(40, 6, dtype=dtype)
        self.targets = torch.tanh(self.inputs @ randn(6, 2, dtype=dtype) / 3)

    def forward(self, inputs):
        return torch.tanh(inputs @ self.frame + self.bias) @ self.rows.T

    def loss(self, batch=slice(None)):
        return (self(self.inputs[batch]) - self.targets[batch]).square().mean()

    def values(self):
        return torch.cat([parameter.detach().flatten() for parameter in self.parameters()])

    def violation(self):
        frame, rows = self.frame.detach(), self.rows.detach()
        return max((frame.T @ frame - torch.eye(3)).abs().max(), (rows.norm(dim=1) - 1).abs().max())


def assert_identical(first, second):
    """Two checkpoints agree bit for bit."""
    assert first["param_groups"] == second["param_groups"]
    torch.testing.assert_close(first["state"], second["state"], rtol=0, atol=0)


def assert_resumes_exactly(method, x, loss, **options):
    """A second step goes the same way from a checkpoint.

    Returns x and its state at the checkpoint, and its state at the end.
    """
    first, second = (method([x], **options) for _ in range(2))
    first.step(loss)
    point, saved = x.detach().clone(), copy.deepcopy(first.state_dict())
    first.step(loss)
    end, x.data = x.detach().clone(), point.clone()
    second.load_state_dict(saved)
    second.step(loss)
    assert torch.equal(x, end)
    assert_identical(first.state_dict(), second.state_dict())
    return point, saved["state"][0], second.state[x]


def typical_calls(results):
    """The geometric mean of the calls of runs that have all converged.

    Rounding can double the calls of one run, but changes such a mean by a few percent.
    """
    results = list(results)
    assert all(result.converged for result in results)
    return geometric_mean(result.evaluations for result in results)
