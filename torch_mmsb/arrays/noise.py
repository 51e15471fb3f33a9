"""Random vectors that repeat from run to run, and leave torch's global generators alone."""

import torch
from torch import Tensor

# No seed that a user would pick: a point drawn from the same numbers has no tangent part in them.
SEED = 0x4E55_1A17


def normal_like(like: Tensor, generator: torch.Generator) -> Tensor:
    draw = torch.randn(like.shape, dtype=like.dtype, generator=generator, device="cpu")
    return draw.to(like.device)
