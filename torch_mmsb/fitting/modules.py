"""The modules that the loss calls: their modes, and their running statistics."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm, _NormBase

from ..closure.statistics import is_kind, is_learning


class Modules:
    def __init__(self) -> None:
        self._modules: dict[nn.Module, None] = {}  # In an order that all ranks share.
        self._first_values: dict[Tensor, Tensor] = {}

    def add(self, root: nn.Module) -> None:
        """Track a module and its children. Call this before the module's first forward pass."""
        if root in self._modules:
            return
        self._modules.update(dict.fromkeys(root.modules()))
        for buffer in root.buffers():
            if (
                not nn.parameter.is_lazy(buffer)
                and buffer.is_floating_point()
                and buffer.dim() == 1
            ):
                self._first_values.setdefault(buffer, buffer.detach().clone())

    @property
    def norms(self) -> list[Any]:
        """The layers whose running statistics change at each call."""
        norms = (module for module in self._modules if is_kind(module, _NormBase))
        return [n for n in norms if is_learning(n)]

    @property
    def always_mix_rows(self) -> bool:
        """Whether a batch norm uses the chunk's statistics even in evaluation mode."""
        return any(is_kind(m, _BatchNorm) and m.running_mean is None for m in self._modules)

    @contextmanager
    def evaluating(self) -> Iterator[None]:
        training = [module for module in self._modules if module.training]
        try:
            for module in training:
                module.training = False
            yield
        finally:
            for module in training:
                module.training = True

    def restore_statistics(self) -> None:
        for statistic in _statistics(self.norms):
            statistic.copy_(self._first_values.get(statistic, statistic))

    def restore_spoiled_buffers(self) -> None:
        """Reset the buffers that are no longer finite, since a running mean never loses a NaN."""
        for buffer, values in self._first_values.items():
            if values.isfinite().all() and not buffer.isfinite().all():
                buffer.detach().copy_(values)

    def update_statistics(self, calls: Iterable[Callable[[], Any]], wary: bool) -> list[Tensor]:
        """Make each running statistic the mean over these calls, and return them all.

        If `wary`, a call that makes one of them NaN is left out.
        """
        norms, count = self.norms, 0
        momenta = {n: n.momentum for n in norms if not isinstance(n, torch.jit.ScriptModule)}
        statistics = _statistics(norms)
        try:
            for call in calls:
                before = {statistic: statistic.clone() for statistic in statistics}
                for norm in momenta:
                    norm.momentum = 1 / (count + 1)
                call()
                # A scripted layer's momentum is a constant, so its change is scaled afterwards.
                for norm in (norm for norm in norms if norm not in momenta):
                    momentum = norm.momentum or 1 / max(int(norm.num_batches_tracked), 1)
                    for statistic in _statistics([norm]):
                        statistic.lerp_(before[statistic], 1 - 1 / (count + 1) / momentum)
                if wary and not all(statistic.isfinite().all() for statistic in statistics):
                    for statistic, values in before.items():
                        statistic.copy_(values)
                else:
                    count += 1
        finally:
            for norm, momentum in momenta.items():
                norm.momentum = momentum
        return statistics


def _statistics(norms: list[Any]) -> list[Tensor]:
    return [s for norm in norms for s in (norm.running_mean, norm.running_var) if s is not None]
