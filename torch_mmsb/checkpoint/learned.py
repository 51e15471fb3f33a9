"""Converts a preconditioner's state to and from the per-parameter entries of a checkpoint.

A tensor is shaped like its parameter, or like one of its axes. Numbers and small arrays belong to
no single parameter, so every entry has a copy of them.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..arrays.ops import Array, as_torch
from ..preconditioning.maps import base, dense
from ..preconditioning.maps.base import Factors, SavedRows
from ..preconditioning.maps.matrices import AXES
from ..space.blocks import Part
from ..space.buffers import Buffer
from ..space.flat import FactorShares, FlatView
from .layout import Entry, State

# The names of the small arrays that every entry has a copy of.
SHARED = ("history_inverse", "history_curvatures", *(f"bfgs_{name}" for name in dense.ARRAYS))


def entries_of(learned: base.State, flat: FlatView) -> dict[Tensor, Entry]:
    entries: dict[Tensor, Entry] = {parameter: {} for parameter in flat.parameters}
    for name, value in learned.items():
        if isinstance(value, SavedRows):
            for parameter, rows in flat.unpack(value.array, Buffer.scatter_coordinates).items():
                entries[parameter][name] = rows
        elif isinstance(value, Factors):
            shares = flat.give_factors(_shares(value, flat), _side(name))
            for (parameter, number), share in shares.items():
                entries[parameter][key_of(name, number)] = share
        elif not isinstance(value, np.ndarray):
            for entry in entries.values():
                entry[name] = value
    if arrays := {name: a for name, a in learned.items() if isinstance(a, np.ndarray)}:
        # The arrays are joined for a single transfer to each device. `torch.distributed.checkpoint`
        # loads in place, so each entry then needs copies of its own.
        joined = torch.from_numpy(np.concatenate([array.ravel() for array in arrays.values()]))
        widest = {p.device: p for p in sorted(entries, key=lambda p: p.dtype.to_real().itemsize)}
        placed = {device: beside(parameter, joined) for device, parameter in widest.items()}
        for parameter, entry in entries.items():
            pieces = placed[parameter.device].split([array.size for array in arrays.values()])
            for (name, array), piece in zip(arrays.items(), pieces, strict=True):
                entry[name] = piece.view(array.shape).clone()
    return entries


def beside(parameter: Tensor, array: Tensor) -> Tensor:
    """Move a small array to the parameter's device, where training frameworks expect all state.

    The result is in float64, unless the device may lack that dtype.
    """
    is_wide = parameter.is_cpu or parameter.dtype.to_real() is torch.float64
    return array.to(torch.float64 if is_wide else torch.float32).to(parameter.device)


def state_from(state: State, fresh: base.State, flat: FlatView) -> base.State | None:
    """Read the saved values for the names in `fresh`. `None` if the entries lack some of them."""
    entries = {parameter: state[parameter] for parameter in flat.parameters}
    learned: base.State = {}
    first = entries[flat.parameters[0]]
    for name, value in fresh.items():
        if isinstance(value, Factors):
            places = zip(value.arrays, flat.owners(), strict=True)
            joined = [_joined(name, like, parts, entries, flat) for like, parts in places]
            learned[name] = Factors(joined)
        elif not all(name in entry for entry in entries.values()):
            return None
        elif isinstance(value, SavedRows):
            rows = {parameter: entry[name] for parameter, entry in entries.items()}
            if len({len(stack) for stack in rows.values()}) > 1:
                return None
            learned[name] = SavedRows(flat.pack(rows, Buffer.gather_coordinates))
        elif isinstance(value, np.ndarray):
            learned[name] = np.array(first[name].tolist())
        else:
            learned[name] = first[name]
    return learned


def key_of(name: str, number: int) -> str:
    """The key of a factor for one part of a parameter. A product manifold has several parts."""
    return f"{name}_{number}" if number else name


def _side(name: str) -> int:
    return AXES.index(name.partition("_")[0])


def _shares(factors: Factors, flat: FlatView) -> FactorShares:
    shares = {}
    for array, parts in zip(factors.arrays, flat.owners(), strict=True):
        chunks = () if array is None else as_torch(array).chunk(len(parts))
        for part, share in zip(parts, chunks, strict=False):
            # `load_state_dict` casts to this dtype, and a resumed run must match bit for bit.
            kind = part.values.dtype if share.is_complex() else part.values.dtype.to_real()
            # torch broadcasts a checkpoint as raw memory, which would transpose a column-major one.
            shares[part.parameter, part.number] = share.to(
                part.values.device, kind, copy=True, memory_format=torch.contiguous_format
            )
    return shares


def _joined(
    name: str, like: Array, parts: list[Part], entries: dict[Tensor, Entry], flat: FlatView
) -> Array:
    def own(part: Part) -> Tensor | None:
        saved = entries.get(part.parameter, {}).get(key_of(name, part.number))
        return None if saved is None else flat.take_factor(part, saved, _side(name))

    shares = list(map(own, parts))
    if like is None or any(share is None for share in shares):
        return like
    joined, like = torch.cat(shares), as_torch(like)  # type: ignore[arg-type]
    kind = like.real.dtype.to_complex() if joined.is_complex() else like.real.dtype
    return flat.ops.view(joined.to(like.device, kind))


class Uncast:
    """Hides a small array from `load_state_dict`, which would round it to its parameter's dtype."""

    def __init__(self, value: Any) -> None:
        self.value = value


def hide_shared(entry: Any) -> Any:
    if not isinstance(entry, dict):
        return entry
    return entry | {name: Uncast(entry[name]) for name in SHARED if name in entry}


def reveal_shared(state: State) -> None:
    for parameter, entry in state.items():
        for name in SHARED if isinstance(entry, dict) else ():
            if isinstance(entry.get(name), Uncast):
                value = entry[name].value
                entry[name] = (
                    beside(parameter, value).clone() if isinstance(parameter, Tensor) else value
                )
