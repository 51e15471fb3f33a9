"""The mean loss over a batch that stays fixed until the next is drawn."""

import math
import random
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from itertools import islice
from typing import Any

import torch
from torch import Tensor

from ..closure.errors import is_numerical
from ..closure.ranks import Ranks
from .rows import Arguments, Rows
from .sampler import StratifiedSampler


class Batches:
    """Calling it gives this rank's term of the batch's loss, whose gradient is left in `.grad`.

    Attributes:
        total: The rows of all ranks.
        size: Those of them in the batch.
        passes: The rows evaluated so far, over `total`.
        is_random: Whether the loss has drawn random numbers.
    """

    def __init__(
        self,
        loss_fn: Callable[..., Any],
        data: Any,
        chunk_size: int | None,
        seed: int,
        parameters: list[Tensor],
        ranks: Ranks | None,
    ) -> None:
        self._loss_fn, self._parameters = loss_fn, parameters
        self._seeds = random.Random(f"{seed} {ranks.rank if ranks else 0}")
        self._seed = self._whole_seed = self._seeds.getrandbits(63)
        self.size, self.passes, self.is_random = 0, 0.0, False
        own = [0, 0]
        try:
            self._rows = Rows(data)
            with self._fixed_draws():
                own = [self._rows.count, chunk_size or self._rows.usual_chunk_size()]
        finally:  # The other ranks must hear of a fault too.
            self._shards = ranks.gather(own) if ranks else [own]
        if bad := [rank for rank, (count, _) in enumerate(self._shards) if not count]:
            raise ValueError(f"The data of rank {bad[0]} are empty or malformed.")
        self.total = sum(count for count, _ in self._shards)
        self._weight = self._rows.count * len(self._shards) / self.total

    def draw(self, size: int) -> None:
        """Fix a new batch, of which each rank has its share. All the data make only one."""
        self.size = size
        self._seed = self._whole_seed if size == self.total else self._seeds.getrandbits(63)

        def share(count: int) -> int:
            return -(-count * size // self.total)

        # DistributedDataParallel needs as many backward passes on one rank as on any other.
        chunks = max(math.ceil(share(count) / most) for count, most in self._shards)
        rows = self._rows
        self._sampler = StratifiedSampler(
            rows.count, share(rows.count), chunks, self._seed, rows.is_mapped
        )
        with self._fixed_draws():
            self._kept = list(rows.load(self._sampler)) if chunks == 1 else None

    def __call__(self, backward: bool = True) -> Tensor:
        self.passes += self.size / self.total
        total, kind = 0.0, torch.float64
        with self._fixed_draws(), torch.enable_grad():
            for weight, arguments in self._chunks():
                loss = _checked(self._loss_fn(*arguments))
                if backward and loss.requires_grad:
                    (loss * weight).backward()
                total, kind = total + weight * loss.item(), loss.dtype
        return torch.tensor(total, dtype=kind, device="cpu")

    def _chunks(self) -> Iterator[tuple[float, Arguments]]:
        sampler = self._sampler
        if self._kept is not None:
            yield self._weight, self._kept[0]
            return
        sizes: list[int] = []

        def noted() -> Iterable[Tensor]:
            for rows in sampler:
                sizes.append(len(rows))
                yield rows

        for arguments in self._rows.load(noted()):
            yield self._weight * sizes.pop(0) / sampler.size, arguments
        yield from [(0.0, arguments)] * (sampler.chunks - sampler.size)

    @contextmanager
    def _fixed_draws(self) -> Iterator[None]:
        """Dropout gets the same masks at each call, and the global random state is left alone."""
        devices = list({p.device for p in self._parameters if not (p.is_cpu or p.is_meta)})
        with torch.random.fork_rng(devices, device_type=devices[0].type if devices else "cuda"):
            for device in devices:
                state = torch.Generator(device).manual_seed(self._seed).get_state()
                torch.get_device_module(device).set_rng_state(state, device)
            before = torch.default_generator.manual_seed(self._seed).get_state()
            yield
            self.is_random |= not torch.equal(before, torch.default_generator.get_state())

    def find_bad_row(self) -> int | None:
        """A row whose loss or gradient is not finite, by bisection, unless all seem to be so."""
        parts, saw_good = list(islice(filter(self._is_bad, self._sampler), 1)), False
        while parts and len(parts[0]) > 1:
            parts = list(filter(self._is_bad, parts[0].tensor_split(2)))
            saw_good |= len(parts) < 2
        return int(parts[0]) if parts and saw_good else None

    def _is_bad(self, rows: Tensor) -> bool:
        with self._fixed_draws(), torch.enable_grad():
            try:  # Batch norm refuses a single row.
                loss = self._loss_fn(*next(self._rows.load([rows.expand(max(len(rows), 2))])))
            except Exception as error:
                if is_numerical(error):
                    return True
                raise
            found = torch.autograd.grad(loss, self._parameters, allow_unused=True)
        return not all(t.to_dense().isfinite().all() for t in (loss, *found) if t is not None)


def _checked(loss: Any) -> Tensor:
    if not isinstance(loss, Tensor):
        raise TypeError(
            f"loss_fn must return the mean loss as a tensor, but returned a {type(loss).__name__}."
        )
    if loss.numel() != 1 or loss.is_complex():
        raise ValueError(
            "loss_fn must return the mean loss of its rows, a real scalar, but returned shape "
            f"{tuple(loss.shape)} and dtype {loss.dtype}. Reduce it with mean()."
        )
    return loss
