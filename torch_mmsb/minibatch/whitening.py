"""Fits a Kronecker preconditioner M to the inverse square root of the gradients' second moment.

That is where the criterion of `Kronecker` is least, if each y is a gradient and each s white noise.
"""

import numpy as np

from ..arrays.ops import Array, Quiet, quiet
from ..engine.space import Space
from ..preconditioners.factors import WINDOW, rest_after
from ..preconditioners.kronecker import Kronecker


class Whitening(Quiet):
    def __init__(self, space: Space, base: Kronecker, seed: int) -> None:
        super().__init__()
        self._space, self._base = space, base
        self._noise = np.random.default_rng(seed)
        self._gradients: list[Array] = []
        self._fits = self._rest = 0

    @quiet
    def note(self, grad_norm: float) -> None:
        """Take in the gradient at the present point."""
        if self._rest:
            self._rest -= 1
            return
        space = self._space
        self._gradients.append(space.covectors(space.rows()[:1] / grad_norm)[0])
        if len(self._gradients) == WINDOW:
            gradients, self._gradients = space.ops.xp.stack(self._gradients), []
            noise = self._noise.standard_normal(tuple(gradients.shape), np.float32)
            probes = space.project(space.ops.like(noise / gradients.shape[-1] ** 0.5, gradients))
            self._base.learn(probes, gradients)
            self._fits += 1
            self._rest = WINDOW * rest_after(self._fits)
