"""The Hessian of one problem as a dense matrix, and which of its eigenvalues are truly zero.

The eigenvalue along a symmetry is about as large as the remaining gradient, with either sign, and a
true eigenvalue can be smaller. A Newton step tells them apart: it shrinks the first kind, and
leaves the second as it is. All of this is in float64 on the CPU, with each point scaled to a
curvature of 1.
"""

from contextlib import suppress
from dataclasses import dataclass

import torch
from torch import Tensor

from ..arrays.rows import join
from ..closure.errors import is_numerical
from ..closure.objective import Objective
from ..manifolds.registry import follow
from .calls import REFUSALS, Calls
from .charts import or_one
from .derivatives import Hessian, Loss
from .differences import Differences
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
        by_differences: Whether autograd's second derivative is missing or wrong.
    """

    def __init__(
        self, loss: Loss, hessian: Hessian, normals: Tensor | None, by_differences: bool
    ) -> None:
        self.space, self._loss, self._point_eps = hessian.space, loss, hessian.eps
        self._basis = basis = _tangent_basis(self.space)
        self._entries = self._lifted(self.space)
        slope, matrix = self._first_measurement(hessian, by_differences)
        if not matrix.isfinite().all():
            raise ValueError("The second derivative of the loss is NaN or infinite at this point.")
        self._scale = self._scales(matrix.diagonal())
        own_scale = basis.square() @ self._scale
        matrix *= own_scale * own_scale[:, None]
        # The rounding error of a product shows as a lack of linearity.
        mix = basis @ _wide(next(self.space.probes()))[0]
        product = self._measure(self.space, self._points, (mix * own_scale)[None])[1][0]
        noise = (product * own_scale - mix @ matrix).norm() / or_one(mix.norm())
        free = torch.diag(own_scale)
        if normals is not None:
            free = _null_space(_wide(normals) * self._scale @ basis.T, hessian.eps)
            noise += hessian.eps * matrix.abs().max()
            matrix, free = free @ matrix @ free.T, free * own_scale
        self._values, axes = torch.linalg.eigh((matrix + matrix.T) / 2)
        self._axes = axes.T @ free  # The eigenvectors in rows, as mixes of the basis.
        sizes = self._values.abs()
        self._rounding = POLICY.rounding * (self._eps * max(sizes.tolist(), default=0.0) + noise)
        self.flat = sizes <= self._rounding
        self._slope = slope
        self.flat |= self._unsteady(slope)
        self.negative = ~self.flat & (self._values < 0)

    def _first_measurement(self, hessian: Hessian, by_differences: bool) -> tuple[Tensor, Tensor]:
        """Measure along the basis, in float64 if a float32 loss can be run that way."""
        parameters, identity = self._loss.parameters, torch.eye(len(self._basis)).double()
        objective = Objective(self._loss.evaluate, parameters)

        def measure(widens: bool) -> tuple[Tensor, Tensor]:
            # Data that are collinear up to their rounding give an eigenvalue of its square.
            self._eps = hessian.eps**2 if widens else hessian.eps
            self._calls = Calls(objective, parameters, 1, widens)
            if by_differences:
                self._calls = Differences(objective, parameters, 1, widens)
                self._calls.eps, self._eps = self._eps, self._eps ** (2 / 3)
            self._points = self._calls.points()
            return self._measure(self.space, self._points, identity)

        if hessian.eps == torch.finfo(torch.float32).eps:
            with suppress(*REFUSALS):
                return measure(True)
        return measure(False)

    def _measure(
        self, space: TangentSpace, points: list[Tensor], mixes: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The slope, and the Hessian's products with these mixes, both along the basis."""
        entries = self._entries if space is self.space else self._lifted(space)
        sample = self._calls.sample(points, (mixes @ entries).numpy()[None])
        stacks = zip(self._calls.stacks(sample.gradient[:, None]), space.points, strict=True)
        gradients = [stack[0].to(point.dtype) for stack, point in stacks]
        products = torch.from_numpy(sample.products[0]) @ entries.T
        for row, product in zip(mixes @ self._basis, products, strict=True):
            product += self._basis @ _wide(space.bend(self._native(row), gradients))[0]
        return entries @ torch.from_numpy(sample.gradient[0]), products

    def inverse(self) -> Tensor:
        """The inverse without its flat directions, over the entries of the parameters."""
        roots = self._roots()
        return (roots.T @ roots).to(self.space.dtype).to(self.space.device)

    def _roots(self) -> Tensor:
        return self._axes[~self.flat] * self._values[~self.flat, None].rsqrt() @ self._entries

    def distance(self) -> tuple[float, list[Tensor]]:
        """The length of the Newton step in standard errors, and the entries that it moves most."""
        roots, steps = self._roots(), (self._axes @ self._slope * self._values.rsqrt())[~self.flat]
        moves = (steps @ roots).abs() / or_one(roots.norm(dim=0))
        return float(steps.norm()), [own > 0 for own in self._shaped(moves > moves.max() / 2)]

    def entries_of(self, chosen: Tensor) -> list[Tensor]:
        """For each parameter, the entries that these eigenvectors move."""
        space = self.space
        w = next(space.probes()) * self._native(self._involved(chosen))
        moves = (self._axes @ self._entries).square()
        shares = self._shaped(moves[chosen].sum(0) / or_one(moves.sum(0)))
        masks = [u != 0 for u in space.lift(w)]
        for part in space.parts:  # Some entries of a point may stay while others move.
            if axes := tuple(range(-part.chart.kernel.ndim, 0)):
                own = part.of(shares)
                is_moved = own > self._point_eps**0.5 * own.amax(axes, True)
                follow(part.path, masks[part.owner]).logical_and_(is_moved)
        return masks

    def _shaped(self, row: Tensor) -> list[Tensor]:
        """The sizes of a row of entries, as a tensor for each parameter."""
        return [own[0].abs() for own in self._calls.stacks(row.double().numpy()[None, None])]

    def _involved(self, chosen: Tensor) -> Tensor:
        """Flag the points in which these eigenvectors have a component larger than its error.

        An error in the matrix mixes in each other eigenvector, in proportion to the error divided
        by that vector's eigenvalue.
        """
        squares = (self._axes @ self._basis / self._scale).square()
        error = max([self._rounding, *self._values[self.flat].abs().tolist()])
        others = ~chosen & ~self.flat
        mixed = (POLICY.mixing * error / self._values[others]).square() @ squares[others]
        shares, mixed = self.space.point_means(torch.stack([squares[chosen].sum(0), mixed]))
        return shares > mixed.clamp(POLICY.least_share, self._point_eps**0.5 * shares.max())

    def _scales(self, diagonal: Tensor) -> Tensor:
        """For each column, one over the square root of the mean curvature of its point."""
        sums = torch.stack([diagonal.abs(), torch.ones_like(diagonal)]) @ self._basis.square()
        curvature, dimension = self.space.point_means(sums)
        return torch.where(curvature > 0, dimension / curvature, 1.0).sqrt()

    def _unsteady(self, slope: Tensor) -> Tensor:
        """Flag the eigenvalues that change after a Newton step plus noise of rounding size."""
        space, axes, basis = self.space, self._axes, self._basis
        step = (-torch.where(self.flat, 0.0, axes @ slope / self._values) @ axes @ basis)[None]
        lengths = _wide(space.lengths())
        excess = space.point_means(step.square()).sqrt() / (POLICY.longest_step * lengths)
        step = step / excess.nan_to_num(1.0).clamp_min(1)
        step += POLICY.rounding * self._eps * lengths * _wide(next(space.probes()))
        moves = self._calls.stacks((step @ basis.T @ self._entries).numpy()[None])
        points = [x + u[0] for x, u in zip(self._points, moves, strict=True)]
        held = [x.to(own.dtype) for x, own in zip(points, space.points, strict=True)]
        try:
            products = self._measure(space.moved(held), points, axes)[1]
        except Exception as error:
            if is_numerical(error):  # The loss may be undefined at a point that we chose.
                return torch.zeros_like(self.flat)
            raise
        change = (products * axes).sum(1) - self._values
        return change.abs() > POLICY.change * self._values.abs()

    def _lifted(self, space: TangentSpace) -> Tensor:
        """The basis, as changes of the parameters' entries."""
        lifted = torch.empty_like(self._basis)
        for row, entries in zip(self._basis, lifted, strict=True):
            entries.copy_(join(space.lift(self._native(row)), 1, lifted.device, lifted.dtype)[0])
        return lifted

    def _native(self, row: Tensor) -> Tensor:
        return row[None].to(self.space.dtype).to(self.space.device)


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
