"""Matrices whose columns are orthonormal under B, with the QR retraction in that inner product.

Our optimizers use a metric M = LLᴴ that adapts to the units of the rows. For a dense B, M is B
itself, so Lᴴx moves like a point of the ordinary Stiefel manifold. A sparse B is never factored,
and M is its diagonal.
"""

from collections.abc import Callable, Collection
from functools import cached_property, partial
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from ..arrays.decompositions import svd
from .base import Embedded, hermitian
from .kernel import Kernel, Move, broadcasts
from .spectral import Spectrum, implicit, inverse_root, is_differentiating, polar, reciprocal
from .stiefel import StiefelKernel


class _Form:
    """B and L, in the dtype and on the device of a point. A diagonal L is held as a column."""

    def __init__(self, b: Tensor, like: Tensor) -> None:
        self._source = b.clone()
        self.b = self._source.to(like.dtype).to(like.device)

    def serves(self, b: Tensor, like: Tensor) -> bool:
        """Whether this cached form matches b, which the user may have changed, and suits `like`."""
        if (like.dtype, like.device, b.device) != (
            self.b.dtype,
            self.b.device,
            self._source.device,
        ):
            return False
        return all(map(torch.equal, _contents(b), _contents(self._source)))

    @cached_property
    def factor(self) -> Tensor:
        with torch.inference_mode(False):
            b = self._source.to(torch.promote_types(self._source.dtype, self.b.dtype))
            if not b.is_sparse:
                factor, failed = torch.linalg.cholesky_ex(b)
                if not failed.any():  # Cholesky can fail after b is cast to a coarser dtype.
                    return factor.to(self.b)
            return _diagonal(b).sqrt().unsqueeze(-1).to(self.b.dtype).to(self.b.device)

    @property
    def is_factored(self) -> bool:
        return self.factor.shape == self.b.shape

    def times(self, x: Tensor) -> Tensor:
        """Bx."""
        if self.b.dim() > 2:
            return self.b @ x
        return _by_columns(self.b.matmul, x)

    def whiten(self, v: Tensor) -> Tensor:
        """Lᴴv."""
        if not self.is_factored:
            return self.factor * v
        return self.factor.mH @ v if self.b.dim() > 2 else _by_columns(self.factor.mH.matmul, v)

    def solve(self, v: Tensor, adjoint: bool) -> Tensor:
        """L⁻ᴴv if `adjoint` is set, and otherwise L⁻¹v."""
        if not self.is_factored:
            return v / self.factor
        factor = self.factor.mH if adjoint else self.factor
        solve = partial(torch.linalg.solve_triangular, factor, upper=adjoint)
        return solve(v) if self.b.dim() > 2 else _by_columns(solve, v)


# The forms are cached by manifold, since a kernel lasts for only one step and factoring B costs
# more than a step.
_FORMS: WeakKeyDictionary[Embedded, _Form] = WeakKeyDictionary()


def _form(manifold: Embedded, like: Tensor) -> _Form:
    form = _FORMS.get(manifold)
    if form is None or not form.serves(manifold.b, like):
        with torch.inference_mode(False):
            form = _FORMS[manifold] = _Form(manifold.b, like)
    return form


class GeneralizedStiefelKernel(StiefelKernel):
    ambient_metric = array_generic = False
    trial_gradient = Kernel.trial_gradient
    _known_form: _Form | None = None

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

    def _form(self, like: Tensor) -> _Form:
        if self._known_form is None:
            self._known_form = _form(self.manifold, like)
        return self._known_form

    def _pairing(self, x: Tensor, v: Tensor) -> Tensor:
        return self._form(x).times(x).mH @ v

    def violation(self, x: Tensor) -> float:
        # Rounding scales with these terms, which may far exceed their sum.
        terms = (self._form(x).times(x).abs().mT @ x.abs()).max()
        return super().violation(x) / max(1.0, float(terms))

    def project(self, x: Tensor) -> Tensor:
        """x(xᴴBx)^(−½), computed from a basis of x's span, since xᴴBx squares the conditioning."""
        form = self._form(x)
        scaled = form.whiten(x)
        basis = form.solve(polar(scaled), adjoint=True)
        for _ in range(2):  # The second pass removes the rounding of the first.
            basis = basis @ inverse_root(hermitian(self._pairing(basis, basis)))
        values = svd(scaled.detach())[1].unsqueeze(-2)
        low_rank = values[..., -1:] <= torch.finfo(x.dtype).eps * values[..., :1]
        return (basis @ polar(self._pairing(basis, x))).masked_fill(low_rank, torch.nan)

    def carry(self, x: Tensor) -> Tensor | None:
        """To first order, x(xᴴBx)^(−½) changes by −x·(xᴴ·dB·x)/2."""
        if self.manifold.b.is_sparse and self.manifold._is_tracking:
            raise RuntimeError("argmin has no gradient in a sparse b. Make it dense, or detach it.")
        if (change := self.manifold._tracked("b")) is None:
            return None
        return x - x @ hermitian(x.mH @ change.to(x) @ x) / 2

    def whiten(self, frame: Any, v: Tensor) -> Tensor:
        return self._form(v).whiten(v)

    def unwhiten(self, frame: Any, w: Tensor) -> Tensor:
        return self._form(w).solve(w, adjoint=True)

    def tangent(self, x: Tensor, v: Tensor, out: Tensor) -> None:
        form = self._form(x)
        if form.is_factored:
            out.copy_(v - x @ hermitian(self._pairing(x, v)))
        else:
            normals = form.solve(form.times(x), adjoint=False)
            out.copy_(v - form.solve(_normal_part(normals, form.whiten(v)), adjoint=True))

    def gradient(self, x: Tensor, euclidean: Tensor, out: Tensor) -> None:
        form = self._form(x)
        self.tangent(x, form.solve(form.solve(euclidean, adjoint=False), adjoint=True), out)

    def _is_long(self, move: Move) -> bool:
        return True  # Always measure the step, since t alone need not bound its length under B.

    def advance(self, x: Tensor, w: Tensor, t: float) -> None:
        super().advance(x, w, t)
        self._orthonormalize(x)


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
        self._remember(b=b)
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
        # A sparse matrix is too costly to factor, so only its diagonal is tested.
        if torch.linalg.cholesky_ex(b).info.any() if dense else not (_diagonal(b) > 0).all():
            raise ValueError("b must be positive definite.")
        self.register_buffer("b", b)

    def _usual_dtype(self) -> torch.dtype:
        return self.b.dtype

    def _from_normal(self, draw: Tensor) -> Tensor:
        return self.projx(_form(self, draw).solve(draw, adjoint=True))

    def projx(self, x: Tensor) -> Tensor:
        """x(xᴴBx)^(−½), the nearest point in the norm of B."""
        self._require(x)
        return GeneralizedStiefelKernel(self).project(x)

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        return u - _normal_part(_form(self, x).times(x), u)


def _normal_part(w: Tensor, v: Tensor) -> Tensor:
    """The normal part wS of v, which makes wᴴ(v − wS) skew.

    S is the Hermitian matrix that solves (wᴴw)S + S(wᴴw) = wᴴv + vᴴw.
    """
    basis, roots, axes = svd(w.detach().nan_to_num(0, 0, 0))
    rows, columns = roots.unsqueeze(-1), roots.unsqueeze(-2)
    sides = rows * (basis.mH @ v.detach() @ axes.mH)
    solution = (sides + sides.mH) * reciprocal(rows**2 + columns**2)
    value = basis @ (rows * solution) @ axes  # Multiplying w by S directly would round more.
    if not is_differentiating():
        return value
    gram = Spectrum(columns**2, axes.mH)
    normal = w @ implicit(
        axes.mH @ solution @ axes, lambda s: s + gram.lyapunov(2 * hermitian(w.mH @ (v - w @ s)))
    )
    return value + (normal - normal.detach())


def _by_columns(operation: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """Apply `operation` to the columns of the whole batch as one matrix, as a sparse B requires."""
    columns = x.movedim(-2, 0)
    return operation(columns.flatten(1)).unflatten(1, columns.shape[1:]).movedim(0, -2)


def _diagonal(b: Tensor) -> Tensor:
    if not b.is_sparse:
        return b.diagonal(dim1=-2, dim2=-1).real
    (rows, columns), values = _contents(b)
    on_diagonal = rows == columns
    return values.real.new_zeros(len(b)).index_put((rows[on_diagonal],), values.real[on_diagonal])


def _contents(b: Tensor) -> tuple[Tensor, ...]:
    return (b.coalesce().indices(), b.coalesce().values()) if b.is_sparse else (b,)
