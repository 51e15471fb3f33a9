"""The constants of the augmented Lagrangian.

The first four were chosen for the fewest calls on nine of Hock and Schittkowski's problems, and on
non-negative PCA, balanced clustering and balanced cuts of 100 to 400 entries.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class RoundsPolicy:
    first_penalty: float = 10.0  # Times the loss's curvature. 3 and 20 cost a fifth to half more.
    reduction: float = 0.3  # A round may end at this share of the gradient that its update makes.
    thorough: float = 0.05  # The same for a round that has not lowered the residual.
    least_residual: float = 0.1  # A smaller share of the first residual prolongs no round.

    progress: float = 0.5  # A round that never gets below this share of its residual has stalled.
    growth: float = 3.0  # Of the penalty after a stall. It is raised to the count of stalls.
    most_stalls: int = 4  # The largest such power.
    patience: int = 4  # So many rounds without a record in the residual go in circles.
    hopeless: float = 1e10  # Stalls over such a growth, which are seven, mean `INFEASIBLE`.
    last_tries: int = 100  # The most iterations of a stalled round, after `most_stalls` others.
    runaway: float = 30.0  # A round that strays so many times the point's size is taken back.

    # A loss has no bound if it is this many times its change over the first size below zero, and
    # either the point is this many times that size, or it still doubles after so many iterations.
    deep_fall: float = 1e8
    farthest: float = 1e15
    patient_iterations: int = 200
    # The barrier in all, as a share of the loss's change over the point's size.
    first_barrier: float = 0.01
    last_barrier: float = 1e-13

    far: float = 0.3  # A move by this share of the point's size calls for new scales.
    nudge: float = 4.0  # The step that measures curvature, in √ε times the point's size.
    probes: int = 2  # Calls in each sweep over the curvatures of single constraints.
    sweeps: int = 4  # Each takes the square root of their spread.
    spread: float = 30.0  # So few probes can miss a curvature by this factor.
    flat_probes: int = 3  # Steps that measure a constraint's rounding, which one may miss.
    # The curvature that stands in for an L1 term, as a share of its slope over its entries' size.
    # With 0.3, median regressions take 1.8 times the calls.
    l1_curvature: float = 0.03
    shake: float = 0.3  # Of the point's size, to leave a point where a constraint has no gradient.
    trust: float = 10.0  # A multiplier's update is cut if its weight falls by more than this.
    relieved: float = 100.0  # The stiffness of a relieved constraint, over the largest force.
    softening: float = 0.01  # Of the inequalities, when the solver can go no further.
    most_reliefs: int = 4  # Each gains up to five orders in float32.

    tolerance: float = 1e-9  # The violation, as a share of the constraint's terms.
    rounding: float = 8.0  # The tolerance is at least so many rounding errors.
    vanishing: float = 4.0  # Terms within this factor of their sum go to zero with it.
    leniency: float = 32.0  # After two rounds without a record it is this much wider.


POLICY = RoundsPolicy()
