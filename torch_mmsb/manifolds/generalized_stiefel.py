"""Frames that are orthonormal under B, with the QR retraction in that inner product.

The metric is the dot product, so B is only multiplied by and never factored. With W = Bx, the
normal part of v is WS for the Hermitian S with (WᴴW)S + S(WᴴW) = Wᴴv + vᴴW.
"""

from collections.abc import Collection
from typing import Any

import torch
from torch import Tensor

from .base import Embedded, hermitian
from .kernel import Kernel, Move, broadcasts
from .stiefel import StiefelKernel


class GeneralizedStiefelKernel(StiefelKernel):
    array_generic = False
    trial_gradient = Kernel.trial_gradient
    _b: Tensor | None = None

    @property
    def family(self) -> object:
        return self.manifold if self.manifold.b.dim() == 2 else None

    def obstacle(self, x: Tensor, optimized: Collection[Tensor]) -> str | None:
        if self.manifold.b.is_complex() and not x.is_complex():
            return f"is real, with dtype {x.dtype}, but the b of its GeneralizedStiefel is complex"
        return super().obstacle(x, optimized)

    def misfit(self, shape: tuple[int, ...]) -> str | None:
        own = tuple(self.manifold.b.shape)
        if len(shape) > 1 and not (shape[-2] == own[-1] and broadcasts(own[:-2], shape[:-2])):
            return f"cannot lie on a GeneralizedStiefel whose b has shape {own}"
        return super().misfit(shape)

    def times_b(self, x: Tensor) -> Tensor:
        if self._b is None:
            self._b = self.manifold.b.to(x.device, x.dtype)
        if self._b.dim() > 2:
            return self._b @ x
        columns = x.movedim(-2, 0)  # One product for the whole batch, which a sparse b needs.
        return (self._b @ columns.flatten(1)).unflatten(1, columns.shape[1:]).movedim(0, -2)

    def _pairing(self, x: Tensor, v: Tensor) -> Tensor:
        return self.times_b(x).mH @ v

    def violation(self, x: Tensor) -> float:
        terms = (self.times_b(x).abs().mT @ x.abs()).max()  # They may be far above their sum.
        return super().violation(x) / max(1.0, float(terms))

    def project(self, x: Tensor) -> Tensor:
        for _ in range(2):
            values, axes = torch.linalg.eigh(hermitian(self._pairing(x, x)))
            x = x @ (axes * values.rsqrt().unsqueeze(-2) @ axes.mH)
        return x

    def normal_part(self, x: Tensor, v: Tensor) -> Tensor:
        w = self.times_b(x)
        basis, roots, axes = torch.linalg.svd(w.nan_to_num(0, 0, 0), full_matrices=False)
        rows, columns = roots.unsqueeze(-1), roots.unsqueeze(-2)
        sides = rows * (basis.mH @ v @ axes.mH)
        return basis @ (rows * (sides + sides.mH) / (rows**2 + columns**2)) @ axes

    def tangent(self, x: Tensor, v: Tensor, out: Tensor) -> None:
        out.copy_(v - self.normal_part(x, v))

    def _is_long(self, move: Move) -> bool:
        return True  # The length of u says nothing of its length under B.


class GeneralizedStiefel(Embedded):
    """Real or complex n × p matrices with XᴴBX = I.

    Args:
        b: A positive definite n × n matrix, dense or sparse, or a dense batch of them.
    """

    _kernel = GeneralizedStiefelKernel

    def __init__(self, b: Any) -> None:
        super().__init__()
        if hasattr(b, "tocoo"):
            raise ValueError("b must be a tensor. Convert SciPy's with torch.sparse_coo_tensor.")
        b = b.detach() if isinstance(b, Tensor) else torch.as_tensor(b)
        dense = b.layout is torch.strided
        if b.dim() < 2 or b.shape[-1] != b.shape[-2] or (b.dim() > 2 and not dense):
            raise ValueError(f"b must be a square matrix, but has shape {tuple(b.shape)}.")
        b = b if b.is_floating_point() or b.is_complex() else b.to(torch.get_default_dtype())
        b = b if dense else b.to_sparse_coo().coalesce()
        gap = b - b.mH if dense else (b - b.t().conj_physical()).coalesce().values()
        size = float((b if dense else b.values()).abs().max())
        if not float(gap.abs().max()) <= torch.finfo(b.dtype).eps ** 0.5 * size:
            raise ValueError("b must be finite and symmetric, or Hermitian if complex.")
        if torch.linalg.cholesky_ex(b).info.any() if dense else not _has_positive_diagonal(b):
            raise ValueError("b must be positive definite.")
        self.register_buffer("b", b)

    def _usual_dtype(self) -> torch.dtype:
        return self.b.dtype

    def projx(self, x: Tensor) -> Tensor:
        """x(xᴴBx)^(−½), the nearest point in the norm of B."""
        self._require(x)
        return GeneralizedStiefelKernel(self).project(x)

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        return u - GeneralizedStiefelKernel(self).normal_part(x, u)


def _has_positive_diagonal(b: Tensor) -> bool:
    """The test of definiteness that a sparse matrix can afford."""
    rows, columns = b.indices()
    return int((b.values().real[rows == columns] > 0).sum()) == len(b)
