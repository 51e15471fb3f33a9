"""Many products with a Hessian at once, in batched backward passes."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from ..closure.backward import Graph

# The entries of all results in the graph, times the count of products in one pass. Both a quarter
# of this and four times this take longer on a camera calibration and on a tensor factorization.
PASS_ENTRIES = 1_500_000
# Operations with so many entries gain nothing from batching, which would copy their constants. For
# a batch of eigenproblems it takes three times as long.
LARGE_OPERATION = 5000


class _Seed(torch.autograd.Function):
    """A number whose backward pass hands given vectors to its inputs.

    Passing them as `grad_outputs` would import SymPy, which delays a first fit by half a second.
    """

    @staticmethod
    def forward(ctx: Any, vectors: list[Tensor], *gradients: Tensor) -> Tensor:
        ctx.vectors = vectors
        return gradients[0].real.new_zeros(())

    @staticmethod
    def backward(ctx: Any, _: Tensor) -> Any:
        return None, *ctx.vectors


def stacked_products(
    gradients: Sequence[Tensor], inputs: Sequence[Tensor], stacks: Sequence[Tensor], graph: Graph
) -> list[Tensor]:
    """The gradients' derivatives along each vector of the stacks, which have one axis more."""
    pairs = [(g, stack) for g, stack in zip(gradients, stacks, strict=True) if g.requires_grad]
    if not pairs:
        return [torch.zeros_like(stack) for stack in stacks]
    vectors: list[Tensor] = []
    with torch.enable_grad():
        root = _Seed.apply(vectors, *(g for g, _ in pairs))  # type: ignore[no-untyped-call]

    def product(*own: Tensor) -> list[Tensor]:
        vectors[:] = own
        found = torch.autograd.grad(root, inputs, retain_graph=True, allow_unused=True)
        both = zip(found, inputs, strict=True)
        return [torch.zeros_like(x) if change is None else change.to_dense() for change, x in both]

    wanted = [stack for _, stack in pairs]
    # Some backward passes cannot be batched, such as those of sparse tables.
    with suppress(RuntimeError):
        if graph.entries < LARGE_OPERATION * graph.nodes:
            size = max(1, PASS_ENTRIES // max(graph.entries, 1))
            passes = zip(*(stack.split(size) for stack in wanted), strict=True)
            found = [torch.vmap(product)(*own) for own in passes]
            return [torch.cat(parts) for parts in zip(*found, strict=True)]
    return [torch.stack(parts) for parts in zip(*map(product, *wanted), strict=True)]
