"""A training loop, and a model with several kinds of parameter."""

import geoopt
import torch
from torch import nn

from torch_mmsb import constrain


def train(optimizer, loss, steps):
    """`loss` gets the number of the step. `steps` is a count or a range."""
    for step in steps if isinstance(steps, range) else range(steps):
        optimizer.zero_grad()
        loss(step).backward()
        optimizer.step()


def give(optimizer, gradients):
    """One step from these gradients."""
    parameters = [p for group in optimizer.param_groups for p in group["params"]]
    for parameter, gradient in zip(parameters, gradients, strict=True):
        parameter.grad = gradient
    optimizer.step()


class Network(nn.Module):
    """Two frames that share a stack, unit rows and biases. Equal seeds give equal networks."""

    def __init__(self, dtype=torch.float64, seed=0):
        super().__init__()
        torch.manual_seed(seed)
        hidden = nn.Linear(7, 7), nn.Tanh(), nn.Linear(7, 7), nn.Tanh()
        self.layers = nn.Sequential(*hidden, nn.Linear(7, 2)).to(dtype)
        for index, manifold in ((0, geoopt.Stiefel()), (2, geoopt.Stiefel()), (4, geoopt.Sphere())):
            constrain(self.layers[index], "weight", manifold)
        self.inputs = torch.randn(96, 7).to(dtype)
        self.targets = (self.inputs[:, :2] - self.inputs[:, 2:4]).div(2).tanh().div(2)

    def forward(self, inputs):
        return self.layers(inputs)

    def loss(self, step=None):
        """That of one of six batches, or of all rows."""
        rows = slice(None) if step is None else slice(step % 6, None, 6)
        return (self(self.inputs[rows]) - self.targets[rows]).square().mean()

    def values(self):
        return torch.cat([parameter.detach().flatten() for parameter in self.parameters()])

    def violation(self):
        first, second, rows = (self.layers[i].weight.detach().double() for i in (0, 2, 4))
        gaps = [frame.T @ frame - torch.eye(7) for frame in (first, second)]
        return max(gap.abs().max() for gap in (*gaps, rows.norm(dim=1) - 1))
