"""The base of rotations and unitary matrices, whose geodesics are t ↦ x·exp(tΩ) for a skew Ω."""

import math

import torch
from torch import Tensor

from ..arrays.decompositions import eigh, exponential
from .base import Embedded, hermitian
from .spectral import Spectrum, implicit, reciprocal, sinc


class MatrixGroup(Embedded):
    """A group of square matrices with orthonormal columns."""

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        return u - x @ hermitian(x.mH @ u)

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        return x @ exponential(x.mH @ u)

    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        """x·log(xᴴy). If y is half a turn from x, this picks one of the equally short geodesics."""
        return x @ _logarithm(self.projx(x.mH @ y))


def _logarithm(turn: Tensor) -> Tensor:
    """The skew Ω with exp(Ω) = turn and eigenvalues iθ for |θ| ≤ π."""
    spectrum = _angles(turn.detach())
    skew = spectrum.matrix(1j * spectrum.values)
    if not turn.is_complex():
        skew = _with_half_turns(skew.real, turn.detach(), spectrum)
        spectrum = Spectrum.of(-1j * skew)
    angles = spectrum.values
    # `slopes` holds the divided differences of log. Those between θ = π and θ = −π would only
    # magnify rounding, so the floor sets them to zero.
    floor = torch.finfo(angles.dtype).eps ** (2 / 3)
    slopes = (-0.5j * (angles + angles.mT)).exp() * reciprocal(
        sinc((angles - angles.mT) / 2), floor
    )

    def chord_step(z: Tensor) -> Tensor:
        step = spectrum.weigh(slopes, (exponential(z) - turn).to(slopes.dtype))
        return z - (step if turn.is_complex() else step.real)

    skew = implicit(skew, chord_step)
    return (skew - skew.mH) / 2


def _angles(turn: Tensor) -> Spectrum:
    """The angles θ of the eigenvalues exp(iθ), with orthonormal eigenvectors.

    `eig` does not guarantee orthonormal eigenvectors. So they are taken from a Hermitian Cayley
    transform of `turn`, whose pole is placed in the widest gap between the angles.
    """
    sizes = eigh(hermitian(turn))[0].clamp(-1, 1).acos().flip(-1)
    marks = torch.cat([-sizes[..., :1], sizes, 2 * math.pi - sizes[..., -1:]], -1)
    widest = marks.diff().argmax(-1, keepdim=True)
    pole = (marks.gather(-1, widest) + marks.gather(-1, widest + 1)).unsqueeze(-1) / 2
    shifted = turn * (-1j * pole).exp()
    identity = torch.eye(turn.shape[-1], dtype=shifted.dtype, device=turn.device)
    axes = Spectrum.of(
        hermitian(1j * torch.linalg.solve(identity - shifted, identity + shifted))
    ).axes
    eigenvalues = (axes.conj() * (turn.to(axes.dtype) @ axes)).sum(-2, keepdim=True)
    return Spectrum(eigenvalues.angle(), axes)


def _with_half_turns(skew: Tensor, turn: Tensor, spectrum: Spectrum) -> Tensor:
    """The real logarithm `skew`, corrected on the planes that rotate by π − δ for a small δ.

    On those planes, rounding mixes the eigenvectors of θ and −θ. Let S be the skew part of `turn`
    there, and J = S/|S| the quarter turn in the same sense. Then the logarithm is πJ − S + O(δ³).
    Where S vanishes, any J will do, and a fixed generic matrix picks one.
    """
    n, eps = turn.shape[-1], torch.finfo(turn.dtype).eps
    sizes = spectrum.values.abs()
    pairs = (sizes > math.pi - eps ** (1 / 3)).sum(-1, keepdim=True) // 2
    planes = spectrum.matrix(sizes.argsort(-1, descending=True).argsort(-1) < 2 * pairs).real
    rest = torch.eye(n, dtype=turn.dtype, device=turn.device) - planes
    generic = torch.arange(n * n, dtype=turn.dtype, device=turn.device).square().sin().view(n, n)

    def on_planes(matrix: Tensor) -> Tensor:
        return planes @ (matrix - matrix.mT) @ planes / 2

    # Project a second time, since the rounding of the first pass may be far larger than S.
    sines = on_planes(on_planes(turn + eps * generic))
    quarter_turn = sines * reciprocal(sines.abs().amax((-2, -1), keepdim=True))
    # Where S is far smaller on one plane than on another, rounding mixes that plane's two senses,
    # and J comes out too short there, or zero. The later passes restore its length.
    for nudge in (0, eps**0.5, 0):
        senses = Spectrum.of(-1j * on_planes(quarter_turn + nudge * generic) + rest)
        quarter_turn = senses.matrix(1j * senses.values.sign()).real
    return rest @ skew @ rest + math.pi * quarter_turn - sines
