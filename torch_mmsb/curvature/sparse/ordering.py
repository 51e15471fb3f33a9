"""Orders the coordinates for a sparse factorization, and predicts its cost before it is paid."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import SuperLU, splu

from .coordinates import Table


class Ordering(NamedTuple):
    position: np.ndarray  # Of each coordinate.
    entries: float  # Of one triangular factor.
    operations: float


def factorize(matrix: sparse.csc_array, order: str = "NATURAL") -> SuperLU:
    """A positive definite matrix needs no pivoting."""
    return splu(matrix, order, diag_pivot_thresh=0, options={"SymmetricMode": True})


class Pattern:
    """The graph of the terms. A node is a row of a table, or a point of a manifold."""

    def __init__(self, tables: list[Table], terms: list[np.ndarray]) -> None:
        self._sizes = np.concatenate([np.full(len(t.is_bound) // t.node, t.node) for t in tables])
        self._nodes = np.repeat(np.arange(len(self._sizes)), self._sizes)
        self._graph = _graph([self._nodes[own] for own in terms], len(self._sizes))
        self.separator = _separator(self._graph, self._sizes)

    def ordering(self) -> Ordering:
        """The order of minimum degree, from the factor of a matrix with one row for each node."""
        dominant = self._graph + sparse.diags_array(self._graph.sum(0) + 1)
        factor = factorize(dominant.tocsc(), "MMD_AT_PLUS_A")
        lower, sizes = factor.L, self._sizes[np.argsort(factor.perm_c)].astype(float)
        heights = np.add.reduceat(sizes[lower.indices], lower.indptr[:-1])
        position = np.argsort(np.argsort(factor.perm_c[self._nodes], kind="stable"))
        return Ordering(position, sizes @ heights, sizes @ heights**2)


def _graph(terms: list[np.ndarray], count: int) -> sparse.csr_array:
    """Two nodes are neighbours if they share a term."""
    graph = sparse.csr_array((count, count))
    for own in terms:
        own = own[:, np.r_[True, (own[:, 1:] != own[:, :-1]).any(0)]]
        starts = own.shape[1] * np.arange(len(own) + 1)
        uses = sparse.csr_array((np.ones(own.size), own.ravel(), starts), (len(own), count))
        graph += uses.T @ uses
    graph.setdiag(0)
    graph.eliminate_zeros()
    return graph


def _separator(graph: sparse.csr_array, sizes: np.ndarray) -> float:
    """The coordinates in the widest cut of a breadth-first search, which will fill in completely.

    In a random graph that is most of them. A level with no edges of its own, such as the points of
    a bundle adjustment, costs nothing.
    """
    _, component = csgraph.connected_components(graph, directed=False)
    roots = np.unique(component, return_index=True)[1]
    depth = csgraph.dijkstra(graph, indices=roots, unweighted=True, min_only=True).astype(int)
    level = np.unique(component * (depth.max() + 2) + depth, return_inverse=True)[1]
    edges, has_edge = graph.tocoo(), np.zeros(len(sizes), bool)
    has_edge[edges.row[depth[edges.row] == depth[edges.col]]] = True
    widths, inner = np.bincount(level, sizes), np.bincount(level, sizes * has_edge)
    return float(max(inner.max(), np.minimum(widths[1:], widths[:-1]).max(initial=0)))
