"""The flat view of a sharded product, which holds this rank's columns of each row."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

from torch import Tensor

from ...arrays.ops import Array, TorchOps, as_real, as_torch
from ...distributed.ranks import Ranks
from ...distributed.shards import whole
from ...manifolds.kernel import Kernel
from ..blocks import Part
from ..buffers import Buffer, Vectors
from ..flat import FactorShares, FlatView, Matrices
from .shares import Shares
from .tiling import Tiling


class RowOps(TorchOps):
    """Array operations for rows whose columns are split among the ranks."""

    def __init__(self, ranks: Ranks) -> None:
        self._ranks = ranks

    def summed(self, terms: Tensor) -> Tensor:  # type: ignore[override]
        return self._ranks.add_up([terms])[0]

    def all_summed(self, terms: list[Tensor]) -> list[Tensor]:  # type: ignore[override]
        return self._ranks.add_up(terms)

    def greatest(self, values: Tensor) -> Tensor:  # type: ignore[override]
        return self._ranks.greatest(values)


class ShardedFlat(FlatView):
    """A flat view whose `pack` takes, and `unpack` gives, tensors sharded like the parameters."""

    def __init__(self, buffers: list[Buffer], shares: Shares) -> None:
        super().__init__(buffers, shares.parameters)
        self.shares, self._own = shares, FlatView(buffers, shares.stand_ins)
        ops: Any = TorchOps if shares.replicate else RowOps(shares.ranks)
        self.ops = self._own.ops = ops

    def rows(self) -> Array:
        return as_torch(super().rows())

    def owners(self) -> list[list[Part]]:
        """The parts of each block, with the parameters in place of their stand-ins.

        Unless all is replicated, stacks are split into single parts, since they would differ by
        rank.
        """
        owners = super().owners()
        if not self.shares.replicate:
            owners = [[part] for parts in owners for part in parts]
        parameters = {piece.values: piece.parameter for piece in self.shares.pieces}
        return [
            [replace(p, parameter=parameters.get(p.parameter, p.parameter)) for p in parts]
            for parts in owners
        ]

    def kernels(self) -> list[Kernel]:
        if self.shares.replicate:
            return super().kernels()
        stacks = zip(super().kernels(), super().owners(), strict=True)
        return [kernel for kernel, parts in stacks for _ in parts]

    @cached_property
    def _tiling(self) -> Tiling:
        return Tiling(self.shares, [part for (part,) in self.owners()])

    def layout(self) -> list[Matrices]:
        return super().layout() if self.shares.replicate else self._tiling.layout

    def without_padding(self, row: Array) -> Array:
        real = {piece.values for piece in self.shares.pieces if not piece.is_padding}
        columns = self._own.unpack(row[None], Buffer.scatter_coordinates)
        kept = {values: own * (values in real) for values, own in columns.items()}
        return self._own.pack(kept, Buffer.gather_coordinates)[0]

    def give_factors(self, shares: FactorShares, side: int) -> FactorShares:
        return shares if self.shares.replicate else self._tiling.give_factors(shares, side)

    def take_factor(self, part: Part, saved: Tensor, side: int) -> Tensor | None:
        return (
            whole(saved) if self.shares.replicate else self._tiling.take_factor(part, saved, side)
        )

    def set_direction(self, u: Array) -> None:
        for buffer, span in self._split(u):
            as_torch(buffer.u).copy_(as_real(span))

    def read_gradient(self) -> Array:
        self.shares.read_gradients()
        return super().read_gradient()

    def pack(self, vectors: Vectors, gather: Callable[..., None] = Buffer.gather) -> Array:
        return self._own.pack(self.shares.take(vectors), gather)

    def unpack(
        self, rows: Array, scatter: Callable[..., None] = Buffer.scatter
    ) -> dict[Tensor, Tensor]:
        return self.shares.give(self._own.unpack(rows, scatter))
