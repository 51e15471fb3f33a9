"""The derivative of a minimum, by the implicit function theorem.

The gradient G(x, θ) has no tangent part at the minimum, so dx = −A⁻¹·∂G/∂θ·dθ for the Hessian A.
The backward pass hands −A⁻¹v to G, and autograd takes it on to θ through G's own graph.
"""

from typing import Any

import torch
from torch import Tensor

from ..closure.backward import graph_nodes, leaves_among
from ..closure.modes import Modes
from ..curvature import krylov
from ..curvature.derivatives import Hessian, Loss
from ..curvature.smoothness import Defect, examine
from ..curvature.tangent_space import TangentSpace
from ..manifolds.registry import follow, kernels_of, manifold_of
from ..warning import warn
from .factored import FactoredSolver

FAILURES = {
    "undefined": (
        "The second derivative of the loss is NaN or infinite at the solution. Look for sqrt, log "
        "or a norm at 0, and for svd or eigh at repeated values."
    ),
    "saddle": "The solution is a saddle, and no minimum. Try another start.",
    "singular": (
        "As far as its dtype can tell, the Hessian is singular along a direction that the outer "
        "loss depends on, so the gradient leaves that direction out. Add a penalty that makes "
        "the minimum unique, or use only what all minima share."
    ),
    "unfinished": (
        "The linear solve did not converge. The Hessian is too badly conditioned for this dtype, "
        "or the point is no minimum. Add a penalty, or use a finer dtype if there is one."
    ),
}


def attach(loss: Loss, count: int) -> tuple[Tensor, ...]:
    """Copies of the minimizing parameters, differentiable in all other tensors of the loss."""
    with loss.session():
        value, own = loss.evaluate(), set(loss.parameters)
        if own.issuperset(leaves_among(graph_nodes(value))):
            return tuple(parameter.detach().clone() for parameter in loss.parameters)
        hessian = Hessian(loss, value, TangentSpace(loss.parameters, count))
        defect, balance = examine(loss, hessian, mixed=True)
        solver = None if defect else FactoredSolver.of(loss, hessian)
    # If the loss has a defect, the graph of G may not reach the loss's inputs. The loss itself is
    # then an input too, so that a backward pass still arrives here and reports the defect.
    inputs = [*hessian.gradients, value] if defect else hessian.gradients
    return _Minimum.apply(hessian, defect, (balance, solver), *inputs)  # type: ignore[no-untyped-call]


class _Minimum(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, hessian: Hessian, defect: Defect | None, aids: Any, *_: Tensor) -> Any:
        ctx.hessian, ctx.defect, (ctx.balance, ctx.solver) = hessian, defect, aids
        return tuple(point.clone() for point in hessian.space.points)

    @staticmethod
    def backward(ctx: Any, *outer: Tensor) -> Any:
        hessian, defect, space = ctx.hessian, ctx.defect, ctx.hessian.space
        if defect and defect.problems.all():
            raise RuntimeError(f"argmin cannot differentiate its solution. {defect.reason}")
        with Modes(v.device.type for v in outer).suspended():
            covectors, failures = [-v.detach() for v in outer], []
            if (inner := ctx.solver and ctx.solver.solve(covectors)) is None:
                solution = krylov.solve(hessian, ctx.balance, space.pull(covectors))
                inner = space.lift(solution.w)
                failures = [Defect(why, getattr(solution, kind)) for kind, why in FAILURES.items()]
        for reason, problems, _ in filter(None, [defect, *failures]):
            if problems.any():
                warn(f"The gradient through argmin is unreliable{_naming(problems)}. {reason}")
        if torch.is_grad_enabled():
            inputs = *outer, *hessian.gradients
            inner = _FirstOrderOnly.apply(inner, *inputs)  # type: ignore[no-untyped-call]
        return None, None, None, *inner, *([None] if defect else [])


class _FirstOrderOnly(torch.autograd.Function):
    """Ties values to all that they depend on, so that any second derivative raises an error."""

    @staticmethod
    def forward(ctx: Any, values: list[Tensor], *_: Tensor) -> Any:
        return tuple(values)

    @staticmethod
    def backward(ctx: Any, *_: Tensor) -> Any:
        raise RuntimeError(
            "argmin has no second derivative: its gradient cannot be differentiated again."
        )


def _naming(problems: Tensor) -> str:
    if len(problems) == 1:
        return ""
    which = problems.nonzero().flatten()
    return f" for {len(which)} of {len(problems)} problems, such as problem {int(which[0])}"


def carried(parameter: Tensor, x: Tensor) -> Tensor:
    """The point x, with a graph that moves it when its manifold's bounds or curvature change."""
    for kernel, path in kernels_of(manifold_of(parameter)):
        if kernel.manifold is not None and (moved := kernel.carry(follow(path, x))) is not None:
            x = x.clone()
            follow(path, x).copy_(moved)
    return x
