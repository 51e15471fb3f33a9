"""Terms of one kind, whose Hessians are all measured by the same few products."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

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
