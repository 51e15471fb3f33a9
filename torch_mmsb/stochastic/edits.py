"""Notices what the user writes into a tensor between steps, without keeping a copy of it."""

from typing import NamedTuple

import torch
from torch import Tensor

# The count of writes decays by DECAY a step, so it exceeds HABIT only if most steps have one.
DECAY, HABIT = 0.8, 2
# A write has replaced the weights if the median of WITNESSES entries has changed by more than STEPS
# times the step size, and by more than SHARE of the entries' size. Independent weights differ by
# about their size, and a projection undoes a step at most.
WITNESSES, STEPS, SHARE = 15, 3, 0.3


class Edits(NamedTuple):
    """What the last step left in each tensor of a stack, and how often that has been changed.

    Attributes:
        distance: ‖x − x₀‖, which serves as a checksum.
        witnesses: A few entries from all over the tensor.
        edits: A decaying count of the writes.
    """

    distance: Tensor
    witnesses: Tensor
    edits: Tensor

    @property
    def are_habitual(self) -> Tensor:
        """Whether the user changes the weights after most steps, as by clamping or masking them."""
        return self.edits > HABIT

    def remember(self, distance: Tensor, entries: Tensor) -> None:
        """`entries` has those of each tensor along its last axis."""
        self.distance.copy_(distance)
        self.witnesses.copy_(witnesses_of(entries))

    def notice(
        self, distance: Tensor, entries: Tensor, step_size: Tensor, typical_entry: Tensor
    ) -> Tensor:
        """Count a write, and flag the tensors whose weights it has replaced."""
        self.edits.add_((distance != self.distance) & (step_size > 0))
        change = (witnesses_of(entries) - self.witnesses).abs().median(-1).values
        limit = torch.maximum(STEPS * step_size, SHARE * typical_entry)
        return ~(change.view_as(limit) <= limit) | ~self.distance.isfinite()

    def forget(self, steps: float | Tensor) -> None:
        self.edits.mul_(DECAY**steps)


def witnesses_of(entries: Tensor) -> Tensor:
    return entries[..., :: max(1, (entries.shape[-1] - 1) // WITNESSES) | 1][..., :WITNESSES]
