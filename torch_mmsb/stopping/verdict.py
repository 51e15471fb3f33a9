"""Writes the status of a run, whichever call has judged it, and words its causes and cures."""

import math
from dataclasses import replace
from typing import Any

import geoopt
from torch import Tensor

from ..arrays.numbers import Flag, Number, where
from ..closure.batch_signs import Loop
from ..descent.algorithm import Descent
from ..descent.run import Run
from ..descent.stalls import POLICY
from ..distributed.ranks import first_non_finite
from ..manifolds.kernel import PrecisionLoss, gravest
from ..manifolds.registry import manifold_of
from ..result import Result, Status
from ..space.factory import precision_loss
from ..space.parameters import ParameterSet
from .check import Findings

LONG_RUN = 300  # The iterations after which an unfinished run gets the advice `CRAWL`.
CRAWL = (
    'A run this slow is often badly scaled: pass preconditioner="auto", which learns the scales '
    "from the run itself."
)
UNBOUNDED = "Here the loss seems to fall without bound: check its sign, or add a constraint."
CONTRADICTED = (
    "Here the loss often did not fall as its gradient said, as with a straight-through estimator, "
    "rounding or a detached term. A line search needs true gradients: smooth the loss, or use Adam."
)
IN_DOUBT = (
    "The problem is too badly conditioned for its dtype to tell whether this is the minimum, and "
    "the loss may be well above it. Centre and scale the data, start nearer the answer, pass a "
    "preconditioner, or use a finer dtype if there is one."
)
NOISY = (
    "Here the loss is largely rounding error, so the point may be far from a minimum. That happens "
    "when a parameter has grown huge, as a variance can from a start that is far too small. Start "
    "nearer the answer, scale the data, or bound that parameter."
)
STIFF = (
    "The constraints held only under a penalty whose rounding hides the loss. Check that the loss "
    "is bounded below on them, or use a finer dtype if there is one."
)
RANDOM = "Here two calls at one point gave different results, as with dropout or sampling."
AVERAGING = (
    "The closure changes from step to step{}, so the optimizer is averaging across the batches. "
    "The loss is that of the last batch. If each step is a problem of its own, pass "
    "averaging=False."
)
BY_CHANCE = ", as with dropout or sampling"
SEPARATE = (
    "Each step solves its own closure. If these are batches of one data set, pass averaging=True."
)


def conclude(run: Run, status: Status | Number, problems: Flag = True) -> None:
    """Give these problems a status, or each its own as the values of `Status`."""
    run.status = where(problems, status.value if isinstance(status, Status) else status, run.status)


def reopen(run: Run) -> None:
    """Withdraw the status, so that the next step takes its loss for a new problem."""
    conclude(run, 0)


def deny_success(run: Run, status: Status) -> None:
    """Replace a success, and leave any other status as it is."""
    conclude(run, status, run.result().converged)


def worded(run: Run, loop: Loop, preconditioner: Any, cause: str, more_budget: str) -> Result:
    """The run's `Result`, with advice added to the message of its status."""
    if loop.age and run.status == Status.BUDGET_USED.value:
        return replace(run.result(), _budget=AVERAGING.format(BY_CHANCE * loop.is_random))
    slow = run.status in (Status.BUDGET_USED.value, Status.LINE_SEARCH_FAILED.value)
    crawls = slow and run.iterations >= LONG_RUN and preconditioner is None
    digits = more_digits(run.eps) * (run.status == Status.PRECISION_LIMIT.value)
    hint = SEPARATE * (loop.may_be_batches and not loop.are_batches)
    advice = " ".join(filter(None, [digits, cause, CRAWL * bool(crawls), hint]))
    return replace(run.result(advice), _budget=more_budget)


def explain(parameters: ParameterSet, descent: Descent, findings: Findings) -> str:
    """The likely causes of a run's status, as sentences for its message."""
    run, obstacle, causes = descent.run, descent.space.objective.obstacle, []
    if run.status != Status.BUDGET_USED.value and (loss := find_precision_loss(parameters)):
        causes.append(loss.reason)
    if run.status == Status.NO_MINIMUM.value and run.progress.has_plunged(run):
        causes += [UNBOUNDED, only_euclidean(parameters)]
    if run.status == Status.LINE_SEARCH_FAILED.value:
        if obstacle is not None:
            causes.append(f"The last search was barred by {obstacle!r:.300}.")
        causes += [RANDOM * findings.is_random, only_euclidean(parameters)]
    unfinished = run.status in (Status.BUDGET_USED.value, Status.LINE_SEARCH_FAILED.value)
    if unfinished and run.progress.contradictions >= POLICY.suspicious and not findings.is_random:
        causes.append(CONTRADICTED)
    causes.append(descent.direction.remark(run))
    return " ".join(filter(None, [*causes, describe(findings, parameters)]))


def describe(findings: Findings, parameters: ParameterSet) -> str:
    """What the check of a minimum has found."""
    if findings.is_noisy:  # The other findings would rest on that noise.
        return NOISY
    names = [parameters.name(parameter) for parameter in dict.fromkeys(findings.receding)]
    if names:
        return (
            "It only nears its lower limit as these grow without bound: "
            f"{'; '.join(names)}. That happens when classes are separable, or when the data show "
            "no decay for a rate to fit. Their sizes mean nothing: bound them, or add a penalty."
        )
    sentences = [
        f"{parameters.name(parameter)} has moved to where it no longer affects the loss, in some "
        "entries. So does a rate whose decay has died out, or the weight of a feature that "
        "separates some classes. Their values mean nothing: bound them, or try another start."
        for parameter in dict.fromkeys(findings.saturated)
    ]
    return " ".join([*sentences, IN_DOUBT * findings.is_in_doubt]).strip()


def more_digits(eps: float) -> str:
    """The advice for a run that rounding has ended at this precision."""
    return "For more digits use float64." if eps > 1e-10 else ""


def explain_start(parameters: ParameterSet, loss: float) -> str:
    """Why the loss or its gradient is not finite."""
    return bad_gradient(parameters) if math.isfinite(loss) else only_euclidean(parameters)


def bad_gradient(parameters: ParameterSet) -> str:
    """Names the parameter to blame where the loss is finite and its gradient is not."""
    gradients = {p: p.grad for p in parameters.parameters if p.grad is not None}
    if (index := first_non_finite(list(gradients.values()))) is None:
        return ""
    return (
        f"The loss is finite, but {parameters.name(list(gradients)[index])} has a non-finite "
        "gradient. eigh and svd have none at repeated eigenvalues or singular values, as in "
        "geoopt's SPD dist from the identity: start a little off such a point."
    )


def only_euclidean(parameters: ParameterSet) -> str:
    for parameter in parameters.parameters:
        if type(manifold_of(parameter)) is geoopt.Euclidean:
            return (
                f"{parameters.name(parameter)} is a ManifoldParameter, but only Euclidean. If it "
                "should be constrained, pass manifold= when you make it."
            )
    return ""


def find_precision_loss(parameters: ParameterSet) -> PrecisionLoss | None:
    """The worst case of a parameter at the limit of its dtype, with a full sentence as reason."""

    def described(parameter: Tensor) -> PrecisionLoss | None:
        if not (found := precision_loss(parameter)):
            return None
        cure = "Use float64" if parameter.dtype.to_real().itemsize < 8 else "Add a penalty"
        reason = f"{parameters.name(parameter)} {found.reason}. {cure}, or {found.remedy}."
        return found._replace(reason=reason)

    return gravest(map(described, parameters.parameters))
