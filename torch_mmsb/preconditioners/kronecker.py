"""A preconditioner M(G) = A·G·B for each matrix G, fitted to the pairs (s, y).

The factors lower the mean of ⟨y, My⟩ + ⟨s, M⁻¹s⟩, which is least at the inverse Hessian if that has
this form, whatever the steps were. The criterion is Xi-Lin Li's, from "Preconditioned Stochastic
Gradient Descent". A skew matrix has B = A.

Large matrices are worked on in bands, so that no temporary has their size. Leading axes of the rows
are problems.
"""

from typing import NamedTuple

from ..arrays.ops import Array, TorchOps, as_real
from ..engine.flat import Matrices
from .axis_factor import RATES, AxisFactor
from .base import Factors, State
from .matrices import (
    AXES,
    TINY,
    Band,
    along,
    bands_of,
    dense_axes,
    energy,
    entries_in,
    matrices_of,
    side_by_side,
)


class _Moments(NamedTuple):
    """Of the whitened rows, for each matrix of a batch."""

    energy: Array
    along_axes: list[Array]


class _MatrixFactors:
    """Those of one batch of matrices. The width has none if it is 1, or if they are skew."""

    def __init__(self, matrices: Matrices, factors: list[AxisFactor], ops: type[TorchOps]) -> None:
        self.matrices, self.factors, self._ops = matrices, factors, ops
        self._bands = bands_of(matrices, [factor.dense for factor in factors])

    def _within(self, band: Band) -> list[AxisFactor]:
        factors = self.factors if len(self._bands) == 1 else [f.within(band) for f in self.factors]
        return [*factors, factors[0].mirrored()] if self.matrices.skew else factors

    def apply(self, rows: Array, out: Array) -> None:
        matrices = self.matrices
        source, target = matrices_of(rows, matrices), matrices_of(out, matrices)
        for band in self._bands:
            x = entries_in(source, matrices, band)
            for factor in self._within(band):
                x = factor.apply(x)
            if matrices.complex:
                target[(..., *band, slice(None))] = as_real(x[..., None])
            else:
                target[(..., *band)] = x

    def moments(self, rows: Array, weights: Array, inverse: bool) -> _Moments:
        """Those of the rows times their weights, whitened by Q⁻¹ or by Qᴴ."""
        source, is_whole = matrices_of(rows, self.matrices), len(self._bands) == 1
        total = None
        for band in self._bands:
            x = side_by_side(entries_in(source, self.matrices, band) * weights)
            factors = self._within(band)
            for factor in factors:
                x = factor.whiten(x, inverse)
            own = factors[: len(self.factors)]
            found = _Moments(energy(along(x, 0)), [factor.moment(x, is_whole) for factor in own])
            if is_whole:
                return found
            total = total or self._no_moments()
            total.energy[..., band.matrices, :, :] += found.energy
            for whole, part, cut in zip(total.along_axes, found.along_axes, band[1:], strict=False):
                whole[..., band.matrices, cut, :] += part
        assert total is not None
        return total

    def _no_moments(self) -> _Moments:
        zeros_like = self._ops.xp.zeros_like
        energies = zeros_like(self.factors[0].q[..., :1, :1].real)
        return _Moments(energies, [zeros_like(factor.q) for factor in self.factors])

    def update(self, steps: _Moments, changes: _Moments, prior: float, scale: Array) -> None:
        white = self._ops.xp.where(steps.energy > 0, prior, steps.energy)
        scales = [scale**0.5] if self.matrices.skew else [scale, scale**0]
        for factor, cs, cy, own_scale in zip(
            self.factors, steps.along_axes, changes.along_axes, scales, strict=False
        ):
            cs = factor.weighted(cs, (1 - prior) / (steps.energy + TINY))
            cy = factor.weighted(cy, 1 / (changes.energy + TINY))
            factor.update(cs, cy, white, own_scale)


class Kronecker:
    """M, which starts as the identity. `rows` gives the problems, the dtype and the device."""

    def __init__(self, layout: list[Matrices], rows: Array, ops: type[TorchOps]) -> None:
        self._ops = ops
        self._parts = []
        for matrices, dense in zip(layout, dense_axes(layout), strict=True):
            axes = (0,) if matrices.skew or matrices.shape[2] == 1 else (0, 1)
            starts = [self._identity(matrices, axis, dense[axis], rows) for axis in axes]
            self._parts.append(self._part(matrices, [(start, start) for start in starts]))

    def _identity(self, matrices: Matrices, axis: int, dense: bool, rows: Array) -> Array:
        like = entries_in(matrices_of(rows, matrices), matrices, Band(*[slice(1)] * 3))
        xp, n = self._ops.xp, matrices.shape[1 + axis]
        kind = {"dtype": like.dtype if dense else rows.dtype, "device": like.device}
        start = xp.eye(n, **kind) if dense else xp.ones((n, 1), **kind)
        return xp.tile(start, (*rows.shape[:-2], matrices.shape[0], 1, 1))

    def _part(self, matrices: Matrices, arrays: list[tuple[Array, Array]]) -> _MatrixFactors:
        factors = [
            AxisFactor(q, inverse, axis, matrices.shape[2 - axis], self._ops)
            for axis, (q, inverse) in enumerate(arrays)
        ]
        return _MatrixFactors(matrices, factors, self._ops)

    def __call__(self, rows: Array, images: Array = None) -> Array:
        """M on each row, written into `images` if they are given."""
        if images is None:
            images = self._ops.xp.empty(rows.shape, dtype=rows.dtype, device=rows.device)
        for part in self._parts:
            part.apply(rows, images)
        return images

    def learn(
        self,
        steps: Array,
        changes: Array,
        weights: tuple[Array, Array] | None = None,
        prior: float = 0.0,
    ) -> None:
        """Take one step on the criterion over these pairs.

        Args:
            weights: A factor for each of the steps, and one for each of the changes.
            prior: The share of the steps' moments that is replaced by that of white noise.
        """
        on_s, on_y = (
            self._ops.like(side, steps)[..., None, None, None] for side in weights or (1.0, 1.0)
        )
        of_steps = [part.moments(steps, on_s, inverse=True) for part in self._parts]
        of_changes = [part.moments(changes, on_y, inverse=False) for part in self._parts]
        shares = zip(_shares(of_steps), _shares(of_changes), strict=True)
        for part, cs, cy, (a, b) in zip(self._parts, of_steps, of_changes, shares, strict=True):
            part.update(cs, cy, prior, self._ops.xp.clip(a / b, 1e-4, 1e4) ** RATES.scale)

    def state(self) -> State:
        state: State = {}
        for axis, side in enumerate(AXES):
            own = [p.factors[axis] if axis < len(p.factors) else None for p in self._parts]
            state[f"{side}_factor"] = Factors([factor and factor.q for factor in own])
            state[f"{side}_inverse"] = Factors([factor and factor.inverse for factor in own])
        return state

    def load(self, state: State) -> None:
        """The shapes in the state say which factors are dense."""
        for index, part in enumerate(self._parts):
            arrays = [
                (state[f"{side}_factor"].arrays[index], state[f"{side}_inverse"].arrays[index])
                for side in AXES[: len(part.factors)]
            ]
            self._parts[index] = self._part(part.matrices, arrays)


def _shares(moments: list[_Moments]) -> list[Array]:
    """Each matrix's share of the energy of its problem."""
    whole = sum(own.energy.sum(axis=-3, keepdims=True) for own in moments) + TINY
    return [own.energy / whole + TINY for own in moments]
