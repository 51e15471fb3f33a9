"""Which rows a `DataLoader` stands for. `fit` draws its own batches from those."""

import operator
from collections.abc import Sized
from typing import Any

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

OWN_ROWS = "Pass a Subset of the rows that you want, with the loader's collate_fn and a chunk_size."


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


def rows_of(sampler: Any) -> Any:
    """The numbers of the rows, as a sequence. It may draw from the global generators."""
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
        first, second = ([operator.index(row) for row in sampler] for _ in range(2))  # type: ignore[attr-defined]
        if sorted(first) == sorted(second):
            return first if first == second else sorted(first)
    raise ValueError(
        f"The DataLoader's sampler, a {kind.__name__}, cannot be honoured, since it does not give "
        f"the same rows in each epoch. {OWN_ROWS}"
    )
