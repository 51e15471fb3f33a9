"""The interface through which the algorithm and preconditioners use the parameters and the loss."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ..arrays.numbers import Flag, Gram, Number
from ..arrays.ops import Array, TorchOps, as_torch
from ..closure.objective import Objective
from ..curvature.meter import Meter
from ..curvature.model import Model
from ..manifolds.kernel import Kernel
from ..manifolds.positive_definite import BuresKernel, EitherMetricKernel
from .flat import Matrices


class Edges(NamedTuple):
    """The bounds around x, as rows of numbers. Only the `bounded` coordinates are meaningful."""

    x: np.ndarray
    low: np.ndarray
    high: np.ndarray
    gradient: np.ndarray  # The last one evaluated, including the part that pushes against a bound.
    held: np.ndarray  # Whether the gradient holds the entry on a bound.
    bounded: np.ndarray


def edge_rows(kernel: Kernel, x: Array, euclidean: Array) -> Tensor:
    """The fields of `Edges` for the points of one kernel, stacked on a new first axis."""
    x, euclidean = as_torch(x), as_torch(euclidean)
    rows = x.new_zeros(len(Edges._fields), *x.shape)
    if kernel.has_edges:
        rows[0], (rows[1], rows[2]), rows[5] = x, kernel.bounds(x), 1
        kernel.tangent(x, euclidean, rows[3])
        rows[4] = kernel.held(x, euclidean)
    return rows


class Space(ABC):
    """The point x, its gradient g, the last pair (s, y) and a direction u, for one problem or many.

    A tangent vector is a real row of coordinates, and any leading axes count the problems. A method
    that takes `problems` changes only those problems. Its results for the others are meaningless.
    """

    objective: Objective
    meter: Meter
    index: np.ndarray  # For each problem, its number among those that the closure computes.
    ops: type[TorchOps]
    entries_count: int  # The number of entries in the parameters of one problem.
    eps: float  # The machine epsilon of the parameters or of the loss, whichever is coarser.
    longest_step: float
    smooth: bool  # Whether the curves t ↦ R(x, tu) are free of kinks.
    everyone: Flag  # A flag that is set for all problems.
    # The problems whose metric changed in the last `accept`. They have new coordinates, in which
    # their pair is not valid.
    renewed: Flag = False

    @abstractmethod
    def layout(self) -> list[Matrices]:
        """The matrices that make up a row."""

    @abstractmethod
    def kernels(self) -> list[Kernel]:
        """The kernel of each entry of the layout."""

    @abstractmethod
    def owners(self, flags: Tensor) -> list[Tensor]:
        """The parameters that hold the flagged coordinates."""

    @abstractmethod
    def _edge_rows(self) -> np.ndarray:
        """The `edge_rows` of all parts, joined into one NumPy array."""

    def edges(self) -> Edges:
        """The bounds around x. This is meant for small problems."""
        x, low, high, gradient, held, bounded = self._edge_rows()
        bounded = bounded > 0
        return Edges(
            x,
            np.where(bounded, low, -np.inf),
            np.where(bounded, high, np.inf),
            gradient,
            held > 0,
            bounded,
        )

    @abstractmethod
    def grain(self) -> Number:
        """The smallest relative change of x that the loss can resolve.

        It is `eps`, unless the loss uses half precision or a kernel's coordinates round coarsely.
        """

    @abstractmethod
    def is_beyond_dtype(self) -> Flag:
        """Whether x has points that their dtype cannot represent. No verdict is reliable then."""

    def entrywise(self) -> np.ndarray:
        """Flag the coordinates that are plain entries of a parameter, in the user's own units."""
        widths = [matrices.stop - matrices.start for matrices in self.layout()]
        return np.repeat(
            [kernel.ambient_metric and not kernel.ndim for kernel in self.kernels()], widths
        )

    @abstractmethod
    def start(self, loss: Number, paired: bool) -> tuple[Number, Gram]:
        """Take the point of the last evaluation as x, and return its loss and the Gram matrix.

        The returned loss is NaN if g is undefined.
        """

    @abstractmethod
    def adopt_pair(self) -> Gram:
        """Project the pair, which may come from another point, onto the tangent space at x."""

    @abstractmethod
    def aim(
        self, problems: Flag, coefficients: list[Number], slope: Number, norm: Number
    ) -> tuple[Number, Number]:
        """Set u along the combination η of g, s and y. `slope` is ⟨g, η⟩ and `norm` is ‖η‖.

        Returns the slope and the norm of the feasible part of η, along which a search may go.
        """

    @abstractmethod
    def aim_along(
        self, problems: Flag, row: Array, releases: bool = False
    ) -> tuple[Number, Number]:
        """Set u along the feasible part v of a row. Returns ⟨g, v⟩ and ‖v‖.

        With `releases`, entries may leave a bound against which the gradient holds them.
        """

    @abstractmethod
    def at(self, problems: Flag, step: Number) -> tuple[Number, Number]:
        """Move the parameters to R(x, step·u). Returns the loss and slope, or NaN if undefined."""

    @abstractmethod
    def at_rest(self, problems: Flag) -> Number:
        """The loss at x, evaluated anew."""

    @abstractmethod
    def accept(self, problems: Flag, step: Number) -> Gram:
        """Make the last trial point the new x, and update g, s and y."""

    @abstractmethod
    def retreat(self, problems: Flag) -> None:
        """Put the parameters back at x, exactly."""

    @abstractmethod
    def rows(self) -> Array:
        """The vectors g, s and y, as three rows."""

    @abstractmethod
    def direction(self) -> Array:
        """The direction u, which has unit length."""

    @abstractmethod
    def entries(self) -> Array:
        """The entries of x, in the order of a row."""

    @abstractmethod
    def covectors(self, rows: Array) -> Array:
        """Turn each row v into the covector c for which c·w = ⟨v, w⟩ for all tangent vectors w."""

    @abstractmethod
    def vectors(self, rows: Array) -> Array:
        """The reverse of `covectors`."""

    @abstractmethod
    def project(self, rows: Array) -> Array:
        """The rows' projections onto the tangent space."""

    @abstractmethod
    def trial_covector(self) -> Array:
        """The covector of the gradient from the last evaluation."""

    @abstractmethod
    def extent(self) -> Number:
        """The step length at which the coordinates that u moves have changed by their own size."""

    def measure(self, gained: Number) -> Model | None:
        """The quadratic model at x, if there is one. The loss has fallen by `gained` so far."""
        self.retreat(self.everyone)
        is_factored = any(isinstance(k, BuresKernel | EitherMetricKernel) for k in self.kernels())
        return self.meter.measure(self.index, gained, is_factored)

    @abstractmethod
    def rows_of(self, vectors: np.ndarray) -> Array:
        """The rows of tangent vectors that are given as those of a `Model` are."""

    def without_padding(self, row: Array) -> Array:
        """The row with zeros in its padding, the columns that belong to no parameter's entry."""
        return row

    def numbers(self, array: Array) -> Any:
        """Turn sums along rows into nested lists of numbers that are the same on all ranks."""
        return self.objective.agree(self.ops.summed(array).tolist())
