"""Fits a Kronecker preconditioner M to the inverse square root of the gradients' second moment.

That is where the criterion of `Kronecker` is least, if each y is a gradient and each s white noise.
"""

import numpy as np

from ..arrays.ops import Array, Quiet, quiet
from ..engine.product import Product
from ..preconditioners.kronecker import Kronecker
from ..preconditioners.secant import WINDOW, rest_after


class Whitening(Quiet):
    def __init__(self, product: Product, base: Kronecker, seed: int) -> None:
        super().__init__()
        self._product, self._base = product, base
        self._noise = np.random.default_rng(seed)
        self._gradients: list[Array] = []
        self._lessons = self._rest = 0

    @quiet
    def note(self, grad_norm: float) -> None:
        """Take in the product's gradient."""
        if self._rest:
            self._rest -= 1
            return
        flat = self._product.flat
        self._gradients.append(flat.covectors(self._product.rows()[:1] / grad_norm)[0])
        if len(self._gradients) == WINDOW:
            gradients, self._gradients = flat.ops.xp.stack(self._gradients), []
            noise = self._noise.standard_normal(tuple(gradients.shape), np.float32)
            probes = flat.project(flat.ops.like(noise / flat.size**0.5, gradients))
            self._base.learn(probes, gradients)
            self._lessons += 1
            self._rest = WINDOW * rest_after(self._lessons)
