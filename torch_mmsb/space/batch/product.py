"""The parameters of a batch as rows, one for each problem, each on the same product manifold."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...arrays.numbers import Flag
from ...arrays.rows import join, real_rows, split
from ...arrays.trees import take
from ...manifolds.kernel import Kernel
from ...manifolds.registry import follow
from ..blocks import Part, make_parts
from ..flat import Matrices


@dataclass
class Place:
    """The points of all parts, and the frames that their kernels need for coordinates there."""

    points: list[Tensor]
    frames: list[Any]


class BatchProduct:
    """Reads and writes the parameters of the problems that `index` lists."""

    def __init__(self, parameters: list[Tensor], maximize: bool) -> None:
        parts = [part for p in parameters for part in make_parts(p, p.detach(), maximize)]
        # Plain parameters move first, since one may be the curvature that another kernel reads.
        self.parts = sorted(parts, key=lambda p: (not p.kernel.ambient_metric, p.kernel.ndim))
        self.kernels: list[Kernel] = [part.kernel for part in self.parts]
        self.index = np.arange(len(parameters[0]))
        self.layout: list[Matrices] = []
        for part in self.parts:
            part.kernel.note_optimized(parameters)
            self.layout.append(Matrices.after(self.layout, part, part.values.shape[1:]))
        widest = max((p.detach().real for p in parameters), key=Tensor.element_size)
        self._device = widest.device
        # On the CPU, float64 is the cheapest way to keep the squares of float32 in range.
        self._dtype = torch.float64 if widest.is_cpu else widest.dtype

    def _own(self, values: Tensor) -> Tensor:
        return values if len(self.index) == len(values) else take(values, self.index)

    def points(self) -> list[Tensor]:
        """Copies of the parameters' present values."""
        return [self._own(follow(p.path, p.parameter.detach())).clone() for p in self.parts]

    def gradients(self) -> list[Tensor]:
        """The Euclidean gradients from the last evaluation."""
        return [self._own(part.gradient()) for part in self.parts]

    def write(self, part: Part, points: Tensor, problems: Flag) -> None:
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

    def place(self, points: list[Tensor]) -> Place:
        pairs = zip(self.kernels, points, strict=True)
        return Place(points, [None if k.ambient_metric else k.frame(x) for k, x in pairs])

    def join(self, tensors: list[Tensor]) -> Tensor:
        """Join the parts' tensors into one real row for each problem."""
        count, to = len(tensors[0]), (self._device, self._dtype)
        return join(tensors, count, *to) if tensors[1:] else real_rows(tensors[0], count).to(*to)

    def split(self, row: Tensor) -> list[Tensor]:
        """The reverse of `join`."""
        return split(row, [part.values for part in self.parts], len(self.parts[0].values))

    def to_move(self, place: Place, row: Tensor) -> list[Tensor]:
        """Convert a row of coordinates to the vectors that a `Move` takes, one for each part."""
        triples = zip(self.kernels, place.frames, self.split(row), strict=True)
        return [kernel.to_move(frame, w) for kernel, frame, w in triples]

    def from_move(self, place: Place, vectors: list[Tensor]) -> Tensor:
        triples = zip(self.kernels, place.frames, vectors, strict=True)
        return self.join([kernel.from_move(frame, v) for kernel, frame, v in triples])

    def ambient(self, place: Place, row: Tensor) -> Tensor:
        """Convert a row of coordinates to the change that it makes in the parameters' entries."""
        triples = zip(self.kernels, place.frames, self.split(row), strict=True)
        return self.join([kernel.unwhiten(frame, w) for kernel, frame, w in triples])

    def each(self, verb: str, firsts: list[Any], vectors: list[Tensor]) -> list[Tensor]:
        """Call the method named `verb` on each kernel, and return the outputs.

        The method takes a point or a move from `firsts`, a vector from `vectors`, and an output.
        """
        results = [v.new_empty(v.shape) for v in vectors]
        for kernel, *arguments in zip(self.kernels, firsts, vectors, results, strict=True):
            getattr(kernel, verb)(*arguments)
        return results


def for_points(problems: Flag, points: Tensor) -> Tensor:
    """Reshape the flags of the problems so that they broadcast to their points."""
    return torch.from_numpy(problems).to(points.device).view(-1, *[1] * (points.dim() - 1))
