"""How this rank's matrices, and a preconditioner's factors for them, lie within the whole ones."""

from typing import Any

import torch
from torch import Tensor

from ...distributed.shards import is_dtensor, local, placed_like
from ...manifolds.registry import follow, kernels_of, manifold_of
from ..blocks import Part
from ..flat import FactorShares, Matrices, PartialLayout, Split, matrix_axes
from .pieces import Piece, split_axis
from .shares import Shares

Key = tuple[Tensor, int]  # A parameter, and the number of its part.


class Tiling:
    """The layout of this rank's matrices. `parts` are its parts, in their order within a row."""

    def __init__(self, shares: Shares, parts: list[Part]) -> None:
        self._ranks = shares.ranks
        self._pieces = {piece.parameter: piece for piece in shares.pieces}
        self._own: dict[Key, Matrices] = {}
        self._keys: list[Key] = []
        self.layout = PartialLayout()
        self.layout.whole = []
        for piece in shares.pieces:
            self._add(piece)
        for part in parts:
            own = Matrices.after(self.layout, part, part.whole or ())
            if (key := (part.parameter, part.number)) in self._own:
                own = self._own[key]._replace(start=own.start)
            self.layout.append(own)

    def _add(self, piece: Piece) -> None:
        parameter, wholes = piece.parameter, self.layout.whole
        for number, (kernel, path) in enumerate(kernels_of(manifold_of(parameter))):
            shape = follow(path, torch.empty(parameter.shape, device="meta")).shape
            start = wholes[-1].stop if wholes else 0
            whole = Matrices.of(start, kernel.for_shape(shape), shape, parameter.is_complex())
            wholes.append(whole)
            self._keys.append((parameter, number))
            if piece.is_copied or piece.shard is None:
                continue
            cut = split_axis(parameter, piece.shard, path)[1]
            axis = [cut in axes for axes in matrix_axes(len(shape), kernel.ndim)].index(True)
            stride = whole.shape[axis] // parameter.shape[piece.shard.axis]
            own: Any = list(whole.shape)
            own[axis] = stride * max(piece.shard.length, 1)
            split = Split(axis, stride * piece.shard.start, whole.shape[axis], len(wholes))
            self._own[parameter, number] = whole._replace(shape=tuple(own), split=split)

    def _cut(self, key: Key, side: int) -> tuple[int, Split] | None:
        """The split axis of a factor and its `Split`, or `None` if the factor is not split."""
        split = self._own[key].split if key in self._own else None
        if split is None or split.axis not in (0, side + 1):
            return None
        return min(split.axis, 1), split

    def give_factors(self, shares: FactorShares, side: int) -> FactorShares:
        """Turn this rank's shares of the factors into tensors for a checkpoint.

        A factor that is split as its parameter is becomes a DTensor. All ranks get any other whole.
        """
        given, offered = {}, {}
        for order, key in enumerate(self._keys):
            if (share := shares.get(key)) is None:
                continue
            piece, cut = self._pieces[key[0]], self._cut(key, side)
            if piece.is_copied:
                offered[order] = 0, share.cpu()
            elif cut is None:
                given[key] = share
            else:
                axis, split = cut
                share = share.narrow(axis, 0, 0) if piece.is_padding else share
                if self._is_cut_alike(piece, split):
                    given[key] = placed_like(piece.parameter, share, axis, split.size)
                else:
                    offered[order] = axis, share.cpu()
        return given | self._joined(offered)

    def _is_cut_alike(self, piece: Piece, split: Split) -> bool:
        return piece.shard is not None and split.size == piece.parameter.shape[piece.shard.axis]

    def _joined(self, offered: dict[int, tuple[int, Tensor]]) -> FactorShares:
        offers, joined = self._ranks.exchange(offered), {}
        for order in set().union(*offers):
            axes, parts = zip(*(offer[order] for offer in offers if order in offer), strict=True)
            key = self._keys[order]
            joined[key] = torch.cat(parts, axes[0]).to(local(key[0]).device)
        return joined

    def take_factor(self, part: Part, saved: Tensor, side: int) -> Tensor | None:
        key = part.parameter, part.number
        if (cut := self._cut(key, side)) is None:
            return local(saved)
        axis, split = cut
        if self._pieces[part.parameter].is_padding:
            return None
        if is_dtensor(saved):
            return local(saved)
        return saved.narrow(axis, split.start, self._own[key].shape[split.axis])
