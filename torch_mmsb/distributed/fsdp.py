"""Reads the private records of `fully_shard`. No public API maps a parameter to its module."""

import sys
from collections.abc import Iterable, Iterator
from typing import Any

from torch import Tensor, nn


def _records() -> Iterator[tuple[Any, Any]]:
    """Each module that `fully_shard` was called on, with its record of each parameter."""
    if "torch.distributed.fsdp" not in sys.modules:
        return
    from torch.distributed._composable_state import _module_state_mapping
    from torch.distributed.fsdp import FSDPModule

    for module in list(_module_state_mapping):
        if isinstance(module, FSDPModule):
            state: Any = module._get_fsdp_state()
            groups = getattr(state, "_fsdp_param_groups", None) or [state._fsdp_param_group]
            for group in filter(None, groups):
                yield from ((module, record) for record in group.fsdp_params)


def owners(parameters: Iterable[Tensor]) -> list[Any]:
    """The sharded modules of these parameters.

    Such a module may keep a gathered copy after a forward pass, and uses it until its `reshard`.
    """
    wanted = set(parameters)
    return list({id(m): m for m, record in _records() if record.sharded_param in wanted}.values())


def reshard(parameters: Iterable[Tensor]) -> None:
    """Discard the gathered copies of parameters that have changed."""
    for module in owners(parameters):
        module.reshard()


def abandon_pass(module: Any) -> None:
    """End a pass that an exception has cut short. Until then `reshard` does nothing."""
    state = module._get_fsdp_state()
    idle = type(state._training_state).IDLE
    if state._training_state is idle or not state._is_root:
        return
    if hasattr(module, "reset_iter_state"):
        module.reset_iter_state()
        return
    for own in state._state_ctx.all_states:  # Older releases of torch lack that method.
        own._training_state = idle
        if own._fsdp_param_group:
            own._fsdp_param_group._training_state = idle
    state._state_ctx.iter_forward_root = None


def is_flat_shard(parameter: Tensor) -> bool:
    """Whether it belongs to a `FullyShardedDataParallel`, whose shards look like whole tensors."""
    return any(getattr(parameter, name, False) for name in ("_is_flat_param", "_fsdp_flattened"))


def reshard_around(model: nn.Module) -> None:
    """Put the sharded parameters back into a model or a layer, in place of any gathered copies."""
    if next(_records(), None) is None:
        return
    inside = set(map(id, model.modules()))
    reshard(parameter for parameter, layer, _ in slots() if id(layer) in inside)


def slots() -> Iterator[tuple[Tensor, nn.Module, str]]:
    """Each sharded parameter, with each layer that has it and its name there."""
    for _, record in _records():
        info = record._module_info
        layers, names = (
            [info.module, *info.shared_modules],
            [info.param_name, *info.shared_param_names],
        )
        yield from ((record.sharded_param, *slot) for slot in zip(layers, names, strict=True))


def gathered_copies() -> set[Tensor]:
    """The unsharded copies that replace the parameters between a forward and a backward pass."""
    return {r._unsharded_param for _, r in _records() if hasattr(r, "_unsharded_param")}
