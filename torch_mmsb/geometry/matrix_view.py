"""Released pickles of constrained models name this path."""

from ..manifolds.matrix_view import MatrixView

__all__ = ["MatrixView"]
