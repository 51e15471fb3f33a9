"""The sphere in single passes over memory, for real, contiguous rows on the CPU."""

from collections.abc import Callable

import numpy as np
from torch import Tensor

from . import arrays, compiled
from .arrays import Array
from .kernel import Kernel, Move
from .sphere import Sphere


def fuse(kernel: Kernel, values: Tensor) -> Kernel:
    """The fused form of the kernel, if it has one for these values."""
    suits = (
        type(kernel) is Sphere
        and values.is_cpu
        and values.is_contiguous()
        and not values.is_complex()
        and values.shape[-1] <= arrays.LONG_ROW
    )
    return FusedSphere(kernel, values) if suits and compiled.load_loops() else kernel


class FusedSphere(Sphere):
    """`Sphere` on NumPy views of any size. The memo of a move is 1/‖x + tu‖ for each row."""

    runs_on_numpy = False  # Its operations are fixed, and not chosen by size.
    wants_slabs = False

    def __init__(self, plain: Kernel, values: Tensor) -> None:
        super().__init__(plain.manifold, arrays.NumpyOps)
        self._loops = compiled.load_loops()
        self._n = values.shape[-1]
        self._threads = compiled.count_threads(values.numel())

    def _run(self, loop: Callable[..., float], t: float, *operands: Array) -> float:
        flat = map(np.ndarray.ravel, operands)
        if self._threads == 1:
            return loop(self._n, t, *flat)
        return sum(compiled.run_shares(loop, self._threads, self._n, t, *flat))

    def retract(self, move: Move) -> bool:
        move.memo = np.empty(move.x.size // self._n, move.x.dtype)
        self._run(self._loops.retract, move.t, move.memo, move.x, move.u, move.y)
        return True

    def slope(self, move: Move, euclidean: Array) -> Array:
        return self._run(self._loops.slope, 0.0, move.memo, move.y, move.u, euclidean)

    def advance(self, move: Move, euclidean: Array, g: Array, step: Array, change: Array) -> bool:
        operands = move.memo, move.y, move.u, euclidean, g, step, change, move.x
        self._run(self._loops.advance, move.t, *operands)
        return True

    def tangent(self, x: Array, v: Array, out: Array) -> None:
        self._project(np.ones(x.size // self._n, x.dtype), x, v, out)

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
        self._run(self._loops.project, 0.0, scale, y, together)
        if together is not out:
            out[...] = together
