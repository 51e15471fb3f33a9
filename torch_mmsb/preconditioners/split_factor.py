"""A dense factor along an axis that is split over ranks, of which each has a diagonal block.

A state holds the rank's rows of the whole factor, so that any number of ranks can resume from it.
"""

import torch
from torch import Tensor

from ..engine.flat import Split


def _columns(rows: Tensor, split: Split) -> Tensor:
    """Those of the block. The zeros that stand in for an empty shard may have any."""
    return (split.start + torch.arange(rows.shape[-2], device=rows.device)) % split.size


def rows_of(block: Tensor, split: Split, is_complex: bool) -> Tensor:
    kind = block.dtype.to_complex() if is_complex else block.dtype
    rows = block.new_zeros((*block.shape[:-1], split.size), dtype=kind)
    return rows.index_copy_(-1, _columns(block, split), block.to(kind))


def block_of(q: Tensor, inverse: Tensor, split: Split) -> tuple[Tensor, Tensor]:
    """Q and Q⁻¹ from rows of the whole ones. The block of QQᴴ stays as it is."""
    columns = _columns(q, split)
    block, inverse = q[..., columns], inverse[..., columns]
    if block.count_nonzero() < q.count_nonzero():  # The axis was split in other places, or none.
        block = torch.linalg.qr(q.mH, mode="r").R.mH.resolve_conj().contiguous()
        inverse = torch.linalg.inv(block)
    return (block, inverse) if len(columns) > 1 else (block.abs(), 1 / block.abs())
