"""Orthonormal principal components of digits, made sparse by an L1 term."""

from pathlib import Path

import geoopt
import matplotlib.pyplot as plt
import torch
from sklearn.datasets import load_digits

from torch_mmsb import minimize

COMPONENTS, WEIGHT = 4, 10.0


def main() -> None:
    covariance = torch.tensor(load_digits().data).T.cov()
    dense = torch.linalg.eigh(covariance).eigenvectors[:, -COMPONENTS:].flip(1)
    frame = geoopt.ManifoldParameter(dense.clone(), manifold=geoopt.Stiefel())

    def variance(components: torch.Tensor) -> torch.Tensor:
        return (components * (covariance @ components)).sum()

    result = minimize(lambda: -variance(frame), [frame], l1=lambda: WEIGHT * frame)
    sparse = frame.detach()
    zeros, kept = (sparse.abs() < 1e-8).float().mean(), variance(sparse) / variance(dense)
    print(f"{result.evaluations} calls: {zeros:.0%} zeros, and {kept:.0%} of the variance.")

    figure, axes = plt.subplots(2, COMPONENTS, figsize=(8, 4.2), layout="constrained")
    for row, name, components in zip(axes, ("dense", "sparse"), (dense, sparse), strict=True):
        for axis, component in zip(row, components.T, strict=True):
            axis.imshow(component.reshape(8, 8).tolist(), cmap="RdBu_r", vmin=-0.5, vmax=0.5)
            axis.set(xticks=[], yticks=[])
        row[0].set_ylabel(name)
    Path("out").mkdir(exist_ok=True)
    figure.savefig("out/sparse_components.png", dpi=100)

    assert result.converged
    assert zeros > 0.45
    assert kept > 0.9


if __name__ == "__main__":
    main()
