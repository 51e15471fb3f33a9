"""Random vectors that repeat from run to run, and leave torch's global generators alone."""

import torch
from torch import Tensor

# The seed is one that no user would pick. If a point and a random vector were drawn from the same
# numbers, the vector could have no part in the tangent space at that point.
SEED = 0x4E55_1A17


def normal_like(like: Tensor, generator: torch.Generator) -> Tensor:
    draw = torch.randn(like.shape, dtype=like.dtype, generator=generator, device="cpu")
    return draw.to(like.device)
