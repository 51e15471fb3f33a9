"""An iteration on unit rows and plain parameters, in two passes over memory.

The pass that finds a trial's slope also finds the inner products that the next direction needs. So
`accept` and `aim` touch no array. Their work is deferred to the pass of the next `move`.
"""

from bisect import bisect
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from ...arrays.numbers import Gram
from ...arrays.ops import Array, NumpyOps
from ...arrays.sizes import sizes
from ..blocks import Block, Cut, Part
from ..buffers import Vectors
from ..product import Product

Weights = tuple[float, ...]
Outcome = TypeVar("Outcome")

NO_STEP = -1.0


class _FlatPart:
    """One part with its flattened work arrays and its compiled loops."""

    def __init__(
        self, part: Part, u: np.ndarray, vectors: np.ndarray, x: np.ndarray, compiler: Any
    ) -> None:
        y = NumpyOps.view(part.values).ravel()
        self._part = part
        self._row = n = part.values.shape[-1] if part.kernel.ndim else 1
        self._products, self._measure, self._advance = compiler(y.itemsize)
        shrink = np.ones(len(y) // n if part.kernel.ndim else 0, y.dtype)
        self._arrays = (shrink, y, u, *vectors, x)
        self._euclidean = y  # A placeholder, which is not read until a step is taken.
        self.taken = NO_STEP  # The length of an accepted step that is not yet in the arrays.

    def bind(self) -> None:
        """View the part's values again, after they have moved to other memory."""
        shrink, _, *rest = self._arrays
        self._arrays = (shrink, NumpyOps.view(self._part.values).ravel(), *rest)

    def _gradient(self, edges: Sequence[int]) -> np.ndarray:
        """The flat Euclidean gradient, copied if it shares memory with the values of any part.

        `edges` are the sorted addresses at which the values of the parts start and end.
        """
        gradient = self._part.gradient()
        if edges and bisect(edges, gradient.data_ptr()) % 2:
            gradient = gradient.clone()  # That part may move before the gradient is read.
        euclidean = NumpyOps.view(gradient).ravel()
        if len(euclidean) != len(self._arrays[1]):  # The loops check no bounds.
            raise RuntimeError("A gradient no longer has the shape of its parameter.")
        return euclidean

    def read_point(self) -> None:
        """Accept the present point as a step of length 0. Its pair goes into u, so s and y stay."""
        (shrink, y, u, g, _, _, x), zero = self._arrays, (0.0, 0.0, 0.0)
        self._advance(self._row, 0.0, zero, NO_STEP, self._gradient(()), shrink, y, u, g, u, u, x)

    def measure(self, t: float, edges: Sequence[int] = ()) -> tuple[float, ...]:
        shrink, y, u, g, _, _, _ = self._arrays
        self._euclidean = self._gradient(edges)
        return self._measure(self._row, t, self._euclidean, shrink, y, u, g)

    def products(self) -> tuple[float, ...]:
        return self._products(*self._arrays[3:6])

    def advance(self, weights: Weights | None, t: float) -> None:
        """Run the `advance` loop. If `weights` is `None`, u is already set and is kept."""
        shrink, y, u, g, step, change, x = self._arrays
        if weights is None:
            weights, g, step, change = (1.0, 0.0, 0.0), u, u, u
        # The step is marked as done before the loop runs. A Ctrl-C is raised just as the loop
        # returns, and the step must not be applied twice.
        taken, euclidean, self.taken, self._euclidean = self.taken, self._euclidean, NO_STEP, y
        self._advance(self._row, taken, weights, t, euclidean, shrink, y, u, g, step, change, x)


class FusedProduct(Product):
    """A product that runs in the compiled loops. Its transport is the differentiated retraction."""

    _parts: tuple[_FlatPart, ...] = ()
    _weights: Weights | None = None
    _pending = False  # Whether some part may have an accepted step that is not yet in its arrays.

    def __init__(self, parameters: list[Tensor], transport: str, cut: Cut, compiler: Any) -> None:
        super().__init__(parameters, transport, cut=cut)
        self._compiler = compiler
        counts = [values.numel() for values in self._find_edges()]
        # A thread needs a slab to repay its start. On short parts, threads would only take turns
        # holding the GIL.
        slabs = sum(counts) // sizes().slab
        self._threads = min(torch.get_num_threads(), slabs) if len(counts) < 8 * slabs else 1

    def _find_edges(self) -> list[Tensor]:
        values = [part.values for block in self.blocks for part in block.parts]
        self._edges = sorted(v.data_ptr() + offset for v in values for offset in (0, v.nbytes))
        return values

    def _rebind(self, copies: dict[Tensor, Tensor]) -> None:
        super()._rebind(copies)
        self._find_edges()
        for part in self._parts:
            part.bind()

    def _read_point(self) -> None:
        self._parts = self._parts or tuple(
            part for block in self.blocks for part in self._flatten(block)
        )
        self._each(_FlatPart.read_point)

    def _flatten(self, block: Block) -> list[_FlatPart]:
        count = len(block.parts)
        u, x = (np.asarray(array).reshape(count, -1) for array in (block.u, block.x))
        vectors = np.asarray(block.vectors).reshape(3, count, -1)
        return [
            _FlatPart(part, u[i], vectors[:, i], x[i], self._compiler)
            for i, part in enumerate(block.parts)
        ]

    def _advance(self, t: float) -> None:
        """Do the deferred work, and move to the trial at t unless t is `NO_STEP`."""
        self._follow_memory()
        if self._threads > 1:
            self._each(lambda part: part.advance(self._weights, t))
        else:
            for part in self._parts:
                part.advance(self._weights, t)
        self._pending = False

    def _settle(self) -> None:
        if self._pending:
            self._advance(NO_STEP)

    def save(self) -> tuple[Vectors, Vectors]:
        self._settle()
        self._parts, self._weights = self._parts if self.keeps_arrays else (), None
        return super().save()

    def rows(self) -> Array:
        self._settle()
        return super().rows()

    def extent(self) -> float:
        self._settle()
        return super().extent()

    def aim(self, coefficients: list[float]) -> None:
        self._weights = (*coefficients, 0.0, 0.0)[:3]

    def aim_along(self, row: Array, releases: bool = False) -> tuple[float, float]:
        self._settle()
        self._weights = None
        return super().aim_along(row, releases)

    def move(self, t: float) -> bool:
        self.at_trial, self._t = True, t
        self._advance(t)
        self._publish()
        return True

    def undo(self) -> None:
        if self.at_trial:
            self._settle()
        super().undo()

    def slope(self) -> float:
        self._follow_memory()
        if len(self._parts) == 1:
            self._sums = self._parts[0].measure(self._t)
        else:
            self._sums = self._add(lambda part: part.measure(self._t, self._edges))
        return self._sums[0]

    def accept(self, t: float) -> Gram:
        # Until the next `aim`, these weights keep u along the last step, as 𝒯(u) = s/t.
        self.at_trial, self._pending, self._weights = False, True, (0.0, 1 / t, 0.0)
        for part in self._parts:
            part.taken = t
        _, gg, gs, gy, ss, sy, yy = self._sums
        return [[gg, gs, gy], [gs, ss, sy], [gy, sy, yy]]

    def _measure(self, paired: bool) -> Gram:
        gg, gs, gy, ss, sy, yy = self._add(_FlatPart.products)
        return [[gg, gs, gy], [gs, ss, sy], [gy, sy, yy]] if paired else [[gg]]

    def _add(self, work: Callable[[_FlatPart], tuple[float, ...]]) -> tuple[float, ...]:
        return tuple(map(sum, zip(*self._each(work), strict=True)))

    def _each(self, work: Callable[[_FlatPart], Outcome]) -> list[Outcome]:
        """The outcome for each part, in order, so that sums do not depend on the threads."""
        if self._threads == 1:
            return list(map(work, self._parts))
        with ThreadPoolExecutor(self._threads) as pool:
            return list(pool.map(work, self._parts))
