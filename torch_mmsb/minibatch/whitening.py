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
        space = self._space
        self._due -= 1
        if self._due < self._longest:
            self._window.append(space.covectors(space.rows()[:1] / grad_norm))
        if not self._due:
            self._learn()
            self._fits += 1
            self._due = 1 + self._fits

    def _learn(self) -> None:
        space, window, self._window = self._space, self._window, []
        gradients = window[0] if len(window) == 1 else space.ops.xp.concatenate(window)
        like = as_torch(gradients)
        with Generators([like]).seeded(self._seed + self._fits):
            noise = space.project(space.ops.view(torch.randn_like(like)))
        self._base.learn(noise, gradients)
