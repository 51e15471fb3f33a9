"""Finds gradients that are not finite, without waiting for the device."""

import math

import torch
from torch import Tensor

from ..closure.ranks import Ranks
from ..closure.shards import shard_of
from .layouts import own_gradient


def non_finite(parameters: list[Tensor]) -> Tensor:
    """Flags each parameter whose gradient is not finite. All ranks of a shard get equal flags."""
    gradients = [_entries(own_gradient(parameter)) for parameter in parameters]
    # The maximum norm is finite exactly if all entries are. On the CPU it is twenty times as slow
    # as the 2-norm, so there it only rechecks a 2-norm that is not finite, which may have
    # overflowed.
    is_quick = all(gradient.is_cpu for gradient in gradients)
    flags = _flags(gradients, 2) if is_quick else None
    if flags is None or flags.any():
        flags = _flags(gradients, math.inf)
    if shard := next(filter(None, map(shard_of, parameters)), None):
        return Ranks(shard.group, parameters).greatest(flags.int()).bool()
    return flags


def _flags(gradients: list[Tensor], order: float) -> Tensor:
    norms = torch._foreach_norm(gradients, order)
    device = next((norm.device for norm in norms if not norm.is_cpu), norms[0].device)
    return ~torch.stack([n if n.device == device else n.to(device) for n in norms]).isfinite()


def _entries(gradient: Tensor) -> Tensor:
    if gradient.layout is not torch.strided:
        gradient = gradient._values() if gradient.is_sparse else gradient.values()
    return gradient if gradient.numel() else gradient.new_zeros(1)
