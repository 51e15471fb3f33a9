"""Brings a checkpoint of an older format to the present one, with all that it has learned."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..arrays.ops import as_complex
from ..closure.batch_signs import Loop
from ..descent.rule import Rule
from ..descent.run import Run
from ..distributed.shards import is_dtensor
from ..manifolds.registry import follow
from ..preconditioning.choice import Kind
from ..preconditioning.maps import base
from ..preconditioning.maps.base import Factors, SavedRows
from ..preconditioning.maps.matrices import AXES
from ..result import Status
from ..space.flat import FlatView
from ..space.product import Product
from .layout import FORMAT_VERSION, RUN_KEYS, TENSORS, Entry, State, loop_numbers, numbers_of
from .learned import entries_of, key_of

NEW_NUMBERS = ("gained", "reach", "contradictions", "least_size")


def migrate(state: State, groups: list[dict[str, Any]], rule: type[Rule]) -> None:
    """Upgrade a state in place. Formats up to 3 know nothing of the user's loop."""
    versions = {key: entry.get("format_version", FORMAT_VERSION) for key, entry in state.items()}
    holder = min(versions, key=versions.__getitem__)
    if versions[holder] == FORMAT_VERSION:
        return
    if versions[holder] < 3:
        _spread_numbers(state, state[holder], groups, rule)
    for parameter, entry in state.items():
        if entry:
            state[parameter] = entry | loop_numbers(Loop()) | {"format_version": FORMAT_VERSION}


def _spread_numbers(
    state: State, old: Entry, groups: list[dict[str, Any]], rule: type[Rule]
) -> None:
    """In formats 1 and 2, the entry `old` of one parameter held all but the pairs."""
    if old["format_version"] == 1:
        old = old | {"sign": 1.0, "stretch": 1.0, "alternative": False}
        old["metric_length"] = old.get("step_length", 0.0)

    fresh = numbers_of(Run())
    numbers = {key: value for key, value in fresh.items() if key.startswith("search_")}
    numbers |= {key: fresh[key] for key in NEW_NUMBERS}
    numbers |= {key: old[key] for key in RUN_KEYS if key in old}
    at_limit = old.get("status") == Status.PRECISION_LIMIT.value
    numbers |= {"trials": 0, "verified": at_limit}
    numbers["settled"] = old["status"] if at_limit else 0
    listed = dict.fromkeys(p for group in groups for p in group["params"] if state.get(p))
    learned = _learned(old, _used(state, list(listed), old["entries"]), state, rule)
    for parameter in listed:
        pairs = {name: state[parameter][name] for name in TENSORS}
        state[parameter] = pairs | numbers | learned.get(parameter, {})


def _used(state: State, listed: list[Tensor], entries: int) -> list[Tensor]:
    """The parameters that the last step optimized, if that can be told."""
    trainable = [p for p in listed if p.requires_grad]
    moved = [p for p in listed if any(state[p][name].any() for name in TENSORS)]
    guesses = listed, trainable, moved, [p for p in moved if p.requires_grad]
    fitting = (guess for guess in guesses if sum(p.numel() for p in guess) == entries)
    return [parameter for parameter in next(fitting, []) if parameter.numel()]


@torch.no_grad()
def _learned(old: Entry, used: list[Tensor], state: State, rule: type[Rule]) -> dict[Tensor, Entry]:
    """Convert what format 2 had learned: two tuples, of numbers and tensors, read by position."""
    values, tensors = np.array(old.get("metric_numbers", ())), list(old.get("metric_tensors", ()))
    if not used or any(map(is_dtensor, used)) or not (len(values) or rule.keeps_history):
        return {}
    product = Product(used, "differentiated")
    product.load(*[{p: p.new_zeros((1, *p.shape)) for p in used}] * 2)
    flat = product.flat
    has_factors, scale, fits, unfitted = values[:4] if len(values) else np.zeros(4)
    learned: base.State = {"learned": (Kind.KRONECKER if has_factors else Kind.GIVEN).value}
    rest = values[4:]

    if has_factors or rule.keeps_history:
        capacity = len(state[used[0]][TENSORS[0]] if rule.keeps_history else tensors[-1])
        length = capacity + capacity**2
        history, rest = (rest[:length], rest[length:]) if len(rest) else (np.zeros(length), rest)
        learned |= {
            "history_curvatures": history[:capacity].copy(),
            "history_inverse": history[capacity:].reshape(capacity, capacity).copy(),
            "history_count": min(old["pairs"], capacity),
            "newest": old["newest"],
            "change_norm": 0.0,
            "history_scale": float(scale),
        }
    if has_factors:
        if not rule.keeps_history:
            *tensors, steps, changes = tensors
            learned |= {"history_steps": SavedRows(steps), "history_changes": SavedRows(changes)}
            learned["newest_curvature"] = float(history[max(old["newest"], 0)])
        learned |= {"factor_fits": int(fits), "unfitted_pairs": int(unfitted)}
        learned |= _factors(tensors, flat)
    elif len(rest):
        learned |= {"scale_score": float(rest[0]), "stiffness_score": float(rest[1])}
        learned |= {"screened_pairs": old["iterations"]} | _stiff_directions(tensors, flat)
    return entries_of(learned, flat)


def _factors(tensors: list[Tensor], flat: FlatView) -> base.State:
    """Read Q and Q⁻¹ for each axis. A matrix of width 1 has no right factor.

    The old format stored complex entries as pairs of real ones.
    """
    waiting = iter(tensors)
    names = [f"{side}_{part}" for side in AXES for part in ("factor", "inverse")]
    factors = {name: Factors([]) for name in names}
    for matrices in flat.layout():
        for name in names:
            tensor = None if name.startswith("right") and matrices.shape[2] == 1 else next(waiting)
            if tensor is not None and matrices.complex and tensor.shape[-1] > 1:
                tensor = as_complex(tensor)
            factors[name].arrays.append(tensor)
    return dict(factors)


def _stiff_directions(tensors: list[Tensor], flat: FlatView) -> base.State:
    """Read the stiff directions, one for each axis that was short enough for a dense factor.

    They were saved only once the run had screened a pair.
    """
    directions = {f"{side}_stiff_direction": Factors([]) for side in AXES}
    for matrices in flat.layout():
        for own, length in zip(directions.values(), matrices.shape[1:], strict=True):
            tensor = tensors.pop(0) if tensors and tensors[0].shape[-2] == length else None
            own.arrays.append(
                as_complex(tensor) if tensor is not None and matrices.complex else tensor
            )
    return dict(directions)


def adopt_lie_coordinates(state: State, flat: FlatView) -> None:
    """Convert what an older format has learned for large square frames to Lie-algebra coordinates.

    Those formats used ambient coordinates, with a factor for each side. The conversion needs the
    point, so it waits for a step: the model may be loaded after the optimizer.
    """
    for parts in flat.owners():
        for part in parts:
            parameter, suffix = part.parameter, key_of("", part.number)
            if not (part.kernel.skew and f"right_factor{suffix}" in state[parameter]):
                continue
            entry = state[parameter] = dict(state[parameter])
            # If the part is a slab, the last step of its path is dropped to get the whole.
            path = part.path if part.values.shape == part.whole else part.path[:-1]
            x = follow(path, parameter.detach())
            for name in {"history_steps", "history_changes"} & entry.keys():
                entry[name] = entry[name].clone(memory_format=torch.contiguous_format)
                rows = follow(path, entry[name])
                rows.copy_(part.kernel.whiten(x, rows))
            left, right = (entry.pop(f"{side}_factor{suffix}") for side in AXES)
            q = _shared_factor(left, right, x.reshape(-1, *x.shape[-2:]))
            entry |= {f"left_factor{suffix}": q, f"left_inverse{suffix}": torch.linalg.inv(q)}


def _shared_factor(left: Tensor, right: Tensor, x: Tensor) -> Tensor:
    """One factor Q that replaces the left and right factors of the preconditioner G ↦ AGB.

    In terms of V = Gxᴴ, that map is V ↦ A·V·xBxᴴ. QQᴴ is the mean of A and xBxᴴ, after both have
    been scaled to the same size.
    """
    left, right = (q if q.shape[-1] > 1 else torch.diag_embed(q[..., 0]) for q in (left, right))
    left, right = left.to(x.dtype), x @ right.to(x.dtype).conj()
    balance = (torch.linalg.matrix_norm(right) / torch.linalg.matrix_norm(left)).sqrt()[
        :, None, None
    ]
    both = torch.cat([left * balance, right / balance], -1) / 2**0.5
    triangle: Tensor = torch.linalg.qr(both.mH, mode="r").R
    return triangle.mH.resolve_conj().contiguous()
