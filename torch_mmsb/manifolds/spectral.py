"""Matrix functions whose first and second derivatives are correct at repeated eigenvalues.

The derivatives of `svd` and `eigh` fail at repeated values, and all singular values of an
orthonormal matrix are 1. So a decomposition supplies only the value of the result z. The
derivatives come from an equation F(z, a) = 0 that defines z. Each chord step z ← z − J⁻¹F(z, a),
with the Jacobian J fixed at the solution, makes one more order of derivatives exact.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.autograd import forward_ad

from ..arrays.decompositions import eigh, exponential, svd
from .base import hermitian, polished
from .kernel import sinhc

ORDER = 2  # The order of the highest derivative that is exact.


def is_differentiating() -> bool:
    return torch.is_grad_enabled() or forward_ad._current_level >= 0


def implicit(solution: Tensor, chord_step: Callable[[Tensor], Tensor]) -> Tensor:
    """`solution` with its value unchanged, and with derivatives supplied by `chord_step`."""
    for _ in range(ORDER if is_differentiating() else 0):
        stepped = chord_step(solution)
        solution = solution.detach() + (stepped - stepped.detach())
    return solution


def reciprocal(values: Tensor, floor: Tensor | float = 0.0) -> Tensor:
    """1/values, but 0 where |values| ≤ floor or the quotient overflows.

    The callers have no derivative at such values, and an infinity would turn their result into NaN.
    """
    inverse = 1 / values
    return torch.where((values.abs() > floor) & inverse.isfinite(), inverse, 0)


class Spectrum(NamedTuple):
    """The matrix axes·diag(values)·axesᴴ, without a gradient. `values` is a row vector."""

    values: Tensor
    axes: Tensor

    @classmethod
    def of(cls, a: Tensor) -> "Spectrum":
        """The eigendecomposition of a Hermitian matrix."""
        values, axes = eigh(a.detach())
        return cls(values.unsqueeze(-2), axes)

    def matrix(self, values: Tensor) -> Tensor:
        """The matrix with the same eigenvectors and the given eigenvalues."""
        return self.axes * values @ self.axes.mH

    def weigh(self, weights: Tensor, a: Tensor) -> Tensor:
        """Multiply a by `weights`, entry by entry, in the basis of the eigenvectors."""
        return self.axes @ (weights * (self.axes.mH @ a @ self.axes)) @ self.axes.mH

    def lyapunov(self, sides: Tensor) -> Tensor:
        """The Z with AZ + ZA = sides, for this matrix A."""
        return self.weigh(reciprocal(self.values + self.values.mT), sides)


def polar(a: Tensor, special: bool = False) -> Tensor:
    """The nearest matrix with orthonormal columns, and with determinant +1 if `special` is set.

    The result is the Q for which H = Qᴴa is Hermitian and a = QH.
    """
    left, values, right = svd(a.detach())
    values = values.unsqueeze(-2)
    if special:
        sign = torch.linalg.det(left @ right).sign()[..., None, None]
        left, values = (torch.cat([m[..., :-1], sign * m[..., -1:]], -1) for m in (left, values))
    stretch = Spectrum(values, right.mH)

    def chord_step(frame: Tensor) -> Tensor:
        overlap = frame.mH @ a
        step = frame @ stretch.lyapunov(overlap - overlap.mH)
        if a.shape[-2] > a.shape[-1]:
            step = step + (a - frame @ overlap) @ stretch.matrix(reciprocal(values))
        return polished(frame + step)

    return implicit(polished(left @ right), chord_step)


def inverse_root(a: Tensor) -> Tensor:
    """a^(−½) for a positive definite a: the Z with ZaZ = I."""
    values, axes = Spectrum.of(a)
    root = Spectrum(values.sqrt(), axes)
    identity = torch.eye(a.shape[-1], dtype=a.dtype, device=a.device)
    return implicit(root.matrix(values.rsqrt()), lambda z: z - root.lyapunov(z @ a @ z - identity))


def absolute(a: Tensor) -> Tensor:
    """A Hermitian matrix with the signs of its eigenvalues dropped: the Z with Z² = a²."""
    values, axes = Spectrum.of(a)
    spectrum = Spectrum(values.abs(), axes)
    return implicit(
        hermitian(spectrum.matrix(spectrum.values)),
        lambda z: z - spectrum.lyapunov(z @ z - a @ a),
    )


def logarithm(a: Tensor) -> Tensor:
    """The logarithm of a positive definite matrix."""
    spectrum = Spectrum.of(a)
    logs = spectrum.values.log()
    half_gaps, means = (logs - logs.mT) / 2, (logs + logs.mT) / 2
    slopes = (-means).exp() / sinhc(half_gaps)  # The divided differences of log.
    return implicit(spectrum.matrix(logs), lambda z: z - spectrum.weigh(slopes, exponential(z) - a))


def sinc(theta: Tensor) -> Tensor:
    """sin(θ)/θ."""
    return torch.sinc(theta / torch.pi)
