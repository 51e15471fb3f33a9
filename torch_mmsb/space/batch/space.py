"""The space of many problems, whose numbers are arrays.

The accepted state is never changed in place, so a trial can be kept for some problems and dropped
for the others.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...arrays.numbers import Flag, FlagArray, Gram, Number, anyone, everyone, magnitude, negate
from ...arrays.ops import TorchOps
from ...arrays.rows import dot, times
from ...arrays.trees import merge, take
from ...closure.batch_objective import BatchObjective
from ...curvature.meter import Meter
from ...manifolds.kernel import Kernel, Move, prefers_alternative
from ...manifolds.registry import follow
from ...manifolds.stiefel import ONE_PASS_LIMIT
from ..base import Space, edge_rows
from ..flat import Matrices
from ..product import limits_of
from .product import BatchProduct, Place, for_points


class BatchSpace(Space):
    ops = TorchOps

    objective: BatchObjective

    def __init__(self, objective: BatchObjective, maximize: bool) -> None:
        self.objective = objective
        self.product = product = BatchProduct(objective.parameters, maximize)
        self.meter = Meter(objective, objective.parameters, len(product.index))
        self.index = product.index
        self.entries_count = sum(parameter[0].numel() for parameter in objective.parameters)
        eps, self.longest_step = limits_of(objective.parameters)
        self.eps = max(eps, objective.eps)
        self.smooth = not any(kernel.has_edges for kernel in product.kernels)
        # Whether the kernels can work on a subset of the problems, which `select` requires.
        self.divisible = all(kernel.family for kernel in product.kernels)
        self._orthonormal = all(kernel.orthonormal for kernel in product.kernels)
        self._has_alternative = any(kernel.alternative() for kernel in product.kernels)
        self.everyone = np.ones(len(product.index), bool)
        self._avoids_edges = self._changes_metric = self._changed_metric = ~self.everyone
        self._here = self._trial = product.place(product.points())
        # These rows are a placeholder of the right shape until `start` is called.
        self._rows = product.join(self._here.points)[:, None].expand(-1, 3, -1)

    def select(self, problems: np.ndarray) -> None:
        """Keep only the problems at these positions, and drop the others."""
        self.index = self.product.index = self.index[problems]
        flags = "everyone", "_avoids_edges", "_changes_metric", "_changed_metric"
        for name in (*flags, "_here", "_rows", "_u", "_loss"):
            setattr(self, name, take(getattr(self, name), problems))
        self._choose_kernels()

    def _choose_kernels(self) -> None:
        changed = self._changed_metric
        self.product.kernels = [
            (changed.any() and part.kernel.alternative(for_points(changed, x))) or part.kernel
            for part, x in zip(self.product.parts, self._here.points, strict=True)
        ]
        if self._has_alternative:  # Each metric has its own frames.
            self._here = self.product.place(self._here.points)

    def layout(self) -> list[Matrices]:
        return self.product.layout

    def kernels(self) -> list[Kernel]:
        return self.product.kernels

    def owners(self, flags: Tensor) -> list[Tensor]:
        spans = zip(self.product.parts, self.layout(), strict=True)
        return [part.parameter for part, own in spans if flags[:, own.start : own.stop].any()]

    def _edge_rows(self) -> np.ndarray:
        product = self.product
        rows = map(edge_rows, product.kernels, self._here.points, product.gradients())
        return np.stack(
            [TorchOps.numbers(product.join(list(row))) for row in zip(*rows, strict=True)]
        )

    def grain(self) -> Number:
        grain = np.full(np.shape(self.everyone), max(self.eps, self.objective.coarsest_eps))
        for kernel, x in zip(self.product.kernels, self._here.points, strict=True):
            grain = np.maximum(grain, TorchOps.numbers(kernel.grain(x).reshape(len(x), -1).amax(1)))
        return grain

    def is_beyond_dtype(self) -> Flag:
        beyond = negate(self.everyone)
        for kernel, x in zip(self.product.kernels, self._here.points, strict=True):
            if loss := kernel.precision_loss(x):
                beyond = beyond | loss.fatal.reshape(len(x), -1).any(1).cpu().numpy()
        return beyond

    def numbers(self, array: Tensor) -> Any:
        return np.moveaxis(TorchOps.numbers(array), 0, -1)

    def _gradient(self, place: Place, euclidean: list[Tensor]) -> Tensor:
        return self.product.join(self.product.each("whitened_gradient", place.points, euclidean))

    def _gram(self) -> Gram:
        rows = self._rows
        if rows.dtype is torch.float64:
            return self.numbers(rows @ self.covectors(rows).mT)
        sizes = rows.abs().amax(-1, keepdim=True).clamp_min(torch.finfo(rows.dtype).tiny)
        rows, sizes = rows / sizes, self.numbers(sizes)
        return self.numbers(rows @ self.covectors(rows).mT) * sizes * sizes.swapaxes(0, 1)

    def start(self, loss: Number, paired: bool) -> tuple[Number, Gram]:
        euclidean = self.product.gradients()
        defined = self.product.join(euclidean).isfinite().all(1).cpu().numpy()
        g = self._gradient(self._here, [gradient.nan_to_num(0, 0, 0) for gradient in euclidean])
        self._u, self._loss = torch.zeros_like(g), loss
        self._rows = torch.stack([g, self._u, self._u], 1)
        return np.where(defined, loss, np.nan), self._gram()

    def adopt_pair(self) -> Gram:
        return self._gram()  # A batch is solved in one call, so its pairs are always tangent at x.

    def aim(
        self, problems: Flag, coefficients: list[Number], slope: Number, norm: Number
    ) -> tuple[Number, Number]:
        u = times(coefficients[0] / norm, self._rows[:, 0])
        for index, coefficient in enumerate(coefficients[1:], 1):
            u.addcmul_(TorchOps.like(coefficient / norm, u)[:, None], self._rows[:, index])
        if self.smooth:
            self._u = _renew(problems, u, self._u)
            return slope, norm
        kept_slope, kept_norm = self.aim_along(problems, u)
        return kept_slope * norm, kept_norm * norm

    def aim_along(
        self, problems: Flag, row: Tensor, releases: bool = False
    ) -> tuple[Number, Number]:
        product, here, g = self.product, self._here, self._rows[:, 0]
        vectors = product.to_move(here, row.nan_to_num(0, 0, 0))
        for kernel, x, own, v in zip(
            product.kernels, here.points, product.split(g), vectors, strict=True
        ):
            kernel.confine(x, kernel.holding(own, releases), v)
        row = product.from_move(here, vectors)
        covector = self._convert(row, "flat", here)
        norm = np.sqrt(magnitude(dot(row, covector)))
        self._u = _renew(problems, times(1 / norm, row).nan_to_num(0, 0, 0), self._u)
        self._avoids_edges = self._avoids_edges & ~problems
        return dot(g, covector), norm

    def _move(self, problems: Flag, step: Number) -> Flag:
        """Move these problems to R(x, step·u). Returns those whose result is on the manifold."""
        product = self.product
        self._directions = product.to_move(self._here, self._u)
        # A kernel that refuses some points may not have moved the others. So the move is repeated
        # without the refused problems.
        while True:
            step, self._moves, reached = np.where(problems, step, 0.0), [], problems
            # A move has one t for all problems, so each problem's step scales its direction
            # instead. t only tells the kernel whether any step is long.
            t = 2 * ONE_PASS_LIMIT if step.max() > ONE_PASS_LIMIT else 1.0
            for part, kernel, x, v in zip(
                product.parts, product.kernels, self._here.points, self._directions, strict=True
            ):
                scale = TorchOps.like(step / t, v.real).view(-1, *[1] * (v.dim() - 1))
                self._moves.append(move := Move(x, scale * v, t, x.new_empty(x.shape)))
                flags = kernel.retract(move)
                if isinstance(flags, bool):
                    reached = reached & flags
                else:
                    reached = reached & flags.reshape(len(x), -1).all(1).cpu().numpy()
                if anyone(problems & negate(reached)):
                    break
                product.write(part, move.y, problems)
            else:
                return problems
            problems = reached

    def _pull_inside(self, problems: Flag) -> bool:
        product, pulled = self.product, False
        for part, kernel, move in zip(product.parts, product.kernels, self._moves, strict=True):
            if anyone(problems) and kernel.pull_inside(move, for_points(problems, move.y)):
                product.write(part, move.y, problems)
                pulled = True
        return pulled

    def _evaluate(self) -> tuple[Number, Number]:
        product = self.product
        loss = self.objective.losses()[product.index]
        self._euclidean = product.gradients()
        self._velocity = product.each("differential", self._moves, self._directions)
        triples = zip(product.kernels, self._moves, self._euclidean, strict=True)
        covectors = [kernel.covector(move, gradient) for kernel, move, gradient in triples]
        slope = dot(product.join(covectors), product.join(self._velocity))
        # Entries that have stopped at an edge count if the loss would fall by moving them back.
        if not self.smooth:
            choices = zip(product.kernels, self._directions, self._velocity, strict=True)
            unclamped = product.join([u if kernel.has_edges else v for kernel, u, v in choices])
            slope = np.maximum(slope, dot(product.join(covectors), unclamped))
        if not np.isfinite(slope).all():  # A kernel may spread NaN to other problems, or raise.
            self._euclidean = [gradient.nan_to_num(0, 0, 0) for gradient in self._euclidean]
        self._trial = product.place([move.y for move in self._moves])
        self._trial_gradient = self._gradient(self._trial, self._euclidean)
        return np.where(np.isfinite(slope), loss, np.nan), slope

    def at(self, problems: Flag, step: Number) -> tuple[Number, Number]:
        self.objective.require_call()
        reached = self._move(problems & (step <= self.longest_step), step)
        if not self.smooth:
            self._pull_inside(reached & self._avoids_edges)
        loss, slope = self._evaluate()
        if not self.smooth:  # The loss may be undefined only on the edge itself.
            undefined = reached & ~self._avoids_edges & ~np.isfinite(loss)
            self._avoids_edges = self._avoids_edges | undefined
            if self._pull_inside(undefined):
                loss, slope = self._evaluate()
        loss = self._trial_loss = np.where(reached, loss, np.nan)
        if self._has_alternative:
            # One long step in the wrong metric can ruin the point. So if the metric should change,
            # a slope of zero is reported, which ends the line search here.
            self._changes_metric = self._prefers_alternative(
                (loss < self._loss) & ~self._changed_metric
            )
        return loss, np.where(self._changes_metric, 0.0, slope)

    def _prefers_alternative(self, problems: FlagArray) -> FlagArray:
        if not anyone(problems):
            return problems
        product = self.product
        olds = product.split(self._rows[:, 0])
        trials = zip(product.kernels, self._moves, self._euclidean, olds, strict=True)
        terms = [
            k.compare_metrics(move, new, old) for k, move, new, old in trials if k.alternative()
        ]
        sums = sum(self.numbers(own.reshape(len(own), -1, own.shape[-1]).sum(1)) for own in terms)
        return problems & prefers_alternative(np.asarray(sums))

    def at_rest(self, problems: Flag) -> Number:
        self._move(problems, 0.0)
        self.retreat(problems)
        return self._evaluate()[0]

    def accept(self, problems: Flag, step: Number) -> Gram:
        product, trial, g = self.product, self._trial, self._trial_gradient
        s = times(step, product.from_move(trial, self._velocity))
        y = g - self._transported(self._rows[:, 0])
        self.renewed = problems & self._changes_metric
        if self.renewed.any():
            self._changed_metric = self._changed_metric | self.renewed
            self._choose_kernels()
            trial = product.place(trial.points)
            g = self._gradient(trial, self._euclidean)
        self._rows = _renew(problems, torch.stack([g, s, y], 1), self._rows)
        self._here = trial if everyone(problems) else merge(problems, trial, self._here)
        self._loss = np.where(problems, self._trial_loss, self._loss)
        return self._gram()

    def _transported(self, row: Tensor) -> Tensor:
        product = self.product

        def transport(row: Tensor) -> Tensor:
            moved = product.each("differential", self._moves, product.to_move(self._here, row))
            return product.from_move(self._trial, moved)

        if self._orthonormal:
            return transport(row)
        # A finite difference uses one spacing for all problems, so their rows are scaled alike.
        size = row.abs().amax(1, keepdim=True).clamp_min(torch.finfo(row.dtype).tiny)
        return size * transport(row / size)

    def retreat(self, problems: Flag) -> None:
        if anyone(problems):
            for part, x in zip(self.product.parts, self._here.points, strict=True):
                self.product.write(part, x, problems)

    def rows(self) -> Tensor:
        return self._rows

    def direction(self) -> Tensor:
        return self._u

    def entries(self) -> Tensor:
        return self.product.join(self._here.points)

    def _convert(self, rows: Tensor, verb: str, place: Place) -> Tensor:
        if self._orthonormal:
            return rows
        if rows.dim() > 2:
            return torch.stack([self._convert(row, verb, place) for row in rows.unbind(1)], 1)
        vectors = self.product.split(rows.nan_to_num(0, 0, 0))
        for kernel, x, v in zip(self.product.kernels, place.points, vectors, strict=True):
            getattr(kernel, verb)(x, v)
        return self.product.join(vectors)

    def covectors(self, rows: Tensor) -> Tensor:
        return self._convert(rows, "flat", self._here)

    def vectors(self, rows: Tensor) -> Tensor:
        return self._convert(rows, "sharp", self._here)

    def project(self, rows: Tensor) -> Tensor:
        product, here, projected = self.product, self._here, []
        for row in rows.unbind(1):
            vectors = product.split(row.clone())
            for kernel, *arguments in zip(
                product.kernels, here.points, here.frames, vectors, strict=True
            ):
                kernel.whitened_tangent(*arguments)
            projected.append(product.join(vectors))
        return torch.stack(projected, 1)

    def rows_of(self, vectors: np.ndarray) -> Tensor:
        product, count = self.product, len(self.objective.parameters[0])
        whole = np.zeros((count, *vectors.shape[1:]))
        whole[self.index] = vectors
        stacks, index, rows = self.meter.stacks(whole), torch.from_numpy(self.index), []
        for part, kernel, frame in zip(
            product.parts, product.kernels, self._here.frames, strict=True
        ):
            stack = follow(part.path, stacks[part.parameter][:, index].to(part.values.dtype))
            rows.append(kernel.whiten(frame, stack.contiguous()).flatten(0, 1))
        return product.join(rows).unflatten(0, (-1, len(index))).transpose(0, 1)

    def trial_covector(self) -> Tensor:
        return self._convert(self._trial_gradient, "flat", self._trial)

    def extent(self) -> Number:
        v = self.product.ambient(self._here, self._u)
        return np.nan_to_num(dot(self.entries().abs(), v.abs()) / dot(v, v))


def _renew(problems: Flag, new: Tensor, old: Tensor) -> Tensor:
    """Like `merge`, but overwrites `new`. That is faster when most problems have changed."""
    others = torch.from_numpy(np.flatnonzero(~problems)).to(new.device)
    return new.index_copy_(0, others, old.index_select(0, others))
