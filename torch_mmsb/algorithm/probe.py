"""Evaluations around the accepted point: trials of a search, and evidence for `stopping`."""

import math

from ..arrays.numbers import Gram
from ..closure.objective import BudgetSpent, Objective
from ..engine.product import Product
from .run import Run
from .stopping import Rounding

NEAR_ULPS = 256  # The curvature is measured this many rounding errors away,
FAR_SHARE = 1e-3  # or, if that changes nothing, at this share of the parameters' size.
# An entry of g is steady if the near step changes it by less than such a multiple of itself.
STEADY_RATIOS = (16, 1 / 4, 1 / 256)


class Probe:
    def __init__(self, product: Product, objective: Objective, run: Run) -> None:
        self._product = product
        self._objective = objective
        self._run = run

    def at(self, step: float) -> tuple[float, float]:
        """The loss and the slope at R(x, step·u), where the parameters stay."""
        objective = self._objective
        if objective.spent:
            raise BudgetSpent
        if not objective.agree(self._product.move(step)):
            return math.nan, math.nan
        loss = objective.at_trial()
        return loss, objective.agree(self._product.slope()) if math.isfinite(loss) else math.nan

    def retreat(self) -> None:
        """Back to x, where the gradients of a trial do not belong."""
        self._product.undo()
        self._objective.clear_gradients()

    def _aim_downhill(self) -> float:
        """Set u along −g, and return the size of the parameters along it."""
        self._product.aim([-1 / self._run.grad_norm])
        return self._objective.agree(self._product.extent())

    def _near(self, size: float) -> float:
        return min(NEAR_ULPS * self._run.eps * size, self._product.longest_step)

    def rounding(self) -> Rounding:
        """Measured at the size of the parameters and, if they are far smaller, of the path."""
        run, extent = self._run, self._aim_downhill()
        travelled = min(1.0, run.evidence.longest_step)
        estimates = [Rounding(0.0, 0.0)]
        for size in [extent, travelled] if travelled > 100 * extent else [extent]:
            for step in (self._near(size), min(FAR_SHARE * size, self._product.longest_step)):
                change = abs(self.at(step)[1] + run.grad_norm) if step > 0 else math.nan
                if not math.isfinite(change):
                    break
                terms = self._objective.agree(self._product.slope_terms())
                estimates.append(run.rounding(change / step, size, terms))
                if change > 0.1 * run.grad_norm:
                    break
        rounding = max(estimates)
        if run.evidence.failures:  # Only a failed search calls the loss's noise into question.
            rounding = rounding._replace(
                loss=min(rounding.loss, 16 * self._jitter(extent, travelled))
            )
        self.retreat()
        return rounding

    def _jitter(self, *sizes: float) -> float:
        """The roughness of the loss over a few rounding errors, which no gradient enters.

        A loss that does not move at all is rounded more coarsely than can be seen here.
        """
        step = min(4 * self._run.eps * max(sizes), self._product.longest_step / 3)
        losses = [self._run.loss, *(self.at(k * step)[0] for k in (1, 2, 3))] if step > 0 else []
        if len(set(losses)) == 1:
            return math.inf
        seconds = (
            abs(a - 2 * b + c) for a, b, c in zip(losses, losses[1:], losses[2:], strict=False)
        )
        return max(filter(math.isfinite, seconds), default=0.0)

    def gradient_repeats(self) -> bool:
        """Whether a second evaluation at x gives the same gradient, as far as u can tell."""
        self._objective.evaluate()
        slope: float = self._objective.agree(self._product.slope_at_rest())
        return abs(slope + self._run.grad_norm) < 0.1 * self._run.grad_norm

    def hidden_descent(self) -> Gram | None:
        """Look for progress in the coordinates whose gradient is more than rounding.

        The rounding of one stiff coordinate can drown the true gradient of all others. This puts
        the steady part of g in place of s, and returns the new Gram matrix if it leads downhill.
        """
        found = None
        for ratio in STEADY_RATIOS:
            gram = self._steady_part(ratio)
            if gram is None or self._leads_downhill(gram):
                found = gram
                break
        self.retreat()
        return found

    def _steady_part(self, ratio: float) -> Gram | None:
        step = self._near(self._aim_downhill())
        if not (step > 0 and math.isfinite(self.at(step)[1])):
            return None
        self._run.memory.restart()
        gram = self._objective.agree(self._product.isolate_steady_gradient(ratio))
        return gram if min(gram[1][1], gram[0][1], abs(self._run.loss)) > 0 else None

    def _leads_downhill(self, gram: Gram) -> bool:
        run, norm = self._run, math.sqrt(gram[1][1])
        wanted = math.sqrt(run.eps) * abs(run.loss)
        self._product.aim([0.0, -1 / norm])
        loss, _ = self.at(min(wanted * norm / gram[0][1], self._product.longest_step))
        return 0.5 * wanted < run.loss - loss < 1.5 * wanted
