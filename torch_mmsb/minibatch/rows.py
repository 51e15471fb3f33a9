"""Checks what a user passes as data, and loads some of its rows."""

from collections.abc import Iterable, Iterator, Mapping, Sized
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves
from torch.utils.data import DataLoader, IterableDataset, TensorDataset

FORMS = "a tensor or an array, a tuple of them with equal first axes, or a map-style Dataset"
CHUNK_ENTRIES = 2**19  # Of the data in one chunk, unless the user has chosen its size,
FEWEST_ROWS, MOST_ROWS = 32, 4096  # within these counts of rows.
MOST_ARGUMENTS = 8  # A longer list of tensors is one of rows.

Arguments = tuple[Any, ...]


class Rows:
    def __init__(self, data: Any) -> None:
        self._dataset = data
        self._arrays = _arrays_of(data)
        if self._arrays is None:
            _check_dataset(data)
        self.count = len(self._arrays[0] if self._arrays else data)
        if not self.count:
            raise ValueError("data is empty.")
        self.is_mapped = any(isinstance(array, np.memmap) for array in self._arrays or ())

    def load(self, chunks: Iterable[Tensor]) -> Iterator[Arguments]:
        """The arguments of the loss, for each tensor of row numbers."""
        if self._arrays is not None:
            for rows in chunks:
                yield tuple(_take(array, rows) for array in self._arrays)
            return
        lists = (rows.tolist() for rows in chunks)
        for chunk in DataLoader(self._dataset, batch_sampler=lists, generator=torch.Generator()):
            yield tuple(chunk) if isinstance(chunk, list | tuple) else (chunk,)

    def usual_chunk_size(self) -> int:
        first = next(self.load([torch.zeros(1, dtype=torch.int64, device="cpu")]))
        entries = sum(leaf.numel() for leaf in tree_leaves(first) if isinstance(leaf, Tensor))
        return max(FEWEST_ROWS, min(CHUNK_ENTRIES // max(entries, 1), MOST_ROWS))


def _arrays_of(data: Any) -> tuple[Any, ...] | None:
    """The tensors or arrays that hold the rows, or `None` for a `Dataset`."""
    if type(data) is TensorDataset:
        data = data.tensors
    arrays = (data,) if isinstance(data, Tensor | np.ndarray) else data
    if not isinstance(arrays, tuple | list):
        return None
    others = [array for array in arrays if not isinstance(array, Tensor | np.ndarray)]
    if isinstance(arrays, list) and (others or len(arrays) > MOST_ARGUMENTS):
        return None
    if others or not all(array.ndim for array in arrays):
        found = f"a {type(others[0]).__name__}" if others else "a single number"
        raise TypeError(f"data must be {FORMS}, but it holds {found}.")
    if len(lengths := [len(array) for array in arrays]) and len(set(lengths)) > 1:
        raise ValueError(f"The tensors of data must have equal lengths, but have {lengths} rows.")
    return tuple(arrays) or None


def _check_dataset(data: Any) -> None:
    indexed = isinstance(data, Sized) and hasattr(data, "__getitem__")
    if not indexed or isinstance(data, IterableDataset | Mapping | str):
        hint = " Pass its .dataset." if isinstance(data, DataLoader) else ""
        raise TypeError(
            f"data must be {FORMS}, but is a {type(data).__name__}. A batch is read several "
            f"times, so the data need a length, and rows that can be fetched by number.{hint}"
        )


def _take(array: Any, rows: Tensor) -> Tensor:
    if isinstance(array, Tensor):
        return array.index_select(0, rows.to(array.device))
    return torch.from_numpy(np.asarray(array[rows.numpy()]))
