"""One factor QQᴴ of a Kronecker preconditioner, for one axis of a batch of matrices.

In the coordinates that the factors whiten, let Cs and Cy be the second moments of s and y along the
axis, with unit trace. A step down the gradient of the criterion in `kronecker.py` is then

    Q ← Q·(I + μ(Cs − Cy)/‖Cs + Cy‖).
"""

from copy import copy
from dataclasses import dataclass

import torch

from ...arrays.ops import Array, TorchOps, as_torch
from .matrices import TINY, Band, along, energy, side_by_side


@dataclass(frozen=True)
class Rates:
    """The learning rates and safeguards of the factors, chosen for the fewest closure calls."""

    # The step size μ of a dense Q. A smaller one learns too slowly on problems such as a logistic
    # regression in raw units.
    dense: float = 0.7
    # Each update multiplies a diagonal Q by this power of Cs/Cy. A smaller one costs more calls.
    diagonal: float = 0.125
    # The ridge added to the diagonals of Cs and Cy in that ratio, as a share of their means.
    # Without it, small networks need more calls.
    ridge: float = 0.1
    # After a full step, the columns of a dense Q are rescaled like a diagonal Q, with this share of
    # the power `diagonal`. Without that, matrices whose rows differ in scale need many more calls.
    # The whole power slows a max-cut relaxation on a graph with hubs.
    full: float = 0.5
    # The factor of each matrix is multiplied by this power of a ratio: the matrix's share of the
    # whitened ‖s‖² over its share of the whitened ‖y‖². This balances the matrices against each
    # other. Without it, a mixture model with parameters of several kinds needs many more calls.
    scale: float = 0.075
    # The bound on the root mean square of the singular values of Q and of Q⁻¹. It keeps the
    # eigenvalues of M within fixed bounds, and the squares of whitened rows in float32's range.
    bound: float = 1e7


RATES = Rates()


class AxisFactor:
    """Holds Q and Q⁻¹ in arrays of shape (problems, matrix, n, n), or (…, n, 1) if diagonal."""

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

    def _formed_square(self) -> Array | None:
        """QQᴴ as one matrix, or `None` if Qᴴ and Q should be applied in turn.

        The product is not worth forming if it will multiply only a few columns. It is not safe if
        its rounding error could reach a tenth of its smallest eigenvalue.
        """
        if _is_thin(self.q.shape[-1], self._columns) or not getattr(self.q, "is_cpu", True):
            return None  # On a device, the test below would force a synchronization.
        square = self._ops.product(self.q, self._ops.adjoint(self.q))
        error = self._ops.xp.finfo(square.dtype).eps * (energy(square) / square.shape[-1]) ** 0.5
        return square if (error * energy(self.inverse) < 0.1).all() else None

    def mirrored(self) -> "AxisFactor":
        """Given this factor for the height, the one for the width that keeps skew matrices skew."""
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
        """Apply QQᴴ along the axis. `x` is laid out as `entries_in` returns it."""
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
        """Apply Q⁻¹ if `inverse`, or else Qᴴ. `x` is laid out as `side_by_side` returns it."""
        q = self.inverse if inverse else self._ops.adjoint(self.q) if self.dense else self.q
        return self._along(q, x)

    def _along(self, q: Array, x: Array) -> Array:
        """Apply `q`, which is stored like Q. `x` is laid out as `side_by_side` returns it."""
        flat, product = along(x, self.axis), self._ops.product
        if not self.dense:
            flat = q * flat
        else:  # Transposing twice keeps the entries in their order.
            flat = product(flat.mT, q.mT).mT if self.axis else product(q, flat)
        return (flat.mT if self.axis else flat).reshape(x.shape)

    def moment(self, x: Array, may_be_thin: bool) -> Array:
        """The second moment WWᴴ, where the columns of W are the vectors of `x` along the axis.

        A diagonal factor gets only the diagonal. With `may_be_thin`, a dense factor gets W itself
        if that is far smaller than WWᴴ.
        """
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
        """Take one step on Q, and multiply it by `scale`.

        Cy is `cy`. Cs is `cs` plus the second moment of white noise, whose trace is `prior`.
        """
        xp, n = self._ops.xp, self._length
        if not self.dense:
            q = self.q * self._balance(cs + prior / n, cy) * scale
            q = xp.where(q > 0, xp.clip(q, 1 / RATES.bound, RATES.bound), self.q)
            self._set(q, 1 / q)
            return
        # A few columns say little about all n² entries of Q, but enough about its n scales.
        if self.holds_columns(cs):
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
        """μ/‖Cs + Cy‖, with an upper bound on the norm that costs one matrix product."""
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
        """The step for moments held as columns. It is I + WV, which Woodbury's formula inverts."""
        xp, product, adjoint = self._ops.xp, self._ops.product, self._ops.adjoint
        w = xp.concatenate([s, y], axis=-1)
        v = self._rate(product(adjoint(w), w)) * adjoint(xp.concatenate([s, -y], axis=-1))
        correction = product(w, self._solve(product(v, w), product(v, self.inverse)))
        return self.q + product(product(self.q, w), v), self.inverse - correction


def _is_thin(length: int, columns: int) -> bool:
    return 2 * columns < length
