"""Measures the Hessian of each term of a loss, in one call of its closure."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...closure.backward import Graph
from ..calls import Calls
from .coordinates import Table, tables_of
from .gathers import MOST_SHARED, WIDEST_SLICE, Gather, Watching
from .products import MOST_COLUMNS, Blocks, Family, Products
from .squares import gauss_newton

MOST_NUMBERS = 2**27  # In the matrices of all terms of a family: a gibibyte.


class Terms(NamedTuple):
    """The whole Hessian.

    Attributes:
        shared: The coordinates that all terms may use.
        corner: The Hessian among those.
    """

    tables: list[Table]
    blocks: list[Blocks]
    shared: np.ndarray
    corner: np.ndarray


class TermCalls(Calls):
    is_confirmed = False  # The guess of the terms is tested in the first call alone.

    def terms(self, examine: Callable[[list[Table], list[np.ndarray]], None]) -> Terms:
        """Raises a `RuntimeError` if the loss is no sum of the terms that its indices suggest.

        `examine` gets the coordinates of each family before its matrices are measured.
        """
        points, self._examine = self.points(), examine
        self._watching, self._blocks = Watching(self._parameters), list[Blocks]()
        self._tables = tables_of(self._parameters, points)
        self._small = [k for k, x in enumerate(points) if x.numel() <= MOST_SHARED]
        spans = [self._tables[owner].span for owner in self._small]
        shared = np.r_[(np.zeros(0, int), *spans)]
        if len(shared) > MOST_COLUMNS:
            raise RuntimeError(f"Its terms share over {MOST_COLUMNS} coordinates.")
        self._corner = np.zeros((len(shared), len(shared)))
        self.sample(points)
        if self.is_random:
            raise RuntimeError("It draws random numbers.")
        self.is_confirmed = True
        return Terms(self._tables, self._blocks, shared, self._corner)

    def _watch(self, modes: ExitStack) -> None:
        modes.enter_context(self._watching)

    def _differentiate(self, loss: Tensor) -> None:
        self._has_graph = True
        self._require_stand_ins(loss)
        whole = enumerate(zip(self._leaves, self._watching.numbers, strict=True))
        gathers = self._watching.gathers + [
            Gather.of(owner, *own, WIDEST_SLICE) for owner, own in whole if owner not in self._small
        ]
        small = [self._leaves[owner] for owner in self._small]
        with torch.enable_grad(), gauss_newton(loss):
            loss = self._objective.sign * loss.sum()
            inputs = [gather.leaf for gather in gathers] + small
            gradients = torch.autograd.grad(loss, inputs, create_graph=True, allow_unused=True)
        used = {id(x): g for x, g in zip(inputs, gradients, strict=True) if g is not None}
        if used:
            self._measure([g for g in gathers if id(g.leaf) in used], used, Graph.of(loss))

    def _measure(self, gathers: list[Gather], gradients: dict[int, Tensor], graph: Graph) -> None:
        by_shape: dict[tuple[int, ...], list[Gather]] = {}
        for gather in gathers:
            by_shape.setdefault(gather.terms, []).append(gather)
        families = [Family(own, self._tables) for own in by_shape.values()]
        if not families:
            raise RuntimeError("It indexes no parameter.")
        if max(family.count * family.width**2 for family in families) > MOST_NUMBERS:
            raise RuntimeError(f"The Hessians of its terms have over {MOST_NUMBERS} entries.")
        self._examine(self._tables, [family.coordinates for family in families])
        products = Products(families, self._shared_lifts(gradients), gradients, graph)
        if not self.is_confirmed:
            products.confirm()
        blocks, corner = products.columns(len(self._corner))
        self._blocks += blocks + self._bends(gathers, gradients)
        self._corner += corner

    def _shared_lifts(self, gradients: dict[int, Tensor]) -> list[tuple[Tensor, np.ndarray]]:
        """Each small parameter in use, and the change of its entries for each shared coordinate."""
        lifts, start = [], 0
        for owner in self._small:
            basis, leaf = self._tables[owner].basis, self._leaves[owner]
            own = np.einsum("pq,pdw->pdqw", np.eye(len(basis)), basis)
            own = own.reshape(len(basis) * basis.shape[1], -1)
            if id(leaf) in gradients:
                lifts.append(
                    (leaf, np.pad(own, [(start, len(self._corner) - start - len(own)), (0, 0)]))
                )
            start += len(own)
        return lifts

    def _bends(self, gathers: list[Gather], gradients: dict[int, Tensor]) -> list[Blocks]:
        """The manifolds' own parts. They are linear in the gradient, so squares add nothing."""
        blocks = []
        for owner, (table, leaf) in enumerate(zip(self._tables, self._leaves, strict=True)):
            total = leaf.new_zeros(leaf.numel())
            for gather in gathers if table.bend else ():
                if gather.owner == owner:
                    own = gradients[id(gather.leaf)].detach().flatten()
                    total.index_add_(0, gather.entries.flatten(), own)
            if table.bend and total.any():
                coordinates = table.coordinates(np.arange(len(table.basis)))
                blocks.append(Blocks(coordinates, table.bend([total.view(leaf.shape)])))
        return blocks
