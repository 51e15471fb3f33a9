"""The Hessian of one problem as a dense matrix, and which of its eigenvalues are truly zero.

The eigenvalue along a symmetry is about as large as the remaining gradient, with either sign, and a
true eigenvalue can be smaller. A Newton step tells them apart: it shrinks the first kind, and
leaves the second as it is. All of this is in float64 on the CPU, with each point scaled to a
curvature of 1.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..arrays.rows import real_rows
from .charts import or_one
from .derivatives import Hessian, Loss
from .tangent_space import TangentSpace


@dataclass(frozen=True)
class SpectrumPolicy:
    rounding: float = 4.0  # Eigenvalues within this many rounding errors are zero.
    # The longest Newton step, as a share of a point's size. The point may be far from a minimum.
    longest_step: float = 0.01
    change: float = 0.5  # An eigenvalue that the step changes by this share is zero.
    # A point takes part in an eigenvector if its component exceeds this many times its error.
    mixing: float = 4.0
    # The least squared component that counts, which allows for the error of the point itself.
    least_share: float = 1e-12
    # The singular value of the projector above which a direction is tangent. Those values are
    # either 0, or about 1 or more.
    tangent: float = 0.01


POLICY = SpectrumPolicy()


class HessianSpectrum:
    """Each eigenvalue is `flat`, `negative` or neither.

    Args:
        normals: The coordinates of the gradients of further constraints, in rows. Only the
            directions that keep those constraints count.
    """

    def __init__(self, loss: Loss, hessian: Hessian, normals: Tensor | None = None) -> None:
        self._space, self._eps = hessian.space, hessian.eps
        basis = _tangent_basis(self._space)
        matrix = basis @ self._products(hessian, basis).T
        self._scale = self._scales(basis, matrix.diagonal())
        own_scale = basis.square() @ self._scale
        matrix *= own_scale * own_scale[:, None]
        noise = self._noise(hessian, basis, matrix)
        if normals is not None:
            free = _null_space(_wide(normals) * self._scale @ basis.T, self._eps)
            noise += self._eps * matrix.abs().max()
            basis, matrix = free @ basis, free @ matrix @ free.T
        self._values, axes = torch.linalg.eigh((matrix + matrix.T) / 2)
        self._vectors = axes.T @ basis * self._scale  # Their coordinates, in rows.
        sizes = self._values.abs()
        self._rounding = POLICY.rounding * (self._eps * max(sizes.tolist(), default=0.0) + noise)
        self.flat = sizes <= self._rounding
        self.flat |= self._unsteady(loss, hessian)
        self.negative = ~self.flat & (self._values < 0)

    def inverse(self) -> Tensor:
        """The pseudo-inverse, over the entries of the parameters."""
        roots = self._lifted(self._vectors[~self.flat] * self._values[~self.flat, None].rsqrt())
        if self.flat.any():
            # Rounding in the other points must not count, since their units may be far larger.
            null = self._lifted(self._vectors[self.flat] * self._involved(self.flat))
            involved = null.any(0)
            across = torch.linalg.qr(null[:, involved].T).Q
            roots[:, involved] -= roots[:, involved] @ across @ across.T
        return (roots.T @ roots).to(self._space.dtype).to(self._space.device)

    def entries_of(self, chosen: Tensor) -> list[Tensor]:
        """For each parameter, the entries of the points that these eigenvectors move."""
        w = next(self._space.probes()) * self._native(self._involved(chosen))
        return [u != 0 for u in self._space.lift(w)]

    def _involved(self, chosen: Tensor) -> Tensor:
        """Flag the points in which these eigenvectors have a component larger than its error.

        An error in the matrix mixes in each other eigenvector, in proportion to the error divided
        by that vector's eigenvalue.
        """
        squares = (self._vectors / self._scale).square()
        error = max([self._rounding, *self._values[self.flat].abs().tolist()])
        others = ~chosen & ~self.flat
        mixed = (POLICY.mixing * error / self._values[others]).square() @ squares[others]
        shares, mixed = self._space.point_means(torch.stack([squares[chosen].sum(0), mixed]))
        return shares > mixed.clamp(POLICY.least_share, self._eps**0.5 * shares.max())

    def _scales(self, basis: Tensor, diagonal: Tensor) -> Tensor:
        """For each column, one over the square root of the mean curvature of its point."""
        sums = torch.stack([diagonal.abs(), torch.ones_like(diagonal)]) @ basis.square()
        curvature, dimension = self._space.point_means(sums)
        return torch.where(curvature > 0, dimension / curvature, 1.0).sqrt()

    def _noise(self, hessian: Hessian, basis: Tensor, matrix: Tensor) -> Tensor:
        """The rounding error of a product, which shows as a lack of linearity."""
        z = basis @ _wide(next(self._space.probes()))[0]
        product = self._products(hessian, z[None] @ basis * self._scale)[0] * self._scale
        return (basis @ product - matrix @ z).norm() / or_one(z.norm())

    def _unsteady(self, loss: Loss, hessian: Hessian) -> Tensor:
        """Flag the eigenvalues that change after a Newton step plus noise of rounding size."""
        space, vectors = self._space, self._vectors
        slopes = vectors @ _wide(hessian.slope())[0]
        step = self._native(-torch.where(self.flat, 0.0, slopes / self._values) @ vectors)
        lengths = space.lengths()
        excess = space.point_means(step.square()).sqrt() / (POLICY.longest_step * lengths)
        step = step / excess.nan_to_num(1.0).clamp_min(1)
        shake = POLICY.rounding * self._eps * lengths * next(space.probes())
        points = space.shifted(step + shake)
        with loss.at(points):
            if (value := loss.evaluate_nearby()) is None:
                return torch.zeros_like(self.flat)
            products = self._products(Hessian(loss, value, space.moved(points)), vectors)
        change = (products * vectors).sum(1) - self._values
        return change.abs() > POLICY.change * self._values.abs()

    def _products(self, hessian: Hessian, rows: Tensor) -> Tensor:
        products = torch.empty_like(rows)
        for row, product in zip(rows, products, strict=True):
            product.copy_(_wide(hessian(self._native(row)))[0])
        return products

    def _lifted(self, rows: Tensor) -> Tensor:
        lifted = torch.empty_like(rows)
        for row, entries in zip(rows, lifted, strict=True):
            tensors = self._space.lift(self._native(row))
            torch.cat([_wide(real_rows(u))[0] for u in tensors], out=entries)
        return lifted

    def _native(self, row: Tensor) -> Tensor:
        return row[None].to(self._space.dtype).to(self._space.device)


def _tangent_basis(space: TangentSpace) -> Tensor:
    """Orthonormal rows of coordinates that span the tangent space, each within one point."""
    blocks = []
    for part in space.parts:
        images = []
        for column in range(part.width):  # One product serves this column of every point.
            unit = torch.zeros(1, space.size, dtype=space.dtype, device=space.device)
            unit[0, part.columns][column :: part.width] = 1
            images.append(_wide(space.project(unit))[0, part.columns].view(-1, part.width))
        axes, sizes, _ = torch.linalg.svd(torch.stack(images, -1))
        blocks += [own.T[kept] for own, kept in zip(axes, sizes > POLICY.tangent, strict=True)]
    return torch.block_diag(*blocks)


def _null_space(rows: Tensor, eps: float) -> Tensor:
    """Orthonormal rows that are orthogonal to these, of which some may be redundant."""
    _, values, axes = torch.linalg.svd(rows / or_one(rows.norm(dim=1, keepdim=True)))
    free: Tensor = axes[int((values > eps ** (2 / 3)).sum()) :]
    return free


def _wide(tensor: Tensor) -> Tensor:
    return tensor.cpu().double()
