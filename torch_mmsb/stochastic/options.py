"""The options of one parameter group, and the learning rate that follows from them."""

import math
from typing import Any, NamedTuple

from torch import Tensor

from ..optim.options import BOOLEAN, COUNT, NON_NEGATIVE, NONE, Allowed, check, number, plain

Group = dict[str, Any]

# The final share of a run over which the step size decays. With a decay from the very start, while
# the step sizes are still being found, a short fine-tuning ends at a higher loss.
DECAYING_SHARE = 0.85
# The decay also waits for RISE steps, or for three quarters of a run that is shorter. The step
# sizes need that long to rise a hundredfold.
RISE = 30
# Past `total_steps`, the learning rate returns from zero over RETURN steps, so that a few steps too
# many move next to nothing. The averaging, which needs memory, begins after GRACE of them.
RETURN, GRACE = 100, 10
# A scheduler whose highest rate is at most this share of the group's `lr` is taken to have been set
# up for Adam, whose rates are rarely higher.
ADAMS_RATES = 0.03

DECAY_RATE = number("in [0, 1)", lambda value: 0 <= value < 1)
BETAS = Allowed(
    "two numbers in [0, 1)",
    lambda pair: (
        type(pair) in (tuple, list)
        and len(pair) == 2
        and all(DECAY_RATE.contains(plain(beta)) for beta in pair)
    ),
)


class GroupOptions(NamedTuple):
    lr: float
    total_steps: int | None
    betas: tuple[float, float]
    weight_decay: float
    maximize: bool

    def saved(self, group: Group) -> Group:
        """The options in types that `torch.load` opens. A tensor `lr` is kept for its scheduler."""
        return self._asdict() | ({"lr": group["lr"]} if isinstance(group["lr"], Tensor) else {})

    def lr_in_force(self, step: int, peak_lr: float) -> float:
        """The factor on step number `step`: the lower of our schedule and a scheduler's."""
        return min(self.lr, max(self.lr, peak_lr) * decay(step, self.total_steps))


def read_options(group: Group) -> GroupOptions:
    lr, total_steps = plain(group["lr"]), plain(group["total_steps"])
    if "initial_lr" in group and isinstance(lr, float):
        lr = max(lr, 0.0)  # The linear form of OneCycleLR ends below zero.
    if total_steps in (math.inf, -1):  # These are Lightning's counts for an endless run.
        total_steps = None
    total_steps = check("total_steps", total_steps, COUNT | NONE)
    first, second = map(float, check("betas", group["betas"], BETAS))
    return GroupOptions(
        float(check("lr", lr, NON_NEGATIVE)),
        total_steps and int(total_steps),
        (first, second),
        float(check("weight_decay", group["weight_decay"], NON_NEGATIVE)),
        check("maximize", group["maximize"], BOOLEAN),
    )


def decay(step: int, total_steps: int | None) -> float:
    """The factor on step number `step`, from 1. It falls linearly to 0 after the last step."""
    if total_steps is None:
        return 1.0
    if step > total_steps:
        return min(1.0, (step - total_steps) / RETURN)
    length = min(DECAYING_SHARE * total_steps, max(total_steps - RISE, total_steps / 4))
    return min(1.0, (total_steps - step + 1) / length)


def averages(group: Group) -> bool:
    """Whether the group's next step belongs to a run of unknown length."""
    total_steps = group["total_steps"]
    return total_steps in (None, math.inf, -1) or group["steps_taken"] >= total_steps + GRACE


def scheduled_ceiling(group: Group) -> float | None:
    """The highest rate that a scheduler has announced, if it looks like one of Adam's."""
    ceiling = float(group.get("max_lr") or group.get("initial_lr") or 0)
    return ceiling if 0 < ceiling <= ADAMS_RATES * group["peak_lr"] else None
