"""Keeps the ranks that hold one parameter on the same point, however their hardware rounds.

Eigenvectors magnify rounding, so unlike ranks take visibly different steps from equal gradients.
All ranks therefore adopt the result of the first. The shards of a DTensor always do. The replicas
of `DistributedDataParallel` do so only once they have been seen to differ, since it costs a
broadcast at every step.
"""

import gc
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.nn.parallel import DistributedDataParallel

from ..distributed.ranks import Ranks
from ..distributed.shards import is_dtensor


def share_over_mesh(parameter: Any, tensors: list[Tensor]) -> None:
    """Overwrite these tensors with those of the first rank of the parameter's mesh, if any."""
    if is_dtensor(parameter):
        for group in parameter.device_mesh.get_all_groups():
            if dist.get_world_size(group) > 1:
                Ranks(group, [parameter]).share(tensors)


class Replicas:
    """The parameters of one `DistributedDataParallel`, as an optimizer sees them."""

    def __init__(self, wrapper: DistributedDataParallel) -> None:
        ignored = wrapper.parameters_to_ignore
        self._parameters = {
            p for name, p in wrapper.module.named_parameters() if name not in ignored
        }
        self._group = wrapper.process_group
        self._were_used = self._differ = False
        wrapper.register_forward_pre_hook(self._note_use)

    def _note_use(self, wrapper: Any, _: Any) -> None:
        # Under `Join`, a rank that has run out of data takes no more steps.
        self._were_used |= torch.is_grad_enabled() and not wrapper._join_config.enable

    def __getstate__(self) -> dict[str, Any]:
        """A pickled wrapper takes its hook along, which then has nothing to report to."""
        return {"_were_used": False}

    def keep_together(self, stepped: list[Tensor], may_read: bool) -> None:
        """Call this after each step. It communicates only if the wrapper gave the gradients."""
        were_used, self._were_used = self._were_used, False
        if not were_used:
            return
        own = [parameter for parameter in stepped if parameter in self._parameters]
        ranks = Ranks(self._group, list(self._parameters))
        if may_read and not self._differ:
            # Ranks with other gradients, as in local SGD or ZeRO, differ on purpose.
            marks = ranks.exchange((_checksums([p.grad for p in own]), _checksums(own)))
            gradients, points = map(set, zip(*marks, strict=True))
            self._differ = len(gradients) == 1 and len(points) > 1
        if self._differ:
            ranks.share(own)


def find_replicas(parameters: list[Tensor]) -> list[Replicas]:
    """The wrappers of these parameters. torch keeps no link from a parameter to its wrapper."""
    if not (dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1):
        return []
    wrappers = (o for o in gc.get_objects() if issubclass(type(o), DistributedDataParallel))
    places = {parameter: place for place, parameter in enumerate(parameters)}
    found = [
        (min(own), wrapper)
        for wrapper in wrappers
        if (own := [places[p] for p in wrapper.parameters() if p in places])
    ]
    return [Replicas(wrapper) for _, wrapper in sorted(found, key=lambda pair: pair[0])]


def _checksums(tensors: list[Any]) -> tuple[int, ...]:
    """The sums of the tensors' bytes, which no order of summation changes."""
    dense = (tensor.detach().to_dense().resolve_conj().contiguous() for tensor in tensors)
    return tuple(int(tensor.view(-1).view(torch.int16).sum()) for tensor in dense)
