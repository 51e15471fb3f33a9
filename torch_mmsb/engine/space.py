"""What the algorithm and the preconditioners may ask of the parameters and the loss."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ..arrays.numbers import Flag, Gram, Number
from ..arrays.ops import Array, TorchOps, as_torch
from ..closure.objective import Objective
from ..manifolds.kernel import Kernel
from .flat import Matrices


class Edges(NamedTuple):
    """Rows of numbers. Their entries mean something where the coordinate is `bounded`."""

    x: Array
    low: Array
    high: Array
    gradient: Array  # That of the last evaluation, with the part that pushes against a bound.
    held: Array  # Whether the gradient holds the entry on a bound.
    bounded: Array


def edge_rows(kernel: Kernel, x: Array, euclidean: Array) -> Tensor:
    """A kernel's share of `Edges`, stacked on a new first axis."""
    x, euclidean = as_torch(x), as_torch(euclidean)
    rows = x.new_zeros(len(Edges._fields), *x.shape)
    if kernel.has_edges:
        rows[0], (rows[1], rows[2]), rows[5] = x, kernel.bounds(x), 1
        kernel.tangent(x, euclidean, rows[3])
        rows[4] = kernel.held(x, euclidean)
    return rows


class Space(ABC):
    """For one problem or for many: the point x, its gradient g, the last pair, and a direction u.

    A tangent vector is a real row of coordinates, and leading axes are problems. A method that is
    given `problems` changes only those, and what it returns for the others means nothing.
    """

    objective: Objective
    ops: type[TorchOps]
    entries_count: int  # Of the parameters of one problem.
    eps: float  # The precision of the parameters and the loss.
    longest_step: float
    smooth: bool  # Whether the curves t ↦ R(x, tu) are free of kinks.
    everyone: Flag  # All the problems.
    renewed: Flag = (
        False  # Those whose coordinates `accept` has replaced, and their pair with them.
    )

    @abstractmethod
    def layout(self) -> list[Matrices]:
        """The matrices that make up a row."""

    @abstractmethod
    def kernels(self) -> list[Kernel]:
        """That of each entry of the layout."""

    @abstractmethod
    def owners(self, flags: Tensor) -> list[Tensor]:
        """The parameters that hold the flagged coordinates."""

    @abstractmethod
    def _edge_rows(self) -> Array:
        """`edge_rows` of all parts, as numbers."""

    def edges(self) -> Edges:
        """The bounds around x, for a small problem."""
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
        """The relative change of x that the loss can resolve: `eps`, or more in half precision."""

    @abstractmethod
    def is_beyond_dtype(self) -> Flag:
        """Whether x has points that their dtype cannot hold, so that no verdict can be trusted."""

    def entrywise(self) -> np.ndarray:
        """Flags the coordinates that are entries in their own right, and in the user's units."""
        widths = [matrices.stop - matrices.start for matrices in self.layout()]
        return np.repeat(
            [kernel.ambient_metric and not kernel.ndim for kernel in self.kernels()], widths
        )

    @abstractmethod
    def start(self, loss: Number, paired: bool) -> tuple[Number, Gram]:
        """Take the point of the last evaluation as x. Its loss comes back NaN if g is undefined."""

    @abstractmethod
    def adopt_pair(self) -> Gram:
        """Project a pair that may stem from another point onto the tangent space."""

    @abstractmethod
    def aim(
        self, problems: Flag, coefficients: list[Number], slope: Number, norm: Number
    ) -> tuple[Number, Number]:
        """Set u along the combination η of g, s and y, which has this ⟨g, η⟩ and ‖η‖.

        Returns those two for the part of η along which a search may go.
        """

    @abstractmethod
    def aim_along(self, problems: Flag, row: Array) -> tuple[Number, Number]:
        """Set u along the part v of a row along which a search may go. Returns ⟨g, v⟩ and ‖v‖."""

    @abstractmethod
    def at(self, problems: Flag, step: Number) -> tuple[Number, Number]:
        """The loss and the slope at R(x, step·u), where the parameters stay. NaN if undefined."""

    @abstractmethod
    def at_rest(self, problems: Flag) -> Number:
        """The loss at x, evaluated anew."""

    @abstractmethod
    def accept(self, problems: Flag, step: Number) -> Gram:
        """Make the last trial x, with its g, s and y."""

    @abstractmethod
    def retreat(self, problems: Flag) -> None:
        """Put the parameters back at x, exactly."""

    @abstractmethod
    def rows(self) -> Array:
        """g, s and y."""

    @abstractmethod
    def direction(self) -> Array:
        """u, which has unit length."""

    @abstractmethod
    def entries(self) -> Array:
        """Those of x, in the order of a row."""

    @abstractmethod
    def covectors(self, rows: Array) -> Array:
        """Rows whose dot products with tangent vectors are the inner products of these."""

    @abstractmethod
    def vectors(self, rows: Array) -> Array:
        """The reverse of `covectors`."""

    @abstractmethod
    def project(self, rows: Array) -> Array:
        """The rows' projections onto the tangent space."""

    @abstractmethod
    def trial_covector(self) -> Array:
        """That of the gradient from the last evaluation."""

    @abstractmethod
    def extent(self) -> Number:
        """The t at which the coordinates that u moves have changed by their own size."""

    @abstractmethod
    def slope_terms(self) -> Number:
        """Σ|Gᵢuᵢ| at the last trial: the size of the terms that cancel in a slope."""

    def without_padding(self, row: Array) -> Array:
        """The row with zeros in any columns that stand for no entry of a parameter."""
        return row

    def numbers(self, array: Array) -> Any:
        """Sums along rows as nested lists of numbers, the same on all ranks."""
        return self.objective.agree(self.ops.summed(array).tolist())
