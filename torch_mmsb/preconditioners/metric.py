"""The metric in which directions are found, for one problem or for many.

A preconditioner P turns a rule into the same rule in the metric P⁻¹: it gets the inner products
among Pg, s and Py, and its coefficients are theirs. The direction is then projected.
"""

import numpy as np
from torch import Tensor

from ..arrays.numbers import Flag, Gram, Number, divide, everyone, maximum, root, where
from ..arrays.ops import Array, Quiet, as_torch, quiet
from ..arrays.trees import take
from ..engine.space import Space
from .base import Identity, Pair, Preconditioner, State
from .bounded import WithinBounds
from .choice import Choice, Kind
from .screening import Screening
from .units import first_length


class Metric(Quiet):
    """Holds the preconditioner that `choice` makes, and changes it when learning begins.

    Attributes:
        is_plain: Whether P is the identity, so that no vector needs an image.
        is_dense: Whether P holds all the pairs, so that −Pg has the length of a Newton step.
        has_own_step: Whether −Pg is the direction as it stands, with nothing for a rule to add.
    """

    def __init__(self, space: Space, choice: Choice, kind: Kind | None = None) -> None:
        super().__init__()
        self._space, self.choice = space, choice
        self._install(choice.first_kind(space) if kind is None else kind)
        self._images: Array = None  # Pg and Py

    def _install(self, kind: Kind) -> None:
        space, self.kind = self._space, kind
        self.preconditioner: Preconditioner = self.choice.make(kind, space)
        self.is_learned, self.is_dense = kind is not Kind.GIVEN, kind is Kind.DENSE
        self.is_plain = isinstance(self.preconditioner, Identity)
        self.has_own_step = isinstance(self.preconditioner, WithinBounds)
        waits = self.choice.learns and not self.is_learned
        self.screening = Screening(space.layout(), space.rows(), space.ops) if waits else None

    @quiet
    def first_length(self) -> Number:
        """That of a trial along u when no step size is known, in multiples of `lr`."""
        return first_length(self._space) if self.is_dense else 1.0

    def start_learning(self) -> None:
        """Begin to learn, or begin anew."""
        self._install(self.choice.learned_kind)
        self.start()

    @quiet
    def start(self) -> None:
        """Take in the space's point."""
        self.preconditioner.start()

    def select(self, problems: np.ndarray) -> None:
        """Go on with the problems in these places alone."""
        self.preconditioner = take(self.preconditioner, problems)
        self.screening = take(self.screening, problems)

    def calls_for_learning(self, problems: Flag, gram: Gram, running: Flag) -> bool:
        """Whether learning would pay, now that these of the running problems have a new pair."""
        screening = self.screening
        if screening is None or not screening.count_pair():
            return False
        self._look(screening, problems & screening.is_spread(gram), gram)
        return bool(self._space.objective.agree(screening.is_convinced(running)))

    @quiet
    def _look(self, screening: Screening, problems: Flag, gram: Gram) -> None:
        if np.any(problems):
            rows = self._space.rows()
            s, y = (self._times(1 / np.sqrt(gram[i][i]), rows[..., i : i + 1, :]) for i in (1, 2))
            screening.look(s, y, problems)

    @quiet
    def update(self, moved: Flag, usable: Flag, gram: Gram, stiffening: Number) -> None:
        """Hand the space's pair to the preconditioner."""
        rows, ((_, ss, sy), (_, _, yy)) = self._space.rows(), gram[1:]
        y = self._space.covectors(rows[..., 2:, :])[..., 0, :]
        self.preconditioner.update(Pair(rows[..., 1, :], y, ss, sy, yy, moved, usable, stiffening))

    @quiet
    def apply(self, row: Tensor) -> Tensor:
        """P on one covector of each problem. The next call may overwrite the image."""
        rows = self._space.ops.view(row[..., None, :].contiguous())
        return as_torch(self.preconditioner.apply(rows))[..., 0, :]

    @quiet
    def gradient_gram(self, plain: Gram, paired: bool) -> Gram:
        """⟨g, Pg⟩ alone. Without a pair, Pg has no meaningful length."""
        g = self._space.covectors(self._space.rows()[..., :1, :])
        preconditioner = self.preconditioner
        self._images = preconditioner.apply_to_gradient(g) if paired else preconditioner.apply(g)
        return self._products(g, [plain[0][0]])

    @quiet
    def pair_gram(self, plain: Gram, length: Number) -> Gram:
        """The inner products among Pg, s and Py, in the metric P⁻¹.

        Only ⟨s, P⁻¹s⟩ would need the inverse. It is the square of the `length` that the step had in
        the last metric, but no less than that of the projection of s onto Pg and Py.
        """
        rows = self._space.covectors(self._space.rows()[..., ::2, :])
        self._images = self.preconditioner.apply_before_newest(rows)
        (gg, gy), (_, yy) = self._products(rows, [plain[0][0], plain[2][2]])
        gs, sy = plain[0][1], plain[1][2]
        along_g, cosine = divide(gs, root(gg)), divide(gy, root(gg) * root(yy))
        across = divide(sy, root(yy)) - cosine * along_g
        least = along_g * along_g + across * across / maximum(1 - cosine * cosine, 1e-4)
        return [[gg, gs, gy], [gs, maximum(length * length, least), sy], [gy, sy, yy]]

    def _products(self, rows: Array, squares: list[Number]) -> Gram:
        """Those of the rows, which have these squares, with their images."""
        space = self._space
        products = space.numbers(space.ops.row_products(rows, self._images))
        own = (row[i] for i, row in enumerate(products))
        if rows.dtype.itemsize > 4 or all(everyone((p > 1e-30) & (p < 1e36)) for p in own):
            return products
        norms = [where(square > 0, root(square), 1.0) for square in squares]  # For float32's range.
        rows = rows / space.ops.like(np.stack(norms, -1)[..., None], rows)
        products = space.numbers(space.ops.row_products(rows, self._images))
        return [[norm * value for value in row] for norm, row in zip(norms, products, strict=True)]

    def _times(self, factor: Number, rows: Array) -> Array:
        if type(factor) is float:
            return factor * rows
        return self._space.ops.like(factor, rows)[..., None, None] * rows

    @quiet
    def aim(
        self, problems: Flag, coefficients: list[Number], size: Number
    ) -> tuple[Number, Number]:
        """Set u along a rule's η, which is about so long. Returns ⟨g, η⟩ and ‖η‖."""
        images, self._images = self._images, None
        row, weight = images[..., :1, :], coefficients[0] / size
        row *= (
            weight if type(weight) is float else self._space.ops.like(weight, row)[..., None, None]
        )
        if len(coefficients) > 1:
            others = self._space.rows()[..., 1:2, :], images[..., 1:, :]
            for coefficient, other in zip(coefficients[1:], others, strict=True):
                if type(weight := coefficient / size) is float:
                    self._space.ops.add_scaled(row, other, weight, row)
                else:
                    row += self._times(weight, other)
        slope, norm = self._space.aim_along(problems, row[..., 0, :])
        return slope * size, norm * size

    def state(self) -> State:
        return self.preconditioner.state() | (self.screening.state() if self.screening else {})

    @quiet
    def load(self, state: State) -> None:
        self.preconditioner.load(state)
        if self.screening:
            self.screening.load(state)
