"""The terms of a loss in families, and the few products that give the matrices of all at once."""

from itertools import islice
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...arrays.noise import SEED
from ...closure.backward import Graph
from ..products import stacked_products
from .coordinates import Table, rows_of, stack_like
from .gathers import Gather

MOST_COLUMNS = 64  # The most coordinates of one term.


class _Slot(NamedTuple):
    """Where one point of each term stands in a gather."""

    columns: slice  # Of its coordinates among those of the term.
    places: list[int]  # Of its entries in the term's row of the gather.
    lift: (
        np.ndarray
    )  # The change of those entries for each coordinate. The first axis counts the terms.


class Family:
    """The gathers whose leading axes have one shape. Equal points of a term count once.

    Attributes:
        coordinates: For each term, the numbers of its coordinates.
    """

    def __init__(self, gathers: list[Gather], tables: list[Table]) -> None:
        self.gathers, self.count = gathers, int(np.prod(gathers[0].terms))
        self._slots: list[list[_Slot]] = []
        spans: dict[tuple[int, bytes], slice] = {}
        coordinates, self.width = [], 0
        for gather in gathers:
            table, entries = tables[gather.owner], gather.entries.reshape(self.count, -1)
            if gather.leaf.is_complex():
                entries = torch.stack([2 * entries, 2 * entries + 1], -1).flatten(1)
            points, within = np.divmod(entries.cpu().numpy().T, table.basis.shape[2])
            groups: dict[tuple[int, bytes], list[int]] = {}
            for place, own in enumerate(points):
                groups.setdefault((gather.owner, own.tobytes()), []).append(place)
            self._slots.append([])
            for key, places in groups.items():
                own, dimension = points[places[0]], table.basis.shape[1]
                if key not in spans:
                    spans[key] = slice(self.width, self.width + dimension)
                    coordinates.append(table.coordinates(own))
                    self.width += dimension
                lift = np.take_along_axis(table.basis[own], within[places].T[:, None], 2)
                self._slots[-1].append(_Slot(spans[key], places, lift))
            if self.width > MOST_COLUMNS:
                raise RuntimeError(f"A term of the loss has over {MOST_COLUMNS} coordinates.")
        self.coordinates = np.hstack(coordinates)

    def stacks(self, vectors: np.ndarray) -> list[Tensor]:
        """For each gather, its changes along vectors with the axes term, vector and coordinate."""
        stacks = []
        for gather, slots in zip(self.gathers, self._slots, strict=True):
            size = gather.entries.numel() * (1 + gather.leaf.is_complex()) // self.count
            stack = np.empty((vectors.shape[1], self.count, size))
            for columns, places, lift in slots:
                stack[..., places] = (vectors[..., columns] @ lift).swapaxes(0, 1)
            stacks.append(stack_like(stack, gather.leaf))
        return stacks

    def pull(self, stacks: list[Tensor]) -> np.ndarray:
        """The transpose of `stacks`."""
        vectors = np.zeros((self.count, len(stacks[0]), self.width))
        for stack, slots in zip(stacks, self._slots, strict=True):
            rows = rows_of(stack).reshape(len(stack), self.count, -1).swapaxes(0, 1)
            for columns, places, lift in slots:
                vectors[..., columns] += rows[..., places] @ lift.mT
        return vectors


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
