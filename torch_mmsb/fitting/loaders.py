"""Finds the rows that a `DataLoader` would yield. `fit` draws its own batches from them."""

import operator
from collections.abc import Mapping, Sized
from itertools import islice
from typing import Any

import torch
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    DistributedSampler,
    IterableDataset,
    RandomSampler,
    SequentialSampler,
    SubsetRandomSampler,
    WeightedRandomSampler,
)

from .generators import Generators

OWN_ROWS = "Pass a Subset of the rows that you want, with the loader's collate_fn and a chunk_size."
MOST_REPEATS = 100  # The longest epoch of a sampler, in multiples of its data set.


def batch_sampler_of(loader: DataLoader[Any]) -> BatchSampler:
    batches = loader.batch_sampler
    if isinstance(loader.dataset, IterableDataset):
        raise TypeError(
            "The DataLoader reads a stream (an IterableDataset), but a batch is read several "
            "times, so the data need a length. Collect the rows in a list or a memory map."
        )
    if batches is None:
        raise ValueError(
            "The DataLoader has batch_size=None, so its rows cannot be joined into chunks. Give it "
            "a data set of single rows, and a batch_size."
        )
    if type(batches).__iter__ is not BatchSampler.__iter__:
        raise ValueError(
            f"The DataLoader's batch_sampler, a {type(batches).__name__}, cannot be honoured, "
            f"since fit groups the rows itself. {OWN_ROWS}"
        )
    return batches  # type: ignore[return-value]


def require_plain_batches(loader: DataLoader[Any], generators: Generators) -> None:
    """Raise if a loader's own `__iter__` changes its first batch, since `fit` never calls it."""
    if type(loader).__iter__ is DataLoader.__iter__:
        return
    sampler = batch_sampler_of(loader).sampler
    own = (getattr(owner, "generator", None) for owner in (loader, sampler))
    states = {generator: generator.get_state() for generator in own if generator is not None}
    batches = []
    for iterate in (DataLoader.__iter__, iter):
        with generators.all_seeded(0):
            batches.append(next(iterate(loader), None))
        for generator, state in states.items():
            generator.set_state(state)
    if not _is_same(*batches):
        raise ValueError(
            f"The {type(loader).__name__} changes its batches in an __iter__ of its own, which fit "
            "does not call. Make that change in loss_fn, in the data set or in a collate_fn, and "
            "pass a plain DataLoader."
        )


def _is_same(plain: Any, own: Any) -> bool:
    """Whether two batches are equal. Devices may differ, since the loss must move its own rows."""
    if isinstance(plain, Mapping) and isinstance(own, Mapping):
        return _is_same(list(plain.items()), list(own.items()))
    if isinstance(plain, tuple | list) and isinstance(own, tuple | list):
        return len(plain) == len(own) and all(map(_is_same, plain, own))
    if isinstance(plain, str) or plain is None:
        return bool(plain == own)
    if hasattr(plain, "__dict__") and not isinstance(plain, torch.Tensor):
        return type(plain) is type(own) and _is_same(vars(plain), vars(own))
    try:
        torch.testing.assert_close(plain, own, rtol=0, atol=0, equal_nan=True, check_device=False)
    except (AssertionError, TypeError):
        return False
    return True


def rows_of(sampler: Any, count: int) -> Any:
    """The rows that a sampler yields, out of `count`. It may draw from the global generators."""
    kind = type(sampler)
    if isinstance(sampler, WeightedRandomSampler):
        raise ValueError(
            "The DataLoader's WeightedRandomSampler cannot be honoured, since fit counts each row "
            "once. Drop the sampler, pass the weights w as a column, and let loss_fn return "
            "((w * losses).sum() / w.sum(), w.sum())."
        )
    if kind is SubsetRandomSampler:
        return sampler.indices
    is_shuffle = kind is RandomSampler and not sampler.replacement
    if (is_shuffle or kind is SequentialSampler) and len(sampler) == len(sampler.data_source):
        return range(len(sampler))
    if kind is DistributedSampler:  # It evens out the shards by giving some rows twice.
        unpadded = range(sampler.rank, len(sampler.dataset), sampler.num_replicas)
        return list(sampler)[: max(len(unpadded), 1)]
    if isinstance(sampler, Sized):
        first, second = (_epoch_of(sampler, count) for _ in range(2))
        if sorted(first) == sorted(second):
            return first if first == second else sorted(first)
    raise ValueError(
        f"The DataLoader's sampler, a {kind.__name__}, cannot be honoured, since it does not give "
        f"the same rows in each epoch. {OWN_ROWS}"
    )


def _epoch_of(sampler: Any, count: int) -> list[int]:
    name, length = type(sampler).__name__, len(sampler)
    if length > MOST_REPEATS * count:
        raise ValueError(
            f"The DataLoader's sampler, a {name}, has the length {length}, but the limit is "
            f"{MOST_REPEATS} times the {count} rows of its data set. {OWN_ROWS}"
        )
    rows = [operator.index(row) for row in islice(sampler, length + 1)]
    if len(rows) > length:
        raise ValueError(
            f"The DataLoader's sampler, a {name}, goes on past its length of {length}. {OWN_ROWS}"
        )
    return rows
