"""Some of the problems of a batch, each a point on the same product manifold.

A tangent vector is one real row for each problem, in orthonormal coordinates. Nothing is changed in
place, so a trial can be kept for some problems and dropped for the others.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...arrays.numbers import Flag, Gram, Number
from ...arrays.ops import TorchOps, as_complex, as_real
from ...arrays.trees import merge, take
from ...closure.batch_objective import BatchObjective
from ...manifolds.fallback import FallbackKernel
from ...manifolds.kernel import Move
from ...manifolds.registry import follow
from ...manifolds.stiefel import ONE_PASS_LIMIT
from ..alternative import is_rounder
from ..blocks import Part, make_parts
from ..flat import Matrices, matrix_shape
from ..neighbourhood import dot, times
from ..product import limits_of


@dataclass
class Place:
    """The points of all parts, with their coordinates and the gradient."""

    points: list[Tensor]
    frames: list[Any]
    g: Tensor


class BatchProduct:
    """The problems with these numbers in `index`. Call `start`, then `move`, `read` and `keep`."""

    def __init__(
        self, parameters: list[Tensor], objective: BatchObjective, alternative: bool = False
    ) -> None:
        parts = [part for p in parameters for part in make_parts(p, p.detach(), False)]
        # Plain parameters move first: one may be the curvature that another part's kernel reads.
        self.parts = sorted(parts, key=lambda p: (not p.kernel.ambient_metric, p.kernel.ndim))
        for part in self.parts:
            part.kernel = (alternative and part.kernel.alternative()) or part.kernel
            part.kernel.note_optimized(parameters)
        kernels = self._kernels = [part.kernel for part in self.parts]
        self.objective = objective
        self.index = np.arange(objective.count)
        self.eps, self.longest_step = limits_of(parameters)
        self.has_edges = any(kernel.has_edges for kernel in kernels)
        self.has_alternative = any(kernel.alternative() for kernel in kernels)
        self.divisible = all(kernel.family for kernel in kernels)  # Else `take` is not possible.
        self._oblique = any(isinstance(kernel, FallbackKernel) for kernel in kernels)
        self.layout: list[Matrices] = []
        for part in self.parts:
            shape = matrix_shape(part.values.shape[1:], part.kernel.ndim)
            start = self.layout[-1].stop if self.layout else 0
            self.layout.append(Matrices(start, shape, part.values.is_complex()))
        self._device = parameters[0].device
        # Squares of float32 would leave its range.
        self._dtype = torch.float32 if self._device.type == "mps" else torch.float64
        self.here = self.trial = Place([], [], torch.empty(0))
        self._moves: list[Move] = []

    def take(self, problems: np.ndarray) -> "BatchProduct":
        rest = copy(self)
        rest.index, rest._moves = self.index[problems], []
        rest.here = rest.trial = take(self.here, problems) if self.here.points else self.here
        return rest

    def _own(self, part: Part, whole: Tensor) -> Tensor:
        values = follow(part.path, whole).to(part.values.dtype)
        return values if len(self.index) == len(values) else take(values, self.index)

    def _join(self, vectors: list[Tensor]) -> Tensor:
        rows = [
            as_real(v.resolve_conj().reshape(len(v), -1)).to(self._device, self._dtype)
            for v in vectors
        ]
        return rows[0] if len(rows) == 1 else torch.cat(rows, 1)

    def _split(self, row: Tensor) -> list[Tensor]:
        vectors = []
        for part, matrices in zip(self.parts, self.layout, strict=True):
            like = part.values
            span = row[:, matrices.start : matrices.stop].to(like.device, like.real.dtype)
            span = as_complex(span) if matrices.complex else span
            vectors.append(span.reshape(-1, *like.shape[1:]))
        return vectors

    def _row(self, place: Place, tangents: list[Tensor]) -> Tensor:
        triples = zip(self._kernels, place.frames, tangents, strict=True)
        return self._join([kernel.whiten(frame, v) for kernel, frame, v in triples])

    def tangents(self, row: Tensor) -> list[Tensor]:
        triples = zip(self._kernels, self.here.frames, self._split(row), strict=True)
        return [kernel.unwhiten(frame, w) for kernel, frame, w in triples]

    def _each(self, verb: str, firsts: list[Any], vectors: list[Tensor]) -> list[Tensor]:
        """The results of a method of the kernels that takes a point or a move, and a vector."""
        results = [v.new_empty(v.shape) for v in vectors]
        for kernel, *arguments in zip(self._kernels, firsts, vectors, results, strict=True):
            getattr(kernel, verb)(*arguments)
        return results

    def _convert(self, row: Tensor, verb: Callable[..., None], place: Place) -> Tensor:
        if not self._oblique:
            return row
        vectors = self._split(row.nan_to_num(0, 0, 0))
        for kernel, x, v in zip(self._kernels, place.points, vectors, strict=True):
            if isinstance(kernel, FallbackKernel):
                verb(kernel, x, v, v)
        return self._join(vectors)

    def covector(self, row: Tensor, place: Place | None = None) -> Tensor:
        """The row whose dot product with a tangent vector is their inner product."""
        return self._convert(row, FallbackKernel.flat, place or self.here)

    def vector(self, row: Tensor) -> Tensor:
        """The reverse of `covector`."""
        return self._convert(row, FallbackKernel.sharp, self.here)

    def gram(self, *rows: Tensor) -> Gram:
        covectors, count = list(map(self.covector, rows)), range(len(rows))
        dots = {(i, j): dot(rows[i], covectors[j]) for i in count for j in count if i <= j}
        return [[dots[min(i, j), max(i, j)] for j in count] for i in count]

    def euclidean(self) -> list[Tensor]:
        """The gradients of the last evaluation."""
        return [self._own(part, self.objective.gradients[part.parameter]) for part in self.parts]

    def _place(self, points: list[Tensor], euclidean: list[Tensor]) -> Place:
        frames = [
            None if kernel.ambient_metric else kernel.frame(x)
            for kernel, x in zip(self._kernels, points, strict=True)
        ]
        place = Place(points, frames, self.here.g)
        return replace(place, g=self._row(place, self._each("gradient", points, euclidean)))

    def start(self) -> Number:
        """Accept the point of the last evaluation, and return its loss. NaN if it is undefined."""
        points = [self._own(part, part.parameter.detach()).clone() for part in self.parts]
        euclidean = self.euclidean()
        defined = self._join(euclidean).isfinite().all(1).cpu().numpy()
        self.here = self._place(points, [g.nan_to_num(0, 0, 0) for g in euclidean])
        return np.where(defined, self.objective.losses[self.index], np.nan)

    def confine(self, row: Tensor) -> tuple[Tensor, Number, Number]:
        """The projection v of a row onto the directions allowed, with ⟨g, v⟩ and ‖v‖."""
        vectors, here = self.tangents(row.nan_to_num(0, 0, 0)), self.here
        for kernel, x, g, v in zip(
            self._kernels, here.points, self._split(here.g), vectors, strict=True
        ):
            kernel.confine(x, g, v)
        row = self._row(here, vectors)
        covector = self.covector(row)
        return row, dot(here.g, covector), np.sqrt(abs(dot(row, covector)))

    def move(self, u: Tensor, step: Number, going: Flag, inset: Flag = True) -> Flag:
        """Put the `going` problems at R(x, step·u). True where that is a point of the manifold."""
        while True:
            self._step = step = np.where(going, step, 0.0)
            # A kernel has one t, by which it knows whether steps are long.
            t = 2 * ONE_PASS_LIMIT if step.max() > ONE_PASS_LIMIT else 1.0
            self._u, self._moves, reached = self.tangents(u), [], going
            for part, x, v in zip(self.parts, self.here.points, self._u, strict=True):
                scale = TorchOps.like(step / t, v.real).view(-1, *[1] * (v.dim() - 1))
                self._moves.append(move := Move(x, scale * v, t, x.new_empty(x.shape)))
                if part.kernel.has_edges:
                    move.inset = TorchOps.like(going & inset, scale).view_as(scale) > 0
                flags: Flag = part.kernel.retract(move)
                if not isinstance(flags, bool):
                    flags = flags.reshape(len(x), -1).all(1).cpu().numpy()
                if (going & ~(reached := reached & flags)).any():
                    break
                self._write(part, move.y, going)
            else:
                return going
            going = reached

    def _write(self, part: Part, points: Tensor, problems: Flag) -> None:
        data = part.parameter.detach()
        whole, rows = data.contiguous(), np.flatnonzero(problems)
        values = follow(part.path, whole)
        if len(rows) == len(values):
            values.copy_(points)
        else:
            index = torch.from_numpy(self.index[rows]).to(values.device)
            values.index_copy_(0, index, points if len(rows) == len(points) else take(points, rows))
        if whole is not data:
            data.copy_(whole)

    def undo(self, problems: Flag) -> None:
        """Put these problems back at x, exactly."""
        for part, x in zip(self.parts, self.here.points, strict=False):
            self._write(part, x, problems)

    def read(self, reached: Flag) -> tuple[Number, Number]:
        """The loss and the slope at the trial of the last evaluation."""
        self._euclidean = self.euclidean()
        self._velocity = self._each("differential", self._moves, self._u)
        slope = dot(self._join(self._euclidean), self._join(self._velocity))
        if not np.isfinite(slope).all():
            self._euclidean = [g.nan_to_num(0, 0, 0) for g in self._euclidean]
        self.trial = self._place([move.y for move in self._moves], self._euclidean)
        loss = self.objective.losses[self.index]
        return np.where(reached & np.isfinite(slope), loss, np.nan), slope

    def pair(self) -> tuple[Tensor, Tensor]:
        """s and y, for the step to the trial."""
        g = self.here.g
        # A finite difference has one spacing for all, which suits vectors of one size.
        size = g.abs().amax(1, True).clamp_min(torch.finfo(g.dtype).tiny) if self._oblique else None
        moved = self._each(
            "differential", self._moves, self.tangents(g if size is None else g / size)
        )
        g = self._row(self.trial, moved)
        s = times(self._step, self._row(self.trial, self._velocity))
        return s, self.trial.g - (g if size is None else size * g)

    def calls_for_alternative(self, s: Tensor, y: Tensor) -> Flag:
        """The test of `alternative.py`, for the step to the trial."""
        here, changes, pairs = self.here, [], []
        old, steps, differences = map(self._split, (here.g, s, y))
        for i, kernel in enumerate(self._kernels):
            if kernel.alternative():
                change = self._euclidean[i] - kernel.euclidean(here.frames[i], old[i])
                kernel.tangent(here.points[i], change, change)
                changes.append((self.trial.points[i] - here.points[i], change))
                pairs.append((steps[i], differences[i]))

        def cosine(both: list[tuple[Tensor, Tensor]]) -> Number:
            a, b = (self._join(list(side)) for side in zip(*both, strict=True))
            return dot(a, b) / np.sqrt(dot(a, a)) / np.sqrt(dot(b, b))

        return is_rounder(cosine(changes), cosine(pairs))

    def keep(self, problems: Flag) -> None:
        """Make the trial the accepted point of these problems."""
        self.here = merge(problems, self.trial, self.here)

    def entries(self) -> Tensor:
        return self._join(self.here.points)

    def extent(self, u: Tensor) -> Number:
        x, v = self.entries(), self._join(self.tangents(u))
        return np.nan_to_num(dot(x.abs(), v.abs()) / dot(v, v))

    def slope_terms(self) -> Number:
        return dot(self._join(self._euclidean).abs(), self._join(self._u).abs())
