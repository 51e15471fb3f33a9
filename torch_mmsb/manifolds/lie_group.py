"""Large orthogonal and unitary matrices, which move in their Lie algebra.

The coordinates of a tangent vector v at x are the skew matrix V = vxᴴ, and every vector of a step
stays in that form. With K = (I − tU/2)⁻¹ and E = KU, the Cayley retraction is y = x + tEx. Its
differential is V ↦ KVKᴴ, and the velocity is the skew part of E. So a trial costs three matrix
products with its slope, and two more if it is accepted.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from .kernel import Flags, Kernel, Move

# The drift from orthonormality, in ulps, beyond which `_polish` corrects a point. Rounding makes
# the drift grow from step to step. The limit must exceed the drift that remains after polishing,
# which grows with the size of the matrix. It must also stay below 64, at which `step` may project
# the point.
DRIFT_ULPS = 48
# The largest matrix that `_generator` solves by LAPACK instead of splitting it into halves. Both
# ways are equally fast on small matrices, but LAPACK is slower on large ones.
LEAF_SIZE = 48


@dataclass(slots=True)
class _Cayley:
    generator: Tensor  # The matrix E of the module's docstring.
    gradient: Tensor | None = None  # The gradient at y, once `covector` has computed it.


class LieGroupKernel(Kernel):
    """Moves square matrices in the Lie algebra.

    Args:
        frames: The kernel that handles the same points with ambient vectors.
    """

    ndim = 2
    square = tall = skew = True

    def __init__(self, frames: Kernel) -> None:
        super().__init__(frames.manifold)
        self._frames = frames

    @property
    def family(self) -> object:
        return type(self), self._frames.family

    def violation(self, x: Tensor) -> float:
        return self._frames.violation(x)

    def project(self, x: Tensor) -> Tensor:
        return self._frames.project(x)

    def tangent(self, x: Tensor, v: Tensor, out: Tensor) -> None:
        self._frames.tangent(x, v, out)

    def whiten(self, frame: Tensor, v: Tensor) -> Tensor:
        return _skew(v @ frame.mH)

    def unwhiten(self, frame: Tensor, w: Tensor) -> Tensor:
        return w @ frame

    def to_move(self, frame: Tensor, w: Tensor) -> Tensor:
        return w

    def from_move(self, frame: Tensor, v: Tensor) -> Tensor:
        return v

    def whitened_gradient(self, x: Tensor, euclidean: Tensor, out: Tensor) -> None:
        out.copy_(self.whiten(x, euclidean))

    def whitened_tangent(self, x: Tensor, frame: Tensor, w: Tensor) -> None:
        w.copy_(_skew(w))

    def confine(self, x: Tensor, g: Tensor, v: Tensor) -> None:
        v.copy_(_skew(v))

    def covector(self, move: Move, euclidean: Tensor) -> Tensor:
        move.memo.gradient = self.whiten(move.y, euclidean)
        return move.memo.gradient

    def trial_gradient(self, move: Move, euclidean: Tensor, out: Tensor) -> None:
        known = move.memo.gradient
        out.copy_(self.covector(move, euclidean) if known is None else known)

    def retract(self, move: Move) -> Flags:
        eps = torch.finfo(move.x.dtype).eps
        # On a longer step the curve has almost reached −x, and rounding hides its velocity.
        short = move.t * torch.linalg.matrix_norm(move.u) < eps**-0.5
        if short.is_cpu and not short.all():
            return short
        move.memo = _Cayley(_generator(move.u, move.t / 2))
        torch.add(move.x, move.memo.generator @ move.x, alpha=move.t, out=move.y)
        drift = _drift(move.y)
        # Off the CPU, always polish, since reading the drift would mean waiting for the device.
        if not drift.is_cpu or (drift > DRIFT_ULPS * eps).any():
            _polish(move.y)
        return short & (drift < eps**0.5)  # Polishing squares the error.

    def differential(self, move: Move, v: Tensor, out: Tensor) -> None:
        generator, half = move.memo.generator, move.t / 2
        left = (generator @ v).mul_(half).add_(v)
        out.copy_(_skew((left @ generator.mH).mul_(half).add_(left)))

    def projection(self, move: Move, v: Tensor, out: Tensor) -> None:
        out.copy_(_skew((v @ move.memo.generator.mH).mul_(move.t).add_(v)))

    def velocity(self, move: Move, out: Tensor) -> None:
        out.copy_(_skew(move.memo.generator))

    def inverse(self, move: Move, out: Tensor) -> None:
        out.copy_(move.u)

    def slope(self, move: Move, euclidean: Tensor) -> Tensor:
        return self.ops.dot(self.covector(move, euclidean), move.memo.generator)


def _skew(a: Tensor) -> Tensor:
    return (a - a.mH).mul_(0.5)


def _generator(a: Tensor, h: float) -> Tensor:
    """E = (I − ha)⁻¹a, by recursive block elimination, which costs as much as one matrix product.

    No pivoting is needed: the Hermitian part of I − ha is at least I, and so is that of each Schur
    complement. Unlike the inverse I + hE, E stays accurate however short the step is.
    """
    n = a.shape[-1]
    if n <= LEAF_SIZE or not a.is_cpu:  # Off the CPU, recursion would cost many launches.
        identity = torch.eye(n, dtype=a.dtype, device=a.device)
        solved: Tensor = torch.linalg.solve_ex(identity - h * a, a).result
        return solved

    def plus_product(c: Tensor, left: Tensor, right: Tensor) -> Tensor:
        return torch.add(c, left @ right, alpha=h)

    (a11, a12), (a21, a22) = (rows.chunk(2, -1) for rows in a.chunk(2, -2))
    e11 = _generator(a11, h)
    upper, lower = plus_product(a12, e11, a12), plus_product(a21, a21, e11)
    e22 = _generator(plus_product(a22, a21, upper), h)
    e12, e21 = plus_product(upper, upper, e22), plus_product(lower, e22, lower)
    e11 = plus_product(e11, e12, lower)
    return torch.cat([torch.cat([e11, e12], -1), torch.cat([e21, e22], -1)], -2)


def _drift(x: Tensor) -> Tensor:
    """The largest entry of (xᴴx − I)z for pseudorandom signs z, by matrix-vector products alone."""
    counts = torch.arange(1, x.shape[-1] + 1, dtype=x.real.dtype, device=x.device)
    signs = counts.square().sin().sign().to(x.dtype).unsqueeze(-2)
    return (signs @ x.mH @ x - signs).abs().amax((-2, -1))


def _polish(x: Tensor) -> None:
    """One Newton–Schulz step towards the nearest orthonormal frame, in place."""
    excess = x.mH @ x
    excess.diagonal(dim1=-2, dim2=-1).sub_(1)
    x.sub_(x @ excess, alpha=0.5)
