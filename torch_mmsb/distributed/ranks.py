"""Keeps the processes of a data-parallel job on the same numbers."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from . import fsdp
from .shards import is_dtensor, local, shard_of


def is_process_group(value: object) -> bool:
    return dist.is_available() and isinstance(value, dist.ProcessGroup)


def is_first_rank() -> bool:
    return not (dist.is_available() and dist.is_initialized()) or dist.get_rank() == 0


def find_ranks(distributed: Any, parameters: list[Tensor]) -> "Job":
    """The ranks that the option `distributed` asks for."""
    initialized = dist.is_available() and dist.is_initialized()
    if distributed is None and initialized and dist.get_world_size() > 1:
        raise ValueError(
            f"This job has {dist.get_world_size()} ranks. Pass distributed=True (or a process "
            "group) to average the loss over them, or distributed=False if this process solves a "
            "problem of its own."
        )
    if distributed is None or distributed is False:
        if any(map(shard_of, parameters)):
            raise ValueError(
                "The parameters are sharded DTensors, so their ranks must solve one problem "
                "together. Pass distributed=True, or the process group of their mesh. "
                "minimize_batch and argmin offer neither: give them whole tensors."
            )
        return ALONE
    if not initialized:
        raise ValueError(
            "distributed=True needs torch.distributed.init_process_group() first. In a single "
            "process, use None or False."
        )
    group = dist.group.WORLD if distributed is True else distributed
    _check_meshes(group, [p for p in parameters if is_dtensor(p)])
    return Ranks(group, parameters)


def _check_meshes(group: Any, parameters: list[Any]) -> None:
    members = sorted(dist.get_process_group_ranks(group))
    for mesh in {parameter.device_mesh for parameter in parameters}:
        if (own := sorted(mesh.mesh.flatten().tolist())) != members:
            raise ValueError(
                f"A DTensor parameter has a mesh of the ranks {own}, but `distributed` has the "
                f"ranks {members}. They must be the same."
            )
    groups = {shard.group for shard in map(shard_of, parameters) if shard}
    if len({tuple(dist.get_process_group_ranks(group)) for group in groups}) > 1:
        raise ValueError(
            "The DTensor parameters are sharded over different groups of ranks. Give fully_shard "
            "the same mesh for all."
        )


def first_non_finite(tensors: Sequence[Tensor]) -> int | None:
    """The index of the first tensor with NaN or infinity. With shards, this is a collective."""
    counts = [not local(tensor).isfinite().all() for tensor in tensors]
    if shard := next(filter(None, map(shard_of, tensors)), None):
        counts = Ranks(shard.group, list(tensors)).total(counts)
    return next((index for index, count in enumerate(counts) if count), None)


class Job:
    """The processes that solve one problem. This one is alone, so its collectives do nothing."""

    size, rank, is_distributed = 1, 0, False

    def agree(self, numbers: Any) -> Any:
        return numbers

    def anyone(self, flag: bool) -> bool:
        return flag

    def gather(self, counts: list[int]) -> list[list[int]]:
        return [counts]

    def share(self, parameters: list[Tensor]) -> None:
        return None

    def average(self, loss: float, parameters: list[Tensor]) -> float:
        return loss


ALONE = Job()


class Ranks(Job):
    """Collectives over one process group. Every rank must make the same calls."""

    is_distributed = True

    def __init__(self, group: Any, parameters: list[Tensor]) -> None:
        self._group: Any = dist.group.WORLD if group is None else group
        # NCCL takes no CPU tensors, and the first parameter may be a curvature on the CPU.
        on_cpu = any(name in dist.get_backend(group) for name in ("gloo", "mpi"))
        devices = (device for device in map(_device, parameters) if device.type != "cpu")
        self._device = torch.device("cpu") if on_cpu else next(devices, torch.device("cpu"))
        self.size = dist.get_world_size(group)
        self.rank = dist.get_rank(group)
        self._leader = dist.get_process_group_ranks(self._group)[0]

    def agree(self, numbers: Any) -> Any:
        """The first rank's float or nested list of floats, since rounding may differ by machine."""
        shared = torch.tensor(numbers, dtype=torch.float64, device=self._device)
        dist.broadcast(shared, self._leader, group=self._group)
        return shared.tolist()

    def total(self, numbers: Any) -> Any:
        """The sums over the ranks of a nested list of floats."""
        sums = torch.tensor(numbers, dtype=torch.float64, device=self._device)
        dist.all_reduce(sums, group=self._group)
        return sums.tolist()

    def add_up(self, tensors: list[Tensor]) -> list[Tensor]:
        """The sums over the ranks, as new tensors, in one collective for each dtype and device."""
        buckets, sums = defaultdict(list), list(tensors)
        for index, tensor in enumerate(tensors):
            buckets[tensor.dtype, tensor.device].append(index)
        for (_, device), bucket in buckets.items():
            flat = torch.cat([tensors[index].reshape(-1) for index in bucket])
            flat = flat.to(self._device if device.type == "cpu" else device)
            dist.all_reduce(flat, group=self._group)
            parts = flat.to(device).split([tensors[index].numel() for index in bucket])
            for index, part in zip(bucket, parts, strict=True):
                sums[index] = part.view(tensors[index].shape)
        return sums

    def greatest(self, values: Tensor) -> Tensor:
        """The maximum over the ranks, entry by entry."""
        shared = values.to(self._device if values.is_cpu else values.device, copy=True)
        dist.all_reduce(shared, dist.ReduceOp.MAX, group=self._group)
        return shared.to(values.device)

    def exchange(self, value: Any) -> list[Any]:
        """Each rank's value, which may be anything that pickles."""
        values: list[Any] = [None] * self.size
        dist.all_gather_object(values, value, group=self._group)
        return values

    def gather(self, counts: list[int]) -> list[list[int]]:
        """The counts of each rank."""
        table = torch.zeros(self.size, len(counts), dtype=torch.int64, device=self._device)
        table[self.rank] = torch.tensor(counts, device=self._device)
        dist.all_reduce(table, group=self._group)
        return table.tolist()

    def share(self, parameters: list[Tensor]) -> None:
        """Copy each parameter's values from the first rank that holds the same entries."""
        for parameter in parameters:
            values = local(parameter).to(self._device).contiguous()
            real = torch.view_as_real(values) if values.is_complex() else values  # For torch 2.6.
            for group in _replica_groups(parameter) if is_dtensor(parameter) else [self._group]:
                dist.broadcast(real, dist.get_global_rank(group, 0), group=group)
            local(parameter).copy_(values)
        fsdp.reshard(parameters)

    def anyone(self, flag: bool) -> bool:
        """Whether the flag is set on any rank."""
        count = torch.tensor(int(flag), device=self._device)
        dist.all_reduce(count, group=self._group)
        return bool(count)

    def average(self, loss: float, parameters: list[Tensor]) -> float:
        """Average the loss over the ranks and return it. The gradients in `.grad` are averaged too.

        DistributedDataParallel has averaged the gradients of its own module already. Doing it
        again changes nothing there, and covers every parameter outside that module. The gradient of
        a DTensor is that of the mean already.
        """
        parameters = [parameter for parameter in parameters if not is_dtensor(parameter)]
        mean, *users = self.total([loss / self.size] + [p.grad is not None for p in parameters])
        used = [parameter for parameter, count in zip(parameters, users, strict=True) if count]
        for parameter, gradient in zip(used, self.add_up(list(map(_gradient, used))), strict=True):
            parameter.grad = gradient.div_(self.size)
        return float(mean)


def _gradient(parameter: Tensor) -> Tensor:
    dtype = getattr(parameter, "grad_dtype", None) or parameter.dtype
    return (
        (torch.zeros_like(parameter) if parameter.grad is None else parameter.grad)
        .detach()
        .to(dtype)
    )


def _device(parameter: Any) -> torch.device:
    """The device for collectives. A DTensor's shards may be on the CPU while its mesh is not."""
    offloaded = is_dtensor(parameter) and parameter.is_cpu
    return torch.device(parameter.device_mesh.device_type) if offloaded else parameter.device


def _replica_groups(parameter: Any) -> list[Any]:
    placements = enumerate(parameter.placements)
    return [parameter.device_mesh.get_group(axis) for axis, p in placements if p.is_replicate()]
