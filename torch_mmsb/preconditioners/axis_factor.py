"""One factor QQᴴ of a Kronecker preconditioner, for one axis of a batch of matrices.

In the coordinates that the factors whiten, let Cs and Cy be the second moments of s and y along the
axis, with unit trace. A step down the gradient of the criterion in `kronecker.py` is then

    Q ← Q·(I + μ(Cs − Cy)/‖Cs + Cy‖).
"""

from copy import copy
from dataclasses import dataclass

import torch

from ..arrays.ops import Array, TorchOps, as_torch
from .matrices import TINY, Band, along, energy, side_by_side


@dataclass(frozen=True)
class Rates:
    """The counts are closure calls on the real fits of the benchmarks."""

    dense: float = 0.7  # μ. Half of it takes a third more on `logistic` and `directions`.
    # A diagonal Q is multiplied by this power of Cs/Cy. Half of it takes a tenth more.
    diagonal: float = 0.125
    # Added to those Cs and Cy, as a share of their means. Small networks take up to 2.5 times as
    # many without it.
    ridge: float = 0.1
    # The share of that power which a dense Q gets after a full step. Without it, rows of unlike
    # scales take three to six times as many. With all of it `hub_cut` takes a quarter more.
    full: float = 0.5
    # Each matrix is multiplied by this power of the ratio of its shares of s and of y. Without it
    # `directions` takes eight times as many.
    scale: float = 0.075
    # On the root mean square of the singular values of Q and of Q⁻¹. It keeps the eigenvalues of M
    # within fixed bounds, and the squares of whitened rows within float32's range.
    bound: float = 1e7


RATES = Rates()


class AxisFactor:
    """Q and Q⁻¹, with the axes: problems, matrix, n, n. A diagonal one is held as a column."""

    def __init__(
        self, q: Array, inverse: Array, axis: int, shape: tuple[int, ...], ops: type[TorchOps]
    ) -> None:
        """`shape` is the height and the width of a whole matrix, over all ranks."""
        self.axis, self.dense, self._ops = axis, q.shape[-1] > 1, ops
        self._length, self._columns = shape[axis], shape[1 - axis]
        self._set(q, inverse)

    def _set(self, q: Array, inverse: Array) -> None:
        self.q, self.inverse = q, inverse
        self._square = self._formed_square() if self.dense else q * q

    def _formed_square(self) -> Array:
        """QQᴴ, unless few columns meet it, or rounding could reach a tenth of an eigenvalue."""
        if _is_thin(self.q.shape[-1], self._columns) or not getattr(self.q, "is_cpu", True):
            return None  # On a device, the test below would be a wait.
        square = self._ops.product(self.q, self._ops.adjoint(self.q))
        error = self._ops.xp.finfo(square.dtype).eps * (energy(square) / square.shape[-1]) ** 0.5
        return square if (error * energy(self.inverse) < 0.1).all() else None

    def mirrored(self) -> "AxisFactor":
        """The factor of the width that keeps a skew matrix skew, if this is that of its height."""
        other = copy(self)
        other.axis, other.q, other.inverse = 1, self.q.conj(), self.inverse.conj()
        other._square = None if self._square is None else self._square.conj()
        return other

    def within(self, band: Band) -> "AxisFactor":
        index = (..., band.matrices, band.width if self.axis else band.height, slice(None))
        part = copy(self)
        part.q, part.inverse = self.q[index], self.inverse[index]
        part._square = None if self._square is None else self._square[index]
        return part

    def apply(self, x: Array) -> Array:
        """QQᴴ on what `entries_in` gives."""
        if self._square is not None:
            return self._times(self._square, x)
        # With all rows side by side, each product reads a large Q only once.
        x = side_by_side(x)
        for matrix in self._ops.adjoint(self.q), self.q:
            x = self._along(matrix, x)
        return x.swapaxes(-3, -2).swapaxes(-4, -3)

    def _times(self, matrix: Array, x: Array) -> Array:
        # One plain product is faster than a batch of one.
        is_single = matrix.ndim == 3 and len(matrix) == 1
        matrix = matrix[0] if is_single else matrix[..., None, :, :, :]
        if not self.dense:
            return x * (matrix.mT if self.axis else matrix)
        return self._ops.product(x, matrix.mT) if self.axis else self._ops.product(matrix, x)

    def whiten(self, x: Array, inverse: bool) -> Array:
        """Q⁻¹ or Qᴴ on what `side_by_side` gives."""
        q = self.inverse if inverse else self._ops.adjoint(self.q) if self.dense else self.q
        return self._along(q, x)

    def _along(self, q: Array, x: Array) -> Array:
        """A matrix of Q's form on what `side_by_side` gives."""
        flat, product = along(x, self.axis), self._ops.product
        if not self.dense:
            flat = q * flat
        else:  # Transposing twice keeps the entries in their order.
            flat = product(flat.mT, q.mT).mT if self.axis else product(q, flat)
        return (flat.mT if self.axis else flat).reshape(x.shape)

    def moment(self, x: Array, may_be_thin: bool) -> Array:
        """WWᴴ for the columns W, or its diagonal, or W itself if that is far smaller."""
        w = along(x, self.axis)
        if not self.dense:
            return energy(w, -1)
        is_thin = may_be_thin and _is_thin(w.shape[-2], self._columns * x.shape[-2])
        return w if is_thin else self._ops.product(w, self._ops.adjoint(w))

    def weighted(self, moment: Array, weight: Array) -> Array:
        return moment * (weight**0.5 if self.holds_columns(moment) else weight)

    def holds_columns(self, moment: Array) -> bool:
        return self.dense and moment.shape[-1] < moment.shape[-2]

    def update(self, cs: Array, cy: Array, prior: Array, scale: Array) -> None:
        """Cs is `cs` plus white noise of the trace `prior`. Q is also multiplied by `scale`."""
        xp, n = self._ops.xp, self._length
        if not self.dense:
            q = self.q * self._balance(cs + prior / n, cy) * scale
            q = xp.where(q > 0, xp.clip(q, 1 / RATES.bound, RATES.bound), self.q)
            self._set(q, 1 / q)
            return
        if self.holds_columns(cs):  # Few columns say little of n² entries, but enough of n scales.
            q, inverse = self._thin_step(cs, cy)
            scale = scale * self._balance(energy(cs, -1) + prior / n, energy(cy, -1))
        else:
            cs = cs + prior / n * xp.eye(cs.shape[-1], dtype=cs.dtype, device=cs.device)
            q, inverse = self._full_step(cs, cy)
            diagonals = (c.diagonal(0, -2, -1).real[..., None] for c in (cs, cy))
            scale = scale * self._balance(*diagonals) ** RATES.full
        q, inverse = q * scale.mT, inverse / scale
        within = (energy(q) <= n * RATES.bound**2) & (energy(inverse) <= n * RATES.bound**2)
        self._set(xp.where(within, q, self.q), xp.where(within, inverse, self.inverse))

    def _balance(self, cs: Array, cy: Array) -> Array:
        """A scale for each column of Q, from the moments' diagonals."""
        n, ridge = self._length, RATES.ridge
        return ((n * cs + ridge) / (n * cy + ridge)) ** RATES.diagonal

    def _rate(self, moment: Array) -> Array:
        """μ/‖Cs + Cy‖, through a bound on the norm that takes one product."""
        norm = energy(self._ops.product(moment, moment)) ** 0.25
        return RATES.dense / (norm + TINY)

    def _solve(self, small: Array, sides: Array) -> Array:
        """(I + small)⁻¹·sides."""
        matrix = as_torch(small).clone()
        matrix.diagonal(dim1=-2, dim2=-1).add_(1)
        return self._ops.view(torch.linalg.solve_ex(matrix, as_torch(sides)).result)

    def _full_step(self, cs: Array, cy: Array) -> tuple[Array, Array]:
        step = self._rate(cs + cy) * (cs - cy)
        return self.q + self._ops.product(self.q, step), self._solve(step, self.inverse)

    def _thin_step(self, s: Array, y: Array) -> tuple[Array, Array]:
        """The same step as I + WV, with Woodbury's formula for its inverse."""
        xp, product, adjoint = self._ops.xp, self._ops.product, self._ops.adjoint
        w = xp.concatenate([s, y], axis=-1)
        v = self._rate(product(adjoint(w), w)) * adjoint(xp.concatenate([s, -y], axis=-1))
        correction = product(w, self._solve(product(v, w), product(v, self.inverse)))
        return self.q + product(product(self.q, w), v), self.inverse - correction


def _is_thin(length: int, columns: int) -> bool:
    return 2 * columns < length
