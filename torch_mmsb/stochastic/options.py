"""The options of one parameter group."""

from typing import Any, NamedTuple

from torch import Tensor

from ..optim.options import BOOLEAN, COUNT, NON_NEGATIVE, NONE, Allowed, check, number, plain

Group = dict[str, Any]

# The final share of a run over which the step size decays. With a decay from the very start, while
# the step sizes are still being found, a short fine-tuning ends at a higher loss.
DECAYING_SHARE = 0.85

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


def read_options(group: Group) -> GroupOptions:
    total_steps = check("total_steps", group["total_steps"], COUNT | NONE)
    first, second = map(float, check("betas", group["betas"], BETAS))
    return GroupOptions(
        float(check("lr", group["lr"], NON_NEGATIVE)),
        total_steps and int(total_steps),
        (first, second),
        float(check("weight_decay", group["weight_decay"], NON_NEGATIVE)),
        check("maximize", group["maximize"], BOOLEAN),
    )


def decay(step: int, total_steps: int | None) -> float:
    """The factor on step number `step`, from 1. It falls linearly to 0 after the last step."""
    if total_steps is None:
        return 1.0
    return min(1.0, max(0.0, 1 - (step - 1) / total_steps) / DECAYING_SHARE)
