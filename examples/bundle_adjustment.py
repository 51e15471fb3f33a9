"""Cameras around a trefoil knot, its points and the focal length, from pixels with outliers."""

from pathlib import Path

import geoopt
import matplotlib.pyplot as plt
import torch
import torch.nn.functional as F  # noqa: N812

from torch_mmsb import minimize
from torch_mmsb.manifolds import SpecialOrthogonal

torch.manual_seed(0)
cameras, points, views = 24, 1500, 6
u = torch.linspace(0, 2 * torch.pi, points).double()
knot = torch.stack([u.sin() + 2 * (2 * u).sin(), u.cos() - 2 * (2 * u).cos(), (3 * u).sin()], 1)
places = 9 * F.normalize(torch.randn(cameras, 3).double())
right = F.normalize(torch.linalg.cross(places, torch.randn_like(places)))
turns = torch.stack([right, torch.linalg.cross(-places / 9, right), -places / 9], 2)
c = torch.rand(points, cameras).argsort(1)[:, :views].flatten()  # The camera of each observation.
p = torch.arange(points).repeat_interleave(views)  # Its point.


def project(r, t, x, focal):
    seen = ((x[p] - t[c])[:, None] @ r[c])[:, 0]
    return focal * seen[:, :2] / seen[:, 2:]


noise = torch.where(torch.rand(len(c), 1) < 0.03, 50, 0.5) * torch.randn(len(c), 2)
pixels = project(turns, places, knot, 800) + noise
group, start = SpecialOrthogonal(), knot + 0.3 * torch.randn_like(knot)
r = geoopt.ManifoldParameter(group.projx(turns + 0.02 * torch.randn_like(turns)), group)
t, x = (places + 0.2 * torch.randn_like(places)).requires_grad_(), start.clone().requires_grad_()
focal = torch.tensor(750.0, dtype=torch.float64, requires_grad=True)


def cost():
    return ((project(r, t, x, focal) - pixels).square().sum(1) + 1).sqrt().sum()


result = minimize(cost, [r, t, x, focal])
print(f"focal length {focal.item():.1f} after {result.evaluations} calls, where the truth is 800")

figure, axes = plt.subplots(1, 2, figsize=(8, 4), layout="constrained")
for axis, title, cloud in zip(axes, ("Start", "Adjusted"), (start, x.detach()), strict=True):
    axis.scatter(*cloud.T[:2], c=cloud[:, 2], s=3)
    axis.set(title=title, aspect="equal", xticks=[], yticks=[])
Path("out").mkdir(exist_ok=True)
figure.savefig("out/bundle_adjustment.png")

assert result.converged
assert abs(focal.item() - 800) < 5
