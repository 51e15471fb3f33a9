"""Sakai and Iiduka's modified memoryless spectral-scaling Broyden family.

Two letters name an inner product: `sz` is ⟨s, z⟩.
"""

import math
from dataclasses import dataclass
from typing import Any

from torch.optim.optimizer import ParamsT

from ..arrays.numbers import Gram, Number, clamp, divide, maximum, minimum, root, where
from ..descent.rule import Options, PreconditionerOption, Rule
from ..descent.run import Run
from ..optim.optimizer import LineSearchOptimizer
from ..optim.options import NONE, POSITIVE, Allowed, number, one_of, option

NU_HAT = {"li_fukushima": 1e-6, "powell": 0.1}
PHI = {"bfgs": 1.0, "dfp": 0.0, "preconvex": None}
MAX_PHI = 3.99  # The descent proposition needs φ < 4.
# With scaling="auto", 1/τ is this share of zz/sz. A smaller share keeps the directions closer to
# conjugate.
SPECTRAL_WEIGHT = 1e-3
UNIT_RANGE = 1e30  # The unit of ν̂ stays within this factor of the first gradient's norm.
GAMMA_AND_TAU = Allowed(
    "a pair (gamma, tau) of positive numbers",
    lambda pair: type(pair) is tuple and len(pair) == 2 and all(map(POSITIVE.contains, pair)),
)


def search_direction(
    sg: Number,
    zg: Number,
    sz: Number,
    zz: Number,
    gamma: Number,
    tau: Number,
    phi: Number,
    xi: Number,
) -> tuple[Number, Number, Number]:
    """The coefficients of g, s and z in the paper's direction η."""
    along_s = phi * zg / sz - (1 / (gamma * tau) + phi * zz / sz) * sg / sz
    along_z = phi * sg / sz + (1 - phi) * zg / zz
    return -gamma, gamma * along_s, gamma * xi * along_z


def li_fukushima(ss: Number, sy: Number, nu_hat: Number, unit: Number) -> tuple[Number, Number]:
    """The coefficients of y and s in z = y + νs."""
    nu = where(sy >= nu_hat * unit * ss, 0.0, maximum(0.0, -sy / ss) + nu_hat * unit)
    return 1.0, nu


def powell(ss: Number, sy: Number, nu_hat: Number, unit: Number) -> tuple[Number, Number]:
    """The coefficients of y and s in z = νy + (1 − ν)·unit·s."""
    nu = where(sy >= nu_hat * unit * ss, 1.0, divide((1 - nu_hat) * unit * ss, unit * ss - sy))
    return nu, (1 - nu) * unit


def preconvex(ss: Number, sz: Number, zz: Number) -> Number:
    """Zhang and Tewarson's φ > 1. The bound on θ* is −10⁵, which the paper misprints as 10⁻⁵."""
    mu = (ss / sz) * (zz / sz)
    theta = where(mu > 1, maximum(divide(1, 1 - mu), -1e5), -1e5)
    return minimum((0.1 * theta - 1) / (0.1 * theta * (1 - maximum(mu, 1.0)) - 1), MAX_PHI)


@dataclass
class BroydenRule(Rule):
    xi: float = option(number("in [0, 1]", lambda xi: 0 <= xi <= 1))
    phi: str | float = option(one_of(PHI) | number("in [0, 4)", lambda phi: 0 <= phi < 4))
    regularizer: str = option(one_of(NU_HAT))
    nu_hat: float | None = option(POSITIVE | NONE)
    scaling: str | tuple[float, float] = option(one_of(["auto", "paper"]) | GAMMA_AND_TAU)

    code = 1

    @property
    def is_default(self) -> bool:
        return self == BroydenRule(0.1, "bfgs", "li_fukushima", None, "auto")

    def check(self) -> None:
        if self.regularizer == "powell" and (self.nu_hat or 0) >= 1:
            raise ValueError(f"nu_hat must be in (0, 1) for Powell's damping; got {self.nu_hat}.")

    def direction(self, gram: Gram, run: Run) -> list[Number]:
        (_, sg, yg), (_, ss, sy), (_, _, yy) = gram
        regularize = powell if self.regularizer == "powell" else li_fukushima
        nu_hat = self.nu_hat or NU_HAT[self.regularizer]
        a, b = regularize(ss, sy, nu_hat, self._unit(ss, yy, run))  # z = ay + bs
        if self.scaling == "auto":
            # A transport that changes lengths can hide curvature from ⟨s, z⟩. If less than half of
            # what the line search measured is left, add a multiple of s to z to restore it.
            measured = run.memory.curvature
            b = where(a * sy + b * ss < measured / 2, (measured - a * sy) / ss, b)
        zg, sz, zz = a * yg + b * sg, a * sy + b * ss, a * a * yy + 2 * a * b * sy + b * b * ss
        sz = where((sz > 0) & (zz > 0), sz, math.nan)
        fixed = PHI[self.phi] if isinstance(self.phi, str) else self.phi
        phi = preconvex(ss, sz, zz) if fixed is None else fixed
        gamma, tau = self._scaling(sz, zz)
        on_g, on_s, on_z = search_direction(sg, zg, sz, zz, gamma, tau, phi, self.xi)
        return [on_g, on_s + b * on_z, a * on_z]

    def _unit(self, ss: Number, yy: Number, run: Run) -> Number:
        """The unit of curvature by which ν̂ is multiplied.

        The unit stays within fixed bounds for the whole run, as the convergence theorem requires.
        """
        if self.scaling != "auto":
            return 1.0
        first = run.first_grad_norm
        return clamp(root(yy / ss), first / UNIT_RANGE, first * UNIT_RANGE)

    def _scaling(self, sz: Number, zz: Number) -> tuple[Number, Number]:
        """γ and τ."""
        if isinstance(self.scaling, tuple):
            return self.scaling
        if self.scaling == "paper":
            return maximum(1.0, sz / zz), minimum(1.0, zz / sz)
        return 1.0, sz / zz / SPECTRAL_WEIGHT

    def first_trial(self, run: Run, lr: float) -> Number:
        return super().first_trial(run, lr) if self.scaling == "auto" else float(lr)


class MMSB(LineSearchOptimizer):
    """A memoryless quasi-Newton method on manifolds, with a Wolfe line search.

    From the gradient g, the last step s and the regularized change of gradient z,

        η = −γg + γ(φ·zg/sz − (1/(γτ) + φ·zz/sz)·sg/sz)·s + γξ(φ·sg/sz + (1 − φ)·zg/zz)·z.

    Source: Sakai and Iiduka, "Modified memoryless spectral-scaling Broyden family on Riemannian
    manifolds", Algorithm 1.

    Args:
        params: Parameters or groups. A `geoopt.ManifoldParameter` stays on its manifold, and any
            other is Euclidean.
        lr: The length of the run's first trial step. For a small problem that learns a
            preconditioner, the length is relative: with 1, no entry changes by more than half its
            size. With 0, the parameters do not move.
        xi: ξ in [0, 1]. A value of 1 gives Narushima et al.'s method.
        phi: φ: "bfgs", "dfp", "preconvex", or a number in [0, 4).
        regularizer: How z is made: "li_fukushima" or "powell".
        nu_hat: The threshold ν̂ on ⟨s, y⟩/⟨s, s⟩ below which y is regularized. `None` means 1e-6
            for Li–Fukushima and 0.1 for Powell.
        scaling: How γ and τ are chosen. "auto" does not depend on the unit of the loss. "paper"
            uses the paper's γ, τ and absolute ν̂, and `lr` as the first α of every search, except
            where a small problem learns a preconditioner. A pair (γ, τ) acts like "paper" with
            these two constants.
        transport: The map 𝒯: "differentiated", "projection", "scaled" or "inverse_retraction".
        c1: The constant of sufficient decrease.
        c2: The constant of the curvature condition, between `c1` and 1.
        strong_wolfe: Whether the slope at an accepted step is bounded from above too.
        max_iter: The limit on iterations in one `step`.
        max_eval: The limit on closure calls in one `step`, or `None` for no limit.
        tolerance_grad: Stop at this norm of the Riemannian gradient. `None` stops when the
            remaining decrease is negligible, whatever the units. 0 runs until rounding prevents
            progress.
        distributed: `True` or a process group averages the loss over the ranks. `False` solves
            this process's own problem. A job with several ranks must set this option.
        preconditioner: `None` gives the paper's method. "auto" learns a preconditioner from the
            run's own steps once they show a need, and measures the Hessian where that pays.
            "learned" always learns from the first step, which suits a costly closure. "hessian"
            measures from the first step, or raises if it cannot. You may also pass a function. It
            takes a tangent vector, as a list with one tensor for each trainable parameter, and
            returns such a list. It must be a symmetric, positive definite linear map, ideally
            close to the inverse Hessian, and it may read the parameters.
        maximize: Whether to maximize the closure's value. Reported losses keep the closure's sign.
        averaging: `True` treats each step's closure as one batch of a larger data set, and averages
            across the batches. `False` treats it as a problem of its own. `None` averages if the
            closure is random, or once each step's gain is seen to be lost on the next closure.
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
        preconditioner: PreconditionerOption = None,
        maximize: bool = False,
        averaging: bool | None = None,
    ) -> None:
        search = lr, transport, c1, c2, strong_wolfe, max_iter, max_eval, tolerance_grad
        options = Options(*search, distributed, preconditioner, maximize, averaging)
        super().__init__(params, options, BroydenRule(xi, phi, regularizer, nu_hat, scaling))
