"""Makes the terms' Hessians positive, adds them up, damps the sum and factors it."""

import numpy as np
import torch
from scipy import sparse

from ..axes import diagonal_of
from .ordering import factorize
from .terms import Terms

# The share of the diagonal that is added in float64. With 1e-7, a mesh takes twice as many calls to
# stop, and adapting it as Levenberg and Marquardt do gains nothing. In float32 the share is half a
# rounding error. With less, the gradient's noise sends a bundle adjustment along its gauge.
DAMPING = 1e-10
ROUNDING = 1e-10  # A term's eigenvalue counts as negative below this share of its diagonal.


class Factor:
    """Solves with the Hessian plus a tiny share of its diagonal, which also fixes any gauge.

    The shared coordinates form a dense border, which is eliminated last. Coordinates on a bound are
    cut off from the others, which they would mislead.
    """

    def __init__(self, terms: Terms, position: np.ndarray, eps: float) -> None:
        size, self._position, self._shared = len(position), position, terms.shared
        is_free = ~np.concatenate([table.is_bound for table in terms.tables])
        matrix, border = sparse.csc_array((size, size)), np.zeros((size, len(terms.shared)))
        diagonal, damping = np.zeros(size), max(DAMPING, eps / 2)
        for coordinates, matrices, rows in terms.blocks:
            matrices, places = _positive(matrices), position[coordinates].astype(np.int32)
            diagonal += np.bincount(places.ravel(), diagonal_of(matrices).ravel(), size)
            if not (free := is_free[coordinates]).all():
                matrices *= free[:, None] & free[..., None]
            matrix += _assembled(matrices, places, size)
            for column, own in enumerate(() if rows is None else rows.swapaxes(0, 1)):
                own = np.nan_to_num(own * free, posinf=0, neginf=0)
                border[:, column] += np.bincount(places.ravel(), own.ravel(), size)
        # A coordinate with no curvature gets the median of the others.
        usual = np.median(diagonal[diagonal > 0]) if diagonal.any() else 1.0
        wanted = np.where(diagonal > 0, diagonal, usual)
        is_missing = diagonal == 0
        is_missing[position[~is_free]] = True
        matrix += sparse.diags_array(wanted * (damping + is_missing))
        self._factor = factorize(matrix.tocsc())
        self._eliminate_border(terms, border * is_free[terms.shared], damping)

    def _eliminate_border(self, terms: Terms, border: np.ndarray, damping: float) -> None:
        self._images = self._factor.solve(border) if border.any() else border
        corner = np.nan_to_num(terms.corner, posinf=0, neginf=0)
        sizes = abs(corner.diagonal())
        scale = np.where(sizes > 0, sizes, np.inf) ** -0.5
        complement = (corner - border.T @ self._images) * scale * scale[:, None]
        values, axes = np.linalg.eigh(complement)
        root = axes * scale[:, None] / np.sqrt(abs(values) + damping)
        self._inverse = root @ root.T
        # A small parameter that is only used whole has nothing but a stand-in in the factor.
        self._is_own = np.ones(len(border), bool)
        self._is_own[self._position[terms.shared[sizes > 0]]] = False

    def solve(self, rows: np.ndarray) -> np.ndarray:
        ordered = np.empty((len(self._position), len(rows)), order="F")
        ordered[self._position] = rows.T
        shared = self._inverse @ (rows[:, self._shared].T - self._images.T @ ordered)
        solution = self._factor.solve(ordered) * self._is_own[:, None] - self._images @ shared
        solution[self._position[self._shared]] += shared
        return solution[self._position].T


def _positive(matrices: np.ndarray) -> np.ndarray:
    """Flip each negative eigenvalue, and leave out any term that is not finite.

    With zeros in their place, a hanging chain takes twice as many calls, or buckles and fails.
    """
    matrices = (matrices + matrices.mT) / 2
    matrices[~np.isfinite(matrices.sum((1, 2)))] = 0.0
    sizes = abs(diagonal_of(matrices))
    shifted = matrices.copy()
    diagonal_of(shifted)[...] += (
        ROUNDING * (sizes + ROUNDING * sizes.max(-1, keepdims=True)) + 1e-300
    )
    if (is_bad := torch.linalg.cholesky_ex(torch.from_numpy(shifted)).info.numpy() > 0).any():
        own = torch.from_numpy(matrices[is_bad])
        values, axes = torch.linalg.eigh(own)
        matrices[is_bad] = (axes * values.abs()[:, None] @ axes.mT).numpy()
    return matrices


def _assembled(matrices: np.ndarray, places: np.ndarray, size: int) -> sparse.csc_array:
    rows, columns = np.broadcast_arrays(places[..., None], places[:, None])
    entries = matrices.ravel(), (rows.ravel(), columns.ravel())
    return sparse.coo_array(entries, (size, size)).tocsc()
