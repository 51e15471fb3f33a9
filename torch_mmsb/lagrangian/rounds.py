"""The augmented Lagrangian method on manifolds, after Liu and Boumal.

Each round lets the solver lower the Lagrangian's gradient by a factor, and then updates the
multipliers. The penalty grows only after a round that has not brought the constraints nearer. One
solver serves all rounds, so it keeps its pairs and what it has learned of the scales.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..arrays.numbers import anyone
from ..closure.modes import Modes
from ..closure.objective import Objective
from ..closure.snapshot import Snapshot
from ..descent.run import Run
from ..optim.solver import Solver
from ..preconditioning.maps.diagonal import Weights
from ..progress import Recorder
from ..result import Result, Status
from ..stopping.convergence import success
from ..stopping.verdict import STIFF, UNBOUNDED, conclude, deny_success, reopen
from .augmented import Lagrangian, Sample
from .curvature import measure_units
from .functions import Constraints
from .newton import Newton
from .penalty import LENIENCY, REDUCTION, Course, Penalty
from .scales import Scales
from .unbounded import Unbounded
from .vectors import flatten, shake, unflatten

# A round is undone if its estimated distance from the constraints exceeds this multiple of both the
# point's size and the distance at which the round began.
RUNAWAY = 30.0
# The weight of the logarithmic barrier, summed over its constraints, shrinks from the first of
# these to the last. Both are shares of the curvature times the square of the point's size.
FIRST_BARRIER, LAST_BARRIER = 0.01, 1e-13
# The length of the random move that leaves a point where an unmet constraint has no gradient, as a
# share of the point's size.
SHAKE = 0.3
# After this many calls, Newton's method tries to finish the run, and again each time that their
# count has doubled.
SLOW = 150
FAILURES = Status.LINE_SEARCH_FAILED, Status.UNCERTAIN, Status.INFEASIBLE


class Rounds:
    """A whole run of `minimize` with constraints."""

    def __init__(
        self,
        solver: Solver,
        loss_fn: Callable[[], Any],
        constraints: Constraints,
        callback: Callable[[Result], Any] | None,
        bar: Any,
    ) -> None:
        if solver.ranks.is_distributed:
            raise ValueError(
                "minimize does not offer equalities, inequalities and l1 across processes. Pass "
                "distributed=False to solve on this one alone."
            )
        self._solver, self._loss_fn, self._constraints = solver, loss_fn, constraints
        self._parameters = parameters = solver.set.parameters
        self._modes = Modes(parameter.device.type for parameter in parameters)
        self._sign = -1.0 if solver.options.maximize else 1.0
        self._lagrangian = Lagrangian(loss_fn, constraints, parameters, self._sign)
        self._scales = Scales(constraints, self._values, parameters)
        self._sample = Sample(math.nan, torch.zeros(0))  # At the accepted point.
        self._penalty = Penalty()
        self._course: Course | None = None
        self._earlier: Course | None = None
        self._last_barrier, self._is_unbounded = 0.0, False
        self._next_attempt: float = SLOW
        self._is_cut = False  # Whether `_is_slow` has ended the solver's last run.
        self._changes: dict[str, Any] = {}  # Of the solver's options.

        def show(result: Result) -> Any:
            return callback and callback(self._completed(result))

        self.recorder = Recorder(
            parameters, callback and show, bar, lambda: {"violation": self._violation()}
        )

    def run(self) -> Result:
        with self._modes.suspended():
            self._solver.place()
            self._sample = Sample(math.nan, self._values().detach().clone())
            self._prepare(torch.zeros_like(self._sample.values))
            self._first, self._unbounded = self._snapshot(), Unbounded(self._scales)
        while True:
            start, self._earlier, self._course = self._snapshot(), self._course, None
            self._advance()
            while self._is_slow():
                with self._modes.suspended():
                    if status := self._help(may_restart=True):
                        return self._result(status)
                if self._is_cut or self._course is None:  # The round is unfinished, or a new one.
                    if self._must_stop():
                        return self._result(Status.BUDGET_USED)
                    self._advance()
            with self._modes.suspended():
                if self._needs_barrier():
                    self._begin_barrier()
                elif status := self._verdict():
                    return self._result((status in FAILURES and self._help()) or status)
                elif self._has_run_away():
                    self._retreat(*start)
                else:
                    self._prepare(self._lagrangian.estimates(self._sample.values))
                    if self._penalty.stalls and (self._scales.is_stationary & self._unmet()).any():
                        shake(self._parameters, SHAKE * self._scales.length)

    def _is_slow(self) -> bool:
        return self._solver.run.evaluations >= self._next_attempt and not self._must_stop()

    def _help(self, may_restart: bool = False) -> Status | None:
        """Try other means on a run that is slow or has failed. Return a status if they end it."""
        run, lagrangian, values = self._solver.run, self._lagrangian, self._sample.values
        if not run.entries or self._must_stop() or self._constraints.has_l1:
            self._next_attempt = math.inf
            return None
        self._next_attempt, left = 2 * run.evaluations, self._calls_left()
        problem = self._modes.restored(self._loss_fn), self._constraints, self._parameters
        newton = Newton(*problem, self._sign, lagrangian.estimates(values), left and left - 1)
        if newton.is_too_large:
            if may_restart:
                self._adopt_units()
            return None
        multipliers = newton.solve()
        run.evaluations += newton.objective.calls
        if multipliers is None:
            return None
        before = lagrangian.scales, lagrangian.penalty
        # With next to no penalty, the rounding of the constraints cannot change the multipliers.
        lagrangian.barrier = self._last_barrier = 0.0
        lagrangian.set(multipliers, lagrangian.scales, self._scales.eps * self._scales.curvature)
        run.iterations, self._is_unbounded = run.iterations + 1, False
        reopen(run)
        self._solver.advance(lagrangian, self._observe, max_iter=0, max_eval=1)
        self._solver.messages.cause = ""
        self._scales.measure()
        self._scales.note_shifts(lagrangian.shifts())
        if self._is_feasible(LENIENCY):
            return success(run) if self._is_feasible() else Status.PRECISION_LIMIT
        lagrangian.set(multipliers, *before)
        return None

    def _adopt_units(self) -> None:
        """Give the solver and the penalties the units of the entries, if that should pay."""
        self._next_attempt = math.inf
        is_ours = self._solver.options.preconditioner == "auto" and not self._solver.has_factored
        loss_fn = self._modes.restored(self._loss_fn)
        self._solver.run.evaluations += is_ours
        if not is_ours or (units := measure_units(loss_fn, self._parameters)) is None:
            return
        weights = unflatten((units / units.max()).square(), self._parameters)
        self._changes = {"preconditioner": Weights(zip(self._parameters, weights, strict=True))}
        self._scales.units, self._penalty = units, Penalty()
        self._lagrangian.multipliers = torch.zeros_like(self._sample.values)
        self._scales.forget()
        self._retreat(*self._snapshot())

    def _result(self, status: Status) -> Result:
        """However a run has ended, it succeeds only where the constraints hold."""
        loss, point = self._sign * self._sample.loss, flatten(self._parameters)
        is_unbounded = self._is_unbounded or self._unbounded.explains(status, loss, point)
        conclude(self._solver.run, Status.NO_MINIMUM if is_unbounded else status)
        if not self._is_feasible(LENIENCY):
            deny_success(self._solver.run, Status.INFEASIBLE)
        result = self._completed(self._solver.result())
        return replace(result, _advice=UNBOUNDED if is_unbounded else self._advice(result))

    def _snapshot(self) -> tuple[Snapshot, Sample]:
        return Snapshot(self._parameters), self._sample

    def _needs_barrier(self) -> bool:
        """Whether a search failed at the border of the loss's domain, and a barrier may help."""
        run = self._solver.run
        failed = run.progress.failures or run.status == Status.LINE_SEARCH_FAILED.value
        if not (failed and self._lagrangian.was_undefined) or self._lagrangian.barrier:
            return False
        return bool(self._slack_at_first().any()) and not self._must_stop()

    def _slack_at_first(self) -> Tensor:
        values = self._first[1].values
        return self._constraints.flags("inequalities", values) & (values < 0) & values.isfinite()

    def _begin_barrier(self) -> None:
        """Restart from the first point, with a barrier that keeps the steps inside the domain."""
        self._penalty = Penalty()
        self._lagrangian.multipliers = torch.zeros_like(self._sample.values)
        self._retreat(*self._first)
        self._lagrangian.barred = rows = self._slack_at_first().nonzero()[:, 0]
        unit = self._scales.curvature * self._scales.length**2 / len(rows)
        self._lagrangian.barrier = FIRST_BARRIER * unit
        self._last_barrier = max(LAST_BARRIER, self._scales.eps) * unit

    def _prepare(self, multipliers: Tensor) -> None:
        """Give the Lagrangian of the next round its multipliers, scales and penalty."""
        lagrangian, scales = self._lagrangian, self._scales
        if scales.has_moved():
            self._measure_anew()
        units = scales.gradients / scales.shares**0.5
        lagrangian.set(multipliers, units, self._penalty.size * scales.curvature)
        lagrangian.barrier = max(REDUCTION * lagrangian.barrier, self._last_barrier)
        scales.note_shifts(lagrangian.shifts())

    def _measure_anew(self) -> None:
        """Measure the scales, and the loss's curvature too if that leaves the round a call."""
        if (left := self._calls_left()) == 1:
            self._scales.measure()
            return
        closure = self._modes.restored(self._loss_fn)
        objective = Objective(closure, self._parameters, left and left - 1)
        self._scales.measure(objective)
        self._solver.run.evaluations += objective.calls

    def _advance(self) -> None:
        solver, options = self._solver, self._solver.options
        # Until the constraints hold, the user's tolerance must not stop a round before it moves.
        self._may_finish, self._is_cut = self._is_feasible(), False
        reopen(solver.run)  # Each round has a Lagrangian of its own.
        solver.advance(
            self._lagrangian,
            self._observe,
            max_iter=options.max_iter - solver.run.iterations,
            max_eval=self._calls_left(),
            tolerance_grad=options.tolerance_grad if self._may_finish else None,
            **self._changes,
        )

    def _observe(self, run: Run) -> bool:
        self._sample = self._lagrangian.accept(float(run.sign * run.loss))
        shown = replace(run, loss=run.sign * self._sample.loss)
        conclude(shown, Status.BUDGET_USED)  # The end of a round is not that of the run.
        if self.recorder(shown):
            return True
        residuals = self._lagrangian.residuals(self._sample.values)
        residual, grad_norm = self._scales.norms(residuals, float(run.grad_norm))
        self._course = self._course or Course(residual, grad_norm, self._earlier)
        self._course.note(residual)
        if self._unbounded.is_suspected(run.sign * self._sample.loss, run) or self._needs_barrier():
            return True
        if grad_norm < self._course.goal:
            return not (self._may_finish and self._is_feasible())
        if self._has_run_away():
            return True
        self._is_cut = self._is_slow()
        return self._is_cut

    def _verdict(self) -> Status | None:
        """The status of the whole run, or `None` if it needs another round."""
        run, penalty = self._solver.run, self._penalty
        status = Status(run.status)
        if status is Status.NON_FINITE or not run.entries or self._course is None:
            return status
        # Evaluate the constraints again. The stored sample may be from a nearby call that happened
        # to give the same loss.
        self._sample = self._sample._replace(values=self._values().detach().clone())
        if self._unbounded.is_shown(self._sign * self._sample.loss, run, flatten(self._parameters)):
            self._is_unbounded = True
            return Status.LINE_SEARCH_FAILED
        failed = status in (Status.LINE_SEARCH_FAILED, Status.UNCERTAIN)
        failed |= status is Status.NO_MINIMUM and anyone(run.progress.has_plunged(run))
        if not failed and status is not Status.BUDGET_USED and self._is_feasible(penalty.leniency):
            self._scales.measure()  # The tolerances must be those of this point.
            if self._is_feasible(penalty.leniency):
                return self._verdict_on_feasible(status)
        if self._must_stop():
            return Status.BUDGET_USED
        if self._has_run_away():
            penalty.note_runaway()
            return Status.LINE_SEARCH_FAILED if penalty.is_hopeless else None
        penalty.note_round(self._course, not self._unmet().any())
        if penalty.keeps_failing(failed):
            return status
        if not penalty.is_hopeless:
            return None
        is_broken = (self._unmet() & ~self._constraints.flags("l1", self._sample.values)).any()
        return Status.INFEASIBLE if is_broken else Status.LINE_SEARCH_FAILED

    def _verdict_on_feasible(self, status: Status) -> Status | None:
        """Return the status to end with at a feasible point, or None to run another round.

        A very stiff penalty can stop the solver anywhere on the constraints, so the solver's own
        status is trusted only while the penalty is moderate.
        """
        values = self._sample.values
        is_active = self._constraints.flags("equalities", values)
        eps = self._scales.rounding(is_active | (self._lagrangian.estimates(values) != 0))
        if status is not Status.CONVERGED and self._penalty.relax(eps):
            self._solver.forget()
            return Status.BUDGET_USED if self._must_stop() else None
        if self._penalty.hides_the_loss(eps):
            self._solver.messages.cause = STIFF
            return Status.UNCERTAIN
        is_loose = status is Status.CONVERGED and not self._is_feasible()
        return Status.PRECISION_LIMIT if is_loose else status

    def _must_stop(self) -> bool:
        options = self._solver.options
        spent = int(self._solver.run.iterations) >= options.max_iter or self._calls_left() == 0
        return spent or not options.lr or self.recorder.stopped

    def _retreat(self, point: Snapshot, sample: Sample) -> None:
        """Go back to an earlier point, and prepare a round there with the present penalty."""
        point.restore()
        self._sample = sample
        self._course = None
        self._solver.forget()
        self._prepare(self._lagrangian.multipliers)

    def _is_feasible(self, leniency: float = 1.0) -> bool:
        return self._lagrangian.barrier <= self._last_barrier and not self._unmet(leniency).any()

    def _unmet(self, leniency: float = 1.0) -> Tensor:
        residuals = self._lagrangian.residuals(self._sample.values)
        return ~(residuals.abs() <= leniency * self._scales.tolerances)

    def _has_run_away(self) -> bool:
        course = self._course
        limit = RUNAWAY * max(self._scales.length, course.first if course else 0.0)
        return course is not None and course.last > limit

    def _distances(self) -> Tensor:
        return self._constraints.breaches(self._sample.values) / self._scales.gradients

    def _violation(self) -> float:
        breaches = self._constraints.breaches(self._sample.values)
        return float(breaches.max()) if len(breaches) else 0.0

    def _calls_left(self) -> int | None:
        most = self._solver.options.max_eval
        return most and most - self._solver.run.evaluations

    def _values(self) -> Tensor:
        torch.clear_autocast_cache()
        with torch.enable_grad():
            return self._modes.restored(self._constraints)()

    def _completed(self, result: Result) -> Result:
        """The solver's result, restated for the user's loss and constraints."""
        multipliers = self._lagrangian.all_multipliers(self._sample.values)
        return replace(
            result,
            loss=math.nan if result.status is Status.NON_FINITE else self._sample.loss,
            violation=self._violation(),
            multipliers=self._constraints.split(multipliers),
        )

    def _advice(self, result: Result) -> str:
        """Names the constraint that is farthest from being met, in units of its gradient."""
        if result.converged or result.violation == 0 or self._is_feasible():
            return result._advice
        worst = int(self._distances().argmax())
        name, value = self._constraints.name(worst), float(self._sample.values[worst])
        causes = "" if result.status is Status.INFEASIBLE else result._advice
        return f"The worst constraint is {name}, which is {value:.3g}. {causes}".strip()
