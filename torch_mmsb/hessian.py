"""The covariance of an estimate."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .arrays.rows import join
from .closure.aside import Interception, undisturbed
from .closure.backward import graph_nodes, leaves_among
from .closure.modes import untraced
from .closure.switches import full_precision
from .curvature.by_hand import with_graph
from .curvature.derivatives import Hessian, Loss
from .curvature.smoothness import examine
from .curvature.spectrum import HessianSpectrum
from .curvature.tangent_space import TangentSpace
from .lagrangian.active import active_lagrangian
from .lagrangian.functions import Constraints
from .manifolds.placement import nearest_point
from .manifolds.registry import manifold_of
from .space.parameters import NOTICEABLE, ParameterSet, as_groups
from .warning import warn

# The most entries. At this size a matrix takes 128 MiB, and its eigenvectors some seconds.
MAX_ENTRIES = 4096
NAMED = 5  # The most entries of a parameter that a message lists.


@untraced
def inverse_hessian(
    loss_fn: Callable[[], Any],
    params: Any,
    *,
    equalities: Callable[[], Tensor] | None = None,
    inequalities: Callable[[], Tensor] | None = None,
) -> Tensor:
    """The inverse of the Riemannian Hessian of `loss_fn()`, at a minimum that `params` hold.

    For a negative log-likelihood that is summed over the rows, it is the covariance of the
    estimate, and the square roots of its diagonal are the standard errors. It is zero in directions
    normal to the manifold, and for entries on a bound. An entry that the loss does not identify has
    an infinite variance. It warns of such entries, of those on a bound, and of a point that is over
    a standard error from its minimum. The parameters and their `.grad` are left as they were.

    Args:
        loss_fn: Takes no arguments and returns the loss, as in `minimize`.
        params: As in `minimize`. The result is their block of the inverse over all trainable
            tensors that the loss uses, which may have 4096 entries. To treat a tensor as known,
            freeze it.
        equalities: As in `minimize`. The result is the covariance of the estimate under them.
        inequalities: As in `minimize`. The active ones count as equalities.

    Returns:
        A real matrix over the trainable entries, flattened and in order. A complex entry counts
        as two, its real and then its imaginary part.

    Raises:
        ValueError: At a saddle, with too many entries, or if a derivative is not finite.
    """
    if not callable(loss_fn):
        raise TypeError(
            f"loss_fn must be a function, but got a {type(loss_fn).__name__}. Write "
            "inverse_hessian(lambda: loss(x), [x])."
        )
    groups = torch.optim.Optimizer(as_groups(params), {}).param_groups
    asked = _within_limit(ParameterSet(groups, "differentiated"), "params has")
    if not asked.real_entries:
        raise ValueError("None of params has requires_grad=True and any entries.")
    constraints = Constraints(equalities, inequalities)
    loss_fn, others = _first_look(loss_fn, constraints, asked)
    names = [f"number {number} outside params" for number in range(len(others))]
    checked = ParameterSet([*groups, {"params": others, "param_names": names}], "differentiated")
    _within_limit(checked, "with the trainable tensors that the loss uses beside params, there are")
    loss = Loss(loss_fn, checked.parameters)
    with (
        loss.session(),
        full_precision(checked.parameters),
        undisturbed(checked.parameters),
        loss.at([_placed(p, checked) for p in checked.parameters]),
    ):
        inverse = _inverse(_spectrum(loss, constraints, checked), checked)
    return inverse[: asked.real_entries, : asked.real_entries].contiguous()


def _within_limit(checked: ParameterSet, words: str) -> ParameterSet:
    if checked.real_entries > MAX_ENTRIES:
        raise ValueError(
            f"inverse_hessian makes a dense matrix, and takes at most {MAX_ENTRIES} entries, but "
            f"{words} {checked.real_entries}. Freeze some, such as all but the last layer."
        )
    return checked


def _first_look(
    loss_fn: Callable[[], Any], constraints: Constraints, asked: ParameterSet
) -> tuple[Callable[[], Tensor], list[Tensor]]:
    """The loss as one with a graph, and the trainable tensors that it uses beside `params`.

    Tensors behind a graph that is older than this call are left out, since this loss cannot have
    fitted them.
    """
    terms: list[Any] = []

    def evaluate() -> Tensor:
        with Interception(terms.append):
            terms.append(loss_fn())
        return constraints() if constraints else torch.zeros(())

    look, own = Loss(evaluate, asked.parameters), set(asked.trainable)
    with look.session(), undisturbed(asked.parameters):
        first_node = torch.autograd._get_sequence_nr()
        with look.at([_placed(p, asked, is_quiet=True) for p in asked.parameters]):
            values = look.evaluate()
        is_by_hand = len(terms) > 1 or any(p.grad is not None for p in asked.parameters)
    nodes = (n for t in (*terms, values) if isinstance(t, Tensor) for n in graph_nodes(t))
    new = (node for node in nodes if node._sequence_nr() >= first_node)
    parents = dict.fromkeys(parent for node in new for parent, _ in node.next_functions)
    others = [leaf for leaf in leaves_among(parents) if leaf not in own]
    if len(terms) > 1:
        return lambda: _sum_of_terms(loss_fn), others
    return with_graph(loss_fn, asked.parameters + others) if is_by_hand else loss_fn, others


def _sum_of_terms(closure: Callable[[], Any]) -> Tensor:
    """The sum of the losses on which a closure calls `backward`, with its graph."""
    terms: list[Tensor] = []
    with Interception(terms.append):
        closure()
    return sum(terms[1:], terms[0])


def _spectrum(loss: Loss, constraints: Constraints, checked: ParameterSet) -> HessianSpectrum:
    hessian, normals = Hessian(loss, _checked(loss.evaluate()), TangentSpace(loss.parameters)), None
    _require_finite(hessian, hessian.slope(), "gradient", checked)
    if constraints:
        loss, normals = active_lagrangian(loss, constraints, hessian)
        hessian = Hessian(loss, loss.evaluate(), hessian.space)
    if not (defect := examine(loss, hessian)[0]):
        product = hessian(next(hessian.space.probes()))
        _require_finite(hessian, product, "second derivative", checked)
    elif defect.is_beyond_dtype:
        raise RuntimeError(defect.reason)
    return HessianSpectrum(loss, hessian, normals, by_differences=defect is not None)


def _inverse(spectrum: HessianSpectrum, checked: ParameterSet) -> Tensor:
    """The inverse, with an error or a warning for all that makes it no covariance."""
    if spectrum.negative.any():
        raise ValueError(
            "The point is a saddle or a maximum, and no minimum: the Hessian has "
            f"{int(spectrum.negative.sum())} negative eigenvalue(s), along "
            f"{_names(spectrum.entries_of(spectrum.negative), checked)}. Fit again from a "
            "point nearby. A log-likelihood needs a minus sign."
        )
    inverse = spectrum.inverse()
    if spectrum.flat.any():
        unknown = spectrum.entries_of(spectrum.flat)
        warn(
            f"Not identified: {_names(unknown, checked)}. The Hessian is singular along "
            f"{int(spectrum.flat.sum())} direction(s), as far as this point and its dtype can "
            "tell, so their variances are infinite. Remove what is redundant, or add a prior."
        )
        pairs = zip(unknown, checked.parameters, strict=True)
        flags = (mask * torch.full_like(p, 1 + 1j if p.is_complex() else 1) for mask, p in pairs)
        inverse.diagonal()[join(flags, 1, inverse.device, inverse.dtype)[0] > 0] = math.inf
    if names := _names(spectrum.space.on_edge(), checked):
        warn(
            f"On a bound: {names}. The result takes such an estimate as exact, so its error is 0 "
            "across the bound, and the errors of the others may be too small."
        )
    distance, farthest = spectrum.distance()
    if distance > 1:
        warn(
            f"The point is {distance:.3g} standard errors from the minimum, above all in "
            f"{_names(farthest, checked)}. The errors hold only at the minimum: fit first."
        )
    return inverse


def _placed(parameter: Tensor, checked: ParameterSet, is_quiet: bool = False) -> Tensor:
    name = checked.name(parameter)
    point, distance = nearest_point(parameter, manifold_of(parameter), name)
    if distance > NOTICEABLE and not is_quiet:
        warn(f"{name} is off its manifold. The Hessian is that of the nearest point there.")
    return point


def _checked(value: Tensor) -> Tensor:
    if value.numel() != 1 or not value.is_floating_point():
        raise ValueError(
            f"The loss must be a real scalar, but it has shape {tuple(value.shape)} and dtype "
            f"{value.dtype}. Reduce it with sum()."
        )
    if not value.requires_grad:
        raise ValueError(
            "The loss has no gradient. Compute it from the parameters, with no detach(), no_grad "
            "or inference_mode."
        )
    if not value.isfinite():
        raise ValueError("The loss is NaN or infinite at these parameters.")
    return value


def _require_finite(hessian: Hessian, w: Tensor, what: str, checked: ParameterSet) -> None:
    if not w.isfinite().all():
        names = _names([~u.isfinite() for u in hessian.space.lift(w)], checked)
        raise ValueError(
            f"The {what} of the loss is NaN or infinite in {names}. Look for sqrt, log or a norm "
            "at 0, and for svd or eigh at repeated values."
        )


def _names(masks: list[Tensor], checked: ParameterSet) -> str:
    """Name the parameters with flagged entries, and list those entries unless all are flagged."""
    names = []
    for parameter, mask in zip(checked.parameters, masks, strict=True):
        if mask.all():
            names.append(checked.name(parameter))
        elif mask.any():
            listed = [str(index) for index in mask.nonzero()[:NAMED].tolist()]
            more = f" and {int(mask.sum()) - NAMED} more" if mask.sum() > NAMED else ""
            names.append(f"{checked.name(parameter)}, at {', '.join(listed)}{more}")
    return "; ".join(names)
