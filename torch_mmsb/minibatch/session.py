"""What the two stages of a fit share: the batch's loss, the iterations and the observer."""

import math
from functools import partial

import torch

from ..algorithm.descent import Observer
from ..closure.errors import is_numerical
from ..closure.modes import Modes
from ..closure.snapshot import Snapshot
from ..optim.solver import Solver
from .minibatches import Minibatches


def place(solver: Solver) -> None:
    """Give all ranks the same start, on the manifolds."""
    parameters = solver.set.parameters
    with Modes(parameter.device.type for parameter in parameters).suspended():
        if solver.ranks:
            solver.ranks.share(parameters)
        solver.place()


class Session:
    """The state that both stages work on. Use it inside `own_modes()`.

    Attributes:
        closure: The loss of the present batch, under the user's autocast.
        is_watched: Whether the observer reads the parameters.
        interrupted: Whether the observer has ended the fit.
    """

    def __init__(
        self, solver: Solver, batches: Minibatches, observer: Observer, is_watched: bool
    ) -> None:
        self.solver, self.batches, self.budget = solver, batches, batches.budget
        self._observer, self.is_watched, self.interrupted = observer, is_watched, False
        modes = Modes(parameter.device.type for parameter in solver.set.parameters)
        self.own_modes = modes.suspended
        self.closure = partial(modes.restored(batches))
        # The batch's loss has no graph from which the solver could read its precision and size.
        vars(self.closure)["graph"] = batches.graph

    @property
    def iterations_left(self) -> int:
        options, run = self.solver.options, self.solver.run
        return 0 if self.interrupted or not options.lr else options.max_iter - run.iterations

    def observe(self) -> bool:
        """Show the observer the solver's run. True if it ends the fit."""
        self.solver.run.evaluations = self.budget.evaluations
        stop, ranks = self._observer(self.solver.run), self.solver.ranks
        self.interrupted = ranks.anyone(stop) if ranks and self.is_watched else stop
        return self.interrupted

    def snapshot(self) -> Snapshot:
        return Snapshot(self.solver.set.parameters)

    def loss(self, backward: bool = False) -> float:
        """The batch's loss, with the sign that is minimized, or NaN where it is undefined."""
        ranks, parameters = self.solver.ranks, self.solver.set.parameters
        torch.clear_autocast_cache()
        for parameter in parameters if backward else ():
            parameter.grad = None
        try:
            loss = float(self.closure(backward)) * (-1 if self.solver.options.maximize else 1)
        except Exception as error:
            if ranks or not is_numerical(error):
                raise
            return math.nan
        if not ranks:
            return loss
        for parameter in parameters if backward else ():
            if parameter.grad is not None and parameter.grad.layout is not torch.strided:
                parameter.grad = parameter.grad.to_dense()
        return ranks.average(loss, parameters if backward else [])
