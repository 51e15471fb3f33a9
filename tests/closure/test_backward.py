"""A fit inside a model leaves the graph and the gradients around it alone."""

import pytest
import torch
from torch.utils.checkpoint import checkpoint

from torch_mmsb import MMSB, minimize

from ..support import DOORS, randn, through


@pytest.mark.parametrize("door", DOORS)
def test_the_output_of_an_upstream_layer_as_the_target(door):
    layer, inputs = torch.nn.Linear(3, 3).double(), randn(3)
    target, x = layer(inputs).tanh(), randn(3).requires_grad_()
    old = layer.bias.grad = torch.ones(3).double()
    through(door, lambda x: (x - target).cosh().sum(), x, MMSB)
    torch.testing.assert_close(x, target, rtol=0, atol=1e-5)
    assert layer.weight.grad is None
    assert layer.bias.grad is old
    assert (old == 1).all()
    torch.testing.assert_close(torch.autograd.grad(target.sum(), layer.bias)[0], 1 - target**2)


def test_a_parameter_that_only_reentrant_checkpointing_sees():
    upstream, x = randn(3).requires_grad_(), randn(3).requires_grad_()
    target = upstream.tanh()
    minimize(lambda: checkpoint(lambda t: (x - t).cosh().sum(), target, use_reentrant=True), [x])
    torch.testing.assert_close(x, target, rtol=0, atol=1e-5)
    assert upstream.grad is None
    torch.testing.assert_close(torch.autograd.grad(target.sum(), upstream)[0], 1 - target**2)
