"""Directions in the metric P⁻¹ of a preconditioner P.

The rule is given the inner products among Pg, s and Py, and returns the coefficients of these three
vectors. Their combination is then projected onto the tangent space.
"""

from typing import Any

import numpy as np

from ..arrays.numbers import (
    Flag,
    Gram,
    Number,
    anyone,
    divide,
    everyone,
    finite,
    maximum,
    negate,
    root,
    slope_and_square,
    where,
)
from ..arrays.ops import Array, Quiet, quiet
from ..arrays.rows import times
from ..arrays.trees import take
from ..descent.direction import Direction, descends
from ..descent.line_search import Trial, end_curvature
from ..descent.memory import Heading
from ..descent.rule import Rule
from ..descent.run import Run
from ..space.base import Space
from .maps.base import Pair, Preconditioner
from .maps.secant import SecantScaling

G_ALONE, G_AND_Y = slice(1), slice(0, 3, 2)  # Among the rows g, s and y.


class Preconditioned(Direction, Quiet):
    """A rule under a preconditioner. One that ignores the pair takes −Pg, as in L-BFGS."""

    def __init__(self, space: Space, rule: Rule, preconditioner: Preconditioner) -> None:
        Direction.__init__(self, space)
        Quiet.__init__(self)
        self._rule, self._preconditioner = rule, preconditioner

    @quiet
    def aim(self, problems: Flag, run: Run, gram: Gram, heading: Heading) -> Flag:
        wanted = G_AND_Y if self._rule.uses_pair else G_ALONE
        rows = self.space.covectors(self.space.rows()[..., wanted, :])
        images = self._images(rows)
        own = self._products(rows, images, [gram[0][0], gram[2][2]][: rows.shape[-2]])
        if self._rule.uses_pair:
            own = self._pair_gram(own, gram, run)
        return self._aim(problems, run, own, images, self._coefficients(own, run), heading)

    @quiet
    def aim_steepest(self, problems: Flag, run: Run, gram: Gram, heading: Heading) -> None:
        """Take −Pg, or −g where that does not descend."""
        g = self.space.covectors(self.space.rows()[..., :1, :])
        image = self._preconditioner.apply(g)
        own = self._products(g, image, [gram[0][0]])
        if anyone(left := problems & negate(self._aim(problems, run, own, image, [-1.0], heading))):
            super().aim_steepest(left, run, gram, heading)

    def first_trial(self, aimed: Flag, run: Run, lr: float) -> Number:
        return self._rule.first_trial(run, lr)

    @quiet
    def inverse_hessian(self, row: Array) -> Array:
        return self._preconditioner.apply(row[..., None, :])[..., 0, :]

    def _coefficients(self, gram: Gram, run: Run) -> list[Number]:
        return self._rule.direction(gram, run)

    def _images(self, rows: Array) -> Array:
        """Pg, and Py if there is a second row."""
        return self._preconditioner.apply(rows)

    def _pair_gram(self, products: Gram, plain: Gram, run: Run) -> Gram:
        """The inner products among Pg, s and Py, in the metric P⁻¹, from those among Pg and Py.

        Only ⟨s, P⁻¹s⟩ would need the inverse of P. It is estimated by the squared length of the
        step in the previous metric. The estimate is raised if necessary to the squared length of
        the projection of s onto the span of Pg and Py.
        """
        (gg, gy), (_, yy) = products
        gs, sy, length = plain[0][1], plain[1][2], self._step_length(run)
        along_g, cosine = divide(gs, root(gg)), divide(gy, root(gg) * root(yy))
        across = divide(sy, root(yy)) - cosine * along_g
        least = along_g * along_g + across * across / maximum(1 - cosine * cosine, 1e-4)
        return [[gg, gs, gy], [gs, maximum(length * length, least), sy], [gy, sy, yy]]

    def _step_length(self, run: Run) -> Number:
        """The length of s in the metric in which that step was taken."""
        return run.memory.metric_length * run.memory.stretch

    def _products(self, rows: Array, images: Array, squares: list[Number]) -> Gram:
        """The inner products of the rows with their images, given the rows' squared norms."""
        space = self.space
        products = space.numbers(space.ops.row_products(rows, images))
        own = (row[i] for i, row in enumerate(products))
        if rows.dtype.itemsize > 4 or all(everyone((p > 1e-30) & (p < 1e36)) for p in own):
            return products
        # The rows are normalized, so that the products stay within the range of float32.
        norms = [where(square > 0, root(square), 1.0) for square in squares]
        rows = rows / space.ops.like(np.stack(norms, -1)[..., None], rows)
        products = space.numbers(space.ops.row_products(rows, images))
        return [[norm * value for value in row] for norm, row in zip(norms, products, strict=True)]

    def _aim(
        self,
        problems: Flag,
        run: Run,
        gram: Gram,
        images: Array,
        coefficients: list[Number],
        heading: Heading,
        scale: Number = 1.0,
    ) -> Flag:
        """Aim along this combination of Pg, s and Py, where Pg and Py are `scale` times `images`.

        The combination overwrites the first of the images.
        """
        space, (slope, square) = self.space, slope_and_square(gram, coefficients)
        if not anyone(problems := problems & descends(gram, slope, square, run.eps)):
            return problems
        size, row = -slope / run.grad_norm, images[..., 0, :]  # `size` is roughly ‖η‖.
        weight = coefficients[0] * scale / size
        row *= weight if type(weight) is float else space.ops.like(weight, row)[..., None]
        if len(coefficients) > 1:
            others = space.rows()[..., 1, :], images[..., 1, :]
            weights = coefficients[1] / size, coefficients[2] * scale / size
            for weight, other in zip(weights, others, strict=True):
                if type(weight) is float:
                    space.ops.add_scaled(row, other, weight, row)
                else:
                    row += times(weight, other)
        slope, norm = space.aim_along(problems, row)
        slope, norm = slope * size, norm * size
        problems = problems & (slope < 0) & (norm > 0) & finite(norm)
        heading.set(problems, slope, norm, root(square), root(gram[0][0]))
        return problems

    @quiet
    def start(self) -> None:
        self._preconditioner.start()

    @quiet
    def update(self, moved: Flag, running: Flag, run: Run, gram: Gram, end: Trial) -> None:
        rows, ((_, ss, sy), (_, _, yy)) = self.space.rows(), gram[1:]
        s, y = rows[..., 1, :], self.space.covectors(rows[..., 2:, :])[..., 0, :]
        stiffening = end_curvature(run.search.start, end, run.search.noise)
        self._learn(Pair(s, y, ss, sy, yy, moved, stiffening))

    def _learn(self, pair: Pair) -> None:
        self._preconditioner.update(pair)

    def forget(self, problems: Flag) -> None:
        self._preconditioner.forget(problems)

    def select(self, problems: np.ndarray) -> None:
        self._preconditioner = take(self._preconditioner, problems)

    def state(self) -> dict[str, Any]:
        return self._preconditioner.state()

    @quiet
    def load(self, state: dict[str, Any]) -> None:
        self._preconditioner.load(state)


class Rescaled(Preconditioned):
    """P is γM with γ = ⟨s, y⟩/⟨y, My⟩. The rule needs My anyway, so γ costs no further product."""

    _preconditioner: SecantScaling

    def __init__(self, space: Space, rule: Rule, scaling: SecantScaling) -> None:
        super().__init__(space, rule, scaling)

    @quiet
    def aim(self, problems: Flag, run: Run, gram: Gram, heading: Heading) -> Flag:
        """γ multiplies only the inner products and the coefficients, which saves passes."""
        rows = self.space.covectors(self.space.rows()[..., ::2, :])
        images = self._preconditioner.unscaled(rows)
        products = self._products(rows, images, [gram[0][0], gram[2][2]])
        gamma = self._preconditioner.rescale(products[1][1])
        own = self._pair_gram([[gamma * value for value in row] for row in products], gram, run)
        return self._aim(problems, run, own, images, self._coefficients(own, run), heading, gamma)
