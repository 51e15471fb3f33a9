"""The step of a line-search optimizer on one batch of a larger data set.

A few of the paper's iterations fit the batch, which gives a move Δ. The model follows a share of it
at once, and the rest joins the pending moves P, as `pending.py` describes. The iterations run in a
metric like Adam's, which rests on the root mean square √v of each gradient.
No pair outlives its batch, so P and √v take the pair's place in the state.

The figures in this module are from ten of the tuning models of `benchmarks.loops`.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..arrays.ops import read
from ..checkpoint import layout
from ..closure.objective import Objective
from ..closure.snapshot import Snapshot
from ..descent.line_search import WolfeSearch
from ..descent.run import Run
from ..distributed import fsdp
from ..distributed.shards import local, own_part, stack_like, whole
from ..manifolds.registry import follow, kernels_of, manifold_of
from ..preconditioning.maps.diagonal import Weights
from ..result import Status
from ..stopping.verdict import conclude
from .pending import spread
from .solver import Solver

ITERATIONS = 3  # With 2 the loss is 5% higher.
MOST_CALLS, LEAST_CALLS = 10, 3  # A step needs its start, a trial and its end.
HALF_LIFE = 3  # The steps after which half of a move is held back.
# Δ is shortened by the factor (1 + t/DAMPED_AFTER)^−DAMPING, since a line search fits a batch as
# closely at the end of a run as at its start.
DAMPED_AFTER, DAMPING = 30, 0.2
SQUARE_MEMORY = 100  # In steps, as with Adam's β₂ = 0.99.
# The power of √v in the metric. It is 1 in Adam, and 2 would undo the units of the parameters. With
# 1, `raw_units` and `copying` end over a third higher. With 2, `word_vectors` ends three times as
# high.
STIFFNESS = 1.5
# The shares of a tensor's mean √v, and of the largest such mean, that are added to each √v. They
# keep the metric from hanging on an entry that has had next to no gradient. With an OWN_FLOOR of
# 0.1, the loss is 3% higher.
OWN_FLOOR, COMMON_FLOOR = 0.03, 1e-6


class Memory(NamedTuple):
    """This rank's entries of P and √v for one parameter, in the coordinates of its manifold."""

    pending: Tensor
    root: Tensor


def averaged_step(solver: Solver, objective: Objective, loss: float) -> None:
    """Take a step from the point of the last evaluation, which gave this loss.

    If the step raises, or ends where the loss is undefined, the parameters return to their start.
    """
    run, loop, start = solver.run, solver.loop, Snapshot(objective.parameters)
    saved = layout.read_first_pair(solver.state, objective.parameters, solver.rule)
    memories = {
        p: Memory(*(own if loop.age else torch.zeros_like(own) for own in pair))
        for p, pair in saved.items()
    }
    used, kept = [p for p in objective.parameters if p.grad is not None], None
    try:
        learned = memories | {p: _learn(p, memories[p], loop.age + 1) for p in used}
        first_norm = _fit_batch(solver, objective, loss, _weights(learned))
        if run.status == Status.NON_FINITE.value or not used:
            kept = memories
            return
        for p in _plain_first(used):
            learned[p] = _follow(p, start.of(p), learned[p], loop.age + 1)
        fsdp.reshard(used)
        if _measure_end(solver, objective, start.restore):
            kept, loop.age = learned, loop.age + 1
        else:
            run.loss, run.grad_norm = loss, first_norm
            memories = {p: Memory(torch.zeros_like(m.pending), m.root) for p, m in memories.items()}
        run.settled, run.verified = 0, False
        conclude(run, Status.BUDGET_USED)
    finally:
        if kept is None:
            start.restore()
            objective.clear_gradients()
        run.memory.pairs, run.search = 0, WolfeSearch()
        layout.write_first_pair(solver.state, kept or memories, solver.rule)


def _fit_batch(solver: Solver, objective: Objective, loss: float, weights: Weights) -> float:
    """Run the iterations, and return the norm of the first gradient."""
    run, loop, norms = solver.run, solver.loop, []
    run.memory.pairs, run.search = 0, WolfeSearch(loop.first_length)
    if not loop.first_length:  # A plain step that has fitted its batch perfectly leaves a huge α.
        run.memory.typical_step = 0.0

    def observe(run: Run) -> bool:
        norms.append(run.grad_norm)
        if len(norms) == 2:  # A search that knows its length takes one call.
            length = run.memory.step_length
            loop.first_length = math.sqrt((loop.first_length or length) * length)
        return False

    given = solver.options.preconditioner
    options = replace(
        solver.options,
        max_iter=min(ITERATIONS, solver.options.max_iter),
        tolerance_grad=0.0,
        preconditioner=given if callable(given) else weights,
    )
    with objective.limited(int(min(MOST_CALLS - objective.calls, objective.calls_left)) - 1):
        solver.iterate(options, objective, observe, loss)
    if len(norms) == 1:  # The calls ran out in the first search. The next step goes on from there.
        loop.first_length = float(run.search.step) or loop.first_length
    return float(norms[0]) if norms else math.nan


def _measure_end(solver: Solver, objective: Objective, retreat: Callable[[], None]) -> bool:
    """Give the run the loss and the gradient at the model's new point, if they are finite."""
    loss, solver.run.memory.pairs = objective.at_trial(retreat), 0
    if math.isfinite(loss):
        options = replace(solver.options, max_iter=0, tolerance_grad=0.0, preconditioner=None)
        with objective.limited(0):
            solver.iterate(options, objective, None, loss)
    return math.isfinite(loss) and solver.run.status != Status.NON_FINITE.value


def _learn(parameter: Tensor, memory: Memory, age: int) -> Memory:
    """Add the present gradient to √v. All entries of one point of a manifold share their √v."""
    assert parameter.grad is not None
    x, gradient = whole(parameter).contiguous(), whole(parameter.grad).to(parameter.dtype)
    size = torch.empty_like(x.real, memory_format=torch.contiguous_format)
    for kernel, path in kernels_of(manifold_of(parameter)):
        sizes = kernel.coordinates(follow(path, x), follow(path, gradient.contiguous())).abs()
        if axes := tuple(range(-kernel.ndim, 0)):
            norms = torch.linalg.vector_norm(sizes, dim=axes, keepdim=True)
            sizes = norms * math.sqrt(norms.numel() / sizes.numel())
        follow(path, size).copy_(sizes)
    rate = 1 / min(age, SQUARE_MEMORY)
    root = torch.hypot(memory.root.real * (1 - rate) ** 0.5, own_part(parameter, size) * rate**0.5)
    return Memory(memory.pending, root.to(parameter.dtype))


def _weights(memories: dict[Tensor, Memory]) -> Weights:
    """The metric of the iterations. A tensor with no gradient so far counts as the stiffest."""
    roots = {parameter: memory.root.real for parameter, memory in memories.items()}
    means = read([whole(stack_like(p, root)).mean() for p, root in roots.items()])
    largest, weights = max(means) or 1.0, Weights()
    for (parameter, root), mean in zip(roots.items(), means, strict=True):
        floor = OWN_FLOOR * (mean / largest or 1.0) + COMMON_FLOOR
        weights[parameter] = (root / largest).add_(floor).pow_(-STIFFNESS)
    return weights


def _plain_first(parameters: list[Tensor]) -> list[Tensor]:
    """A plain parameter may be the curvature of another one's manifold."""
    return sorted(parameters, key=lambda parameter: manifold_of(parameter) is not None)


def _follow(parameter: Tensor, start: Tensor, memory: Memory, age: int) -> Memory:
    """Move the parameter from `start`, towards the end of the iterations that it now holds."""
    end, form = whole(parameter).contiguous(), torch.contiguous_format
    x, pending = (
        whole(stack_like(parameter, own)).clone(memory_format=form)
        for own in (start, memory.pending)
    )
    damping = (1 + age / DAMPED_AFTER) ** -DAMPING
    for kernel, path in kernels_of(manifold_of(parameter)):
        point, waiting = follow(path, x), follow(path, pending)
        move = kernel.way_from(follow(path, end), point).mul_(-damping)
        spread(move, waiting, move.real.new_full((), age), HALF_LIFE)
        kernel.advance(point, move, 1.0)
    local(parameter).copy_(own_part(parameter, x))
    return Memory(own_part(parameter, pending).clone(), memory.root)
