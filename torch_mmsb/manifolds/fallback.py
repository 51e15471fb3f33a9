"""The kernel for any `geoopt.Manifold` without one of its own. It calls the manifold's methods."""

import math
import warnings
from collections.abc import Callable

import geoopt
import torch
from torch import Tensor

from .kernel import Flags, Kernel, Move


class FallbackKernel(Kernel):
    """Retracts by `projx(retr(x, u))`, so that no error builds up, and differentiates that map."""

    orthonormal = False
    _forward_mode = _reverse_mode = True

    def __init__(self, manifold: geoopt.Manifold) -> None:
        super().__init__(manifold)
        self.ndim = manifold.ndim or 0
        self.has_inverse = type(manifold).logmap is not geoopt.Manifold.logmap

    @property
    def family(self) -> object:
        return None

    def violation(self, x: Tensor) -> float:
        if not x.isfinite().all():
            return math.inf
        limits = torch.finfo(x.dtype)
        gap = float((self.project(x) - x).abs().max() / x.abs().max().clamp_min(limits.tiny))
        return 0.0 if gap < 256 * limits.eps else gap  # `projx` has rounding of its own.

    def tangent(self, x: Tensor, v: Tensor, out: Tensor) -> None:
        _map(lambda vector: self.manifold.proju(x, vector.clone()), x, v, out)

    def gradient(self, x: Tensor, euclidean: Tensor, out: Tensor) -> None:
        # `egrad2rgrad` may change its argument in place.
        out.copy_(self.manifold.egrad2rgrad(x, euclidean.clone()))

    def gram(self, x: Tensor, vectors: Tensor) -> Tensor:
        gram = x.real.new_empty(len(vectors), len(vectors))
        for i, u in enumerate(vectors):
            for j, v in enumerate(vectors[: i + 1]):
                gram[i, j] = gram[j, i] = self.manifold.inner(x, u, v, keepdim=True).real.sum()
        return gram

    def flat(self, x: Tensor, v: Tensor) -> None:
        _map(lambda vector: self._covector(x, vector), x, v, v)

    def _covector(self, x: Tensor, v: Tensor) -> Tensor:
        if self._reverse_mode:
            try:
                with torch.enable_grad():
                    u = torch.zeros_like(v, requires_grad=True)
                    inner = self.manifold.inner(x, self.manifold.proju(x, u + 0), v, keepdim=True)
                    return torch.autograd.grad(inner.real.sum(), u)[0]
            # Fall back on the dot product, which affects only the quality of the directions.
            except RuntimeError:
                self._reverse_mode = False
        return v

    def sharp(self, x: Tensor, covector: Tensor) -> None:
        if self._reverse_mode:
            _map(lambda row: self.manifold.egrad2rgrad(x, row.clone()), x, covector, covector)

    def _curve(self, x: Tensor, step: Tensor) -> Tensor:
        return self.manifold.projx(self.manifold.retr(x, step))

    def retract(self, move: Move) -> Flags:
        try:
            move.y.copy_(self._curve(move.x, move.t * move.u))
        except torch.linalg.LinAlgError:
            return False
        return move.y.isfinite()

    def differential(self, move: Move, v: Tensor, out: Tensor) -> None:
        _map(lambda vector: self._derivative(move.x, move.t * move.u, vector), move.x, v, out)

    def _derivative(self, x: Tensor, step: Tensor, v: Tensor) -> Tensor:
        """The derivative of the retraction along v, by forward mode or by finite differences.

        Forward mode lacks some operations, and is silently wrong near repeated singular values. So
        a finite difference is used if forward mode fails, or if two differences agree with each
        other but not with forward mode.
        """
        exact = self._forward_derivative(x, step, v)
        coarse = self._difference(x, step, v, 1.0)
        tolerance = torch.finfo(v.dtype).eps ** 0.4 * coarse.abs().max()
        if exact is None or not exact.isfinite().all():
            return coarse
        if (exact - coarse).abs().max() <= tolerance:
            return exact
        settled = (self._difference(x, step, v, 0.5) - coarse).abs().max() < tolerance
        return coarse if settled else exact

    def _forward_derivative(self, x: Tensor, step: Tensor, v: Tensor) -> Tensor | None:
        if self._forward_mode:
            try:
                with warnings.catch_warnings():  # torch's first jvp warns of its own TorchScript.
                    warnings.filterwarnings("ignore", message=".*torch.jit.script")
                    return torch.func.jvp(lambda w: self._curve(x, w), (step,), (v.clone(),))[1]
            except RuntimeError:
                self._forward_mode = False
        return None

    def _difference(self, x: Tensor, step: Tensor, v: Tensor, share: float) -> Tensor:
        size = v.abs().max().clamp_min(torch.finfo(v.dtype).tiny)
        h = share * torch.finfo(v.dtype).eps ** (1 / 3) * (float(x.abs().max()) or 1.0)
        shift = v / size * h
        ahead, behind = self._curve(x, step + shift), self._curve(x, step - shift)
        # Project the difference onto the tangent space. Otherwise the slope would multiply its
        # normal rounding error by the large normal part of the Euclidean gradient.
        return self.manifold.proju((ahead + behind) / 2, (ahead - behind) / (2 * h) * size)

    def inverse(self, move: Move, out: Tensor) -> None:
        out.copy_(self.manifold.logmap(move.y, move.x) / -move.t)

    def coordinates(self, x: Tensor, euclidean: Tensor) -> Tensor:
        """Each point's gradient, scaled to its length in the metric.

        This stands in for true coordinates, since no orthonormal basis is known.
        """
        gradient = super().coordinates(x, euclidean)
        return gradient * self._stretch(x, gradient)

    def way_from(self, start: Tensor, x: Tensor) -> Tensor:
        chord = super().way_from(start, x)
        return chord * self._stretch(x, chord)

    def _tangent_step(self, x: Tensor, w: Tensor) -> Tensor:
        u = super()._tangent_step(x, w)
        return u / self._stretch(x, u)

    def _stretch(self, x: Tensor, v: Tensor) -> Tensor:
        """For each point, the length of v in the metric divided by its Euclidean length."""
        axes, sizes = tuple(range(-self.ndim, 0)), v.abs()
        v = v / (sizes.amax(axes, keepdim=True) if axes else sizes)
        squares = v.abs().square().sum(axes, keepdim=True) if axes else v.abs().square()
        inner = self.manifold.inner(x, v.nan_to_num(0, 0, 0), keepdim=True).real
        return (inner / squares).sqrt().nan_to_num(1, 1, 1)


def _map(function: Callable[[Tensor], Tensor], x: Tensor, v: Tensor, out: Tensor) -> None:
    """Apply `function` to each vector of v, since a user's manifold need not broadcast."""
    for vector, target in zip(v, out, strict=True) if v.dim() > x.dim() else [(v, out)]:
        target.copy_(function(vector))
