"""Decompositions, with a second attempt in double precision on the CPU.

In single precision, LAPACK now and then fails to converge on a harmless matrix whose values lie
close together, such as a frame that has just taken a short step. Some devices lack these solvers.
"""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor


def svd(matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """U, the singular values in falling order, and Vᴴ, of the reduced decomposition."""
    left, values, right = _decompose(partial(torch.linalg.svd, full_matrices=False), matrix)
    return left, values, right


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenvalues of a Hermitian matrix in rising order, and its eigenvectors in columns."""
    values, axes = _decompose(torch.linalg.eigh, matrix)
    return values, axes


def qr(matrix: Tensor) -> tuple[Tensor, Tensor]:
    basis, triangle = _decompose(torch.linalg.qr, matrix)
    return basis, triangle


def exponential(matrix: Tensor) -> Tensor:
    return _decompose(lambda own: (torch.linalg.matrix_exp(own.contiguous()),), matrix)[0]


def _decompose(solver: Callable[[Tensor], tuple[Tensor, ...]], matrix: Tensor) -> list[Tensor]:
    try:
        return list(solver(matrix))
    except (torch.linalg.LinAlgError, NotImplementedError):
        parts = solver(matrix.cpu().to(torch.promote_types(matrix.dtype, torch.float64)))
        return [
            part.to(matrix.dtype if part.is_complex() else matrix.real.dtype).to(matrix.device)
            for part in parts
        ]
