"""Checks that autograd's second derivative of a loss exists and is correct.

Autograd silently skips `detach`, and any custom backward that it cannot differentiate. So a product
with the Hessian is compared with finite differences of the gradient. The same is done for the mixed
derivatives, between the parameters and the other tensors that the loss uses.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from ..arrays.rows import join, real_rows
from ..closure.backward import Graph, graph_nodes
from ..closure.switches import PLAIN_KERNELS
from .charts import or_one
from .derivatives import Hessian, Loss
from .krylov import Balance, equilibrate

# The steps to try for the differences, as multiples of the one that suits a well-scaled loss. The
# first is nearly always enough.
LADDER = (1.0, 1 / 8, 8.0, 64.0, 1 / 64)
ADVICE = (
    "Write it in operations that autograd can differentiate twice. Look for a custom "
    "autograd.Function, detach() or no_grad on what depends on the parameters, and a kink or a "
    "norm of zero at this very point."
)


class Defect(NamedTuple):
    """A message that says what is wrong, and a flag for each problem that it concerns."""

    reason: str
    problems: Tensor
    is_beyond_dtype: bool = False  # Whether the point's dtype is to blame, and not the loss.


def examine(loss: Loss, hessian: Hessian, mixed: bool = False) -> tuple[Defect | None, Any]:
    """The defect or `None`, and the Hessian's `Balance`, or `None` if its products fail.

    With `mixed`, the mixed derivatives are checked too.
    """
    everywhere = torch.ones(hessian.space.count, dtype=torch.bool)
    with torch.enable_grad():
        root = torch.stack([g.sum().real.to(hessian.space.device) for g in hessian.gradients])
    if any(node.name() == "torch::autograd::Error" for node in graph_nodes(root)):
        return _missing("it uses a function that is marked once_differentiable", everywhere), None
    try:
        balance = equilibrate(hessian)
        wrong = _contradicted(loss, hessian, balance, mixed).cpu()
    except RuntimeError as error:  # For some operators, torch raises no `NotImplementedError`.
        if not (isinstance(error, NotImplementedError) or "not implemented" in str(error)):
            raise
        return _missing(f"{error!s:.200}".rstrip("."), everywhere), None
    if not wrong.any():
        return None, balance
    for part in hessian.space.parts:
        if found := part.chart.kernel.precision_loss(part.chart.x):
            return Defect(f"The solution {found.reason}. Add a penalty.", wrong, True), balance
    return _missing("autograd's does not match the differences of its gradient", wrong), balance


def _missing(cause: str, problems: Tensor) -> Defect:
    return Defect(f"The loss has no second derivative: {cause}. {ADVICE}", problems)


class _Comparison:
    """Compares autograd's product with finite differences at several steps, row by row.

    A row is contradicted if no difference agrees with autograd, and two steps along one direction
    show the same gap. A gap that changes with the step may be only the error of the differences.
    """

    def __init__(self, tolerance: float) -> None:
        self._tolerance, self._earlier = tolerance, list[Tensor]()
        self.agreed = self._settled = torch.tensor(False, device="cpu")

    @property
    def contradicted(self) -> Tensor:
        return self._settled & ~self.agreed

    def begin_ladder(self) -> None:
        self._earlier = []

    def note(self, measured: Tensor, claimed: Tensor, has_moved: Tensor) -> None:
        allowed, gap = self._tolerance * measured.norm(dim=1), measured - claimed
        self.agreed = self.agreed | has_moved & (gap.norm(dim=1) <= allowed)
        for other in self._earlier:
            self._settled = self._settled | (4 * (gap - other).norm(dim=1) < allowed)
        self._earlier.append(gap)


def _contradicted(loss: Loss, hessian: Hessian, balance: Balance, mixed: bool) -> Tensor:
    """For each problem, whether finite differences contradict autograd's second derivative.

    A wrong mixed derivative counts against all problems, since they may share that input.
    """
    space, scale = hessian.space, balance.scale.nan_to_num(1.0, 1.0)
    # The step allows for the coarsest dtype in the graph. A single float32 tensor, such as a
    # `torch.eye`, would round away a step that suits float64.
    eps = max(hessian.eps, min(Graph.of(hessian.value).eps, torch.finfo(torch.float32).eps))
    own, inputs = _Comparison(eps**0.25), _Inputs(loss, hessian, eps**0.25) if mixed else None
    slope = hessian.slope()
    # In the balanced coordinates, a parameter of low curvature counts as much as a stiff one. The
    # steps are first scaled to the size of the point. If that is not enough, they are scaled to the
    # size of the loss, which suits a point far from zero.
    by_point = space.lengths().norm(dim=1, keepdim=True) / scale.norm(dim=1, keepdim=True)
    by_loss = hessian.value.detach().abs().sqrt().reshape(-1, 1).to(scale)
    for size in (by_point, by_loss):
        w = next(space.probes()) * scale * or_one(size)
        for comparison in (own, *(inputs.comparisons if inputs else ())):
            comparison.begin_ladder()
        for step in (multiple * eps**0.5 for multiple in LADDER):
            points = space.shifted(step * w)
            moves = [(new - old) / step for new, old in zip(points, space.points, strict=True)]
            has_moved = join(moves, space.count, space.device, space.dtype).any(1)
            with loss.at(points):
                if (value := loss.evaluate_nearby()) is None:
                    continue
                changes = inputs and inputs.differences(value, step)
                measured = (space.pull(loss.gradients(value)) - slope) / step
            claimed = space.pull(hessian.change(moves, loss.parameters))
            own.note(scale * measured, scale * claimed, has_moved)
            if inputs:
                inputs.compare(changes, moves, has_moved.any())
            if own.agreed.all() and (not inputs or all(c.agreed for c in inputs.comparisons)):
                return ~own.agreed
    is_wrong = bool(inputs and any(c.contradicted for c in inputs.comparisons))
    return (own.contradicted | is_wrong).expand(space.count)


class _Inputs:
    """Checks the mixed derivatives for the loss's inputs: outside tensors that need a gradient.

    The inputs are found as the edges at which the graphs of two calls of the loss meet. Autograd
    runs no part of the graph beyond those edges.
    """

    def __init__(self, loss: Loss, hessian: Hessian, tolerance: float) -> None:
        self._loss, self._hessian, self._tolerance = loss, hessian, tolerance
        self._edges: list[GradientEdge] | None = None
        self.comparisons: list[_Comparison] = []

    def differences(self, value: Tensor, step: float) -> list[Tensor]:
        """For each input, the difference quotient of the loss's gradient in that input.

        `value` is the loss after the parameters have moved by `step` along the test direction.
        """
        if self._edges is None:
            self._edges = self._shared_edges(value)
            self._first = self._gradients(self._hessian.value)
            self.comparisons = [_Comparison(self._tolerance) for _ in self._edges]
        return [(a - b) / step for a, b in zip(self._gradients(value), self._first, strict=True)]

    def compare(self, measured: Any, moves: list[Tensor], has_moved: Tensor) -> None:
        claims = self._hessian.change(moves, self._edges) if self._edges else []
        for comparison, own, claim in zip(self.comparisons, measured, claims, strict=True):
            comparison.note(own, 0 * own if claim is None else real_rows(claim), has_moved)

    def _gradients(self, value: Tensor) -> list[Tensor]:
        if not self._edges:
            return []
        weights = torch.full_like(value, self._loss.sign)
        with PLAIN_KERNELS:
            found = torch.autograd.grad(
                value, self._edges, weights, retain_graph=True, allow_unused=True
            )
        return [value.new_zeros(1, 1) if g is None else real_rows(g.to_dense()) for g in found]

    def _shared_edges(self, value: Tensor) -> list[GradientEdge]:
        first, own = set(graph_nodes(self._hessian.value)), set(self._loss.parameters)
        edges = (
            GradientEdge(parent, index)
            for node in graph_nodes(value)
            if node not in first
            for parent, index in node.next_functions
            if parent in first and getattr(parent, "variable", None) not in own
        )
        return list(dict.fromkeys(edges))
