"""Fits a Kronecker preconditioner M to the inverse square root of the gradients' second moment.

That is where the criterion of `Kronecker` is least, if each y is a gradient and each s white noise.
"""

import torch

from ..arrays.ops import Array, Quiet, as_torch, quiet
from ..engine.space import Space
from ..preconditioners.kronecker import Kronecker
from .generators import Generators
from .policy import MomentumPolicy


class Whitening(Quiet):
    """Its n-th step comes n batches after the last, and learns from their gradients."""

    def __init__(self, space: Space, base: Kronecker, seed: int, policy: MomentumPolicy) -> None:
        super().__init__()
        self._space, self._base, self._seed = space, base, seed
        fitting = policy.window_entries // space.entries_count
        self._longest = max(1, min(fitting, policy.longest_window))
        self._window: list[Array] = []
        self._fits, self._due = 0, 1  # Steps of learning, and batches until the next.

    @quiet
    def note(self, grad_norm: float) -> None:
        """Take in the gradient at the present point."""
        self._due -= 1
        if not self._due:
            self._learn(grad_norm)
            self._fits += 1
            self._due = 1 + self._fits
        elif self._due < self._longest:
            self._window.append(self._gradient(grad_norm))

    def _gradient(self, norm: float) -> Array:
        return self._space.covectors(self._space.rows()[:1] / norm)

    def _learn(self, grad_norm: float) -> None:
        space, window, self._window = self._space, self._window, []
        like = as_torch(space.rows()[:1]).expand(len(window) + 1, -1)
        # The noise comes first, since projecting it takes another copy for a moment.
        with Generators([like]).seeded(self._seed + self._fits):
            noise = space.project(space.ops.view(torch.randn_like(like)))
        newest = self._gradient(grad_norm)
        self._base.learn(noise, space.ops.xp.concatenate([*window, newest]) if window else newest)
