"""A model with its loss and its data, and the data that several models share."""

from collections.abc import Callable, Iterator, Sequence
from functools import cache
from pydoc_data.topics import topics
from typing import NamedTuple

import torch
from sklearn.datasets import load_digits, load_sample_image
from torch import Tensor, nn


class LoopTask(NamedTuple):
    model: nn.Module
    loss: Callable[..., Tensor]  # The mean over a batch, with one argument for each column.
    train: Sequence[Tensor]
    held_out: Sequence[Tensor]
    batch_size: int
    steps: int
    judged_rows: int | None = None  # The training loss is taken over this many rows, or over all.

    @property
    def passes(self) -> float:
        return self.steps * self.batch_size / len(self.train[0])

    def to(self, device: str) -> "LoopTask":
        """Move the model in place, with its manifolds, and the data."""
        self.model.to(device)
        data = ([column.to(device) for column in own] for own in (self.train, self.held_out))
        return LoopTask(self.model, self.loss, *data, *self[4:])

    def batches(self) -> Iterator[list[Tensor]]:
        """The same for every optimizer, and shuffled anew for each epoch."""
        count, generator = len(self.train[0]), torch.Generator().manual_seed(0)
        epochs = [torch.randperm(count, generator=generator) for _ in range(int(self.passes) + 1)]
        for rows in torch.cat(epochs).split(self.batch_size)[: self.steps]:
            yield [column[rows] for column in self.train]

    @torch.no_grad()
    def mean_loss(self, data: Sequence[Tensor]) -> float:
        chunks = zip(*(column.split(1024) for column in data), strict=True)
        return sum(len(chunk[0]) * self.loss(*chunk).item() for chunk in chunks) / len(data[0])


def split(*columns: Tensor, held: int = 2000) -> tuple[list[Tensor], list[Tensor]]:
    """Training rows and held-out rows."""
    order = torch.randperm(len(columns[0]))
    return [c[order[held:]] for c in columns], [c[order[:held]] for c in columns]


def digits(copies: int) -> tuple[Tensor, Tensor]:
    """Noisy copies of scikit-learn's digits."""
    x, y = map(torch.tensor, load_digits(return_X_y=True))
    x = x.float().repeat(copies, 1)
    return (x + 5 * torch.randn_like(x)) / 16, y.repeat(copies)


@cache
def photograph(name: str) -> Tensor:
    return torch.tensor(load_sample_image(name).copy()).float() / 255


def characters(count: int) -> Tensor:
    """The text of Python's manual, in 96 symbols."""
    text = " ".join(topics.values()).encode("ascii", "ignore")[:count]
    return torch.tensor(list(text)).clamp(32, 127) - 32
