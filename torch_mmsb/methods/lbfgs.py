"""Limited-memory Riemannian BFGS."""

from dataclasses import dataclass
from typing import Any

from torch.optim.optimizer import ParamsT

from ..arrays.numbers import Number, where
from ..descent.rule import Options, PreconditionerOption, Steepest
from ..descent.run import Run
from ..optim.optimizer import LineSearchOptimizer
from ..optim.options import count, option

LONGEST_HISTORY = 4096  # The inner products among so many pairs take 128 MiB.


@dataclass
class LimitedMemoryRule(Steepest):
    """The direction η = −Hg. The formula for H is in `preconditioning/maps/history.py`."""

    history_size: int = option(count(1, LONGEST_HISTORY))

    code = 3
    keeps_history = True

    @property
    def capacity(self) -> int:
        return int(self.history_size)

    def first_trial(self, run: Run, lr: float) -> Number:
        return where(run.memory.pairs > 0, 1.0, 0.0)


class RiemannianLBFGS(LineSearchOptimizer):
    """Limited-memory BFGS on manifolds, for problems where one pair is not enough.

    η = −Hg, where H is (⟨s, y⟩/⟨y, y⟩)·I after a BFGS update by each stored pair (s, y), oldest
    first. The transport 𝒯 is used once, to form each pair. A stored pair is not transported again.
    Instead, η is projected onto the tangent space.

    Source: the limited-memory form of the Riemannian BFGS of Ring and Wirth, and of Huang et al.

    Args:
        history_size: The number of pairs to keep, up to 4096. Each takes twice the memory of the
            parameters. Changing this number during a run empties the history.

    The other arguments are those of `MMSB`.
    """

    _rule = LimitedMemoryRule

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1.0,
        *,
        history_size: int = 10,
        transport: str = "differentiated",
        c1: float = 1e-4,
        c2: float = 0.9,
        strong_wolfe: bool = True,
        max_iter: int = 20,
        max_eval: int | None = None,
        tolerance_grad: float | None = None,
        distributed: Any = None,
        preconditioner: PreconditionerOption = None,
        maximize: bool = False,
        averaging: bool | None = None,
    ) -> None:
        search = lr, transport, c1, c2, strong_wolfe, max_iter, max_eval, tolerance_grad
        options = Options(*search, distributed, preconditioner, maximize, averaging)
        super().__init__(params, options, LimitedMemoryRule(history_size))
