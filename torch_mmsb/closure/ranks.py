"""Keeps the processes of a data-parallel job on the same numbers."""

from collections import defaultdict
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor


def is_process_group(value: object) -> bool:
    return dist.is_available() and isinstance(value, dist.ProcessGroup)


def is_first_rank() -> bool:
    return not (dist.is_available() and dist.is_initialized()) or dist.get_rank() == 0


def find_ranks(distributed: Any, parameters: list[Tensor]) -> "Ranks | None":
    """The ranks that the option `distributed` asks for, or `None` if this process is alone."""
    initialized = dist.is_available() and dist.is_initialized()
    if distributed is None and initialized and dist.get_world_size() > 1:
        raise ValueError(
            f"This job has {dist.get_world_size()} ranks. Pass distributed=True (or a process "
            "group) to average the loss over them, or distributed=False if this process solves a "
            "problem of its own."
        )
    if distributed is None or distributed is False:
        return None
    if not initialized:
        raise ValueError(
            "distributed=True needs torch.distributed.init_process_group() first. In a single "
            "process, use None or False."
        )
    return Ranks(None if distributed is True else distributed, parameters)


class Ranks:
    """Collectives over one process group. Every rank must make the same calls."""

    def __init__(self, group: Any, parameters: list[Tensor]) -> None:
        self._group = group
        # NCCL takes no CPU tensors, and the first parameter may be a curvature on the CPU.
        on_cpu = any(name in dist.get_backend(group) for name in ("gloo", "mpi"))
        devices = (p.device for p in parameters if not (on_cpu or p.is_cpu))
        self._device = next(devices, torch.device("cpu"))
        self._size = dist.get_world_size(group)
        self.rank = dist.get_rank(group)
        self._leader = 0 if group is None else dist.get_global_rank(group, 0)

    def agree(self, numbers: Any) -> Any:
        """The first rank's float or nested list of floats, since rounding may differ by machine."""
        shared = torch.tensor(numbers, dtype=torch.float64, device=self._device)
        dist.broadcast(shared, self._leader, group=self._group)
        return shared.tolist()

    def gather(self, counts: list[int]) -> list[list[int]]:
        """The counts of each rank."""
        table = torch.zeros(self._size, len(counts), dtype=torch.int64, device=self._device)
        table[self.rank] = torch.tensor(counts, device=self._device)
        dist.all_reduce(table, group=self._group)
        return table.tolist()

    def share(self, parameters: list[Tensor]) -> None:
        """Give all ranks the values of the first."""
        for parameter in parameters:
            values = parameter.detach().to(self._device).contiguous()
            dist.broadcast(values, self._leader, group=self._group)
            parameter.detach().copy_(values)

    def anyone(self, flag: bool) -> bool:
        count = torch.tensor(int(flag), device=self._device)
        dist.all_reduce(count, group=self._group)
        return bool(count)

    def average(self, loss: float, parameters: list[Tensor]) -> float:
        """The mean loss, whose gradient is left in `.grad`.

        DistributedDataParallel has averaged the gradients of its own module already. Doing it
        again changes nothing there, and covers every parameter outside that module.
        """
        shares = [loss / self._size] + [p.grad is not None for p in parameters]
        sums = torch.tensor(shares, dtype=torch.float64, device=self._device)
        dist.all_reduce(sums, group=self._group)
        mean, *users = sums.tolist()
        buckets = defaultdict(list)
        for parameter, used in zip(parameters, users, strict=True):
            if used:
                buckets[_gradient_dtype(parameter), parameter.device].append(parameter)
        for (dtype, device), bucket in buckets.items():
            gradients = [torch.zeros_like(p) if p.grad is None else p.grad for p in bucket]
            flat = torch.cat([gradient.detach().reshape(-1).to(dtype) for gradient in gradients])
            flat = flat.div_(self._size).to(self._device if device.type == "cpu" else device)
            dist.all_reduce(flat, group=self._group)
            parts = flat.to(device).split([p.numel() for p in bucket])
            for parameter, part in zip(bucket, parts, strict=True):
                parameter.grad = part.view(parameter.shape)
        return float(mean)


def _gradient_dtype(parameter: Tensor) -> torch.dtype:
    return getattr(parameter, "grad_dtype", None) or parameter.dtype
