"""The metric in which one product's directions are found.

A preconditioner P turns a rule into the same rule in the metric P⁻¹: it gets the inner products
among Pg, s and Py, and its coefficients are theirs. The direction is then projected.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from torch import Tensor

from ..arrays.numbers import Gram, root
from ..arrays.ops import Array, Quiet, as_real, as_torch, quiet
from ..engine.buffers import Vectors
from ..engine.product import Product
from .history import History
from .kronecker import Kronecker
from .screening import Screening
from .secant import SecantPreconditioner, learned_capacity, metric_gram

Saved = tuple[tuple[float, ...], tuple[Tensor, ...]]
NOTHING: Saved = ((), ())


class Metric(Quiet):
    """Plain until there is a `function`, or a `history` of the rule's own, or it has `learned`.

    Args:
        learns: Whether a Kronecker preconditioner is learned once the run shows a need for one.
        function: The user's preconditioner, on rows.
        history: The stored steps and gradient changes of a rule that keeps several pairs.
    """

    def __init__(
        self,
        product: Product,
        learns: bool = False,
        function: Callable[[Array], Array] | None = None,
        history: tuple[Vectors, Vectors] | None = None,
    ) -> None:
        super().__init__()
        self._product, self._function = product, function
        self._own_history = history is not None
        self._secant: SecantPreconditioner | None = None
        self._screening: Screening | None = None
        self._images: Array = None  # Pg and Py
        self.learned = self.eager = False
        if history is not None:
            flat = product.flat
            ring = History(flat.pack(history[0]), flat.covectors(flat.pack(history[1])), flat.ops)
            self._secant = SecantPreconditioner(ring, function or flat.vectors, flat.ops)
        if learns:
            self._screening = Screening(product.flat.layout(), (), product.flat.ops)
        self.in_use = bool(function or history or product.has_edges)
        self.capacity = self._secant.history.capacity if self._secant else 1

    @property
    def dormant(self) -> bool:
        """Whether it could learn, and does not yet."""
        return self._screening is not None

    @property
    def kronecker(self) -> Kronecker | None:
        base = self._secant and self._secant.base
        return base if isinstance(base, Kronecker) else None

    def start_learning(self) -> None:
        flat, rows = self._product.flat, self._product.rows()
        base = Kronecker(flat.layout(), rows, flat.ops)
        if self._secant is None:
            ring = History.empty(rows[0], learned_capacity(flat.size, self.eager), flat.ops)
            self._secant = SecantPreconditioner(ring, base, flat.ops)
        self._secant.base, self._screening = base, None
        self.in_use = self.learned = True
        self.capacity = self._secant.history.capacity

    def sees_need(self, iteration: int, gram: Gram) -> bool:
        """Whether the run, with this new pair, shows that learning would pay."""
        screening = self._screening
        if screening is None or self.eager or not screening.is_due(iteration):
            return self.eager
        if screening.is_spread(gram):
            self._look(screening, gram)
        return bool(screening.is_convinced(iteration))

    @quiet
    def _look(self, screening: Screening, gram: Gram) -> None:
        rows = self._product.rows()
        screening.look(rows[1:2] / root(gram[1][1]), rows[2:] / root(gram[2][2]))

    @quiet
    def store(self, slot: int, count: int, gram: Gram, wanted: bool) -> None:
        """Put the product's pair into the history, if there is one, where `count` then lie."""
        if self._secant is not None:
            if count == 1:
                self._secant.history.clear()
            rows = self._product.rows()
            y = self._product.flat.covectors(rows[2:])[0]
            self._secant.store(slot, count, rows[1], y, gram, wanted)

    @quiet
    def gram(self, plain: Gram, count: int, newest: int, length: float) -> Gram:
        """The inner products for a rule. One that keeps a history gets ⟨g, Pg⟩ alone."""
        flat, rows = self._product.flat, self._product.rows()
        rows = rows[::2] if count and not self._own_history else rows[:1]
        if self._secant is None and self._function is None:
            self._images = rows
            return plain
        rows = flat.covectors(rows)
        if self._secant is not None:
            y_norm = root(plain[2][2]) if count else 0.0
            self._images = self._secant.apply(rows, count, newest, y_norm, not self._own_history)
        elif self._function is not None:
            self._images = self._function(rows)
        norms = [1.0, 1.0]
        if self._product.eps > 1e-10:  # Within float32's range.
            norms = [root(plain[2 * i][2 * i]) or 1.0 for i in range(len(rows))]
            rows = rows / flat.ops.like(np.array(norms)[:, None], rows)
        products = flat.ops.product(rows, self._images.mT).tolist()
        gg = norms[0] * products[0][0]
        if len(rows) == 1:
            return [[gg]]
        return metric_gram(plain, gg, norms[0] * products[0][1], norms[1] * products[1][1], length)

    @quiet
    def aim(self, coefficients: list[float], size: float) -> tuple[float, float]:
        """Set u along a rule's η, which is about so long. Returns ⟨g, η⟩ and ‖η‖."""
        row = coefficients[0] / size * self._images[0]
        if len(coefficients) > 1:
            add_scaled = self._product.flat.ops.add_scaled
            add_scaled(row, self._product.rows()[1], coefficients[1] / size, row)
            add_scaled(row, self._images[1], coefficients[2] / size, row)
        self._images = None
        slope, norm = self._product.aim_along(row)
        return slope * size, norm * size

    def history(self) -> tuple[Vectors, Vectors]:
        """The rule's own pairs, as tangent vectors at x."""
        assert self._secant is not None
        flat, ring = self._product.flat, self._secant.history
        return flat.unpack(ring.steps), flat.unpack(flat.vectors(ring.changes))

    @quiet
    def relink(self, count: int, newest: int) -> None:
        """Retake the products of the rule's own pairs, which may stem from another point."""
        if self._secant is not None and self._own_history:
            self._secant.history.relink(count, newest)

    def _state(self) -> tuple[list[Any], list[Array]]:
        """The numbers and the arrays that a checkpoint must hold beside the rule's pairs."""
        numbers, arrays, secant = [], [], self._secant
        if secant is not None:
            numbers += [secant.history.curvatures, secant.history.inverse]
            if isinstance(secant.base, Kronecker):
                arrays += secant.base.arrays()
            if not self._own_history:
                arrays += [secant.history.steps, secant.history.changes]
        if self._screening is not None:
            numbers.append(self._screening.scores)
            arrays += self._screening.directions
        return numbers, arrays

    def save(self) -> Saved:
        numbers, arrays = self._state()
        if not numbers:
            return NOTHING
        secant = self._secant
        counts = [secant.scale, secant.lessons, secant.fresh] if secant else [0, 0, 0]
        values = np.concatenate([[self.learned, *counts], *map(np.ravel, numbers)])
        return tuple(values.tolist()), tuple(as_real(as_torch(array)) for array in arrays)

    def load(self, saved: Saved) -> bool:
        """Take up what `save` gave. False if it is of other parameters or options."""
        values, tensors = np.array(saved[0]), saved[1]
        if len(values) and values[0] and self.dormant:
            self.start_learning()
        if self._screening is not None and tensors:
            self._screening.prepare(self._product.rows())
        numbers, arrays = self._state()
        targets = [as_real(as_torch(array)) for array in arrays]
        sizes = [4, *(array.size for array in numbers)]
        fits = len(values) == sum(sizes) and [t.shape for t in targets] == [
            t.shape for t in tensors
        ]
        if not (fits and bool(values[0]) == self.learned):
            return not numbers and not len(values)
        (_, scale, lessons, fresh), *parts = np.split(values, np.cumsum(sizes[:-1]))
        for array, part in zip(numbers, parts, strict=True):
            array.flat = part
        for target, tensor in zip(targets, tensors, strict=True):
            target.copy_(tensor)
        if self._secant is not None:
            self._secant.scale = scale
            self._secant.lessons, self._secant.fresh = int(lessons), int(fresh)
        return True
