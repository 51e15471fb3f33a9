"""Two calls on a few rows, which show what the loss needs and what it is made of."""

import math
import sys
import threading
import warnings
import weakref
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.modules.module import register_module_forward_pre_hook
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from .chunk import ChunkLoss
from .modules import Modules
from .policy import ChunkPolicy
from .sampler import sample

FEWEST_ROWS = 2  # Batch norm refuses a single row.


class Needs(NamedTuple):
    chunk_size: int
    eps: float  # Of the coarsest dtype that the loss computes in, and at least that of float32.
    rows_used: int


def dry_run(
    loss: ChunkLoss, chunk_size: int | None, modules: Modules, policy: ChunkPolicy
) -> Needs:
    """Add what the loss calls to `modules`, and find a chunk size unless there is one."""
    rows = sample(loss.rows.count, min(policy.trial_rows, chunk_size or policy.trial_rows))
    few = rows[:FEWEST_ROWS]
    with _watching(modules):
        first = _measure(loss, few)
        if chunk_size:
            return Needs(chunk_size, first.eps, len(few))
        # Some memory does not grow with the rows, such as autocast's copies of the weights.
        fitting = len(few) * policy.memory // max(first.peak, 1)
        more = rows[: max(fitting, len(few) + 1)]
        second = _measure(loss, more)
    growth = second.peak - first.peak
    fitting = policy.memory * (len(more) - len(few)) // growth if growth > 0 else math.inf
    chunk_size = int(max(FEWEST_ROWS, min(fitting, policy.most_rows)))
    return Needs(chunk_size, first.eps, len(few) + len(more))


@contextmanager
def uncompiled() -> Iterator[None]:
    """A call on an odd number of rows is not worth a compilation."""
    with ExitStack() as stack:
        if "torch._dynamo" in sys.modules:
            stack.enter_context(torch.compiler.set_stance("force_eager"))
        yield


class _Meter(TorchDispatchMode):
    """The most bytes that the tensors made under it have held at once, on any device."""

    def __init__(self) -> None:
        super().__init__()
        self.peak, self.eps = 0, torch.finfo(torch.float32).eps
        self._held = 0

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # Otherwise torch imports dynamo, which takes seconds.

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        outputs = func(*args, **(kwargs or {}))
        known = {id(storage) for storage in _storages((args, kwargs))}
        for storage in _storages(outputs):
            if id(storage) not in known:
                known.add(id(storage))
                self._add(storage.nbytes())
                weakref.finalize(storage, self._add, -storage.nbytes())
        if isinstance(outputs, Tensor) and outputs.dtype in (torch.float16, torch.bfloat16):
            self.eps = max(self.eps, torch.finfo(outputs.dtype).eps)
        return outputs

    def _add(self, size: int) -> None:
        self._held += size
        self.peak = max(self.peak, self._held)


def _storages(tree: Any) -> list[torch.UntypedStorage]:
    tensors = (leaf for leaf in tree_leaves(tree) if isinstance(leaf, Tensor))
    dense = (t for t in tensors if t.layout is torch.strided and not t.is_nested)
    return [tensor.untyped_storage() for tensor in dense]


def _measure(loss: ChunkLoss, rows: Tensor) -> _Meter:
    torch.clear_autocast_cache()
    # A loss may work only on all the rows. If it has a fault, the first true call will raise that.
    with uncompiled(), _Meter() as meter, suppress(Exception):
        loss(rows, seed=0)
    return meter


@contextmanager
def _watching(modules: Modules) -> Iterator[None]:
    """`params` need not be a module, and the loss may call others."""
    thread = threading.get_ident()

    def note(module: nn.Module, _: Any) -> None:
        if threading.get_ident() == thread:
            modules.add(module)

    with warnings.catch_warnings(), register_module_forward_pre_hook(note):
        warnings.filterwarnings("ignore", ".*when there are global hooks")
        yield
