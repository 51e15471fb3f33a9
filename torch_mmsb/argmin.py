"""A minimization as a layer of a model."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import geoopt
import torch
from torch import Tensor
from torch.autograd import forward_ad

from .batch import minimize_batch
from .closure.modes import untraced
from .curvature.derivatives import Loss
from .implicit.gradient import attach, carried
from .implicit.saving import Closure, own_saved_tensors
from .manifolds.registry import manifold_of
from .minimize import minimize
from .result import BatchResult, Result
from .warning import silenced

# The options by which the user decides where to stop. Any of them turns the refinement off.
OWN_STOPS = ("tolerance_grad", "max_eval", "callback")
# A converged point is refined until its gradient norm has fallen by this further factor. The
# derivative is only as accurate as the point, and finite differences of points need twice the
# digits.
REFINEMENT = 1e-5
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
    grow with the iterations. It warns if either solve fails. The loss must be twice differentiable.
    The returned point can be differentiated only once.

    Args:
        loss_fn: Takes one tensor for each of `start`, and returns the loss.
        start: A tensor, or a tuple or list of them. A `geoopt.ManifoldTensor` or
            `ManifoldParameter` brings its manifold. It is not changed, and gets no gradient.
        batch: Whether the first axis counts independent problems, as in `minimize_batch`.
        **options: Passed on to `minimize` or `minimize_batch`. In float64 a converged point is
            refined by some more digits, unless you pass `tolerance_grad`, `max_eval` or `callback`.
            `equalities`, `inequalities`, `l1` and `distributed` are not supported.

    Returns:
        The point, as plain tensors in the form of `start`, and the `Result` or `BatchResult`.
    """
    if not callable(loss_fn):
        raise TypeError(
            f"loss_fn must be a function, but got a {type(loss_fn).__name__}. Write "
            "argmin(lambda x: loss(x), start)."
        )
    for name in ("equalities", "inequalities", "l1"):
        if options.pop(name, None) is not None:
            raise TypeError(f"argmin does not offer {name}. Further constraints are for minimize.")
    if options.get("distributed"):
        raise ValueError("argmin does not offer distributed. Each rank solves its own problem.")
    if torch._C._functorch.peek_interpreter_stack() is not None:
        raise RuntimeError(
            "argmin does not work inside the transforms of torch.func. Use backward or "
            "torch.autograd.grad for a gradient, and batch=True in place of vmap."
        )
    parameters = _parameters(start)
    with own_saved_tensors():
        _refuse_forward_mode(loss_fn, parameters)
        result = _solve(loss_fn, parameters, batch, options)
        points = _points(loss_fn, parameters, batch, -1.0 if options.get("maximize") else 1.0)
    if isinstance(start, Tensor):
        return points[0], result
    form: Any = type(start)
    return getattr(form, "_make", form)(points), result  # A named tuple has `_make`.


def _refuse_forward_mode(loss_fn: Callable[..., Tensor], parameters: list[Tensor]) -> None:
    if forward_ad._current_level < 0:
        return
    loss = loss_fn(*map(carried, parameters, parameters))
    if forward_ad.unpack_dual(loss).tangent is not None:
        raise RuntimeError("argmin has no forward-mode derivative. Use backward in its place.")


def _solve(
    loss_fn: Callable[..., Tensor], parameters: list[Tensor], batch: bool, options: dict[str, Any]
) -> Any:
    """Minimize, and then refine the point. The status is that of the first run.

    The refinement may take as many calls as the first run did, or `LEAST_REFINING_CALLS` if more.
    """
    front_door: Callable[..., Any] = minimize_batch if batch else minimize
    options = options | {"distributed": False}
    solve = partial(front_door, Closure(loss_fn, parameters), parameters, **options)
    result = solve()
    precise = all(parameter.real.dtype is torch.float64 for parameter in parameters)
    by_default = all(options.get(name) is None for name in OWN_STOPS)
    if not (precise and by_default and torch.as_tensor(result.converged, device="cpu").all()):
        return result
    goal = REFINEMENT * result.grad_norm
    with silenced():  # Rounding or the budget may end it before the goal, which is no failure.
        refined = solve(
            tolerance_grad=0.0,
            max_eval=max(result.evaluations, LEAST_REFINING_CALLS),
            callback=lambda so_far: torch.as_tensor(so_far.grad_norm <= goal, device="cpu").all(),
            progress=False,
        )
    return _joined(result, refined)


def _joined(first: Any, second: Any) -> Any:
    """The result of both runs together, with the status of the first."""
    counts = {n: getattr(first, n) + getattr(second, n) for n in ("iterations", "evaluations")}
    result = replace(first, loss=second.loss, grad_norm=second.grad_norm, **counts)
    if isinstance(result, BatchResult):
        return result
    offsets = {"iteration": first.iterations, "evaluations": first.evaluations}
    history = {
        name: column + [value + offsets.get(name, 0) for value in second.history[name][1:]]
        for name, column in first.history.items()
    }
    return replace(result, history=history)


def _points(
    loss_fn: Callable[..., Tensor], parameters: list[Tensor], batch: bool, sign: float
) -> list[Tensor]:
    """Plain copies of the solved parameters, with a graph if autograd is on."""
    moving = [parameter for parameter in parameters if parameter.numel()]
    if not (moving and torch.is_grad_enabled()):
        return [parameter.detach().clone() for parameter in parameters]
    loss = Loss(lambda: loss_fn(*map(carried, parameters, parameters)), moving, sign)
    attached = iter(attach(loss, len(moving[0]) if batch else 1))
    return [carried(p, next(attached)) if p.numel() else p.detach() for p in parameters]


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
