"""A preconditioner that multiplies the coordinates of each point by a given number."""

import torch
from torch import Tensor

from ...arrays.ops import Array
from ...distributed.shards import stack_like
from ...space.buffers import Buffer
from ...space.flat import FlatView
from .base import Preconditioner


class Weights(dict[Tensor, Tensor]):
    """This rank's positive numbers for each parameter. They are equal within one point."""


class Diagonal(Preconditioner):
    def __init__(self, weights: Weights, flat: FlatView) -> None:
        stacks = {}
        for parameter in flat.parameters:
            own = weights[parameter][None]
            own = torch.complex(own, own) if parameter.is_complex() else own
            stacks[parameter] = stack_like(parameter, own)
        self._flat, self._row = flat, flat.pack(stacks, Buffer.gather_coordinates)

    def apply(self, rows: Array) -> Array:
        return self._flat.vectors(rows) * self._row
