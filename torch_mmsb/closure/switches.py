"""Global switches that several threads may need at once."""

import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any

import torch
from torch.nn.attention import SDPBackend, sdpa_kernel

# torch warns of a backward pass that `vmap` must loop over, and of our hook on a compiled module.
OUR_OWN_DOING = "There is a performance drop|.*when there are global hooks on modules"


class Shared:
    """A context that threads can share. The first to enter sets it up, and the last ends it."""

    def __init__(self, context: Callable[[], AbstractContextManager[Any]]) -> None:
        self._context = context
        self._lock, self._users, self._stack = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._stack.enter_context(self._context())
            self._users += 1

    def __exit__(self, *_: Any) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._stack.close()


@contextmanager
def _quiet() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", OUR_OWN_DOING)
        yield


@contextmanager
def _uncompiled() -> Iterator[None]:
    """Run compiled code eagerly, without importing dynamo if nobody else has."""
    with ExitStack() as stack:
        if "torch._dynamo" in sys.modules:
            stack.enter_context(torch.compiler.set_stance("force_eager"))
        yield


@contextmanager
def _plain_kernels() -> Iterator[None]:
    with sdpa_kernel(SDPBackend.MATH), UNCOMPILED, QUIET:
        yield


QUIET, UNCOMPILED = Shared(_quiet), Shared(_uncompiled)
# This turns off fused attention and compiled code, since neither has a second derivative. Backward
# passes need it too, since activation checkpointing repeats the forward pass in them.
PLAIN_KERNELS = Shared(_plain_kernels)
