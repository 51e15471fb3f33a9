"""Runs a closure that is written for float32 in float64, and leaves its tensors as they were."""

import weakref
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

WIDE = {torch.float32: torch.float64, torch.complex64: torch.complex128}
NARROW = {wide: narrow for narrow, wide in WIDE.items()}
MOST_COPIED = 2**27  # The most entries of the user's tensors that one call may copy: a gibibyte.

_CASTS: dict[Any, Any] = {
    getattr(Tensor, narrow): getattr(Tensor, wide)
    for narrow, wide in (("float", "double"), ("cfloat", "cdouble"))
}
# These take a part of their first argument, or none of its entries. So it is enough to widen the
# result, and a chunk of a large data set costs no copy of the whole.
_SELECTIONS = {"__get__", "__getitem__", "__len__", "dim", "index_select", "numel", "size"}


def widened(tensor: Tensor) -> Tensor:
    return tensor.to(WIDE.get(tensor.dtype, tensor.dtype))


class Widening(TorchFunctionMode):
    """Replaces each parameter by its stand-in, and each other float32 tensor by a float64 copy.

    Writes go to the copies, so buffers do not change. An instance serves one call. After its
    backward passes, call `release`.
    """

    def __init__(self, stand_ins: Mapping[Tensor, Tensor]) -> None:
        super().__init__()
        # Each entry holds its original too, so that no other tensor can get that id.
        self._copies = {id(own): (own, wide) for own, wide in stand_ins.items()}
        self._stand_ins = {id(wide) for wide in stand_ins.values()}
        # The tensors that would be in float32 without this mode.
        self._made: weakref.WeakValueDictionary[int, Tensor] = weakref.WeakValueDictionary()
        self._copied, self._is_wide_anyway = 0, False

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        self._is_wide_anyway = func is Tensor.double
        selects = getattr(func, "__name__", "") in _SELECTIONS and args
        if selects and getattr(args[0], "dtype", None) in WIDE and id(args[0]) not in self._copies:
            args = args[0], *self._argument(args[1:])
        else:
            args = self._argument(args)
        kwargs = {name: self._argument(value) for name, value in (kwargs or {}).items()}
        return self._result(_CASTS.get(func, func)(*args, **kwargs))

    def _argument(self, value: Any) -> Any:
        if type(value) in (tuple, list):
            return type(value)(map(self._argument, value))
        if not isinstance(value, Tensor):
            return WIDE.get(value, value) if isinstance(value, torch.dtype) else value
        if (key := id(value)) in self._copies:
            return self._copies[key][1]
        if value.dtype not in WIDE:
            is_ours = key in self._made or key in self._stand_ins
            self._is_wide_anyway |= value.dtype in NARROW and not is_ours
            return value
        self._copied += value.numel()
        if self._copied > MOST_COPIED:
            raise RuntimeError("Its data are too large to be copied to float64.")
        with torch.enable_grad():
            wide = widened(value)
        self._made[id(wide)], self._copies[key] = wide, (value, wide)
        return wide

    def _result(self, value: Any) -> Any:
        if isinstance(value, Tensor):
            is_ours = value.dtype in WIDE or (value.dtype in NARROW and not self._is_wide_anyway)
            if is_ours and id(value) not in self._stand_ins:
                value = widened(value)
                self._made[id(value)] = value
        elif isinstance(value, torch.dtype):
            return WIDE.get(value, value)
        elif type(value) in (tuple, list) and value and isinstance(value[0], Tensor):
            return type(value)(map(self._result, value))
        return value

    def release(self) -> None:
        """Narrow the tensors that the closure has kept, since its next call may use them."""
        self._copies.clear()
        for tensor in list(self._made.values()):
            with suppress(RuntimeError):  # A tensor that has outlived `vmap` has no data.
                tensor.data = tensor.data.to(NARROW.get(tensor.dtype, tensor.dtype))
