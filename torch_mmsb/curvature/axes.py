"""Conjugate axes of symmetric matrices, found in a way that does not depend on the units."""

from typing import NamedTuple

import numpy as np
import torch

# A curvature below this, where the diagonal is 1, has lost three quarters of its digits.
RESOLVED = 1e-12
SWEEPS = 8  # Each sweep of Ruiz's scaling halves the logarithm of the ratio between two rows.


class Axes(NamedTuple):
    """For each problem, the rows V and the values λ for which V·A·Vᵀ = diag(λ).

    Each row has length 1 in the units in which the rows of A have size 1.
    """

    vectors: np.ndarray
    values: np.ndarray


def diagonal_of(matrices: np.ndarray) -> np.ndarray:
    """A view, through which the diagonals can be written."""
    return np.einsum("bii->bi", matrices)


def conjugate_axes(matrices: np.ndarray, least: np.ndarray, free: np.ndarray) -> Axes:
    """The axes of the `free` coordinates. The others, and those with no curvature, never move.

    A diagonal entry counts as `least` in the choice of its unit, if it is smaller.
    """
    matrices = matrices if free.all() else matrices * (free[:, None] & free[..., None])
    sizes = np.maximum(abs(diagonal_of(matrices)), least * free)
    is_still = (sizes == 0) & ~matrices.any(-1) if (sizes == 0).any() else sizes == 0
    scale = np.where(sizes > 0, sizes, 1.0) ** -0.5
    scaled = matrices * scale[:, None] * scale[..., None]
    diagonal_of(scaled)[is_still] = 1.0
    vectors, values = _by_cholesky(scaled)
    if (hard := ~(values > RESOLVED).all(-1)).any():
        vectors[hard], values[hard] = _by_eigenvalues(scaled[hard])
    return Axes(vectors * (scale * ~is_still)[:, None], values)


def _by_cholesky(scaled: np.ndarray) -> Axes:
    """This is ten times as fast as `eigh`. A matrix that is not definite gets values of 0."""
    factor, failures = torch.linalg.cholesky_ex(torch.from_numpy(scaled))
    if failures.all():
        return Axes(np.zeros_like(scaled), np.zeros(scaled.shape[:-1]))
    identity = torch.eye(scaled.shape[-1], dtype=factor.dtype, device="cpu")
    rows = torch.linalg.solve_triangular(factor, identity, upper=False).numpy()
    values = (failures.numpy() == 0)[:, None] / np.einsum("bij,bij->bi", rows, rows)
    return Axes(rows * np.sqrt(values)[..., None], values)


def _by_eigenvalues(scaled: np.ndarray) -> Axes:
    """An indefinite matrix may have entries far above its diagonal, so it is scaled further."""
    scale = np.ones(scaled.shape[:-1])
    for _ in range(SWEEPS):
        if (rows := abs(scaled).max(-1)).max() <= 2:
            break
        change = np.maximum(rows, 1.0) ** -0.5
        scale, scaled = scale * change, scaled * change[:, None] * change[..., None]
    values, vectors = torch.linalg.eigh(torch.from_numpy(np.nan_to_num(scaled)))
    return Axes(vectors.numpy().mT * scale[:, None], values.numpy())
