"""The leading eigenvectors of a large sparse matrix, checked against SciPy.

On orthonormal frames X, tr(XᵀAXN) with a decreasing diagonal N is greatest at the eigenvectors.
"""

from pathlib import Path

import geoopt
import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import torch

from torch_mmsb import minimize

SIDE, COUNT = 100, 4
torch.manual_seed(0)

# A particle in a tilted well on a grid: the leading eigenvectors of −H are its lowest states.
grid = np.linspace(-1, 1, SIDE)
line = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(SIDE, SIDE))
well = 4 * grid[:, None] ** 2 + 7 * (grid[None, :] - 0.3 * grid[:, None]) ** 2
matrix = -(scipy.sparse.kronsum(line, line) + scipy.sparse.diags_array(well.ravel())).tocoo()
a = torch.sparse_coo_tensor(np.stack(matrix.coords), matrix.data, check_invariants=True).coalesce()

x = geoopt.ManifoldParameter(geoopt.Stiefel().random(SIDE**2, COUNT, dtype=torch.float64))
weights = torch.arange(COUNT, 0, -1)
result = minimize(lambda: -(x * (a @ x) * weights).sum(), [x])
print(result.message)

vectors = x.detach().numpy()
values = (vectors * (matrix @ vectors)).sum(0)
true_values, true_vectors = scipy.sparse.linalg.eigsh(matrix, COUNT, which="LA")
print("eigenvalues", values, "\nSciPy      ", true_values[::-1])

figure, axes = plt.subplots(1, COUNT, figsize=(10, 2.8), layout="constrained")
for axis, vector, value in zip(axes, vectors.T, values, strict=True):
    top = abs(vector).max()
    axis.imshow(vector.reshape(SIDE, SIDE)[25:75, 25:75], cmap="RdBu", vmin=-top, vmax=top)
    axis.set(title=f"λ = {value:.6f}", xticks=[], yticks=[])
Path("out").mkdir(exist_ok=True)
figure.savefig("out/eigenvectors.png")

np.testing.assert_allclose(values, true_values[::-1], atol=1e-9)
np.testing.assert_allclose(abs((vectors * true_vectors[:, ::-1]).sum(0)), 1, atol=1e-7)
