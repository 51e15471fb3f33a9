"""Sakai and Iiduka's modified memoryless spectral-scaling Broyden family.

Two letters name an inner product: `sz` is ⟨s, z⟩.
"""

import math
from typing import Any, ClassVar

from torch.optim.optimizer import ParamsT

from ..floats import clamp
from ..geometry import Gram
from ..optimizer import LineSearchOptimizer
from ..options import NONE, POSITIVE, Allowed, Options, number, one_of
from ..rule import Rule
from ..run import Run

NU_HAT = {"li_fukushima": 1e-6, "powell": 0.1}
PHI = {"bfgs": 1.0, "dfp": 0.0, "preconvex": None}
MAX_PHI = 3.99  # The descent proposition needs φ < 4.
SPECTRAL_WEIGHT = 1e-3  # 1/τ as a share of zz/sz. Less keeps the directions nearer to conjugate.
UNIT_RANGE = 1e30


def search_direction(
    sg: float, zg: float, sz: float, zz: float, gamma: float, tau: float, phi: float, xi: float
) -> tuple[float, float, float]:
    """The coefficients of g, s and z in the paper's direction η."""
    along_s = phi * zg / sz - (1 / (gamma * tau) + phi * zz / sz) * sg / sz
    along_z = phi * sg / sz + (1 - phi) * zg / zz
    return -gamma, gamma * along_s, gamma * xi * along_z


def li_fukushima(ss: float, sy: float, nu_hat: float, unit: float) -> tuple[float, float]:
    """The coefficients of y and s in z = y + νs."""
    nu = 0.0 if sy >= nu_hat * unit * ss else max(0.0, -sy / ss) + nu_hat * unit
    return 1.0, nu


def powell(ss: float, sy: float, nu_hat: float, unit: float) -> tuple[float, float]:
    """The coefficients of y and s in z = νy + (1 − ν)·unit·s."""
    nu = 1.0 if sy >= nu_hat * unit * ss else (1 - nu_hat) * unit * ss / (unit * ss - sy)
    return nu, (1 - nu) * unit


def preconvex(ss: float, sz: float, zz: float) -> float:
    """Zhang and Tewarson's φ > 1. The bound on θ* is −10⁵, which the paper misprints as 10⁻⁵."""
    mu = (ss / sz) * (zz / sz)
    theta = max(1 / (1 - mu), -1e5) if mu > 1 else -1e5
    return min((0.1 * theta - 1) / (0.1 * theta * (1 - max(mu, 1.0)) - 1), MAX_PHI)


class BroydenRule(Rule):
    code = 1
    allowed: ClassVar[dict[str, Allowed]] = {
        "xi": number("in [0, 1]", lambda xi: 0 <= xi <= 1),
        "phi": one_of(PHI) | number("in [0, 4)", lambda phi: 0 <= phi < 4),
        "regularizer": one_of(NU_HAT),
        "nu_hat": POSITIVE | NONE,
        "scaling": one_of(["auto", "paper"])
        | Allowed(
            "a pair (gamma, tau) of positive numbers",
            lambda pair: (
                type(pair) is tuple and len(pair) == 2 and all(map(POSITIVE.contains, pair))
            ),
        ),
    }

    def __init__(self, options: Options) -> None:
        super().__init__(options)
        self.nu_hat = options.nu_hat or NU_HAT[options.regularizer]
        self.phi = PHI.get(options.phi, options.phi)
        self.regularize = powell if options.regularizer == "powell" else li_fukushima
        if self.regularize is powell and self.nu_hat >= 1:
            raise ValueError(f"nu_hat must be in (0, 1) for Powell's damping; got {self.nu_hat}.")

    def direction(self, gram: Gram, run: Run) -> list[float] | None:
        (_, sg, yg), (_, ss, sy), (_, _, yy) = gram
        a, b = self.regularize(ss, sy, self.nu_hat, self._unit(ss, yy, run))  # z = ay + bs
        if self.options.scaling == "auto" and a * sy + b * ss < run.bend / 2:
            # A 𝒯 that changes lengths has hidden curvature that the search measured. Put it back.
            b = (run.bend - a * sy) / ss
        zg, sz, zz = a * yg + b * sg, a * sy + b * ss, a * a * yy + 2 * a * b * sy + b * b * ss
        if not (sz > 0 and zz > 0):
            return None
        phi = preconvex(ss, sz, zz) if self.phi is None else self.phi
        gamma, tau = self._scaling(sz, zz)
        on_g, on_s, on_z = search_direction(sg, zg, sz, zz, gamma, tau, phi, self.options.xi)
        return [on_g, on_s + b * on_z, a * on_z]

    def _unit(self, ss: float, yy: float, run: Run) -> float:
        """The curvature that ν̂ is a share of.

        It stays within fixed bounds for the whole run, as the convergence theorem asks.
        """
        if self.options.scaling != "auto":
            return 1.0
        first = run.first_grad_norm
        return clamp(math.sqrt(abs(yy / ss)), first / UNIT_RANGE, first * UNIT_RANGE)

    def _scaling(self, sz: float, zz: float) -> tuple[float, float]:
        """γ and τ."""
        if self.options.scaling == "auto":
            return 1.0, sz / zz / SPECTRAL_WEIGHT
        if self.options.scaling == "paper":
            return max(1.0, sz / zz), min(1.0, zz / sz)
        gamma, tau = self.options.scaling
        return gamma, tau

    def first_trial(self, run: Run) -> float:
        if self.options.scaling == "auto":
            return super().first_trial(run)
        return float(self.options.lr)


class MMSB(LineSearchOptimizer):
    """A memoryless quasi-Newton method on manifolds, with a Wolfe line search.

    From the gradient g, the last step s and the regularized change of gradient z,

        η = −γg + γ(φ·zg/sz − (1/(γτ) + φ·zz/sz)·sg/sz)·s + γξ(φ·sg/sz + (1 − φ)·zg/zz)·z.

    Source: Sakai and Iiduka, "Modified memoryless spectral-scaling Broyden family on Riemannian
    manifolds", Algorithm 1.

    Args:
        params: Parameters or groups. A `geoopt.ManifoldParameter` stays on its manifold, and any
            other is Euclidean.
        lr: The length of the run's first trial step. 0 moves nothing.
        xi: ξ in [0, 1]. 1 is Narushima et al.'s method.
        phi: φ: "bfgs", "dfp", "preconvex", or a number in [0, 4).
        regularizer: How z is made: "li_fukushima" or "powell".
        nu_hat: ν̂. `None` is 1e-6 for Li–Fukushima and 0.1 for Powell.
        scaling: "auto" does not depend on the unit of the loss. "paper" has the paper's γ, τ and
            absolute ν̂, and `lr` as the first α of every search. A pair (γ, τ) is as "paper" with
            these constants.
        transport: The map 𝒯: "differentiated", "projection", "scaled" or "inverse_retraction".
        c1: The constant of sufficient decrease.
        c2: The constant of the curvature condition, between `c1` and 1.
        strong_wolfe: Whether the slope at an accepted step is bounded from above too.
        max_iter: Iterations in one `step`.
        max_eval: Closure calls in one `step`, or `None` for no limit.
        tolerance_grad: Stop at this norm of the Riemannian gradient. `None` is 1e-6 × min(1, the
            run's first norm). 0 runs until rounding prevents progress.
        distributed: `True` or a process group averages the loss over the ranks. `False` solves
            this process's own problem. A job of several ranks must choose.
    """

    _rule = BroydenRule

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1.0,
        *,
        xi: float = 0.1,
        phi: str | float = "bfgs",
        regularizer: str = "li_fukushima",
        nu_hat: float | None = None,
        scaling: str | tuple[float, float] = "auto",
        transport: str = "differentiated",
        c1: float = 1e-4,
        c2: float = 0.6,
        strong_wolfe: bool = True,
        max_iter: int = 20,
        max_eval: int | None = None,
        tolerance_grad: float | None = None,
        distributed: Any = None,
    ) -> None:
        super().__init__(params, locals())
