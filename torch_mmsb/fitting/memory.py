"""Measures how much memory one call of the loss takes."""

import weakref
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves


class MemoryMeter(TorchDispatchMode):
    """Tracks the memory of the tensors that are created while it is active.

    Unlike autograd, it also sees frozen layers, and layers under activation checkpointing.

    Attributes:
        peak: The most bytes that those tensors have held at once, summed over all devices.
        eps: The machine epsilon of the coarsest dtype seen, and at least that of float32.
    """

    def __init__(self) -> None:
        super().__init__()  # type: ignore[no-untyped-call, unused-ignore]
        self.peak, self._held, self.eps = 0, 0, torch.finfo(torch.float32).eps

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # Otherwise torch imports dynamo, which takes seconds.

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        returned = func(*args, **(kwargs or {}))
        known = {tensor.untyped_storage() for tensor in _dense_tensors((args, kwargs))}
        for output in _dense_tensors(returned):
            if (storage := output.untyped_storage()) not in known:
                known.add(storage)
                self._hold(storage.nbytes())
                weakref.finalize(storage, self._hold, -storage.nbytes())
            if output.dtype in (torch.float16, torch.bfloat16):
                self.eps = max(self.eps, torch.finfo(output.dtype).eps)
        return returned

    def _hold(self, size: int) -> None:
        self._held += size
        self.peak = max(self.peak, self._held)


def _dense_tensors(tree: Any) -> list[Tensor]:
    tensors = (leaf for leaf in tree_leaves(tree) if isinstance(leaf, Tensor))
    return [t for t in tensors if t.layout is torch.strided and not t.is_nested]
