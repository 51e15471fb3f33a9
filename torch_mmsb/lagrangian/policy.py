"""The constants of the augmented Lagrangian method.

A round minimizes the Lagrangian for fixed multipliers, and then updates them. The residual, which
`augmented.py` defines, is zero where the constraints hold and the multipliers are right.

The first four constants were chosen for the fewest calls on nine of Hock and Schittkowski's
problems, and on non-negative PCA, balanced clustering and balanced cuts of 100 to 400 entries.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class RoundsPolicy:
    # The first penalty, as a multiple of the loss's curvature. Smaller and larger values both cost
    # more calls.
    first_penalty: float = 10.0
    # A round may end when the gradient's norm is this share of the gradient that the next update of
    # the multipliers will add. A barrier also shrinks by this factor in each round.
    reduction: float = 0.3
    # The share that replaces `reduction` while a round has stalled, so that it solves further.
    thorough: float = 0.05
    # In the test for the end of a round, the residual counts as at least this share of the round's
    # first residual, so that a tiny one does not prolong the round.
    least_residual: float = 0.1

    # A round has stalled if its residual never falls below this share of its starting value. A
    # residual sets a record if it is at most this share of the previous record.
    progress: float = 0.5
    # After the n-th stall in a row, the penalty is multiplied by this factor to the power n.
    growth: float = 3.0
    # The largest power to which `growth` is raised.
    most_stalls: int = 4
    # The run gives up, usually as `INFEASIBLE`, once the penalty has grown by this factor without
    # progress. That takes seven stalls in a row.
    hopeless: float = 1e10
    # A round is undone if its estimated distance from the constraints exceeds this multiple of both
    # the point's size and the distance at which the round began.
    runaway: float = 30.0

    # A loss may be unbounded once it is below zero by this multiple of its scale. The scale is the
    # curvature times the square of the point's size, both measured at the start.
    deep_fall: float = 1e8
    # A loss below `deep_fall` counts as unbounded if the point has grown by this factor.
    farthest: float = 1e15
    # A loss below `deep_fall` counts as unbounded if it still doubles after this many iterations.
    patient_iterations: int = 200
    # The first weight of the logarithmic barrier, summed over its constraints, as a share of the
    # curvature times the square of the point's size.
    first_barrier: float = 0.01
    # The weight to which the barrier shrinks, in the unit of `first_barrier`.
    last_barrier: float = 1e-13

    # The scales are measured again once the point has moved by this share of its size.
    far: float = 0.3
    # The length of the step that measures curvature, in units of √ε times the point's size.
    nudge: float = 4.0
    # The closure calls in each sweep of the Ruiz scaling that estimates the curvature across each
    # constraint.
    probes: int = 2
    # The limit on those sweeps. Each takes the square root of the ratio between the largest
    # curvature and the smallest.
    sweeps: int = 4
    # With so few probes, an estimate can be wrong by this factor. So a constraint gets a lower
    # penalty only if its curvature is below the mean by more than this factor.
    spread: float = 30.0
    # The number of random steps that measure a constraint's rounding error. One step may miss it.
    flat_probes: int = 3
    # The curvature that stands in for an L1 term, as a share of its slope divided by the size of
    # its entries. A much larger share slows median regressions.
    l1_curvature: float = 0.03
    # The entries of an L1 term count as at least this share of their largest mean. Without it, the
    # penalty and the tolerance chase an answer of all zeros, and most such lassos fail.
    least_l1: float = 1e-3
    # The length of the random move that leaves a point where an unmet constraint has no gradient,
    # as a share of the point's size.
    shake: float = 0.3
    # If new scales lower a constraint's weight by more than this factor, only a part of its
    # multiplier's update is taken.
    trust: float = 10.0
    # A penalty so stiff that its rounding error may hide the loss's gradient is lowered, until its
    # stiffness is this multiple of the largest force. `Lagrangian.reliefs` defines both terms.
    relieved: float = 100.0
    # The factor that lowers the penalties of the inequalities when the solver can go no further.
    softening: float = 0.01
    # The limit on how often `relieved` or `softening` lowers the penalties. In float32, each time
    # can lower them by up to five orders of magnitude.
    most_reliefs: int = 4

    # The largest residual that counts as zero, as a share of the size of the constraint's terms.
    tolerance: float = 1e-9
    # The tolerance is at least this multiple of the machine epsilon.
    rounding: float = 8.0
    # If a constraint's terms are at most this multiple of their sum, they are taken to go to zero
    # with it, as for x ≥ 0.
    vanishing: float = 4.0
    # After this many calls, Newton's method tries to finish the run, and again each time that their
    # count has doubled.
    slow: int = 150
    # The factor by which the tolerance widens after two rounds without a record.
    leniency: float = 32.0


POLICY = RoundsPolicy()
