"""What it takes to call a closure for a measurement of our own, with no effect on the model."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.module import register_module_forward_pre_hook
from torch.overrides import TorchFunctionMode

from .replay import TorchState, generator_devices


@contextmanager
def undisturbed(parameters: list[Tensor]) -> Iterator[Callable[[], bool]]:
    """Clear the parameters' gradients. Then restore them, the random state and training buffers.

    It yields a function that tells whether random numbers have been drawn since.
    """
    gradients = [parameter.grad for parameter in parameters]
    thread = threading.get_ident()  # The hook also sees the modules of other threads.
    buffers: dict[nn.Module, list[tuple[str, Tensor, Tensor]]] = {}

    def remember(module: nn.Module, _: Any) -> None:
        if module.training and module not in buffers and threading.get_ident() == thread:
            with torch._C.DisableTorchFunction():
                own = module.named_buffers(recurse=False)
                buffers[module] = [(name, b, b.detach().clone()) for name, b in own]

    state = TorchState(generator_devices(parameters))
    try:
        for parameter in parameters:
            parameter.grad = None
        with register_module_forward_pre_hook(remember):
            yield state.has_advanced
    finally:
        state.restore()
        for parameter, gradient in zip(parameters, gradients, strict=True):
            parameter.grad = gradient
        for module, saved in buffers.items():
            for name, buffer, values in saved:
                buffer.data = _restored(buffer.data, values)
                setattr(module, name, buffer)


def _restored(data: Tensor, values: Tensor) -> Tensor:
    """The data with these values, in the same memory if their shape has not changed."""
    if data.layout is not torch.strided or data.shape != values.shape:
        return values
    return data if torch.equal(data, values) else data.copy_(values)


class Interception(TorchFunctionMode):
    """Hands the loss of each call of `backward` to a function, which takes that call's place."""

    def __init__(self, backward: Callable[[Tensor], None]) -> None:
        super().__init__()
        self._backward = backward

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        if func is not Tensor.backward and func is not torch.autograd.backward:
            return func(*args, **kwargs)
        losses = _listed(args[0])
        weights = kwargs.get("gradient", kwargs.get("grad_tensors"))
        weights = [None] * len(losses) if weights is None else _listed(weights)
        with torch.enable_grad():
            for loss, weight in zip(losses, weights, strict=True):
                self._backward(loss if weight is None else (loss * weight.conj()).real)
        return None


def _listed(tensors: Any) -> list[Any]:
    return [tensors] if isinstance(tensors, Tensor) else list(tensors)
