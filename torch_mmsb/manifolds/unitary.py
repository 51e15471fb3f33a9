"""Unitary matrices, which move as complex square frames."""

import torch
from torch import Tensor

from .base import Embedded, hermitian, polar
from .stiefel import StiefelKernel


class UnitaryKernel(StiefelKernel):
    field = "complex"
    square = True


class Unitary(Embedded):
    """Complex square matrices with XᴴX = I. `random` is uniform."""

    _kernel = UnitaryKernel

    def projx(self, x: Tensor) -> Tensor:
        self._require(x)
        return polar(x)

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        return u - x @ hermitian(x.mH @ u)

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        return x @ torch.linalg.matrix_exp((x.mH @ u).contiguous())
