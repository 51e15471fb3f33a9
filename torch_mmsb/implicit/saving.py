"""Lets an inner solve save tensors for its backward passes, whatever mode the caller is in."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor


def own_saved_tensors() -> AbstractContextManager[Any]:
    """Suspend the caller's saved-tensor hooks, since a checkpoint's allow one backward pass."""
    try:
        with torch.autograd.graph.disable_saved_tensors_hooks("It raises if there are any."):
            return nullcontext()
    except RuntimeError:
        return torch.autograd.graph.saved_tensors_hooks(_pack, _unpack)


def _pack(tensor: Tensor) -> tuple[Tensor, int]:
    return tensor.detach(), tensor._version


def _unpack(packed: tuple[Tensor, int]) -> Tensor:
    tensor, version = packed
    if tensor._version != version:  # Under hooks torch leaves this check to them.
        raise RuntimeError("A tensor of argmin's loss has been modified by an inplace operation.")
    return tensor


class Closure:
    """The loss at the parameters, even if it uses tensors that were made in inference mode."""

    def __init__(self, loss_fn: Callable[..., Tensor], parameters: list[Tensor]) -> None:
        self._loss_fn, self._parameters = loss_fn, parameters
        self._functional = False

    def __call__(self) -> Tensor:
        if not self._functional:
            try:
                return self._loss_fn(*self._parameters)
            except RuntimeError as error:
                if "Inference tensors cannot be saved" not in str(error):
                    raise
            self._functional = True
        return _Functional.apply(self._loss_fn, *self._parameters)  # type: ignore[no-untyped-call]


class _Functional(torch.autograd.Function):
    """Differentiates by `torch.func`, which can save the tensors that autograd refuses."""

    @staticmethod
    def forward(ctx: Any, loss_fn: Callable[..., Tensor], *points: Tensor) -> Tensor:
        loss, ctx.pull_back = torch.func.vjp(loss_fn, *(x.detach() for x in points))[:2]
        return loss

    @staticmethod
    def backward(ctx: Any, *weights: Tensor) -> Any:
        return None, *ctx.pull_back(*weights)
