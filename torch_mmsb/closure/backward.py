"""Differentiates a loss with respect to our parameters, and leaves other tensors alone."""

import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..distributed import fsdp
from ..distributed.shards import is_dtensor

_INDEXING = {
    f"{name}Backward0" for name in ("Index", "IndexSelect", "Embedding", "Gather", "Slice", "Roll")
}


class Backward:
    """Adds gradients to the parameters' `.grad`, as `loss.backward()` would.

    The loss may use tensors with graphs of their own, such as an upstream layer's output. That
    graph is not freed, and no other leaf's `.grad` changes. The graph of the first loss decides
    which form of backward pass all calls use.

    Args:
        whole: Whether the backward pass must visit every leaf, as the hooks of torch's
            data-parallel wrappers need.
    """

    def __init__(self, parameters: list[Tensor], whole: bool = False) -> None:
        self._parameters = parameters
        self._whole = whole or any(map(is_dtensor, parameters))
        self._others: list[Tensor] | None = None

    def __call__(self, loss: Tensor, weights: Tensor | None = None) -> None:
        if self._others is None:
            self._inspect(loss)
        if not self._whole:
            # In torch 2.6, an `Interception` sees this method, and not `torch.autograd.backward`.
            loss.backward(weights, inputs=self._parameters or None)
            return
        saved = [(other, other.grad) for other in self._others or ()]
        try:
            for other, _ in saved:
                other.grad = None
            loss.backward(weights, retain_graph=bool(saved))
        finally:
            for other, gradient in saved:
                other.grad = gradient

    def _inspect(self, loss: Tensor) -> None:
        # The gradient of a sharded parameter arrives by way of its gathered copy.
        nodes, ours = list(graph_nodes(loss)), set(self._parameters) | fsdp.gathered_copies()
        # Reentrant checkpointing hides its parameters from the graph, and refuses `inputs`.
        self._whole |= any("checkpoint" in type(node).__name__.lower() for node in nodes)
        self._others = [leaf for leaf in leaves_among(nodes) if leaf not in ours]


def graph_nodes(loss: Tensor) -> Iterator[Any]:
    seen, waiting = set(), [loss.grad_fn]
    while waiting:
        if (node := waiting.pop()) is not None and node not in seen:
            seen.add(node)
            yield node
            waiting.extend(parent for parent, _ in node.next_functions)


def leaves_among(nodes: Iterable[Any]) -> list[Tensor]:
    """The tensors whose `.grad` these nodes fill."""
    return [node.variable for node in nodes if hasattr(node, "variable")]


def leaves_behind(tensor: Tensor) -> set[Tensor]:
    """The leaves of a tensor's graph, or the tensor itself if it has none."""
    return set(leaves_among(graph_nodes(tensor))) or {tensor}


def _table(node: Any) -> Any:
    """The node from which this one takes entries. `x[i, 0]` first selects a column."""
    while (node := node.next_functions[0][0]).name() == "SelectBackward0":
        pass
    return node


class Graph(NamedTuple):
    """What the graph of a loss shows. A loss without one has only zeros."""

    eps: float = 0.0  # The machine epsilon of its coarsest tensor.
    nodes: int = 0
    entries: int = 0  # Of the results of all its operations.
    indexed: int = 0  # The entries of the leaves from which it takes rows or slices.

    @classmethod
    def of(cls, loss: Any) -> "Graph":
        nodes = list(graph_nodes(loss)) if isinstance(loss, Tensor) else []
        results = [result for node in nodes for result in getattr(node, "_input_metadata", ())]
        eps = max((torch.finfo(dtype).eps for dtype in {r.dtype for r in results}), default=0.0)
        sizes = (math.prod(result.shape) for result in results if not result.is_nested_tensor)
        tables = {_table(node) for node in nodes if node.name() in _INDEXING}
        indexed = sum(table.numel() for table in leaves_among(tables))
        return cls(eps, len(nodes), sum(sizes), indexed)
