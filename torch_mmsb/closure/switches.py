"""Global switches that several threads may need at once."""

import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from functools import partial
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
def _cudnn(name: str, value: bool) -> Iterator[None]:
    """`torch.backends.cudnn.flags` would reset all the other flags too."""
    with ExitStack() as stack:
        with suppress(RuntimeError):  # It raises if the user has set TF32 for each operation.
            before = getattr(torch.backends.cudnn, name)
            setattr(torch.backends.cudnn, name, value)
            stack.callback(setattr, torch.backends.cudnn, name, before)
        yield


@contextmanager
def _plain_kernels() -> Iterator[None]:
    with sdpa_kernel(SDPBackend.MATH), _cudnn("enabled", False), UNCOMPILED, QUIET:
        yield


QUIET, UNCOMPILED = Shared(_quiet), Shared(_uncompiled)
_NO_TF32 = Shared(partial(_cudnn, "allow_tf32", False))
# This turns off fused attention, cuDNN's RNNs and compiled code, which have no second derivative.
# Backward passes need it too, since activation checkpointing repeats the forward pass in them.
PLAIN_KERNELS = Shared(_plain_kernels)


def full_precision(parameters: list[torch.Tensor]) -> AbstractContextManager[None]:
    """Turn off TF32 in cuDNN's convolutions and RNNs, since its ten bits stop a line search.

    The flag is restored, but torch then counts it as chosen, so that it no longer follows
    `torch.backends.fp32_precision`. It is therefore left alone unless CUDA is in use, or there are
    filters that the closure may yet send there.
    """
    may_matter = torch.cuda.is_initialized() or any(p.dim() > 2 for p in parameters)
    return _NO_TF32 if may_matter else nullcontext()
