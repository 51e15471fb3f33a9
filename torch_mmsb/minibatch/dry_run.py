"""Two calls on a few rows, which show what the loss needs and what it is made of."""

import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.modules.module import register_module_forward_pre_hook

from .chunk import ChunkLoss
from .modules import Modules
from .policy import ChunkPolicy
from .sampler import sample
from .tracing import Depth, Tracer

FEWEST_ROWS = 2  # Batch norm refuses a single row.


class Needs(NamedTuple):
    chunk_size: int
    eps: float  # Of the coarsest dtype that the loss computes in, and at least that of float32.
    is_network: bool
    rows_used: int


def dry_run(
    loss: ChunkLoss, chunk_size: int | None, modules: Modules, policy: ChunkPolicy
) -> Needs:
    """Add what the loss calls to `modules`, and find a chunk size unless there is one."""
    rows = sample(loss.rows.count, min(policy.trial_rows, chunk_size or policy.trial_rows))
    few = rows[:FEWEST_ROWS]
    with _watching(modules):
        first = _trace(loss, few)
        if chunk_size:
            return Needs(chunk_size, first.eps, first.depth is Depth.NETWORK, len(few))
        # Some memory does not grow with the rows, such as autocast's copies of the weights.
        fitting = len(few) * policy.memory // max(first.peak, 1)
        more = rows[: max(fitting, len(few) + 1)]
        second = _trace(loss, more)
    growth = second.peak - first.peak
    fitting = policy.memory * (len(more) - len(few)) // growth if growth > 0 else policy.most_rows
    chunk_size = max(FEWEST_ROWS, min(fitting, policy.most_rows))
    return Needs(chunk_size, first.eps, first.depth is Depth.NETWORK, len(few) + len(more))


@contextmanager
def uncompiled() -> Iterator[None]:
    """A call on an odd number of rows is not worth a compilation."""
    with ExitStack() as stack:
        if "torch._dynamo" in sys.modules:
            stack.enter_context(torch.compiler.set_stance("force_eager"))
        yield


def _trace(loss: ChunkLoss, rows: Tensor) -> Tracer:
    torch.clear_autocast_cache()
    with uncompiled(), Tracer(loss.parameters) as tracer:
        try:
            loss(rows, seed=0)
        except Exception:
            # It may work only on all the rows, or hold an operator that cannot be traced, such as
            # flex attention. If it has a fault, the first true call will raise that.
            tracer.depth = Depth.NETWORK
    return tracer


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
