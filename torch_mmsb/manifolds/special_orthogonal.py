"""Rotations. They use the Stiefel kernel, whose QR retraction keeps the determinant's sign."""

import math

import torch
from torch import Tensor

from ..arrays.ops import Array, as_torch
from .groups import MatrixGroup
from .spectral import polar
from .stiefel import StiefelKernel


class RotationKernel(StiefelKernel):
    field = "real"
    square = True

    def violation(self, x: Array) -> float:
        return super().violation(x) if (torch.linalg.det(as_torch(x)) > 0).all() else math.inf

    def project(self, x: Tensor) -> Tensor:
        return self.manifold.projx(x)


class SpecialOrthogonal(MatrixGroup):
    """Rotations: real square matrices with XᵀX = I and determinant +1. `random` is uniform."""

    _kernel = RotationKernel

    def projx(self, x: Tensor) -> Tensor:
        """With x = USVᵀ, the nearest rotation is U·diag(1, …, 1, det UVᵀ)·Vᵀ."""
        self._require(x)
        return polar(x, special=True)
