"""Finds gradients that are not finite, without waiting for the device, and decides what follows.

One such gradient is put down to its batch, and its step is skipped. Several in a row suggest that
the last step has left the loss's domain, as with a variance that has turned negative. Each entry
then retreats toward its start, where the loss was defined. If that cures it, the step sizes are
halved. If it does not, the batches are to blame, and the retreat is undone.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..distributed.ranks import Ranks
from ..distributed.shards import shard_of
from .layouts import own_gradient

# The first retreat in units of the step size, and the count of retreats, of which each is twice as
# long as the last. They add up to 3.75, and a step rarely moves an entry by more than 2.
FIRST_RETREAT, RETREATS = 0.25, 4


class Verdict(NamedTuple):
    """What to do about a step's gradients, as tensors with one number each."""

    counts: Tensor  # 1 if the gradients are finite, and otherwise 0.
    retreat: Tensor  # How far to go back, in units of the step size. To undo it, it is negative.
    is_cured: Tensor  # 1 if these are the first finite gradients after a retreat.

    @property
    def is_idle(self) -> bool:
        """Whether it is known, without waiting for a device, that there is nothing to do."""
        return self.counts.is_cpu and not (self.counts or self.retreat)

    def way_back(self, way: Tensor, step_size: Tensor) -> Tensor:
        """The part of the way from the start that this step takes back.

        No retreat takes more than half of an entry's way, so that the rest shows how to undo it.
        """
        most = torch.where(self.retreat > 0, 0.5, 2**RETREATS - 1) * way.abs()
        return most.clamp_(max=step_size * self.retreat.abs()) * self.retreat.sign() * way.sgn()


class Screen:
    """Remembers the recent steps' gradients that were not finite."""

    def __init__(self) -> None:
        self._failures = self._streaks = self._retreat = torch.zeros((), device="cpu")
        self._unread: list[tuple[list[Tensor], Tensor]] = []

    def judge(self, parameters: list[Tensor]) -> Verdict | None:
        """The verdict, or `None` for an ordinary step. Only on the CPU can that be known."""
        flags = non_finite(parameters)
        has_failed = flags.any()
        if flags.is_cpu and not (has_failed or self._failures):
            return None
        self._unread.append((parameters, flags))
        self._streaks = self._streaks + (has_failed & (self._failures == 0))
        self._failures = (self._failures + 1) * has_failed
        # Where bad batches are common, they also come in a row by chance. So the count of failures
        # that it takes to begin a retreat grows with the logarithm of the count of streaks.
        stage = self._failures - 2 - (2 * self._streaks.clamp_min(1).log2()).floor()
        is_cured = ~has_failed & (self._retreat > 0)
        shares = torch.where(stage == RETREATS, 1 - 2**stage, 2**stage)
        self._retreat = FIRST_RETREAT * shares * ((stage >= 0) & (stage <= RETREATS))
        return Verdict(~has_failed, self._retreat, is_cured)

    def read_culprit(self) -> Tensor | None:
        """The first parameter that has failed since the last call. This waits for the device."""
        unread, self._unread = self._unread, []
        listed = (parameter for parameters, _ in unread for parameter in parameters)
        flags = torch.cat([flags for _, flags in unread]).tolist() if unread else []
        return next((p for p, flag in zip(listed, flags, strict=True) if flag), None)


def non_finite(parameters: list[Tensor]) -> Tensor:
    """Flags each parameter whose gradient is not finite. All ranks of a shard get equal flags."""
    gradients = [_entries(own_gradient(parameter)) for parameter in parameters]
    # The maximum norm is finite exactly if all entries are. On the CPU it is twenty times as slow
    # as the 2-norm, so there it only rechecks a 2-norm that is not finite, which may have
    # overflowed.
    is_quick = all(gradient.is_cpu for gradient in gradients)
    flags = _flags(gradients, 2) if is_quick else None
    if flags is None or flags.any():
        flags = _flags(gradients, math.inf)
    if shard := next(filter(None, map(shard_of, parameters)), None):
        return Ranks(shard.group, parameters).greatest(flags.int()).bool()
    return flags


def _flags(gradients: list[Tensor], order: float) -> Tensor:
    norms = torch._foreach_norm(gradients, order)
    device = next((norm.device for norm in norms if not norm.is_cpu), norms[0].device)
    return ~torch.stack([n if n.device == device else n.to(device) for n in norms]).isfinite()


def _entries(gradient: Tensor) -> Tensor:
    if gradient.layout is not torch.strided:
        gradient = gradient._values() if gradient.is_sparse else gradient.values()
    return gradient if gradient.numel() else gradient.new_zeros(1)
