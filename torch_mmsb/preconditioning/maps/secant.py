"""Preconditioners that scale a base M by γ = ⟨s, y⟩/⟨y, My⟩.

Unless the problem is too large to keep a history of pairs, γM also gets their BFGS updates.
"""

from dataclasses import dataclass

import numpy as np

from ...arrays.numbers import Flag, Number, divide, unboxed, where
from ...arrays.ops import Array, TorchOps
from .base import Pair, Preconditioner, State
from .factors import KroneckerFactors
from .history import MAX_CURVATURE, History, is_sound


@dataclass(frozen=True)
class Capacities:
    """The limits on a history's size. Without a history, small fits need many more calls."""

    entries: int = 2**16  # The limit on the entries of all stored steps together.
    costly_entries: int = 2**20  # The same limit when the closure is costly.
    most_pairs: int = 20
    # If fewer pairs than this fit, no history is kept. On so large a problem a history saves few
    # calls, and with a cheap closure it costs more time than it saves.
    fewest_pairs: int = 3


CAPACITIES = Capacities()


def learned_capacity(size: int, costly: bool = False) -> int:
    """The number of pairs to keep for a problem with `size` entries, or 0 for no history."""
    pairs = (CAPACITIES.costly_entries if costly else CAPACITIES.entries) // size
    return min(pairs, CAPACITIES.most_pairs) if pairs >= CAPACITIES.fewest_pairs else 0


class SecantScaling(Preconditioner):
    """γM with no history, for a problem so large that only the rule's own pair is kept.

    `apply` reuses one buffer, so its result is valid only until the next call. Allocating new
    memory each time would take longer than applying M.
    """

    def __init__(self, base: KroneckerFactors, rows: Array, ops: type[TorchOps]) -> None:
        self.base, self._ops = base, ops
        self._images = ops.xp.empty_like(rows[..., :2, :])
        # γ, or 0 until a pair has passed `is_sound`.
        self._scale: Number = np.zeros(tuple(rows.shape[:-2]))
        self._curvature: Number = 0.0  # ⟨s, y⟩ of the newest pair, or 0 if that pair is unusable.

    def update(self, pair: Pair) -> None:
        self._curvature = where(pair.moved & is_sound(pair.ss, pair.sy, pair.yy), pair.sy, 0.0)
        guess = _new_scale(self._curvature, pair.yy, 0.0)
        self._scale = np.where(self._scale > 0, self._scale, guess)
        self.base.update(pair)

    def apply(self, rows: Array) -> Array:
        return _scaled(self.unscaled(rows), self._scale, self._ops)

    def unscaled(self, rows: Array) -> Array:
        """M on each row, without γ."""
        return self.base.kronecker(rows, self._images[..., : rows.shape[-2], :])

    def rescale(self, stiffness: Number) -> Number:
        """Update γ from ⟨y, My⟩ for the newest y, and return it."""
        self._scale = _new_scale(self._curvature, stiffness, self._scale)
        return unboxed(np.where(self._scale > 0, self._scale, 1.0))

    def state(self) -> State:
        numbers = {"history_scale": float(self._scale), "newest_curvature": float(self._curvature)}
        return numbers | self.base.state()

    def load(self, state: State) -> None:
        self._scale, self._curvature = state["history_scale"], state["newest_curvature"]
        self.base.load(state)


class SecantUpdate(Preconditioner):
    """γM after a BFGS update by each pair of the history.

    With `lags`, the newest pair is left out, because the direction rule applies that pair itself.
    """

    def __init__(
        self, history: History, base: Preconditioner, ops: type[TorchOps], lags: bool
    ) -> None:
        self.history, self.base, self._ops, self._lags = history, base, ops, lags

    def start(self) -> None:
        self.base.start()

    def update(self, pair: Pair) -> None:
        self.history.store(pair)
        self.base.update(pair._replace(recent=self.history))

    def forget(self, problems: Flag) -> None:
        self.history.clear(problems)
        self.base.forget(problems)

    def apply(self, rows: Array) -> Array:
        return self.history.apply(rows, self._initial, self.history.newest if self._lags else None)

    def _initial(self, rows: Array) -> Array:
        """Apply γM to the rows. The same call of M is applied to the newest y, to compute γ."""
        ops, history = self._ops, self.history
        if not history.count:
            return _scaled(self.base.apply(1.0 * rows), history.scale, ops)  # On a copy.
        y = history.changes[..., history.newest : history.newest + 1, :]
        norm = where(history.change_norm > 0, history.change_norm, 1.0)
        y = y / ops.like(norm, y)[..., None, None]
        images = self.base.apply(ops.xp.concatenate([rows, y], axis=-2))
        stiffness = ops.numbers(ops.summed(ops.xp.linalg.vecdot(y[..., 0, :], images[..., -1, :])))
        curvature = history.curvatures[..., history.newest]
        history.scale = _new_scale(curvature, stiffness * norm * norm, history.scale)
        return _scaled(images[..., :-1, :], history.scale, ops)

    def state(self) -> State:
        return self.history.state() | self.base.state()

    def load(self, state: State) -> None:
        self.history.load(state)
        self.base.load(state)


def _new_scale(sy: Number, stiffness: Number, old: Number) -> Number:
    """γ = sy/stiffness, where `stiffness` is ⟨y, My⟩, or `old` if that γ is out of bounds."""
    scale = divide(sy, stiffness)
    return np.where((scale > 1 / MAX_CURVATURE) & (scale < MAX_CURVATURE), scale, old)


def _scaled(images: Array, scale: Number, ops: type[TorchOps]) -> Array:
    """Multiply the images by γ in place. A γ of 0 is not known yet, and counts as 1."""
    images *= ops.like(np.where(scale > 0, scale, 1.0), images)[..., None, None]
    return images
