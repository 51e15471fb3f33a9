"""Chooses how a product does its work. No other module knows of the compiled loops or of shards."""

from typing import Any

from torch import Tensor

from ..arrays.sizes import sizes
from ..closure.ranks import Ranks
from ..closure.shards import is_dtensor, shard_of, whole
from ..manifolds.kernel import PrecisionLoss
from ..manifolds.placement import ROUNDING_ULPS, gravest_precision_loss, nearest_point
from ..manifolds.registry import kernels_of, manifold_of
from .fused import fuse
from .product import Product
from .sharded.placement import nearest_shard, precision_loss_of_shards
from .sharded.product import ShardedProduct

# Up to this many entries, a sharded model that learns a preconditioner is worked on whole. Dense
# BFGS needs that, and short shards leave a factor diagonal, which took 1.6 times the calls on 100
# correlated entries.
REPLICATED_SIZE = 2**14


def make_product(
    parameters: list[Tensor], transport: str, maximize: bool, learned_size: int | None = None
) -> Product:
    """`learned_size` counts the real entries of a run that may learn a preconditioner."""
    if any(map(is_dtensor, parameters)):
        small = learned_size is not None and learned_size <= REPLICATED_SIZE
        return _sharded(parameters, transport, maximize, small)
    plain = Product(parameters, transport, maximize)
    return (fuse(plain) if sizes().compiled else None) or plain


def _sharded(parameters: list[Tensor], transport: str, maximize: bool, small: bool) -> Product:
    group = next((shard.group for shard in map(shard_of, parameters) if shard), None)
    if group is None:  # Each rank holds all, and any group will do, since it is never used.
        dtensor: Any = next(filter(is_dtensor, parameters))
        group, small = dtensor.device_mesh.get_group(0), True
    return ShardedProduct(parameters, transport, maximize, Ranks(group, parameters), small)


def off_manifold(parameters: list[Tensor], transport: str) -> set[Tensor]:
    """Those that may be farther from their manifolds than rounding explains."""
    if not any(map(is_dtensor, parameters)):
        return Product(parameters, transport).off_manifold(ROUNDING_ULPS)
    constrained = [p for p in parameters if manifold_of(p) is not None]
    if not any(map(is_dtensor, constrained)):
        return off_manifold(constrained, transport)
    return _sharded(constrained, transport, False, False).off_manifold(ROUNDING_ULPS)


def own_nearest_point(parameter: Tensor, manifold: Any, name: str) -> tuple[Tensor, float]:
    """`nearest_point`, for the entries that this rank holds."""
    if shard := shard_of(parameter):
        return nearest_shard(parameter, shard, manifold, name)
    return nearest_point(whole(parameter), manifold, name)


def precision_loss(parameter: Tensor) -> PrecisionLoss | None:
    """Whether the parameter is at the limit of what its dtype can hold, on any rank."""
    manifold = manifold_of(parameter)
    if all(kernel.ambient_metric for kernel, _ in kernels_of(manifold)):
        return None
    if shard := shard_of(parameter):
        return precision_loss_of_shards(parameter, shard, manifold)
    return gravest_precision_loss(whole(parameter), manifold)
