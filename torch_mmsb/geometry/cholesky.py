"""The inverse Cholesky factor of small, real NumPy matrices.

After a closure has cooled the caches, one call of LAPACK costs more than many small products. A
short step on a Stiefel manifold has a Gram matrix close to I, for which a few products will do.
"""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

Matrices = NDArray[Any]

NEAR = 0.05  # Up to this ‖a − I‖, Newton's iteration ends within four steps.


def inverse_factor(a: Matrices) -> Matrices:
    """R⁻¹ for the upper triangular R with RᵀR = a, of one matrix or a stack.

    If XᵀaX = I + E, a Newton step is X ← X(I − U), for the upper triangular U with U + Uᵀ = E. It
    leaves an error of at most 2‖E‖², in the Frobenius norm.
    """
    identity, upper, eps = _constants(a.shape[-1], a.dtype)
    excess = a - identity
    error = 2 * float(excess.ravel().dot(excess.ravel()))
    if not error <= 2 * NEAR * NEAR:
        return _by_lapack(a)
    times: Any = np.ndarray.dot if a.ndim == 2 else np.matmul
    x: Matrices = identity - upper * excess
    while error > eps:
        x = x - times(x, upper * (times(times(x.mT, a), x) - identity))
        error = 2 * error * error
    return x


@lru_cache(maxsize=32)
def _constants(p: int, dtype: Any) -> tuple[Matrices, Matrices, float]:
    """I, the weights that turn E into U, and the precision."""
    identity = np.eye(p, dtype=dtype)
    return identity, np.triu(np.ones_like(identity)) - identity / 2, float(np.finfo(dtype).eps)


def _by_lapack(a: Matrices) -> Matrices:
    p = a.shape[-1]
    bordered = _border(a.shape, a.dtype).copy()
    bordered[..., :p, :p] = a
    return np.linalg.cholesky(bordered)[..., p:, :p]


@lru_cache(maxsize=32)
def _border(shape: tuple[int, ...], dtype: Any) -> Matrices:
    """[[0, 0], [I, cI]]. With RᵀR in its corner, its Cholesky factor has R⁻¹ in place of I."""
    matrix = np.kron([[0, 0], [1, 1e30]], np.eye(shape[-1])).astype(dtype)
    return np.broadcast_to(matrix, shape[:-2] + matrix.shape)
