"""Notices what the user writes into a tensor between steps, without keeping a copy of it."""

from typing import NamedTuple

import torch
from torch import Tensor

# The count of writes decays by DECAY at each check. It exceeds HABIT if most steps have one.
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

    def remember(self, entries: Tensor) -> None:
        """`entries` has those of each tensor along its last axis."""
        self.witnesses.copy_(witnesses_of(entries))

    def note_checksum(self, distance: Tensor, step_size: Tensor) -> None:
        """Count a write since the last step. The checksum is costly, so only some steps do so."""
        self.edits.add_((distance != self.distance) & (step_size > 0)).mul_(DECAY)

    def seem_absent(self, entries: Tensor) -> bool:
        return torch.equal(witnesses_of(entries), self.witnesses)

    def have_replaced(self, entries: Tensor, step_size: Tensor, typical_entry: Tensor) -> Tensor:
        """Flag the tensors whose weights a write has replaced."""
        change = (witnesses_of(entries) - self.witnesses).abs().median(-1).values
        limit = torch.maximum(STEPS * step_size, SHARE * typical_entry)
        return ~(change.view_as(limit) <= limit)


def witnesses_of(entries: Tensor) -> Tensor:
    stride = max(1, (entries.shape[-1] - 1) // WITNESSES) | 1
    return entries[..., : stride * WITNESSES : stride]
