"""Losses that move as the model learns, on which longer steps can seem better for ever."""

import pytest
import torch
import torch.nn.functional as F  # noqa: N812
from sklearn.datasets import load_digits
from torch import nn

from torch_mmsb import RiemannianSOAP

from .support import train


def network(inputs, width, outputs):
    return nn.Sequential(nn.Linear(inputs, width), nn.ReLU(), nn.Linear(width, outputs))


@pytest.mark.parametrize("total_steps", [600, None])
@pytest.mark.full
def test_a_reversed_gradient_does_not_blow_up_the_features(total_steps):
    """Such a run is chaotic with any optimizer, so the median of three is judged."""
    x, y = map(torch.tensor, load_digits(return_X_y=True))
    x = x.float() / 16
    other_domain = 0.6 * x + 0.2 + 0.15 * torch.randn_like(x)

    def final_loss():
        features, head, critic = network(64, 64, 16), nn.Linear(16, 10), network(16, 32, 1)

        def loss(_):
            i, j = torch.randint(len(x), (2, 16))
            z = features(torch.cat([x[i], other_domain[j]]))
            domain, is_first = critic(2 * z.detach() - z)[:, 0], (torch.arange(32) < 16).float()
            confusion = F.binary_cross_entropy_with_logits(domain, is_first)
            return F.cross_entropy(head(z[:16]), y[i]) + confusion

        parameters = nn.ModuleList([features, head, critic]).parameters()
        train(RiemannianSOAP(parameters, total_steps=total_steps), loss, 600)
        return F.cross_entropy(head(features(x)), y)

    assert torch.stack([final_loss() for _ in range(3)]).median() < 1.5  # Guessing gives 2.3.


@pytest.mark.parametrize("total_steps", [600, None])
def test_q_learning_without_a_target_network_finds_the_values(total_steps):
    """The states form a chain, and the last one pays 1."""
    net, last = network(2, 64, 2), 11

    def values(states):
        return net(torch.stack([states / last, (states / 2).sin()], 1))

    def loss(_):
        states, actions = torch.randint(last + 1, (32,)), torch.randint(2, (32,))
        following = (states + 2 * actions - 1).clamp(0, last)
        target = torch.where(following == last, 1, 0.95 * values(following).amax(1).detach())
        return F.mse_loss(values(states)[range(32), actions], target)

    train(RiemannianSOAP(net.parameters(), total_steps=total_steps), loss, 600)
    states = torch.arange(last + 1)
    following = (states[:, None] + torch.tensor([-1, 1])).clamp(0, last)
    torch.testing.assert_close(values(states), 0.95 ** (last - following), atol=0.1, rtol=0)


def test_a_gradient_of_rounding_errors_slows_no_other_tensor():
    """Such is that of a bias before a batch norm. Here it surges in every step."""

    def step_size(noise):
        torch.manual_seed(0)
        x, idle = torch.randn(20, requires_grad=True), torch.ones(3, requires_grad=True)
        optimizer = RiemannianSOAP([x, idle])
        for step in range(60):
            x.grad = x.detach() - 30 + torch.randn(20)
            idle.grad = noise * 1.4**step * torch.randn(3)
            optimizer.step()
        return optimizer.step_sizes()[0]

    assert step_size(1e-15) == step_size(0.0)
