"""Keeps the running statistics of batch norms free of the line search's trial points."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _NormBase
from torch.nn.modules.module import register_module_forward_pre_hook

from .switches import QUIET, UNCOMPILED


@contextmanager
def watching_modules(note: Callable[[nn.Module], None]) -> Iterator[None]:
    """Pass each module to `note` before this thread calls it.

    Compiled code runs eagerly meanwhile, since it would be compiled once more for the hook.
    """
    thread = threading.get_ident()

    def hook(module: nn.Module, _: Any) -> None:
        if threading.get_ident() == thread:
            note(module)

    with QUIET, UNCOMPILED, register_module_forward_pre_hook(hook):
        yield


def is_kind(module: nn.Module, kind: type[nn.Module]) -> bool:
    """`isinstance` for layers that may be compiled by TorchScript.

    A scripted layer keeps only the name of its class. A traced one has lost its options too, and
    does not count.
    """
    if not isinstance(module, torch.jit.ScriptModule):
        return isinstance(module, kind)
    original = getattr(nn, module.original_name, type)
    return issubclass(original, kind) and hasattr(module, "momentum")


def is_learning(norm: Any) -> bool:
    """Whether a call of this norm changes its running statistics."""
    mean = norm.running_mean
    is_ready = mean is not None and not nn.parameter.is_lazy(mean)
    return norm.training and norm.track_running_stats and is_ready


def _buffers(norm: Any) -> list[Tensor]:
    return [norm.running_mean, norm.running_var, norm.num_batches_tracked]


class Norms:
    """The layers with running statistics that a closure calls. They are found in its first call."""

    def __init__(self, are_known: bool = False) -> None:
        self.layers: dict[int, nn.Module] = {}
        self.are_known = are_known
        self._seen: set[int] = set()

    def add(self, root: nn.Module) -> list[nn.Module]:
        """Look through a module and its children, and return the norms that are new."""
        if id(root) in self._seen:
            return []
        modules = [module for module in root.modules() if id(module) not in self._seen]
        self._seen.update(map(id, modules))
        new = [module for module in modules if is_kind(module, _NormBase)]
        self.layers |= {id(module): module for module in new}
        return new


class Statistics:
    """Starts each call of a step from the same statistics, and keeps those of the accepted point.

    Attributes:
        are_exact: Whether the step ends with that point's own statistics. Otherwise it ends with
            one update by them, as a step of Adam does.
    """

    def __init__(self, norms: Norms | None) -> None:
        self._norms, self.are_exact = norms or Norms(are_known=True), True
        self._first: list[tuple[Any, list[Tensor]]] = []
        self._kept: list[list[Tensor]] = []
        self._remember(list(self._norms.layers.values()))

    def _remember(self, norms: list[nn.Module]) -> None:
        with torch.no_grad():
            self._first += [(n, [b.clone() for b in _buffers(n)]) for n in norms if is_learning(n)]

    def call(self, closure: Callable[[], Any]) -> Any:
        self._rewind()
        if self._norms.are_known:
            return closure()
        with watching_modules(lambda module: self._remember(self._norms.add(module))):
            loss = closure()
        self._norms.are_known = True
        return loss

    def _rewind(self) -> None:
        for norm, first in self._first:
            torch._foreach_copy_([buffer.data for buffer in _buffers(norm)], first)

    def keep(self) -> None:
        """Note that the last call was made at an accepted point."""
        self._kept = [[buffer.clone() for buffer in _buffers(norm)] for norm, _ in self._first]

    def finish(self) -> None:
        self._rewind()
        for (norm, first), kept in zip(self._first, self._kept, strict=False):
            mean, variance, count = (buffer.data for buffer in _buffers(norm))
            count.copy_(kept[2])
            calls = max(int(kept[2] - first[2]), 1)  # An instance norm does not count its calls.
            if norm.momentum is None:
                share = calls / max(int(count), 1)
            else:
                share = 1 - (1 - norm.momentum) ** calls
            weight = 1 / share if self.are_exact and share else 1.0
            mean.lerp_(kept[0], weight)
            variance.lerp_(kept[1], weight).clamp_(min=0)
