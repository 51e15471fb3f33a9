"""A preconditioner M(G) = A·G·B for each matrix G, fitted to the pairs (s, y).

The factors are updated to lower the mean of ⟨y, My⟩ + ⟨s, M⁻¹s⟩. If the inverse Hessian has the
form of M, it minimizes this criterion, whatever the steps were. The criterion is Xi-Lin Li's, from
"Preconditioned Stochastic Gradient Descent". A skew matrix has B = A. Along an axis that is split
over ranks, the factor is block diagonal, with one block for each rank.

Large matrices are processed in bands, to keep the temporary arrays small. In a batch of problems,
the leading axes of the rows index the problems.
"""

from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np
import torch

from ...arrays.ops import Array, TorchOps, as_real
from ...arrays.sizes import slab_for
from ...space.flat import Matrices, matrices_of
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
    is_shared,
    side_by_side,
    split_of,
    sum_over_ranks,
)
from .split_factor import block_of, rows_of


class _Moments(NamedTuple):
    """The second moments of the whitened rows, for each matrix of a batch."""

    energy: Array  # The sum of the squared entries.
    along_axes: list[Array]  # The result of `AxisFactor.moment` for each axis that has a factor.


class _MatrixFactors:
    """The factors of one batch of matrices.

    The width has no factor of its own if it is 1, or if the matrices are skew.
    """

    def __init__(self, matrices: Matrices, factors: list[AxisFactor], ops: type[TorchOps]) -> None:
        self.matrices, self.factors, self._ops = matrices, factors, ops
        dense, slab = [factor.dense for factor in factors], slab_for(factors[0].q)
        self._bands = bands_of(matrices, dense, slab)
        self._is_small = (
            len(bands_of(matrices._replace(shape=matrices.whole_shape), dense, slab)) == 1
        )
        # Large real matrices with two diagonal factors take a path with fewer passes over memory.
        self._only_scales = (
            len(self._bands) > 1 and dense == [False, False] and not matrices.complex
        )

    def _within(self, band: Band) -> list[AxisFactor]:
        factors = self.factors if len(self._bands) == 1 else [f.within(band) for f in self.factors]
        return [*factors, factors[0].mirrored()] if self.matrices.skew else factors

    def apply(self, rows: Array, out: Array) -> None:
        matrices = self.matrices
        source, target = matrices_of(rows, matrices), matrices_of(out, matrices)
        for band in self._bands:
            x = entries_in(source, matrices, band)
            if self._only_scales:
                left, right = (factor.q[..., None, :, :, :] ** 2 for factor in self._within(band))
                torch.mul(x, left, out=target[(..., *band)]).mul_(right.mT)
                continue
            for factor in self._within(band):
                x = factor.apply(x)
            if matrices.complex:
                target[(..., *band, slice(None))] = as_real(x[..., None])
            else:
                target[(..., *band)] = x

    def moments(self, rows: Array, weights: Array, inverse: bool) -> _Moments:
        """The moments of the weighted rows, whitened by Q⁻¹ if `inverse`, or else by Qᴴ."""
        source, is_whole = matrices_of(rows, self.matrices), len(self._bands) == 1
        total = None
        for band in self._bands:
            x = entries_in(source, self.matrices, band) * weights
            found = self._moments_of(x, self._within(band), inverse)
            if is_whole:
                return found
            total = total or self._no_moments()
            total.energy[..., band.matrices, :, :] += found.energy
            for whole, part, cut in zip(total.along_axes, found.along_axes, band[1:], strict=False):
                whole[..., band.matrices, cut, :] += part
        assert total is not None
        return total

    def _moments_of(self, x: Array, factors: list[AxisFactor], inverse: bool) -> _Moments:
        """The moments of one band `x`, which this method may overwrite."""
        if self._only_scales:
            left, right = ((factor.inverse if inverse else factor.q) ** 2 for factor in factors)
            squares = x.square_()
            of_rows = left * (squares @ right.unsqueeze(-4)).sum(-4)
            of_columns = right * (left.unsqueeze(-4).mT @ squares).sum(-4).mT
            return _Moments(of_rows.sum(-2, keepdim=True), [of_rows, of_columns])
        x = side_by_side(x)
        for factor in factors:
            x = factor.whiten(x, inverse)
        own = factors[: len(self.factors)]
        return _Moments(energy(along(x, 0)), [factor.moment(x, self._is_small) for factor in own])

    def terms_of_sums(self, moments: _Moments, pairs: int) -> list[Array]:
        """The arrays of `moments` that must be summed over the ranks.

        A moment held as columns is first padded, in `moments`, with zeros in place of the other
        ranks' columns. The sum then gathers all the columns.
        """
        terms, split = [moments.energy], self.matrices.split
        assert split is not None
        for axis, factor in enumerate(self.factors):
            if split_of(self.matrices, axis):
                continue
            if factor.holds_columns(own := moments.along_axes[axis]):
                columns = own.new_zeros(*own.shape[:-1], pairs * split.size)
                room = columns[..., pairs * split.start :][..., : own.shape[-1]]
                room.copy_(own[..., : room.shape[-1]])  # An empty shard has no columns to copy.
                moments.along_axes[axis] = columns
            terms.append(moments.along_axes[axis])
        return terms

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
    """The map M, which starts as the identity.

    `rows` is only a template for the number of problems, the dtype and the device.
    """

    def __init__(self, layout: list[Matrices], rows: Array, ops: type[TorchOps]) -> None:
        self._ops = ops
        self._parts, self._dense = [], dense_axes(layout)
        for matrices, dense in zip(layout, self._dense, strict=True):
            axes = (0,) if matrices.skew or matrices.whole_shape[2] == 1 else (0, 1)
            starts = [self._identity(matrices, axis, dense[axis], rows) for axis in axes]
            self._parts.append(self._part(matrices, [(start, start) for start in starts]))

    def _identity(self, matrices: Matrices, axis: int, dense: bool, rows: Array) -> Array:
        like = entries_in(matrices_of(rows, matrices), matrices, Band(*[slice(1)] * 3))
        xp, n = self._ops.xp, matrices.shape[1 + axis]
        dense = dense and n > 1
        kind = {"dtype": like.dtype if dense else rows.dtype, "device": like.device}
        start = xp.eye(n, **kind) if dense else xp.ones((n, 1), **kind)
        return xp.tile(start, (*rows.shape[:-2], matrices.shape[0], 1, 1))

    def _part(self, matrices: Matrices, arrays: list[tuple[Array, Array]]) -> _MatrixFactors:
        factors = [
            AxisFactor(q, inverse, axis, matrices.whole_shape[1:], self._ops)
            for axis, (q, inverse) in enumerate(arrays)
        ]
        return _MatrixFactors(matrices, factors, self._ops)

    def __call__(self, rows: Array, images: Array | None = None) -> Array:
        """Apply M to each row. The result is written into `images` if that is given."""
        if images is None:
            images = self._ops.xp.empty(rows.shape, dtype=rows.dtype, device=rows.device)
        for part in self._parts:
            part.apply(rows, images)
        return images

    def learn(
        self,
        steps: Array,
        changes: Array,
        weights: tuple[np.ndarray, np.ndarray] | None = None,
        prior: float = 0.0,
    ) -> None:
        """Take one descent step on the criterion, averaged over these pairs.

        Args:
            weights: Two arrays, with a weight for each step and a weight for each change.
            prior: The share of the steps' moments that is replaced by the moments of white noise.
        """
        on_s, on_y = (
            self._ops.like(side, steps)[..., None, None, None] for side in weights or (1.0, 1.0)
        )
        of_steps, step_shares = self._moments(steps, on_s, inverse=True)
        of_changes, change_shares = self._moments(changes, on_y, inverse=False)
        shares = zip(step_shares, change_shares, strict=True)
        for part, cs, cy, (a, b) in zip(self._parts, of_steps, of_changes, shares, strict=True):
            part.update(cs, cy, prior, self._ops.xp.clip(a / b, 1e-4, 1e4) ** RATES.scale)

    def _moments(
        self, rows: Array, weights: Array, inverse: bool
    ) -> tuple[list[_Moments], list[Array]]:
        """The moments of each batch of matrices, and each matrix's share of the total energy."""
        moments = [part.moments(rows, weights, inverse) for part in self._parts]
        whole = self._ops.summed(
            reduce(add, (own.energy.sum(-3)[..., None, :, :] for own in moments))
        )
        terms = [
            (part.matrices, part.terms_of_sums(own, rows.shape[-2]))
            for part, own in zip(self._parts, moments, strict=True)
            if is_shared(part.matrices)
        ]
        sum_over_ranks(terms, self._ops)
        return moments, [own.energy / (whole + TINY) + TINY for own in moments]

    def state(self) -> State:
        """The factors, shaped as in a single process so that any number of ranks can load them."""
        state: State = {
            f"{side}_{name}": Factors([]) for side in AXES for name in ("factor", "inverse")
        }
        for part, dense in zip(self._parts, self._dense, strict=True):
            for axis, side in enumerate(AXES):
                q = inverse = None
                if axis < len(part.factors):
                    q, inverse = part.factors[axis].q, part.factors[axis].inverse
                    split = split_of(part.matrices, axis)
                    if split and dense[axis] and q.shape[-1] == q.shape[-2]:
                        q, inverse = (
                            rows_of(a, split, part.matrices.complex) for a in (q, inverse)
                        )
                state[f"{side}_factor"].arrays.append(q)
                state[f"{side}_inverse"].arrays.append(inverse)
        return state

    def load(self, state: State) -> None:
        """Restore the factors. Their shapes in the state determine which of them are dense."""
        for index, part in enumerate(self._parts):
            arrays = []
            for axis, side in enumerate(AXES[: len(part.factors)]):
                q, inverse = (state[f"{side}_{n}"].arrays[index] for n in ("factor", "inverse"))
                if q.shape[-1] > 1 and (split := split_of(part.matrices, axis)):
                    q, inverse = block_of(q, inverse, split)
                arrays.append((q, inverse))
            self._parts[index] = self._part(part.matrices, arrays)
