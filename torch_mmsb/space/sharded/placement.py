"""Puts a DTensor on its manifold, and tells whether its dtype can hold it there."""

import math
from typing import Any

from torch import Tensor

from ...distributed.ranks import Ranks
from ...distributed.shards import Shard, local, whole
from ...manifolds.kernel import PrecisionLoss, gravest
from ...manifolds.placement import gravest_precision_loss, nearest_point
from ...manifolds.stiefel import StiefelKernel
from .pieces import parts_of_shard


def nearest_shard(
    parameter: Tensor, shard: Shard, manifold: Any, name: str
) -> tuple[Tensor, float]:
    """This rank's part of `nearest_point`. If a shard has no nearest point, all ranks raise."""
    ranks = Ranks(shard.group, [parameter])
    parts = parts_of_shard(parameter, manifold, ranks)
    if parts is None or any(isinstance(kernel, StiefelKernel) for kernel, _ in parts):
        point, distance = nearest_point(whole(parameter), manifold, name)
        return shard.of(point).clone(), distance
    point, distance, fault = local(parameter), math.nan, None
    try:
        point, distance = nearest_point(point, parts, name)
    except ValueError as error:
        fault = str(error)
    faults, distances = zip(*ranks.exchange((fault, distance)), strict=True)
    if any(faults):
        raise ValueError(next(filter(None, faults)))
    return point, max(distances)


def precision_loss_of_shards(
    parameter: Tensor, shard: Shard, manifold: Any
) -> PrecisionLoss | None:
    """The worst loss of precision that any rank finds."""
    ranks = Ranks(shard.group, [parameter])
    parts = parts_of_shard(parameter, manifold, ranks)
    if parts is None:
        found = gravest_precision_loss(whole(parameter), manifold)
    else:
        found = gravest_precision_loss(local(parameter), parts)
    findings = ranks.exchange(found and found._replace(fatal=found.fatal.any().cpu()))
    return gravest(findings)
