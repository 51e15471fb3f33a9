"""torch's global modes, which must hold inside the user's closure but not in our arithmetic."""

import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cache, partial, wraps
from typing import Any, NamedTuple, TypeVar, cast

import torch

Function = TypeVar("Function", bound=Callable[..., Any])


# The keys of torch's float32 precision settings, as (backend, operation). A setting of "none"
# inherits from its parent. The public property for ("mkldnn", "all") writes to another key, so the
# private getter and setter are needed.
_PARENTS = ("generic", "all"), ("cuda", "all"), ("mkldnn", "all")
_PRODUCTS = ("cuda", "matmul"), ("mkldnn", "matmul")


class _Precision(NamedTuple):
    overall: str
    by_backend: dict[tuple[str, str], str]


class _Switch(NamedTuple):
    set: Callable[[Any], None]
    users: Any
    ours: Any


def _precision_switches() -> list[_Switch]:
    """The switches that turn off TF32 and bfloat16 products, which push points off manifolds."""
    if not hasattr(torch.backends, "fp32_precision"):
        return _older_precision_switches()
    if all(torch._C._get_fp32_precision_getter(*key) in ("none", "ieee") for key in _PRODUCTS):
        return []
    return [_Switch(_write_precision, _read_precision(), _Precision("highest", {}))]


def _older_precision_switches() -> list[_Switch]:
    """The switches for torch before 2.9, which has a single precision setting."""
    precision = torch.get_float32_matmul_precision()
    exact = precision == "highest"
    return [] if exact else [_Switch(torch.set_float32_matmul_precision, precision, "highest")]


def _read_precision() -> _Precision:
    """The settings as the user made them.

    A getter returns the inherited value in place of "none", and the overall getter raises if the
    backends contradict it. So each setting is read after all earlier ones have been cleared.
    """
    by_backend = {}
    for key in (*_PARENTS, *_PRODUCTS):
        by_backend[key] = torch._C._get_fp32_precision_getter(*key)
        torch._C._set_fp32_precision_setter(*key, "none")
    precision = _Precision(torch.get_float32_matmul_precision(), by_backend)
    _write_precision(precision)
    return precision


def _write_precision(precision: _Precision) -> None:
    torch.set_float32_matmul_precision(precision.overall)  # This also overwrites `_PRODUCTS`.
    for key, value in precision.by_backend.items():
        torch._C._set_fp32_precision_setter(*key, value)


class Modes:
    """The caller's autocast and reduced precision on these kinds of device."""

    def __init__(self, device_types: Iterable[str]) -> None:
        self._precision = _precision_switches()
        self._switches = self._precision + [
            _Switch(partial(torch.set_autocast_enabled, device), True, False)
            for device in set(device_types)
            if torch.amp.is_autocast_available(device) and torch.is_autocast_enabled(device)
        ]

    @contextmanager
    def suspended(self) -> Iterator[None]:
        """Turn these modes off, along with autograd and inference mode."""
        _set(self._switches, ours=True)
        try:
            with torch.inference_mode(False), torch.no_grad():
                yield
        finally:
            _set(self._switches, ours=False)
            torch.clear_autocast_cache()

    def restored(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """The function, with the modes back on while it runs."""
        return _with_switches(function, self._switches)

    def in_backward(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Wrap a backward pass in the user's matmul precision. Autocast stays off, as is usual."""
        return _with_switches(function, self._precision)


def _set(switches: list[_Switch], ours: bool) -> None:
    for switch in switches:
        switch.set(switch.ours if ours else switch.users)


def _with_switches(function: Callable[..., Any], switches: list[_Switch]) -> Callable[..., Any]:
    def call(*arguments: Any) -> Any:
        _set(switches, ours=False)
        try:
            return function(*arguments)
        finally:
            _set(switches, ours=True)

    return call if switches else function


def untraced(function: Function) -> Function:
    """Keep `torch.compile` out of the function, without importing dynamo if nobody else has.

    A line search branches on numbers, so tracing it would make a graph for each path.
    """

    hidden = cache(partial(torch.compiler.disable, function))

    @wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        if "torch._dynamo" in sys.modules:
            return hidden()(*arguments, **keywords)
        return function(*arguments, **keywords)

    return cast(Function, call)
