"""One rank's share of the product manifold."""

from collections.abc import Collection
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ...arrays.numbers import Gram
from ...distributed import fsdp
from ...distributed.ranks import Ranks
from ...manifolds.kernel import Kernel, everywhere
from ...manifolds.registry import kernels_of, manifold_of
from ..buffers import Vectors
from ..product import Product, limits_of
from .flat import ShardedFlat
from .shares import Shares


class ShardedProduct(Product):
    """A product that moves plain stand-ins for the parameters, and returns DTensors.

    All ranks must make the same calls, and get the same numbers from them.
    """

    is_collective = True

    def __init__(
        self,
        parameters: list[Tensor],
        transport: str,
        maximize: bool,
        ranks: Ranks,
        replicate: bool,
    ) -> None:
        self.shares = Shares(parameters, ranks, replicate)
        super().__init__(self.shares.stand_ins, transport, maximize)
        self.parameters, self._modules = parameters, fsdp.owners(parameters)
        for block in self.blocks:
            block.kernel.note_optimized(parameters)

        # These values steer the run, so they come from all parameters, and not from the blocks that
        # this rank happens to have.
        kernels = [kernel for p in parameters for kernel, _ in kernels_of(manifold_of(p))]
        self.eps, self.longest_step = limits_of(parameters)
        self.has_edges = any(kernel.has_edges for kernel in kernels)
        self.can_change_metric = any(kernel.alternative() for kernel in kernels)
        self._moves_curvature = _moves_curvature(kernels, set(parameters))

    @cached_property
    def flat(self) -> ShardedFlat:
        return ShardedFlat(self._buffers, self.shares)

    def _total(self, terms: Any) -> Any:
        return self.shares.total(terms)

    def off_manifold(self, ulps: float) -> set[Tensor]:
        own, pieces = super().off_manifold(ulps), self.shares.pieces
        counts = self._total([piece.values in own for piece in pieces])
        return {piece.parameter for piece, count in zip(pieces, counts, strict=True) if count}

    def load(self, steps: Vectors, changes: Vectors) -> None:
        super().load(self.shares.take(steps), self.shares.take(changes))

    def save(self) -> tuple[Vectors, Vectors]:
        self.shares.drop_gradients()
        self.shares.forget_copies()
        steps, changes = super().save()
        return self.shares.give(steps), self.shares.give(changes)

    def start(self, paired: bool) -> Gram:
        self.shares.read_gradients()
        return super().start(paired)

    def slope(self) -> float:
        self.shares.read_gradients()
        return super().slope()

    def move(self, t: float) -> bool:
        """Move to a trial point. All blocks move even if one fails, since some use collectives."""
        if not self.at_trial:
            self.shares.remember_copies()
        self.at_trial = True
        self.shares.drop_gradients()
        reached = [everywhere(block.retract(t)) for block in self.blocks if not block.curved]
        if self._moves_curvature:
            self._publish()
        reached += [everywhere(block.retract(t)) for block in self.blocks if block.curved]
        self._publish()
        return not self._total([not all(reached)])[0]

    def pull_inside(self) -> bool:
        return bool(self._total([super().pull_inside()])[0])

    def undo(self) -> None:
        """Undo the trial without a collective, since this rank alone may have raised an error."""
        if self.at_trial:
            for block in self.blocks:
                block.write(block.x)
            super()._publish()
            self.shares.restore_copies()
            for module in self._modules:
                fsdp.abandon_pass(module)
            self._note_change()
            self.at_trial = False

    def _publish(self) -> None:
        super()._publish()
        self.shares.write_copies()
        self._note_change()

    def _note_change(self) -> None:
        torch.autograd.graph.increment_version(self.parameters)
        for module in self._modules:
            module.reshard()


def _moves_curvature(kernels: list[Kernel], parameters: Collection[Tensor]) -> bool:
    """Whether a manifold's own parameter is optimized. All ranks then need it before retracting."""
    manifolds = (kernel.manifold for kernel in kernels if kernel.manifold is not None)
    return any(own in parameters for manifold in manifolds for own in manifold.parameters())
