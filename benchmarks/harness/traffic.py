"""Counts the collectives of torch.distributed."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch.distributed.tensor import DTensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves


class Traffic(TorchDispatchMode):
    """`sizes` counts them by the number of their entries, but not while it is `paused`."""

    def __init__(self) -> None:
        super().__init__()
        self.sizes: Counter[int] = Counter()
        self._paused = False

    @contextmanager
    def paused(self) -> Iterator[None]:
        self._paused = True
        yield
        self._paused = False

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if DTensor in types:
            return NotImplemented  # It comes back as operations on plain tensors.
        if "c10d" in func.namespace and "wait" not in func.__name__ and not self._paused:
            self.sizes[sum(t.numel() for t in tree_leaves(args) if torch.is_tensor(t))] += 1
        return func(*args, **kwargs or {})
