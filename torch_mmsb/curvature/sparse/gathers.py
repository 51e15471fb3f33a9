"""Watches how a closure indexes the parameters, and guesses the terms of its loss from that."""

import math
from collections.abc import Callable
from itertools import count
from numbers import Integral
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F  # noqa: N812
from torch import Tensor
from torch.overrides import TorchFunctionMode

# The most entries that one term is taken to read from the result of an index, and from a slice or
# a whole table. A slice has the lower limit, so that the terms of an image are its pixels.
WIDEST_GATHER, WIDEST_SLICE = 64, 16
MOST_SHARED = 64  # The most entries of a parameter that all terms may use.

# For each function that takes entries from a table, the position of that table in its arguments.
_TABLES: dict[Any, int] = {F.embedding: 1} | dict.fromkeys(
    [
        *(Tensor.__getitem__, Tensor.index_select, Tensor.gather, Tensor.narrow, Tensor.roll),
        *(torch.index_select, torch.gather, torch.narrow, torch.roll),
    ],
    0,
)
_SLICES = Tensor.narrow, Tensor.roll, torch.narrow, torch.roll


class Gather(NamedTuple):
    """Entries of one parameter, which the loss uses as the inputs of many terms."""

    owner: int
    leaf: Tensor  # It stands for them in the graph.
    entries: Tensor  # Their numbers in the parameter, with the shape of the leaf.
    terms: tuple[int, ...]  # The leading axes, which count the terms.

    @classmethod
    def of(cls, owner: int, leaf: Tensor, entries: Tensor, widest: int, first: int = 1) -> "Gather":
        """The terms take at least `first` axes, and as few as leave them `widest` entries."""
        shape = tuple(entries.shape)
        axes = next(k for k in count(first) if math.prod(shape[k:]) <= widest)
        return cls(owner, leaf, entries, shape[:axes])


class Watching(TorchFunctionMode):
    """Replaces the result of each index into a parameter by a leaf.

    What still reaches a parameter in the graph is then the use of its whole table.
    """

    def __init__(self, parameters: list[Tensor]) -> None:
        super().__init__()
        self.gathers: list[Gather] = []
        self._owners = {id(parameter): owner for owner, parameter in enumerate(parameters)}
        self.numbers = [torch.arange(p.numel(), device=p.device).view(p.shape) for p in parameters]

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        result, place = func(*args, **kwargs), _TABLES.get(func, len(args))
        if place >= len(args) or (owner := self._owners.get(id(args[place]))) is None:
            return result
        numbers = self.numbers[owner]
        # A few entries of a small parameter are shared by all terms, as a camera's intrinsics are.
        if not (result.requires_grad and result.numel()) or (
            result.numel() <= numbers.numel() <= MOST_SHARED
        ):
            return result
        if func is F.embedding:
            if kwargs.get("padding_idx") is not None or kwargs.get("max_norm") is not None:
                return result
            entries = numbers[args[0]]
        else:
            entries = func(numbers, *args[1:], **kwargs)
        is_slice = func in _SLICES or entries._base is not None
        leaf = result.detach().requires_grad_()
        widest = WIDEST_SLICE if is_slice else WIDEST_GATHER
        index = args[1] if func is Tensor.__getitem__ else None
        is_one_row = isinstance(index[0] if type(index) is tuple and index else index, Integral)
        self.gathers.append(Gather.of(owner, leaf, entries, widest, first=1 - is_one_row))
        return leaf.clone()  # The closure may write into it.
