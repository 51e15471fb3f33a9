"""Keeps a model at an average of its iterates, for a run on batches whose length is not known.

This is Defazio et al.'s schedule-free method, written in terms of the model's own moves. The model
follows a share κ of each direction U at once. The rest joins the pending directions P, of which it
follows a share c that falls as 1/t:

    P ← P + (1 − κ)U,    x ← R(x, −η(κU + cP)),    P ← (1 − c)P.

Noise cancels in P before it reaches the model, and a steady direction arrives in full. P is in
units of η, so that an overshoot ends when η falls. The state holds no second point, so it cannot
contradict what the user writes into the weights.

The figures in this module are from the tuning models of `benchmarks.loops`.
"""

from torch import Tensor

AT_ONCE = 0.2  # The value to which κ falls from 1.
POWER = 3  # c is POWER/(t + POWER). Between 3 and 5 the mean loss changes by 1%.


def spread(
    direction: Tensor,
    pending: Tensor,
    age: Tensor,
    half_life: float,
    decay: float = 1.0,
    counts: float | Tensor = 1.0,
) -> None:
    """Overwrite the direction U with κU + cP. `pending` changes only if `counts` is 1.

    κ has halved at the age `half_life`. `decay` is the ratio of the learning rate to its highest
    value. A scheduler's decay calms the model as averaging does, so κ rises as it falls.
    """
    at_once = (half_life / (age + half_life)).clamp_min_(AT_ONCE).div_(decay).clamp_(max=1)
    later = POWER / (age + POWER)
    pending.addcmul_(direction, (1 - at_once) * counts)
    direction.mul_(at_once).addcmul_(pending, later)
    pending.mul_(1 - later * counts)
