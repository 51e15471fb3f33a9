"""Limited-memory Riemannian BFGS."""

from operator import mul
from typing import Any, ClassVar

from torch.optim.optimizer import ParamsT

from ..geometry import Gram
from ..optimizer import LineSearchOptimizer
from ..options import COUNT, Allowed, Options
from ..rule import Rule
from ..run import Run

MIN_COSINE = 1e-10  # Transport can turn a pair's curvature negative. Such a pair is skipped.


class LimitedMemoryRule(Rule):
    code = 3
    allowed: ClassVar[dict[str, Allowed]] = {"history_size": COUNT}
    keeps_history = True

    def __init__(self, options: Options) -> None:
        super().__init__(options)
        self.capacity = options.history_size

    def direction(self, gram: Gram, run: Run) -> list[float] | None:
        """The two-loop recursion, on the coefficients of a vector q instead of its entries."""
        slots = ((run.newest - age) % run.pairs for age in range(run.pairs))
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

    def first_trial(self, run: Run) -> float:
        return 1.0 if run.pairs else 0.0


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
        super().__init__(params, locals())
