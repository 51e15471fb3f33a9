"""The sphere's kernel in single passes over memory, for real, contiguous rows on the CPU."""

import numpy as np
from torch import Tensor

from . import arrays, compiled
from .arrays import Array
from .kernel import Kernel, Move
from .sphere import Sphere


def fuse(kernel: Kernel, values: Tensor) -> Kernel:
    """The fused form of the kernel, if it has one for these values."""
    suits = (
        type(kernel) is Sphere and compiled.suits(values) and values.shape[-1] <= arrays.LONG_ROW
    )
    return FusedSphere(kernel, values) if suits and compiled.load_loops() else kernel


class FusedSphere(Sphere):
    """`Sphere` on NumPy views of any size. The memo of a move is 1/‖x + tu‖ for each row."""

    runs_on_numpy = False  # Its operations are fixed, and not chosen by size.

    def __init__(self, plain: Kernel, values: Tensor) -> None:
        super().__init__(plain.manifold, arrays.NumpyOps)
        self._loops = compiled.load_loops()
        self._form = compiled.row_form(values.shape[-1], values.shape[:-1].numel())

    def retract(self, move: Move) -> bool:
        move.memo = np.empty(move.x.size // self._form[0], move.x.dtype)
        flat = move.x.ravel(), move.u.ravel(), move.y.ravel()
        self._loops.retract(*self._form, move.t, move.memo, *flat)
        return True

    def slope(self, move: Move, euclidean: Array) -> Array:
        flat = euclidean.ravel(), move.memo, move.y.ravel(), move.u.ravel()
        return self._loops.slope(*self._form, *flat)

    def tangent(self, x: Array, v: Array, out: Array) -> None:
        self._project(np.ones(x.size // self._form[0], x.dtype), x, v, out)

    def differential(self, move: Move, v: Array, out: Array) -> None:
        self._project(move.memo, move.y, v, out)

    def velocity(self, move: Move, out: Array) -> None:
        self._project(move.memo, move.y, move.u, out)

    def inverse(self, move: Move, out: Array) -> None:
        self._project(1 / move.memo, move.y, move.u, out)

    def _project(self, scale: Array, y: Array, v: Array, out: Array) -> None:
        if out is not v:
            out[...] = v
        together = np.ascontiguousarray(out)  # Several vectors lie apart if there are other blocks.
        self._loops.project(*self._form, scale, y.ravel(), together.ravel())
        if together is not out:
            out[...] = together
