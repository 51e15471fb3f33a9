"""The BFGS matrix in full, for problems so small that it costs less than a history."""

import numpy as np
import torch

from ..arrays.numbers import Flag, anyone
from ..arrays.ops import Array, TorchOps
from .base import Pair, Preconditioner, State
from .history import is_sound


class DenseBFGS(Preconditioner):
    """H ← (I − syᵀ/sy)·H·(I − ysᵀ/sy) + ssᵀ/sy, from a multiple of the identity.

    Like all the numbers of a run, H is in float64 on the CPU. A state has `capacity` rows.
    """

    def __init__(self, row: Array, capacity: int, ops: type[TorchOps]) -> None:
        self._ops, self._capacity = ops, capacity
        problems, size = tuple(row.shape[:-1]), row.shape[-1]
        self._matrix = np.tile(np.eye(size), (*problems, 1, 1))
        self._scaled = np.zeros(problems, bool)

    def apply(self, rows: Array) -> Array:
        return self._ops.like(self._ops.numbers(rows) @ self._matrix, rows)

    def update(self, pair: Pair) -> None:
        usable = np.asarray(pair.usable & is_sound(pair.ss, pair.sy, pair.yy))
        s, y = (np.where(usable[..., None], self._ops.numbers(v), 0.0) for v in (pair.s, pair.y))
        rho = np.where(usable, 1 / np.asarray(pair.sy), 0.0)[..., None]
        image = (y[..., None, :] @ self._matrix)[..., 0, :]
        stiffness = rho * np.vecdot(y, image)[..., None]
        if anyone(first := usable & ~self._scaled):
            gamma = np.where(first[..., None], 1 / stiffness, 1.0)
            self._matrix *= gamma[..., None]
            image, stiffness, self._scaled = gamma * image, gamma * stiffness, self._scaled | first
        w = rho * ((1 + stiffness) / 2 * s - image)
        _add_product(self._matrix, np.stack([s, w], -1), np.stack([w, s], -2))

    def forget(self, problems: Flag) -> None:
        self._matrix[problems] = np.eye(self._matrix.shape[-1])
        self._scaled = self._scaled & ~np.asarray(problems)

    def state(self) -> State:
        matrix = np.zeros((self._capacity, self._capacity))
        matrix[: len(self._matrix), : len(self._matrix)] = self._matrix
        return {"bfgs_matrix": matrix, "bfgs_scaled": int(self._scaled)}

    def load(self, state: State) -> None:
        size = len(self._matrix)
        if len(state["bfgs_matrix"]) == self._capacity:
            self._matrix = state["bfgs_matrix"][:size, :size].copy()
            self._scaled = np.array(bool(state["bfgs_scaled"]))


def _add_product(matrices: Array, tall: Array, wide: Array) -> None:
    if matrices.ndim == 2:
        matrices += tall @ wide
    else:  # With no temporary of their size.
        torch.from_numpy(matrices).baddbmm_(torch.from_numpy(tall), torch.from_numpy(wide))
