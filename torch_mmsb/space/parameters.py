"""The parameters that a step may move: found, named, checked and put on their manifolds."""

from typing import Any

import torch
from torch import Tensor
from torch.nn import Parameter

from ..distributed import fsdp
from ..distributed.shards import is_dtensor, local
from ..manifolds.placement import DTYPES, obstacle
from ..manifolds.registry import manifold_of
from ..manifolds.slots import restore, restore_sharded, track
from .factory import off_manifold, own_nearest_point

# The distance from its manifold beyond which projecting a parameter gives a warning. Nearer points,
# such as float32 values cast to float64, are projected silently.
NOTICEABLE = 1e-4


def as_groups(params: Any) -> list[dict[str, Any]]:
    """Parameter groups from what an optimizer takes, or from one tensor or a module."""
    if isinstance(params, torch.nn.Module):
        fsdp.reshard_around(params)
        track(params)
        params = params.named_parameters()
    items = [params] if isinstance(params, Tensor) else list(params)
    if not items:
        raise ValueError("params is empty.")
    return [dict(item) for item in items] if isinstance(items[0], dict) else [{"params": items}]


class ParameterSet:
    """The trainable, non-empty parameters of some groups, each once.

    DTensors are refused unless `sharded` is set.
    """

    def __init__(
        self,
        groups: list[dict[str, Any]],
        transport: str,
        sharded: bool = False,
        dtypes: tuple[torch.dtype, ...] = DTYPES,
    ) -> None:
        self._groups = groups
        self._transport = transport
        self.listed = [p for group in groups for p in group["params"]]
        self.trainable = list(dict.fromkeys(p for p in self.listed if p.requires_grad))
        self.parameters = [p for p in self.trainable if p.numel()]
        self.real_entries = sum(p.numel() * (1 + p.is_complex()) for p in self.parameters)
        optimized = set(self.parameters)
        if copies := optimized & fsdp.gathered_copies():
            raise ValueError(
                f"{self.name(next(p for p in self.parameters if p in copies))} is a gathered copy, "
                "which fully_shard has left in the model after a forward pass and will discard. "
                "Call model.reshard() before model.parameters()."
            )
        if not sharded:
            self.require_whole()
        elif any(map(is_dtensor, self.parameters)):
            restore_sharded()
        restore(set(self.listed))
        owners: dict[object, Tensor] = {}
        for parameter in self.parameters:
            if reason := obstacle(parameter, transport, optimized, dtypes):
                raise ValueError(f"{self.name(parameter)} {reason}.")
            owner = owners.setdefault((parameter.device, parameter.data_ptr()), parameter)
            if owner is not parameter and not (parameter.is_meta or is_dtensor(parameter)):
                raise ValueError(
                    f"{self.name(parameter)} shares its memory with {self.name(owner)}. To tie "
                    "weights, use the same Parameter object in both places."
                )

    def require_whole(self) -> None:
        for parameter in filter(is_dtensor, self.parameters):
            raise ValueError(
                f"{self.name(parameter)} is a DTensor, which only the optimizers, minimize and fit "
                "take. Use a copy of the model that is not sharded."
            )

    def name(self, parameter: Tensor) -> str:
        label = next(
            repr(group["param_names"][i]) if "param_names" in group else f"{i} of group {number}"
            for number, group in enumerate(self._groups)
            for i, listed in enumerate(group["params"])
            if listed is parameter
        )
        return f"Parameter {label} with shape {tuple(parameter.shape)}"

    def constants(self) -> list[Tensor]:
        """The plain tensors that lack `requires_grad`, while others have it.

        A `Parameter` is left out, since it is frozen only on purpose.
        """
        if not self.trainable:
            return []
        return [p for p in self.listed if not (p.requires_grad or isinstance(p, Parameter))]

    def place(self, outside: set[Tensor] | None = None) -> list[str]:
        """Project parameters that are off their manifolds, and name those noticeably off."""
        if outside is None:
            outside = off_manifold(self.parameters, self._transport)
        if not outside:
            return []
        # All are projected before any is changed, since one may turn out to have no projection.
        points = {
            p: own_nearest_point(p, manifold_of(p), self.name(p))
            for p in self.parameters
            if p in outside
        }
        for parameter, (point, _) in points.items():
            local(parameter).copy_(point)
        fsdp.reshard(points)
        return [
            f"{self.name(p)} on {type(manifold_of(p)).__name__}"
            for p, (_, distance) in points.items()
            if distance > NOTICEABLE
        ]
