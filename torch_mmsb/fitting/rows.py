"""Turns the user's data into numbered rows, which become the arguments of the loss."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Subset, TensorDataset, default_collate

from .columns import Column, Columns, MapStyle, as_column, is_array, is_indexed, is_pandas
from .loaders import batch_sampler_of, rows_of

MOST_ARGUMENTS = 8  # The most columns in a list. A longer list of tensors is a list of rows.

Arguments = tuple[Any, ...]


class Rows:
    """The user's data, from which a chunk of rows is loaded by their numbers.

    Attributes:
        count: The number of rows.
        batch_size: The batch size if the data are a `DataLoader`, and otherwise `None`.
    """

    def __init__(
        self, data: Any, collate_fn: Callable[[list[Any]], Any] | None, parameters: list[Tensor]
    ) -> None:
        self._collate_fn, self.batch_size = collate_fn, None
        selections = []
        if isinstance(data, DataLoader):
            batches = batch_sampler_of(data)
            if collate_fn is None and data.collate_fn is not default_collate:
                self._collate_fn = data.collate_fn
            self.batch_size = batches.batch_size
            data = Subset(data.dataset, rows_of(batches.sampler, len(data.dataset)))  # type: ignore[arg-type]
        while _acts_as(Subset, data):
            selections.append(data.indices)
            data = data.dataset
        # A `Subset`, a loader or a `collate_fn` shows that a list holds rows and not columns.
        self._column = _column_of(data, parameters, bool(selections or collate_fn))
        self._numbers = _select(self._column.count, selections)
        self.count = self._column.count if self._numbers is None else len(self._numbers)
        if not self.count:
            raise ValueError("data is empty.")
        self.runs_user_code = bool(self._collate_fn) or type(self._column) is MapStyle

    def load(self, rows: Tensor) -> Arguments:
        rows = self.in_data(rows)
        if self._collate_fn is not None:
            chunk = self._collate_fn(self._column.items(rows))
            return tuple(chunk) if isinstance(chunk, tuple | list) else (chunk,)
        chunk = self._column.take(rows)
        return chunk if isinstance(chunk, tuple) else (chunk,)

    def in_data(self, rows: Tensor) -> Tensor:
        """The numbers of these rows in the data set behind any `Subset` or loader."""
        return rows if self._numbers is None else self._numbers[rows]


def _acts_as(kind: Any, data: Any) -> bool:
    """Whether `data` is of this class, or of a subclass that fetches its rows in the same way."""
    methods = ("__getitem__", "__getitems__", "__len__")
    same = all(getattr(type(data), name, None) is getattr(kind, name, None) for name in methods)
    return isinstance(data, kind) and same


def _column_of(data: Any, parameters: list[Tensor], is_data_set: bool) -> Column:
    if _acts_as(TensorDataset, data):
        return Columns([as_column(part, parameters) for part in data.tensors])
    if is_array(data) or (isinstance(data, Mapping) and _names_columns(data, is_data_set)):
        return as_column(data, parameters)
    if isinstance(data, tuple | list) and _holds_columns(data, is_data_set):
        return Columns([as_column(part, parameters) for part in data])
    if not is_indexed(data):
        raise TypeError(
            "data must be a tensor, an array or a table, a tuple or a mapping of them, a map-style "
            f"Dataset or a DataLoader, but is a {type(data).__name__}. A batch is read several "
            "times, so the data need a length, and rows that can be fetched by number. Collect a "
            "stream in a list or a memory-mapped array."
        )
    return MapStyle(data)


def _names_columns(data: Mapping[Any, Any], is_data_set: bool) -> bool:
    """Whether the keys name columns. Keys 0, 1, 2, ... number rows, except in a pandas table."""
    if not all(key in data for key in range(max(len(data), 1))):
        return True
    return not is_data_set and all(map(is_pandas, data.values()))


def _holds_columns(data: tuple[Any, ...] | list[Any], is_data_set: bool) -> bool:
    if isinstance(data, tuple):
        return len(data) <= MOST_ARGUMENTS or not is_data_set
    return len(data) <= MOST_ARGUMENTS and not is_data_set and all(map(is_array, data))


def _select(count: int, selections: list[Any]) -> Tensor | None:
    """The row numbers that nested subsets select, or `None` for all rows in order.

    `selections` holds the indices of each subset, with the outermost first.
    """
    numbers = None
    for indices in reversed(selections):
        if isinstance(indices, range) and indices == range(count):
            continue
        chosen = torch.as_tensor(
            indices if isinstance(indices, Tensor) else np.array(indices), device="cpu"
        )
        if len(chosen) and (chosen.dtype is torch.bool or chosen.is_floating_point()):
            raise TypeError(f"A Subset or sampler must give row numbers, but gives {chosen.dtype}.")
        if len(chosen) and not -count <= chosen.min() <= chosen.max() < count:
            raise IndexError(f"A Subset or sampler names a row beyond the {count} of its data.")
        chosen = chosen.long() % max(count, 1)
        numbers, count = (chosen if numbers is None else numbers[chosen]), len(chosen)
    return numbers
