"""Saves and loads a dense factor along an axis that is split over ranks.

Each rank works with one diagonal block of the factor. A state holds the rank's rows of the whole
factor instead, so that any number of ranks can resume from it.
"""

import torch
from torch import Tensor

from ...arrays.decompositions import qr
from ...space.flat import Split


def _columns(rows: Tensor, split: Split) -> Tensor:
    """The indices of the columns of the whole factor that this rank's block occupies.

    They wrap around to stay in range for an empty shard, whose placeholder zeros may go anywhere.
    """
    return (split.start + torch.arange(rows.shape[-2], device=rows.device)) % split.size


def rows_of(block: Tensor, split: Split, is_complex: bool) -> Tensor:
    kind = block.dtype.to_complex() if is_complex else block.dtype
    rows = block.new_zeros((*block.shape[:-1], split.size), dtype=kind)
    return rows.index_copy_(-1, _columns(block, split), block.to(kind))


def block_of(q: Tensor, inverse: Tensor, split: Split) -> tuple[Tensor, Tensor]:
    """This rank's Q and Q⁻¹, from its rows of the whole factor and of the whole inverse.

    The rank's diagonal block of QQᴴ is preserved.
    """
    columns = _columns(q, split)
    block, inverse = q[..., columns], inverse[..., columns]
    # Entries outside the block mean that the state was saved with another split, or with none.
    if block.count_nonzero() < q.count_nonzero():
        block = qr(q.mH)[1].mH.resolve_conj().contiguous()
        inverse = torch.linalg.inv(block)
    return (block, inverse) if len(columns) > 1 else (block.abs(), 1 / block.abs())
