"""Keeps the model at an average of the iterates, for a run whose length is not known.

This is Defazio et al.'s schedule-free method, written in terms of the model's own moves. The model
follows a share κ of each direction U at once. The rest joins the pending directions P, of which it
follows a share c that falls as 1/t:

    P ← P + (1 − κ)U,    x ← R(x, −η(κU + cP)),    P ← (1 − c)P.

Noise cancels in P before it reaches the model, and a steady direction arrives in full. P is in
units of η, so that an overshoot ends when η falls. The state holds no second point, so it
cannot contradict what the user writes into the weights.

The figures in this module are from the tuning models of `benchmarks.loops`.
"""

from torch import Tensor

# κ starts at 1, has halved after HALF_LIFE steps, and ends at AT_ONCE. If it falls sooner or
# further, the step size is measured with a delay: with 10 and 0.1, the mean loss is 4% higher.
AT_ONCE, HALF_LIFE = 0.2, 30
POWER = 3  # c is POWER/(t + POWER). Between 3 and 5 the mean loss changes by 1%.


def momentum_decay(beta: float, decay: float) -> float:
    """β₁ is squared while the averaging is at work, since P is a momentum too."""
    return beta ** (1 + decay)


def spread(
    direction: Tensor, pending: Tensor, age: Tensor, decay: float, counts: float | Tensor
) -> None:
    """Overwrite the direction U with κU + cP. `pending` changes only if `counts` is 1.

    `decay` is the ratio of the learning rate to its highest value. A scheduler's decay calms the
    model as averaging does, so it takes the place of the averaging: κ rises as it falls.
    """
    at_once = (HALF_LIFE / (age + HALF_LIFE)).clamp_min_(AT_ONCE).div_(decay).clamp_(max=1)
    later = POWER / (age + POWER)
    pending.addcmul_(direction, (1 - at_once) * counts)
    direction.mul_(at_once).addcmul_(pending, later)
    pending.mul_(1 - later * counts)
