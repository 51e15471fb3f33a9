"""The covariance of an estimate."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .closure.backward import graph_nodes
from .closure.modes import untraced
from .constraints.active import active_lagrangian
from .constraints.functions import Constraints
from .curvature.derivatives import Hessian, Loss
from .curvature.smoothness import examine
from .curvature.spectrum import HessianSpectrum
from .curvature.tangent_space import TangentSpace
from .manifolds.placement import nearest_point
from .manifolds.registry import manifold_of
from .optim.parameters import NOTICEABLE, ParameterSet, as_groups
from .warning import warn

# The most entries. At this size a matrix takes 128 MiB, and its eigenvectors some seconds.
MAX_ENTRIES = 4096
NAMED = 5  # The most entries of a parameter that a message lists.


@untraced
def inverse_hessian(
    loss_fn: Callable[[], Tensor],
    params: Any,
    *,
    equalities: Callable[[], Tensor] | None = None,
    inequalities: Callable[[], Tensor] | None = None,
) -> Tensor:
    """The inverse of the Riemannian Hessian of `loss_fn()`, at a minimum that `params` hold.

    For a negative log-likelihood that is summed over the rows, it is the covariance of the
    estimate, and the square roots of its diagonal are the standard errors. It is zero in directions
    normal to the manifold, and for entries on a bound. Where the loss does not identify a
    parameter, it warns, and returns the pseudo-inverse. The parameters and their `.grad` are left
    as they were.

    Args:
        loss_fn: Takes no arguments and returns the loss. It must not call `backward`.
        params: As in `minimize`, with at most 4096 trainable entries. If the loss uses trainable
            tensors that are left out, the result takes them as known, and there is a warning.
        equalities: As in `minimize`. The result is the covariance of the estimate under them.
        inequalities: As in `minimize`. The active ones count as equalities.

    Returns:
        A real matrix over the trainable entries, flattened and in order. A complex entry counts
        as two, its real and then its imaginary part.

    Raises:
        ValueError: At a saddle, or with too many entries.
        RuntimeError: If the loss has no second derivative.
    """
    if not callable(loss_fn):
        raise TypeError(
            f"loss_fn must be a function, but got a {type(loss_fn).__name__}. Write "
            "inverse_hessian(lambda: loss(x), [x])."
        )
    groups = torch.optim.Optimizer(as_groups(params), {}).param_groups
    checked = ParameterSet(groups, "differentiated")
    entries = checked.real_entries
    if not entries:
        raise ValueError("None of params has requires_grad=True and any entries.")
    if entries > MAX_ENTRIES:
        raise ValueError(
            f"inverse_hessian makes a dense matrix, and takes at most {MAX_ENTRIES} entries, but "
            f"params has {entries}. Freeze some, such as all but the last layer."
        )
    loss, constraints = Loss(loss_fn, checked.parameters), Constraints(equalities, inequalities)
    with loss.session(), loss.at([_placed(p, checked) for p in checked.parameters]):
        first_node = torch.autograd._get_sequence_nr()
        value, space, normals = _checked(loss.evaluate()), TangentSpace(checked.parameters), None
        _warn_of_others(value, first_node, checked)
        hessian = Hessian(loss, value, space)
        _require_finite(hessian, hessian.slope(), "gradient", checked)
        if constraints:
            loss, normals = active_lagrangian(loss, constraints, hessian)
            hessian = Hessian(loss, loss.evaluate(), space)
        if defect := examine(loss, hessian)[0]:
            raise RuntimeError(defect.reason)
        product = hessian(next(hessian.space.probes()))
        _require_finite(hessian, product, "second derivative", checked)
        spectrum = HessianSpectrum(loss, hessian, normals)
        if spectrum.negative.any():
            raise ValueError(
                "The point is a saddle or a maximum, and no minimum: the Hessian has "
                f"{int(spectrum.negative.sum())} negative eigenvalue(s), along "
                f"{_names(spectrum.entries_of(spectrum.negative), checked)}. Fit again from a "
                "point nearby. A log-likelihood needs a minus sign."
            )
        if spectrum.flat.any():
            warn(
                f"Not identified: {_names(spectrum.entries_of(spectrum.flat), checked)}. The "
                f"Hessian is singular along {int(spectrum.flat.sum())} direction(s), as far as "
                "this point and its dtype can tell. They are left out, so the variances of those "
                "entries mean nothing. Remove what is redundant, or add a prior."
            )
        return spectrum.inverse()


def _placed(parameter: Tensor, checked: ParameterSet) -> Tensor:
    name = checked.name(parameter)
    point, distance = nearest_point(parameter, manifold_of(parameter), name)
    if distance > NOTICEABLE:
        warn(f"{name} is off its manifold. The Hessian is that of the nearest point there.")
    return point


def _warn_of_others(value: Tensor, first_node: int, checked: ParameterSet) -> None:
    """Warn of trainable tensors that the loss uses and that `params` lacks.

    Tensors behind a graph that is older than this call are ignored, since this loss cannot have
    fitted them.
    """
    nodes = (node for node in graph_nodes(value) if node._sequence_nr() >= first_node)
    parents = dict.fromkeys(parent for node in nodes for parent, _ in node.next_functions)
    leaves = (parent.variable for parent in parents if hasattr(parent, "variable"))
    own = set(checked.trainable)
    if shapes := [tuple(leaf.shape) for leaf in leaves if leaf not in own]:
        warn(
            f"The loss also uses {len(shapes)} trainable tensor(s) that params lacks, such as one "
            f"with shape {shapes[0]}. The result takes them as known. If they were fitted too, the "
            "errors may be far too small: pass them as well. Otherwise freeze them."
        )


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
