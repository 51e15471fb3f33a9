"""A robot's path from noisy relative poses. The plain closure gets a sparse Hessian by itself."""

from pathlib import Path

import geoopt
import matplotlib.pyplot as plt
import torch

from torch_mmsb import minimize
from torch_mmsb.manifolds import SpecialOrthogonal


def rotation(angle):
    return torch.stack([angle.cos(), -angle.sin(), angle.sin(), angle.cos()], -1).view(-1, 2, 2)


torch.manual_seed(0)
count, lap = 600, 150
phase = 2 * torch.pi * torch.arange(count).double() / lap
truth = (10 + phase / 10 + 2 * (3 * phase).cos())[:, None] * rotation(phase)[:, :, 0]
again = torch.arange(0, count - lap, 10)  # Where the robot sees the lap before.
i, j = torch.cat([torch.arange(count - 1), again]), torch.cat([torch.arange(1, count), again + lap])
angle = phase[j] - phase[i] + 0.01 * torch.randn(len(i))
shift = rotation(phase[i]).mT @ (truth[j] - truth[i])[..., None] + 0.03 * torch.randn(len(i), 2, 1)

# The start chains the steps together, and so drifts.
headings = rotation(torch.cat([phase[:1], angle[: count - 1].cumsum(0)]))
odometry = torch.cat([truth[:1], (headings[:-1] @ shift[: count - 1])[..., 0]]).cumsum(0)
r, t = geoopt.ManifoldParameter(headings, SpecialOrthogonal()), odometry.clone().requires_grad_()


def cost():
    turned = (r[j] - r[i] @ rotation(angle)).square().sum() / 2 / 0.01**2
    return turned + (t[j] - t[i] - (r[i] @ shift)[..., 0]).square().sum() / 0.03**2


result = minimize(cost, [r, t])
freedom = 3 * len(again)  # At the optimum the cost is χ² with these degrees.
print(f"cost {result.loss:.1f} after {result.evaluations} calls, expected about {freedom}")

figure, axes = plt.subplots(1, 3, figsize=(10, 3.4), layout="constrained")
curves = {"Odometry": odometry, "Optimized": t.detach(), "Truth": truth}
for axis, (title, points) in zip(axes, curves.items(), strict=True):
    axis.plot(*points.T, linewidth=1)
    axis.set(title=title, aspect="equal", xticks=[], yticks=[])
Path("out").mkdir(exist_ok=True)
figure.savefig("out/pose_graph.png")

assert result.converged
assert abs(result.loss - freedom) < 3 * (2 * freedom) ** 0.5
