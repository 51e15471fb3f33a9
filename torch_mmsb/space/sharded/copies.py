"""Moves whole parameters, and stacks of their shape, between their shards and their workers.

Each rank pads its part with zeros, so that a sum over the ranks gives the whole tensor. Small
tensors share one collective.
"""

from collections.abc import Callable, Iterator

from torch import Tensor

from ...arrays.sizes import sizes
from ...distributed.ranks import Ranks
from ...distributed.shards import local
from .pieces import Piece

Source = Callable[[Piece], Tensor]


def gather(pieces: list[Piece], own: Source, ranks: Ranks) -> Iterator[tuple[Piece, Tensor]]:
    """Assemble each rank's `own` part, and yield the whole for the pieces this rank works on."""

    def padded(piece: Piece) -> Tensor:
        part, parameter = own(piece), piece.parameter
        lead = part.dim() - parameter.dim()
        zeros = part.new_zeros(part.shape[:lead] + parameter.shape)
        assert piece.shard is not None
        piece.shard.of(zeros, lead).copy_(part)
        return zeros

    for piece in pieces:
        if piece.shard is None and piece.values is not None:
            yield piece, own(piece)
    for piece, whole in _sums([piece for piece in pieces if piece.shard], padded, ranks):
        if piece.values is not None:
            yield piece, whole


def scatter(
    pieces: list[Piece], whole: Source, lead: tuple[int, ...], ranks: Ranks
) -> Iterator[tuple[Piece, Tensor]]:
    """For each piece, a view of this rank's part of the `whole` that its workers have."""

    def offered(piece: Piece) -> Tensor:
        if piece.values is not None:
            return whole(piece)
        return local(piece.parameter).new_zeros(lead + piece.parameter.shape)

    everywhere = all(len(piece.workers) == ranks.size for piece in pieces)
    wholes = ((p, whole(p)) for p in pieces) if everywhere else _sums(pieces, offered, ranks)
    for piece, tensor in wholes:
        yield piece, piece.shard.of(tensor, len(lead)) if piece.shard else tensor


def _sums(pieces: list[Piece], term: Source, ranks: Ranks) -> Iterator[tuple[Piece, Tensor]]:
    """Sum each piece's `term` over the ranks, in buckets of about one slab or one large piece."""
    bucket: list[Piece] = []
    entries = 0
    for piece in pieces:
        bucket.append(piece)
        entries += piece.parameter.numel()
        if entries >= sizes().slab or piece is pieces[-1]:
            yield from zip(bucket, ranks.add_up(list(map(term, bucket))), strict=True)
            bucket, entries = [], 0
