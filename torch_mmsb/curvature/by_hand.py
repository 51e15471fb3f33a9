"""Gives a graph to a closure that leaves its gradients in `.grad`, as `minimize` allows it to."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable


class _Known(torch.autograd.Function):
    """A loss whose gradients are given."""

    @staticmethod
    def forward(ctx: Any, value: Tensor, gradients: list[Tensor], *_: Tensor) -> Tensor:
        ctx.gradients = gradients
        return value.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, weight: Tensor) -> Any:
        return None, None, *(weight * gradient for gradient in ctx.gradients)


def with_graph(closure: Callable[[], Any], parameters: list[Tensor]) -> Callable[[], Tensor]:
    """The closure as a loss that autograd can differentiate once. It leaves `.grad` as it was."""

    def call() -> Tensor:
        before = [parameter.grad for parameter in parameters]
        try:
            for parameter in parameters:
                parameter.grad = None
            loss = closure()
            found = [torch.zeros_like(p) if p.grad is None else p.grad for p in parameters]
        finally:
            for parameter, gradient in zip(parameters, before, strict=True):
                parameter.grad = gradient
        like = parameters[0].real
        value = loss.detach() if isinstance(loss, Tensor) else like.new_tensor(float(loss))
        return _Known.apply(value, found, *parameters)  # type: ignore[no-untyped-call]

    return call
