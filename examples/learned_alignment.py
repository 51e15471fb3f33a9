"""Train a network to spot false matches, through the rotation that aligns two point clouds.

Nobody tells the network which matches are false. It weights each match, `argmin` finds the rotation
with the least weighted misfit, and the only training signal is the error of that rotation.
"""

from pathlib import Path

import geoopt
import matplotlib.pyplot as plt
import torch
from torch import nn

from torch_mmsb import argmin
from torch_mmsb.manifolds import SpecialOrthogonal

torch.manual_seed(0)
rotations = SpecialOrthogonal()


def scenes(count, points=30):
    """Points, their matches after a rotation, the gaps between their colours, and the rotation."""
    turn = torch.randn(count, 3, 3) / 2
    truth = torch.linalg.matrix_exp(turn - turn.mT)
    before, false = torch.randn(count, points, 3), torch.rand(count, points, 1) < 0.4
    after = torch.where(false, torch.randn_like(before), before @ truth.mT)
    colour_gaps = torch.randn_like(before) * torch.where(false, 1.0, 0.1)
    return before, after + 0.02 * torch.randn_like(after), colour_gaps, truth


class Aligner(nn.Module):
    def __init__(self):
        super().__init__()
        self.trust = nn.Sequential(nn.Linear(3, 16), nn.Tanh(), nn.Linear(16, 1), nn.Flatten())

    def forward(self, before, after, colour_gaps):
        weights = self.trust(colour_gaps.abs()).softmax(1)

        def misfit(rotation):
            squares = (before @ rotation.mT - after).square().sum(2)
            return (weights * (1 + squares).sqrt()).sum(1)

        start = geoopt.ManifoldTensor(torch.eye(3).repeat(len(before), 1, 1), manifold=rotations)
        return argmin(misfit, start, batch=True, tolerance_grad=1e-4)[0]


def degrees(model, scene):
    """The angles between the found rotations and the true ones."""
    *inputs, truth = scene
    chord = torch.linalg.matrix_norm(model(*inputs) - truth) / 8**0.5
    return 2 * chord.asin().rad2deg()


model, held_out = Aligner(), scenes(200)
with torch.no_grad():
    untrained = degrees(model, held_out)

optimizer, curve = torch.optim.Adam(model.parameters(), lr=0.03), []
for _ in range(25):
    optimizer.zero_grad()
    loss = degrees(model, scenes(16)).mean()
    loss.backward()
    optimizer.step()
    curve.append(loss.item())

with torch.no_grad():
    trained = degrees(model, held_out)
print(f"held-out error: {untrained.mean():.2f}° before training, {trained.mean():.2f}° after")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.3), layout="constrained")
left.semilogy(curve)
left.set(xlabel="step", ylabel="training error, degrees")
right.hist([untrained, trained], bins=30, label=["untrained", "trained"])
right.set(xlabel="held-out error, degrees", ylabel="scenes")
right.legend()
Path("out").mkdir(exist_ok=True)
figure.savefig("out/learned_alignment.png")

assert trained.mean() < untrained.mean() / 5
