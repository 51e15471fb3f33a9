"""The way back into a cone, for points that have collapsed onto its boundary."""

import torch
from torch import Tensor

from ..arrays.ops import as_complex, as_torch
from .flat import Matrices, matrices_of
from .space import Space


def _as_matrices(rows: Tensor, span: Matrices) -> Tensor:
    view = matrices_of(rows, span)
    return as_complex(view)[..., 0] if span.complex else view


def widening_direction(space: Space) -> Tensor | None:
    """A row of the kernels' `widening`, or `None` if no kernel has one."""
    spans = zip(space.layout(), space.kernels(), strict=True)
    cones = [(span, kernel) for span, kernel in spans if kernel.collapses]
    if not space.objective.anyone(bool(cones)):
        return None
    x, g = as_torch(space.entries()), as_torch(space.rows()[..., 0, :])
    row = torch.zeros_like(g)
    for span, kernel in cones:
        own = kernel.widening(_as_matrices(x, span), _as_matrices(g, span))
        own = torch.view_as_real(own.resolve_conj()) if span.complex else own
        row[..., span.start : span.stop] = own.flatten(g.dim() - 1)
    return row.nan_to_num(0, 0, 0)
