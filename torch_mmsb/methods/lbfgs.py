"""Limited-memory Riemannian BFGS."""

from dataclasses import dataclass
from operator import mul
from typing import Any

from torch.optim.optimizer import ParamsT

from ..algorithm.rule import Options, Rule
from ..algorithm.run import Run
from ..engine.buffers import Gram
from ..optim.optimizer import LineSearchOptimizer
from ..optim.options import COUNT, option

MIN_COSINE = 1e-10  # Transport can turn a pair's curvature negative. Such a pair is skipped.


@dataclass
class LimitedMemoryRule(Rule):
    history_size: int = option(COUNT)

    code = 3
    keeps_history = True

    @property
    def capacity(self) -> int:
        return self.history_size

    def direction(self, gram: Gram, run: Run) -> list[float] | None:
        """The two-loop recursion, on the coefficients of a vector q instead of its entries."""
        slots = ((run.memory.newest - age) % run.memory.pairs for age in range(run.memory.pairs))
        pairs = [
            (s, y)
            for s, y in ((1 + 2 * slot, 2 + 2 * slot) for slot in slots)
            if gram[s][y] > MIN_COSINE * abs(gram[s][s]) ** 0.5 * abs(gram[y][y]) ** 0.5
        ]
        if not pairs:
            return None
        q = [-1.0] + [0.0] * (len(gram) - 1)
        alphas = []
        for s, y in pairs:
            alphas.append(sum(map(mul, gram[s], q)) / gram[s][y])
            q[y] -= alphas[-1]
        s, y = pairs[0]
        gamma = gram[s][y] / gram[y][y]
        q = [gamma * coefficient for coefficient in q]
        for (s, y), alpha in zip(reversed(pairs), reversed(alphas), strict=True):
            q[s] += alpha - sum(map(mul, gram[y], q)) / gram[s][y]
        return q

    def first_trial(self, run: Run, lr: float) -> float:
        return 1.0 if run.memory.pairs else 0.0


class RiemannianLBFGS(LineSearchOptimizer):
    """Limited-memory BFGS on manifolds, for problems where one pair is not enough.

    η = −Hg, where H is (⟨s, y⟩/⟨y, y⟩)·I after a BFGS update by each stored pair (s, y), oldest
    first. The map 𝒯 moves all pairs to each new point.

    Source: the limited-memory form of the Riemannian BFGS of Ring and Wirth, and of Huang et al.

    Args:
        history_size: Pairs kept, each two copies of the parameters. A change of it during a run
            empties the history.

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
    ) -> None:
        options = Options(
            lr, transport, c1, c2, strong_wolfe, max_iter, max_eval, tolerance_grad, distributed
        )
        super().__init__(params, options, LimitedMemoryRule(history_size))
