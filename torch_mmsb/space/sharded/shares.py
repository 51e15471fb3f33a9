"""Translates between the parameters and the plain tensors on which this rank works."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from ...arrays.sizes import sizes
from ...distributed.ranks import Ranks
from ...distributed.shards import is_dtensor, local, own_part, stack_like, zeros_like
from ..buffers import Vectors
from .pieces import Piece, share_out

Source = Callable[[Piece], Tensor]


class Shares:
    """This rank's pieces of the parameters.

    With `replicate`, every rank works on all entries, so nothing is summed over the ranks.

    Attributes:
        stand_ins: The plain tensors that this rank works on. A zero for each dtype and device comes
            first, so that all ranks have the same buffers in the same order, and none is empty.
    """

    def __init__(self, parameters: list[Tensor], ranks: Ranks, replicate: bool) -> None:
        self.parameters, self.ranks, self.replicate = parameters, ranks, replicate
        self.pieces = share_out(parameters, ranks, replicate)
        self._copied = [piece for piece in self.pieces if piece.is_copied]
        self._in_place = [p for p in self.pieces if not (p.is_copied or p.is_padding)]
        # This rank's shards of the copied parameters, for undo.
        self._remembered: list[Tensor] = []
        kinds = dict.fromkeys((p.dtype, local(p).device) for p in parameters if not replicate)
        zeros = [torch.zeros(1, dtype=dtype, device=device) for dtype, device in kinds]
        self.stand_ins = zeros + [p.values for p in self.pieces if p.values is not None]
        for piece, whole in gather(self._copied, lambda piece: local(piece.parameter), ranks):
            _values(piece).copy_(whole)

    def total(self, terms: Any) -> Any:
        """The sums over the ranks of a nested list of numbers."""
        return terms if self.replicate else self.ranks.total(terms)

    def read_gradients(self) -> None:
        for piece in self._in_place:
            _values(piece).grad = _gradient(piece)
        for piece, whole in gather(self._copied, _gradient, self.ranks):
            _values(piece).grad = whole.clone() if whole._base is not None else whole

    def drop_gradients(self) -> None:
        """Free the gradients of the last point before the next call allocates new ones."""
        for values in self.stand_ins:
            values.grad = None

    def remember_copies(self) -> None:
        self.forget_copies()
        self._remembered = [local(piece.parameter).clone() for piece in self._copied]

    def forget_copies(self) -> None:
        self._remembered = []

    def restore_copies(self) -> None:
        for piece, values in zip(self._copied, self._remembered, strict=True):
            local(piece.parameter).copy_(values)

    def write_copies(self) -> None:
        """Bring the parameters that are worked on as whole copies up to date."""
        for piece, part in scatter(self._copied, _values, (), self.ranks):
            local(piece.parameter).copy_(part)

    def take(self, stacks: Vectors) -> dict[Tensor, Tensor]:
        """Convert stacks that are shaped like the parameters to stacks like the stand-ins."""

        def own(piece: Piece) -> Tensor:
            return own_part(piece.parameter, stacks[piece.parameter])

        taken = {_values(piece): own(piece) for piece in self._in_place}
        for piece, whole in gather(self._copied, own, self.ranks):
            taken[_values(piece)] = whole.clone() if whole._base is not None else whole
        count = len(stacks[self.parameters[0]])
        padding = (values for values in self.stand_ins if values not in taken)
        return taken | {values: values.new_zeros(count, *values.shape) for values in padding}

    def give(self, stacks: Vectors) -> dict[Tensor, Tensor]:
        """The reverse of `take`."""
        lead = (len(stacks[self.stand_ins[0]]),)
        given = {piece.parameter: stacks[_values(piece)] for piece in self._in_place}
        for piece, part in scatter(self._copied, lambda p: stacks[_values(p)], lead, self.ranks):
            given[piece.parameter] = part.clone(memory_format=torch.contiguous_format)
        return {
            p: stack_like(p, given[p]) if p in given else zeros_like(p, lead)
            for p in self.parameters
        }


def _values(piece: Piece) -> Tensor:
    assert piece.values is not None
    return piece.values


def _gradient(piece: Piece) -> Tensor:
    parameter: Any = piece.parameter
    gradient = parameter.grad
    if gradient is None:
        return torch.zeros_like(local(parameter))
    if is_dtensor(gradient) and gradient.placements != parameter.placements:
        gradient = gradient.redistribute(placements=parameter.placements)
    return local(gradient).to(parameter.dtype)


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
