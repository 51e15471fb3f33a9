"""Riemannian conjugate gradients in Sato's framework."""

from dataclasses import dataclass
from typing import Any

from torch.optim.optimizer import ParamsT

from ..arrays.numbers import Gram, Number, minimum
from ..descent.rule import Options, PreconditionerOption, Rule
from ..descent.run import Run
from ..optim.optimizer import LineSearchOptimizer
from ..optim.options import number, one_of, option


@dataclass
class ConjugateRule(Rule):
    beta: str = option(one_of(["hz", "dy", "fr", "prp", "hs"]))
    mu: float = option(number("> 1/4", lambda mu: mu > 0.25))

    code = 2
    outlives_batch = False  # β compares the gradient with the previous one, of the same loss.

    def direction(self, gram: Gram, run: Run) -> list[Number]:
        (gg, sg, yg), _, (_, _, yy) = gram
        alpha = run.memory.step_size  # 𝒯(η) = s/α
        sigma = minimum(1 / run.memory.stretch, 1.0)
        slope_change = sigma * sg / alpha - run.memory.last_slope
        name = self.beta
        numerator = gg if name in ("fr", "dy") else yg
        beta = numerator / (run.memory.last_grad_norm**2 if name in ("fr", "prp") else slope_change)
        if name == "hz":
            beta = beta - self.mu * (yy / slope_change) * (sg / alpha / slope_change)
        return [-1.0, beta * sigma / alpha, 0.0]


class RiemannianCG(LineSearchOptimizer):
    """Conjugate gradients on manifolds: η = −g + βσ𝒯(η₋), with σ = min(1, ‖η₋‖/‖𝒯(η₋)‖).

    A subscript minus marks the previous iteration. With y = g − 𝒯(g₋) and
    D = ⟨g, σ𝒯(η₋)⟩ − ⟨g₋, η₋⟩, the choices of β are

        FR = ‖g‖²/‖g₋‖²,  PRP = ⟨g, y⟩/‖g₋‖²,  DY = ‖g‖²/D,  HS = ⟨g, y⟩/D,
        HZ = HS − μ‖y‖²⟨g, 𝒯(η₋)⟩/D².

    Source: Sato's framework, as Section 2 of Sakai and Iiduka's paper states it.

    Args:
        beta: The formula for β: "hz", "dy", "fr", "prp" or "hs".
        mu: μ > 1/4 in Hager and Zhang's β.

    The other arguments are those of `MMSB`.
    """

    _rule = ConjugateRule

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1.0,
        *,
        beta: str = "hz",
        mu: float = 2.0,
        transport: str = "differentiated",
        c1: float = 1e-4,
        c2: float = 0.2,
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
        super().__init__(params, options, ConjugateRule(beta, mu))
