"""Whether a trial calls for the kernels' alternative metrics.

It does if the step and the change of gradient point much the same way in the entries, and far less
so in the present metric. Each trial that lowers the loss is asked, since one long step in the wrong
metric can ruin the point.
"""

import math
from collections.abc import Iterable

import torch
from torch import Tensor

from ..arrays.numbers import Flag, Number
from ..arrays.ops import TorchOps, total
from .blocks import Block

LEAST_COSINE = 0.25


def is_rounder(ambient_cosine: Number, own_cosine: Number) -> Flag:
    return (ambient_cosine > LEAST_COSINE) & (ambient_cosine > 2 * own_cosine)


def calls_for_alternative(blocks: list[Block]) -> bool:
    ambient = _cosine(map(_ambient_pair, blocks))
    return ambient > LEAST_COSINE and is_rounder(ambient, _cosine(map(_own_pair, blocks)))


def _ambient_pair(block: Block) -> Iterable[Tensor]:
    """The changes of the entries and of the Euclidean gradient."""
    change = block.gradient() - block.kernel.euclidean(block.frame, block.vectors[0])
    block.kernel.tangent(block.x, change, change)
    return block.point() - block.x, change


def _own_pair(block: Block) -> Iterable[Tensor]:
    """The direction of s, and y, as accepting the trial would make them."""
    kernel, move, vectors = block.kernel, block.trial(), torch.empty_like(block.vectors)
    kernel.velocity(move, vectors[0])
    kernel.trial_gradient(move, block.gradient(), vectors[1])
    kernel.differential(move, kernel.unwhiten(block.frame, block.vectors[0]), vectors[2])
    vectors[1] -= vectors[2]
    return kernel.whiten(kernel.frame(move.y), vectors[:2])


def _cosine(pairs: Iterable[Iterable[Tensor]]) -> float:
    dot = TorchOps.dot
    terms = [(dot(s, s), dot(s, y), dot(y, y)) for s, y in pairs]
    ss, sy, yy = map(total, zip(*terms, strict=True))
    return sy / (math.sqrt(ss) * math.sqrt(yy) or math.inf)
