"""A preconditioner M(G) = A·G·B for each matrix G, fitted to the pairs (s, y).

The factors lower the mean of ⟨y, My⟩ + ⟨s, M⁻¹s⟩, which is least at the inverse Hessian if that has
this form, whatever the steps were. The criterion is Xi-Lin Li's, from "Preconditioned Stochastic
Gradient Descent". Each factor is held as QQᴴ. In the coordinates that the factors whiten, with Cs
and Cy the second moments of s and y along an axis, a step down the criterion's gradient is

    Q ← Q·(I + μ(Cs − Cy)/‖Cs + Cy‖).

Leading axes of the rows are problems.
"""

import torch

from ..arrays.ops import Array, TorchOps, as_complex, as_real, as_torch
from ..engine.flat import Matrices

MAX_DENSE_AXIS = 512
DENSE_BUDGET = 2**20  # Entries of all dense Q together, or as many as the parameters have.
BOUND = 1e7  # On the root mean square of the singular values of each Q and each Q⁻¹.

DENSE_RATE = 0.7  # μ
DIAGONAL_POWER = 0.125  # A diagonal Q is multiplied by this power of Cs/Cy,
SCALE_POWER = 0.075  # and each matrix by this power of their traces' ratio.
DENSE_RIDGE, DIAGONAL_RIDGE = 1.0, 0.1  # Added to Cs and Cy, as shares of their mean diagonals.
DENSE_SLACK = 5.0  # Up to this ratio of the diagonals, a full step needs no help with scales.
TINY = 1e-30


def dense_limit(layout: list[Matrices]) -> int:
    """The longest axis that gets a dense factor: shorter ones come first, within the budget."""
    axes = [(n, matrices.shape[0] * n * n) for matrices in layout for n in matrices.shape[1:]]
    budget = max(DENSE_BUDGET, layout[-1].stop)
    lengths = {n for n, _ in axes if n <= MAX_DENSE_AXIS}
    fitting = (m for m in lengths if sum(cost for n, cost in axes if 1 < n <= m) <= budget)
    return max(fitting, default=1)


def matrices_of(rows: Array, matrices: Matrices) -> Array:
    """The rows' matrices, with the axes: problems, row, matrix, height, width."""
    span = rows[..., matrices.start : matrices.stop]
    if matrices.complex:
        span = as_complex(span)
    return span.reshape(*span.shape[:-1], *matrices.shape)


def columns_of(rows: Array, matrices: Matrices) -> Array:
    """The same side by side, with the axes: problems, matrix, height, row, width."""
    return matrices_of(rows, matrices).swapaxes(-4, -3).swapaxes(-3, -2)


def along(x: Array, axis: int) -> Array:
    """What `columns_of` gives, as matrices whose columns run along the height (0) or width (1)."""
    if axis:
        return x.reshape(*x.shape[:-3], -1, x.shape[-1]).mT
    return x.reshape(*x.shape[:-2], -1)


def energy(x: Array, axes: int | tuple[int, ...] = (-2, -1)) -> Array:
    return (x * x.conj()).real.sum(axis=axes, keepdims=True)


class _Factor:
    """Q and Q⁻¹ for one axis of a batch of matrices. A diagonal one is held as a column."""

    def __init__(self, like: Array, axis: int, dense: bool, ops: type[TorchOps]) -> None:
        self.axis, self.dense, self._ops = axis, dense, ops
        n, kind = like.shape[-2], {"dtype": like.dtype, "device": like.device}
        start = ops.xp.eye(n, **kind) if dense else ops.xp.ones((n, 1), **kind).real
        self.q, self.inverse = (ops.xp.tile(start, (*like.shape[:-2], 1, 1)) for _ in range(2))

    def apply(self, x: Array) -> Array:
        """QQᴴ on what `matrices_of` gives. A dense one is never formed, as it would lose digits."""
        q, product = self.q[..., None, :, :, :], self._ops.product
        if not self.dense:
            return x * (q * q).mT if self.axis else x * (q * q)
        q = q[0, 0] if q.ndim == 4 and q.shape[1] == 1 else q  # One plain product is faster.
        adjoint = self._ops.adjoint(q)
        return (
            product(product(x, adjoint.mT), q.mT) if self.axis else product(q, product(adjoint, x))
        )

    def whiten(self, x: Array, inverse: bool) -> Array:
        """Q⁻¹ or Qᴴ on what `columns_of` gives."""
        flat, product = along(x, self.axis), self._ops.product
        q = self.inverse if inverse else self._ops.adjoint(self.q) if self.dense else self.q
        if not self.dense:
            flat = q * flat
        else:  # Transposing twice keeps the entries in their order.
            flat = product(flat.mT, q.mT).mT if self.axis else product(q, flat)
        return (flat.mT if self.axis else flat).reshape(x.shape)

    def moment(self, x: Array) -> Array:
        """WWᴴ for the columns W, or its diagonal, or W itself if that is far smaller."""
        w = along(x, self.axis)
        if not self.dense:
            return energy(w, -1)
        return w if 2 * w.shape[-1] < w.shape[-2] else self._ops.product(w, self._ops.adjoint(w))

    def update(self, cs: Array, cy: Array, scale: Array) -> None:
        """From moments of unit trace."""
        xp, n = self._ops.xp, self.q.shape[-2]
        if not self.dense:
            q = xp.clip(self.q * self._balance(cs, cy) * scale, 1 / BOUND, BOUND)
            self.q = xp.where(q > 0, q, self.q)
            self.inverse = 1 / self.q
            return
        if cs.shape[-1] == n:
            q, inverse = self._full_step(cs, cy)
            balance = self._balance(*(c.diagonal(0, -2, -1).real[..., None] for c in (cs, cy)))
            slack = DENSE_SLACK**DIAGONAL_POWER
            scale = scale * balance / xp.clip(balance, 1 / slack, slack)
        else:  # Few columns say little of n² entries, but enough of n scales.
            q, inverse = self._thin_step(cs, cy)
            scale = scale * self._balance(energy(cs, -1), energy(cy, -1))
        q, inverse = q * scale.mT, inverse / scale
        within = (energy(q) <= n * BOUND**2) & (energy(inverse) <= n * BOUND**2)
        self.q, self.inverse = xp.where(within, q, self.q), xp.where(within, inverse, self.inverse)

    def _balance(self, cs: Array, cy: Array) -> Array:
        """A scale for each column of Q, from the moments' diagonals."""
        n = self.q.shape[-2]
        return ((n * cs + DIAGONAL_RIDGE) / (n * cy + DIAGONAL_RIDGE)) ** DIAGONAL_POWER

    def _rate(self, moment: Array) -> Array:
        """μ/‖Cs + Cy‖, through a bound on the norm that takes one product."""
        norm = energy(self._ops.product(moment, moment)) ** 0.25
        return DENSE_RATE / (norm + 2 * DENSE_RIDGE / self.q.shape[-1])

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


class Kronecker:
    """M, which starts as the identity. `rows` gives the problems, the dtype and the device."""

    def __init__(self, layout: list[Matrices], rows: Array, ops: type[TorchOps]) -> None:
        self._layout, self._ops = layout, ops
        limit = dense_limit(layout)
        self._factors = [
            [
                _Factor(
                    along(columns_of(rows[..., :1, :], matrices), axis), axis, 1 < n <= limit, ops
                )
                for axis, n in enumerate(matrices.shape[1:])
                if n > 1 or not axis
            ]
            for matrices in layout
        ]

    def arrays(self) -> list[Array]:
        return [a for factors in self._factors for f in factors for a in (f.q, f.inverse)]

    def __call__(self, rows: Array) -> Array:
        spans = []
        for matrices, factors in zip(self._layout, self._factors, strict=True):
            x = matrices_of(rows, matrices)
            for factor in factors:
                x = factor.apply(x)
            span = x.reshape(*rows.shape[:-1], -1)
            spans.append(as_real(span) if matrices.complex else span)
        return spans[0] if len(spans) == 1 else self._ops.xp.concatenate(spans, axis=-1)

    def learn(self, steps: Array, changes: Array) -> None:
        """Take one step on the criterion over these pairs."""
        sides = self._moments(steps, inverse=True), self._moments(changes, inverse=False)
        for factors, (a, cs), (b, cy) in zip(self._factors, *sides, strict=True):
            scale = self._ops.xp.clip((a + TINY) / (b + TINY), 1e-4, 1e4) ** SCALE_POWER
            for factor, *moments in zip(factors, cs, cy, strict=True):
                factor.update(moments[0], moments[1], scale**0 if factor.axis else scale)

    def _moments(self, rows: Array, inverse: bool) -> list[tuple[Array, list[Array]]]:
        """For each batch of matrices, their shares of the whitened rows' energy, and moments."""
        found = []
        for matrices, factors in zip(self._layout, self._factors, strict=True):
            x = columns_of(rows, matrices)
            for factor in factors:
                x = factor.whiten(x, inverse)
            own = energy(along(x, 0))
            x *= ((own + TINY) ** -0.5)[..., None]
            found.append((own, [factor.moment(x) for factor in factors]))
        whole = sum(own.sum(axis=-3, keepdims=True) for own, _ in found) + TINY
        return [(own / whole, moments) for own, moments in found]
