"""The products with the Hessian that give the matrices of all terms at once."""

from itertools import islice
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ...arrays.noise import SEED
from ...closure.backward import Graph
from ..products import stacked_products
from .coordinates import rows_of, stack_like
from .family import Family


class Blocks(NamedTuple):
    """Small matrices that add up to a sparse one. The first axis of each array counts them."""

    coordinates: np.ndarray
    matrices: np.ndarray
    # The rows of the shared coordinates, in the columns of each matrix.
    border: np.ndarray | None = None


class Products:
    """Products with the Hessian, in which each term of each family has a vector of its own."""

    def __init__(
        self,
        families: list[Family],
        shared: list[tuple[Tensor, np.ndarray]],
        gradients: dict[int, Tensor],
        graph: Graph,
    ) -> None:
        self._families, self._shared, self._graph = families, shared, graph
        self._inputs = [gather.leaf for family in families for gather in family.gathers]
        self._inputs += [leaf for leaf, _ in shared]
        self._gradients = [gradients[id(leaf)].to_dense() for leaf in self._inputs]

    def _multiply(
        self, vectors: list[np.ndarray], shared: np.ndarray
    ) -> tuple[list[np.ndarray], np.ndarray]:
        pairs = zip(self._families, vectors, strict=True)
        stacks = [stack for family, own in pairs for stack in family.stacks(own)]
        for leaf, lift in self._shared:
            stacks.append(stack_like(shared @ lift, leaf))
        found = iter(stacked_products(self._gradients, self._inputs, stacks, self._graph))
        images = [f.pull(list(islice(found, len(f.gathers)))) for f in self._families]
        corner = np.zeros_like(shared)
        for (_, lift), stack in zip(self._shared, found, strict=True):
            corner += rows_of(stack) @ lift.T
        return images, corner

    def confirm(self) -> None:
        """Move half of the terms. If the terms are independent, no other gradient changes."""
        random = np.random.default_rng(SEED)
        moves = [random.permutation(family.count) % 2 for family in self._families]
        vectors = [
            random.standard_normal((family.count, 1, family.width)) * move[:, None, None]
            for family, move in zip(self._families, moves, strict=True)
        ]
        size = len(self._shared[0][1]) if self._shared else 0
        images, _ = self._multiply(vectors, np.zeros((1, size)))
        for image, move in zip(images, moves, strict=True):
            if np.nan_to_num(image[move == 0]).any():
                raise RuntimeError("It is no sum of small terms over the rows that it indexes.")

    def columns(self, size: int) -> tuple[list[Blocks], np.ndarray]:
        """Product k gives column k of every term. The `size` shared coordinates follow."""
        width, extra = max(f.width for f in self._families), size * bool(self._shared)
        vectors = [
            np.broadcast_to(np.eye(width + extra, f.width), (f.count, width + extra, f.width))
            for f in self._families
        ]
        images, corner = self._multiply(vectors, np.eye(width + extra, size, -width))
        blocks = [
            Blocks(f.coordinates, image[:, : f.width], image[:, width:] if extra else None)
            for f, image in zip(self._families, images, strict=True)
        ]
        return blocks, corner[width:] if extra else np.zeros((size, size))
