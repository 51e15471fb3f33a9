"""The only module that chooses the backend of a product: plain, compiled or sharded."""

from typing import Any

from torch import Tensor

from ..arrays.sizes import sizes
from ..distributed.ranks import Ranks
from ..distributed.shards import is_dtensor, shard_of, whole
from ..manifolds.kernel import PrecisionLoss
from ..manifolds.placement import ROUNDING_ULPS, gravest_precision_loss, nearest_point
from ..manifolds.registry import kernels_of, manifold_of
from .blocks import make_blocks
from .fused import loops_for
from .fused.product import FusedProduct
from .product import Product
from .sharded.placement import nearest_shard, precision_loss_of_shards
from .sharded.product import ShardedProduct

# If a sharded model has at most this many entries and may learn a preconditioner, every rank works
# on the whole model. Dense BFGS needs that. Short shards would also leave a factor of the
# preconditioner diagonal, which costs more calls when the entries are correlated.
REPLICATED_SIZE = 2**14


def make_product(
    parameters: list[Tensor], transport: str, maximize: bool, learned_size: int | None = None
) -> Product:
    """Make the product with the backend that suits the parameters.

    `learned_size` is the number of real entries, or `None` if the run learns no preconditioner.
    """
    if any(map(is_dtensor, parameters)):
        small = learned_size is not None and learned_size <= REPLICATED_SIZE
        return _sharded(parameters, transport, maximize, small)
    cut = make_blocks(parameters, maximize)
    if sizes().compiled and (loops := loops_for(cut[0], transport)):
        return FusedProduct(parameters, transport, cut, loops)
    return Product(parameters, transport, maximize, cut)


def _sharded(parameters: list[Tensor], transport: str, maximize: bool, small: bool) -> Product:
    group = next((shard.group for shard in map(shard_of, parameters) if shard), None)
    if group is None:  # Every rank holds all entries. The group is never used, so any will do.
        dtensor: Any = next(filter(is_dtensor, parameters))
        group, small = dtensor.device_mesh.get_group(0), True
    return ShardedProduct(parameters, transport, maximize, Ranks(group, parameters), small)


def off_manifold(parameters: list[Tensor], transport: str) -> set[Tensor]:
    """The parameters that may be farther from their manifolds than rounding explains."""
    if not any(map(is_dtensor, parameters)):
        return Product(parameters, transport).off_manifold(ROUNDING_ULPS)
    constrained = [p for p in parameters if manifold_of(p) is not None]
    if not any(map(is_dtensor, constrained)):
        return off_manifold(constrained, transport)
    return _sharded(constrained, transport, False, False).off_manifold(ROUNDING_ULPS)


def own_nearest_point(parameter: Tensor, manifold: Any, name: str) -> tuple[Tensor, float]:
    """Apply `nearest_point`, and return the entries that this rank holds."""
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
