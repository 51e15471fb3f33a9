"""What a rank holds of a DTensor. Each function also takes a plain tensor, which is whole."""

import sys
from typing import Any, NamedTuple

import torch
from torch import Tensor


class Shard(NamedTuple):
    """The range of one axis that this rank holds. The ranks of `group` hold the others."""

    axis: int
    start: int
    length: int
    group: Any

    def of(self, whole: Tensor, lead: int = 0) -> Tensor:
        """This rank's range of a whole tensor, which has `lead` extra leading axes."""
        return whole.narrow(self.axis + lead, self.start, self.length)


def is_dtensor(tensor: object) -> bool:
    module = sys.modules.get("torch.distributed.tensor")  # Importing it takes half a second.
    return module is not None and isinstance(tensor, module.DTensor)


def misplacement(tensor: Any) -> str | None:
    """Why the tensor's placement is not supported, as the end of a sentence, or `None`."""
    if not is_dtensor(tensor):
        return None
    kinds = [type(placement).__name__ for placement in tensor.placements]
    if set(kinds) <= {"Replicate", "Shard"} and len(_splits(tensor)) <= 1:
        return None
    return (
        f"is a DTensor with the placements {tensor.placements}. Only Replicate and one Shard are "
        "supported, as fully_shard gives them without tensor parallelism"
    )


def _splits(tensor: Any) -> list[int]:
    """The axes of the mesh along which the tensor is split."""
    sizes = zip(tensor.placements, tensor.device_mesh.shape, strict=True)
    return [i for i, (placement, size) in enumerate(sizes) if placement.is_shard() and size > 1]


def shard_of(tensor: Any) -> Shard | None:
    """This rank's shard of the tensor, or `None` if every rank holds all of it."""
    if not (is_dtensor(tensor) and (splits := _splits(tensor))):
        return None
    mesh, mesh_axis = tensor.device_mesh, splits[0]
    axis = tensor.placements[mesh_axis].dim % tensor.dim()
    size = tensor.shape[axis]
    chunk = -(-size // mesh.size(mesh_axis))
    start = min(size, chunk * mesh.get_local_rank(mesh_axis))
    return Shard(axis, start, min(chunk, size - start), mesh.get_group(mesh_axis))


def local(tensor: Any) -> Tensor:
    """A plain view of this rank's entries, outside of autograd."""
    if not is_dtensor(tensor):
        return tensor.detach()
    with torch.no_grad():
        return tensor.to_local().detach()


def whole(tensor: Any) -> Tensor:
    """The whole tensor. For a DTensor this is a collective, which all ranks must call."""
    if not is_dtensor(tensor):
        return tensor.detach()
    # Offloaded shards are on the CPU, while their collectives need the mesh's device.
    return tensor.detach().to(tensor.device_mesh.device_type).full_tensor().to(tensor.device)


def placed_like(parameter: Any, own: Tensor, axis: int, size: int) -> Tensor:
    """Wrap `own` as this rank's shard of a DTensor on the parameter's mesh, split along `axis`.

    `size` is the length of that axis over all ranks.
    """
    from torch.distributed.tensor import Shard as Along

    placements = [Along(axis) if p.is_shard() else p for p in parameter.placements]
    shape = torch.Size(size if i == axis else n for i, n in enumerate(own.shape))
    return _wrapped(own, parameter.device_mesh, placements, shape)


def _wrapped(own: Tensor, mesh: Any, placements: list[Any], shape: torch.Size) -> Tensor:
    """A DTensor on `own`'s memory. `from_local` would move an offloaded shard to the GPU."""
    from torch.distributed.tensor import DTensor

    stride = torch.empty(shape, device="meta").stride()
    hollow = torch.empty_like(own, device="meta")
    spec = DTensor.from_local(hollow, mesh, placements, shape=shape, stride=stride)._spec
    return DTensor(own, spec, requires_grad=False)


def stack_like(parameter: Any, own: Tensor) -> Tensor:
    """Wrap `own`, which may have extra leading axes, as a tensor sharded like the parameter."""
    if not is_dtensor(parameter):
        return own
    lead, shard = own.dim() - parameter.dim(), shard_of(parameter)
    if shard is not None:
        return placed_like(parameter, own, shard.axis + lead, parameter.shape[shard.axis])
    from torch.distributed.tensor import Replicate

    mesh = parameter.device_mesh
    return _wrapped(own, mesh, [Replicate()] * mesh.ndim, own.shape)


def zeros_like(parameter: Tensor, lead: tuple[int, ...]) -> Tensor:
    own = local(parameter)
    return stack_like(parameter, own.new_zeros(lead + own.shape))


def own_part(parameter: Tensor, stack: Tensor) -> Tensor:
    """The reverse of `stack_like`. The stack may also be whole, as one process has saved it."""
    shard, lead = shard_of(parameter), stack.dim() - parameter.dim()
    held = shard_of(stack)
    if shard and held and held[:3] == (shard.axis + lead, shard.start, shard.length):
        return local(stack)
    return shard.of(whole(stack), lead) if shard else whole(stack)
