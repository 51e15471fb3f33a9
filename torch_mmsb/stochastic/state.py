"""What the optimizer keeps for one parameter, and the check of a checkpoint against that.

The entries exist from the start and keep their names and shapes, as `torch.distributed.checkpoint`
needs. Only a run that goes on past `total_steps` gains one. Their layout is a saved format, so a
change needs a migration.
"""

from typing import Any

import torch
from torch import Tensor

from ..distributed.shards import local, own_part, stack_like
from ..manifolds.registry import kernels_of, manifold_of
from .part import Entrywise, MovingPart

Entry = dict[str, Any]

# The state entries that have the parameter's shape, and are sharded with it. `point` is the master
# copy of a half-precision parameter, and `lag` is left by `migration`.
ENTRYWISE = (*Entrywise._fields, "point", "lag")


def parts_of(parameter: Tensor) -> list[MovingPart]:
    kernels = enumerate(kernels_of(manifold_of(parameter)))
    return [MovingPart(index, kernel, path, parameter.shape) for index, (kernel, path) in kernels]


def working_dtype(parameter: Tensor) -> torch.dtype:
    return torch.promote_types(parameter.dtype, torch.float32)


def new_entry(parameter: Tensor, averages: bool, device: str | None = None) -> Entry:
    """The initial state of a parameter. With a `device`, its tensors are never sharded."""
    own, dtype = local(parameter), working_dtype(parameter)
    like = torch.empty(0, dtype=dtype, device=device or own.device)

    def zeros(like: Tensor) -> Tensor:
        if device:
            return like.new_zeros(parameter.shape)
        return stack_like(parameter, like.new_zeros(own.shape))

    entry = {"step": 0, "sparse": False, "momentum": zeros(like), "root_variance": zeros(like.real)}
    entry["start"] = zeros(like)
    if averages:
        entry["pending"] = zeros(like)
    if dtype != parameter.dtype:
        entry["point"] = zeros(like)
    for part in parts_of(parameter):
        entry |= part.new_state(like)
    return entry


def misfit(entry: Any, parameter: Tensor) -> str | None:
    """Why the entry cannot be the state of this parameter, as the end of a sentence, or `None`."""
    for name, wanted in new_entry(parameter, averages=False, device="meta").items():
        if name == "point":  # It depends on the dtype, which may have changed.
            continue
        if not isinstance(entry, dict) or name not in entry:
            return f"lacks {name!r}"
        if isinstance(wanted, Tensor) and getattr(entry[name], "shape", None) != wanted.shape:
            return f"has a {name!r} whose shape is not {tuple(wanted.shape)}"
    return None


def adopted(entry: Entry, parameter: Tensor, averages: bool) -> Entry:
    """A copy of the entry with the parameter's device and sharding, and the keys it now needs."""
    fresh = new_entry(parameter, averages)
    if "lag" in entry:
        fresh["lag"] = torch.zeros_like(fresh["momentum"])
    for name in fresh.keys() & entry.keys():
        if not isinstance(fresh[name], Tensor):
            fresh[name] = type(fresh[name])(entry[name])
        elif name in ENTRYWISE:
            local(fresh[name]).copy_(own_part(parameter, entry[name]))
        else:
            fresh[name].copy_(entry[name])
    return fresh


def precise(values: Tensor, master: Tensor | None) -> Tensor:
    """The master copy of values in half precision, except where the user has changed them."""
    if master is None or master.dtype == values.dtype:
        return values
    return torch.where(master.to(values.dtype) == values, master, values)
