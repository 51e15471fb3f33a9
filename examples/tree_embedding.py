"""Embed a binary tree in the hyperbolic plane, where it fits far better than in the flat one."""

from pathlib import Path

import geoopt
import matplotlib.pyplot as plt
import torch
from scipy.sparse.csgraph import shortest_path

from torch_mmsb import minimize

NODES = 31
children = torch.arange(1, NODES)
parents = (children - 1) // 2
edges = torch.zeros(NODES, NODES)
edges[children, parents] = 1
i, j = torch.triu_indices(NODES, NODES, 1)
hops = torch.from_numpy(shortest_path(edges.numpy(), directed=False))[i, j]

# Branches cannot cross in a plane without a rise of the loss, so start with them in order.
depth = torch.arange(1, NODES + 1, dtype=torch.float64).log2().floor()
angle = 2 * torch.pi * (torch.arange(1, NODES + 1) + 0.5) / 2**depth
start = 0.1 * depth[:, None] * torch.stack([angle.cos(), angle.sin()], 1)


def embed(manifold):
    x = geoopt.ManifoldParameter(start.clone(), manifold=manifold)
    result = minimize(lambda: (manifold.dist(x[i], x[j]) / hops - 1).square().mean(), [x])
    print(f"{manifold}: distances are off by {result.loss**0.5:.1%} (root mean square)")
    return x.detach(), result.loss**0.5


ball = geoopt.PoincareBall(2.0).double()
points, error = embed(ball)
_, flat_error = embed(geoopt.Euclidean(1))

figure, axis = plt.subplots(figsize=(5, 5), layout="constrained")
times = torch.linspace(0, 1, 20)[:, None, None]
arcs = ball.geodesic(times, points[parents], points[children])
axis.plot(*arcs.unbind(-1), color="gray", linewidth=1)
axis.scatter(*points.T, c=depth, zorder=3)
axis.add_patch(plt.Circle((0, 0), ball.radius.item(), fill=False))
axis.set_aspect("equal")
axis.set_axis_off()
Path("out").mkdir(exist_ok=True)
figure.savefig("out/tree_embedding.png")

# The known answer is the tree itself: the closest pairs of points must be its edges.
closest = ball.dist(points[i], points[j]).argsort()[: NODES - 1]
assert (hops[closest] == 1).all()
assert error < flat_error / 2
