"""The modules that the loss calls: their modes, and their running statistics."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm, _NormBase


class Modules:
    def __init__(self) -> None:
        self._modules: dict[nn.Module, None] = {}  # In an order that all ranks share.
        self._first_values: dict[Tensor, Tensor] = {}

    def add(self, root: nn.Module) -> None:
        """Before it is first called."""
        if root in self._modules:
            return
        self._modules.update(dict.fromkeys(root.modules()))
        for buffer in root.buffers():
            if (
                buffer.is_floating_point()
                and buffer.dim() == 1
                and not nn.parameter.is_lazy(buffer)
            ):
                self._first_values.setdefault(buffer, buffer.detach().clone())

    @property
    def norms(self) -> list[Any]:
        """The layers whose running statistics change at each call."""
        norms = (module for module in self._modules if isinstance(module, _NormBase))
        return [n for n in norms if n.training and n.track_running_stats and _statistics([n])]

    @property
    def always_mix_rows(self) -> bool:
        """Whether a batch norm uses the chunk's statistics even in evaluation mode."""
        return any(isinstance(m, _BatchNorm) and m.running_mean is None for m in self._modules)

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
        """One NaN spoils a running statistic for good."""
        for buffer, values in self._first_values.items():
            if values.isfinite().all() and not buffer.isfinite().all():
                buffer.detach().copy_(values)

    def update_statistics(self, calls: Iterable[Callable[[], Any]], wary: bool) -> list[Tensor]:
        """Make each running statistic the mean over these calls, and return them all.

        If `wary`, a call that makes one of them NaN is left out.
        """
        norms, count = self.norms, 0
        momenta, statistics = [norm.momentum for norm in norms], _statistics(norms)
        try:
            for call in calls:
                before = [statistic.clone() for statistic in statistics] if wary else []
                for norm in norms:
                    norm.momentum = 1 / (count + 1)
                call()
                if wary and not all(statistic.isfinite().all() for statistic in statistics):
                    for statistic, values in zip(statistics, before, strict=True):
                        statistic.copy_(values)
                else:
                    count += 1
        finally:
            for norm, momentum in zip(norms, momenta, strict=True):
                norm.momentum = momentum
        return statistics


def _statistics(norms: list[Any]) -> list[Tensor]:
    return [s for norm in norms for s in (norm.running_mean, norm.running_var) if s is not None]
