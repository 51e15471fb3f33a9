"""A minimization as a layer of a model."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import geoopt
import torch
from torch import Tensor

from .batch import minimize_batch
from .closure.modes import untraced
from .manifolds.registry import follow, kernels_of, manifold_of
from .manifolds.stereographic import StereographicKernel
from .minimize import minimize
from .result import BatchResult, Result
from .second_order.derivatives import Loss
from .second_order.implicit import attach
from .second_order.saving import Closure, own_saved_tensors

OWN_STOPS = ("tolerance_grad", "max_eval", "callback")  # With one, the user says where to stop.
# A gradient is only as accurate as the point, and differences of points need twice the digits.
REFINEMENT = 1e-5  # Of the gradient norm at which the solver has converged.
LEAST_REFINING_CALLS = 30


@untraced
def argmin(
    loss_fn: Callable[..., Tensor],
    start: Tensor | Sequence[Tensor],
    *,
    batch: bool = False,
    **options: Any,
) -> tuple[Any, Result | BatchResult]:
    """The point that minimizes `loss_fn`, differentiable in every other tensor that the loss uses.

    The backward pass is one linear solve with the Hessian at that point, so its memory does not
    grow with the iterations. It warns if either solve fails. The loss must have a second
    derivative, and the point has only a first.

    Args:
        loss_fn: Takes one tensor for each of `start`, and returns the loss.
        start: A tensor, or a tuple or list of them. A `geoopt.ManifoldTensor` or
            `ManifoldParameter` brings its manifold. It is not changed, and gets no gradient.
        batch: Whether the first axis counts independent problems, as in `minimize_batch`.
        **options: Passed on to `minimize` or `minimize_batch`. In float64 a converged point is
            refined by some more digits, unless you pass `tolerance_grad`, `max_eval` or `callback`.
            Not offered are `equalities`, `inequalities` and `distributed`.

    Returns:
        The point, as plain tensors in the form of `start`, and the `Result` or `BatchResult`.
    """
    if not callable(loss_fn):
        raise TypeError(
            f"loss_fn must be a function, but got a {type(loss_fn).__name__}. Write "
            "argmin(lambda x: loss(x), start)."
        )
    for name in ("equalities", "inequalities"):
        if options.pop(name, None) is not None:
            raise TypeError(f"argmin does not offer {name}. Further constraints are for minimize.")
    if options.get("distributed"):
        raise ValueError("argmin does not offer distributed. Each rank solves its own problem.")
    parameters = _parameters(start)
    with own_saved_tensors():
        result = _solve(loss_fn, parameters, batch, options)
        points = _points(loss_fn, parameters, batch, -1.0 if options.get("maximize") else 1.0)
    if isinstance(start, Tensor):
        return points[0], result
    form: Any = type(start)
    return getattr(form, "_make", form)(points), result  # A named tuple has `_make`.


def _solve(
    loss_fn: Callable[..., Tensor], parameters: list[Tensor], batch: bool, options: dict[str, Any]
) -> Any:
    """Minimize, and then refine for as many calls again at most. The first verdict stands."""
    front_door: Callable[..., Any] = minimize_batch if batch else minimize
    options = options | {"distributed": False}
    solve = partial(front_door, Closure(loss_fn, parameters), parameters, **options)
    result = solve()
    precise = all(parameter.real.dtype is torch.float64 for parameter in parameters)
    by_default = all(options.get(name) is None for name in OWN_STOPS)
    if not (precise and by_default and torch.as_tensor(result.converged, device="cpu").all()):
        return result
    goal = REFINEMENT * result.grad_norm
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Rounding or the budget may come first.
        refined = solve(
            tolerance_grad=0.0,
            max_eval=max(result.evaluations, LEAST_REFINING_CALLS),
            callback=lambda so_far: torch.as_tensor(so_far.grad_norm <= goal, device="cpu").all(),
            progress=False,
        )
    calls = result.evaluations + refined.evaluations
    return replace(result, loss=refined.loss, grad_norm=refined.grad_norm, evaluations=calls)


def _points(
    loss_fn: Callable[..., Tensor], parameters: list[Tensor], batch: bool, sign: float
) -> list[Tensor]:
    """Plain copies of the solved parameters, with a graph if autograd is on."""
    moving = [parameter for parameter in parameters if parameter.numel()]
    if not (moving and torch.is_grad_enabled()):
        return [parameter.detach().clone() for parameter in parameters]
    loss = Loss(lambda: loss_fn(*map(_carried, parameters, parameters)), moving, sign)
    attached = iter(attach(loss, len(moving[0]) if batch else 1))
    return [_carried(p, next(attached)) if p.numel() else p.detach() for p in parameters]


def _parameters(start: Any) -> list[Tensor]:
    """New leaves with the values and the manifolds of `start`."""
    tensors = start if isinstance(start, tuple | list) else [start]
    if not tensors:
        raise ValueError("start is empty.")
    parameters = []
    for tensor in tensors:
        if not isinstance(tensor, Tensor):
            raise TypeError(
                "start must be a tensor, or a tuple or list of them, but holds a "
                f"{type(tensor).__name__}."
            )
        if not (tensor.is_floating_point() or tensor.is_complex()):
            raise ValueError(f"start must be floating-point, but has dtype {tensor.dtype}.")
        with torch.inference_mode(False):
            values = torch.empty(tensor.shape, dtype=tensor.dtype, device=tensor.device)
            values.copy_(tensor.detach())
            if (manifold := manifold_of(tensor)) is not None:
                values = geoopt.ManifoldParameter(values, manifold=manifold)
            parameters.append(values.requires_grad_())
    return parameters


def _carried(parameter: Tensor, x: Tensor) -> Tensor:
    """x as a function of what its manifold learns, such as the k that shapes a hyperboloid."""
    for kernel, path in kernels_of(manifold_of(parameter)):
        # The points of a ball stay where they are when its curvature changes.
        fixed = kernel.manifold is None or isinstance(kernel, StereographicKernel)
        if not fixed and any(own.requires_grad for own in kernel.manifold.parameters()):
            projected = kernel.manifold.projx(follow(path, x))
            x = x.clone()
            follow(path, x).copy_(projected)
    return x
