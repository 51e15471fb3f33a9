"""Turns off fused attention and compiled code, since neither has a second derivative."""

import sys
import threading
import warnings
from contextlib import ExitStack
from typing import Any

import torch
from torch.nn.attention import SDPBackend, sdpa_kernel

# torch warns of a backward pass that `vmap` must loop over, and of our hook on a compiled module.
OUR_OWN_DOING = "There is a performance drop|.*when there are global hooks on modules"


class PlainKernels:
    """A context that threads can share. The first to enter sets the switches, and the last resets.

    The switches are global. Backward passes need the context too, since activation checkpointing
    repeats the forward pass in them.
    """

    def __init__(self) -> None:
        self._lock, self._users, self._stack = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._stack.enter_context(sdpa_kernel(SDPBackend.MATH))
                if "torch._dynamo" in sys.modules:
                    self._stack.enter_context(torch.compiler.set_stance("force_eager"))
                self._stack.enter_context(warnings.catch_warnings())
                warnings.filterwarnings("ignore", OUR_OWN_DOING)
            self._users += 1

    def __exit__(self, *_: Any) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._stack.close()


PLAIN_KERNELS = PlainKernels()
