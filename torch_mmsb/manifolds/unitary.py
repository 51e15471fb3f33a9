"""Unitary matrices, which move as complex square frames."""

from torch import Tensor

from .groups import MatrixGroup
from .spectral import polar
from .stiefel import StiefelKernel


class UnitaryKernel(StiefelKernel):
    field = "complex"
    square = True


class Unitary(MatrixGroup):
    """Complex square matrices with XᴴX = I. `random` is uniform."""

    _kernel = UnitaryKernel

    def projx(self, x: Tensor) -> Tensor:
        self._require(x)
        return polar(x)
