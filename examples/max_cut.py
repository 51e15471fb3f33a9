"""The max-cut relaxation with hyperplane rounding, and its dual bound as a certificate."""

import math
from pathlib import Path

import geoopt
import matplotlib.pyplot as plt
import torch

from torch_mmsb import minimize

NODES = 300
torch.manual_seed(0)
edges = (torch.rand(NODES, NODES) < 8 / NODES).triu(1).double()
edges = edges + edges.T
quarter_laplacian = (edges.sum(1).diag() - edges) / 4  # sᵀ(L/4)s is the cut of the signs s.

rank = math.ceil(math.sqrt(2 * NODES))
y = geoopt.ManifoldParameter(geoopt.Sphere().random(NODES, rank, dtype=torch.float64))
result = minimize(lambda: -(y * (quarter_laplacian @ y)).sum(), [y])
print(result.message)

# Any multipliers, shifted until diag(multipliers) − L/4 is semidefinite, bound every cut.
rows = y.detach()
multipliers = (rows * (quarter_laplacian @ rows)).sum(1)
shift = torch.linalg.eigvalsh(quarter_laplacian - multipliers.diag())[-1]
relaxation, bound = -result.loss, (multipliers.sum() + NODES * shift).item()

signs = (rows @ torch.randn(rank, 2000, dtype=torch.float64)).sign()
cuts = (signs * (quarter_laplacian @ signs)).sum(0)
print(f"relaxation {relaxation:.6f}, dual bound {bound:.6f}")
print(f"best cut {cuts.max():.0f}, at least {cuts.max() / bound:.1%} of the optimum")

plt.hist(cuts, bins=torch.arange(cuts.min() - 0.5, cuts.max() + 2, 2), label="rounded cuts")
plt.axvline(bound, color="black", label="dual bound")
plt.axvline(0.878 * bound, color="black", linestyle=":", label="guaranteed mean")
plt.xlabel("edges cut")
plt.legend(loc="center", bbox_to_anchor=(0.7, 0.85))
Path("out").mkdir(exist_ok=True)
plt.savefig("out/max_cut.png")

assert abs(bound - relaxation) < 1e-6 * bound
assert 0.878 * bound < cuts.mean() < bound  # Goemans and Williamson's guarantee.
