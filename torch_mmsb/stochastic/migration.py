"""Opens the checkpoints of formats 4 and 5, which had eigenbases for longer axes.

In format 4, the model held the latest iterate unless `eval` was called. That format kept the lag of
the average behind it, as Σ ((k − 1)/h)⁶·Δₖ over the moves Δₖ, where h is the count of steps rounded
up to a power of two. The weights may be loaded after the optimizer, so the lag stays in the state
until the next call of `eval` or `step`.
"""

from collections.abc import Mapping
from contextlib import suppress

import torch
from torch import Tensor

from ..distributed import fsdp
from ..distributed.shards import local, own_part, stack_like, whole
from ..manifolds.placement import nearest_point
from ..manifolds.registry import manifold_of
from .edits import Edits
from .eigenbases import SIDES, Side
from .gradient_size import GradientSize
from .layouts import layout_of
from .options import Group
from .state import Entry, new_entry, parts_of, precise
from .step_size import StepSize

LEADING = tuple(f"{side}_{name}" for side in SIDES for name in ("directions", "strengths"))


def upgrade_group(group: Group) -> None:
    del group["evaluating"]
    group["peak_lr"] = float(group.get("initial_lr") or group["lr"])


def upgraded_entry(old: Entry, parameter: Tensor, group: Group) -> Entry:
    """The entry in today's layout. Its step size is kept, and is measured from there on."""
    fresh = new_entry(parameter, averages=False)
    added = ("start", *StepSize._fields[2:], *GradientSize._fields, *Edits._fields)
    entry = {name: value for name, value in fresh.items() if name.startswith(added)}
    entry |= {name: value for name, value in old.items() if not name.startswith("anchor_")}
    if group["evaluating"] or not old["step"]:  # The model holds the average already.
        entry.pop("lag", None)
    return entry


def without_long_bases(entry: Entry, parameter: Tensor) -> Entry:
    """The entry with m and √v turned out of the bases that it no longer gets.

    An entry that does not fit its parameter is left for `misfit` to refuse.
    """
    means = (
        [entry.get(name) for name in ("momentum", "root_variance")]
        if isinstance(entry, dict)
        else []
    )
    if [getattr(mean, "shape", None) for mean in means] != [parameter.shape] * 2:
        return entry
    wanted = new_entry(parameter, averages=False, device="meta")
    unwanted = [key for key in entry if "_basis_" in key and key not in wanted]
    missing = [key for key in wanted if key.startswith(LEADING) and key not in entry]
    if not (unwanted or missing):
        return entry
    momentum, root = (whole(mean).clone(memory_format=torch.contiguous_format) for mean in means)
    entry, unit = dict(entry), root.amax().clamp_min(torch.finfo(root.dtype).tiny)
    for part in parts_of(parameter):
        for side in SIDES:
            if (key := f"{side}_basis_{part.index}") in unwanted:
                old = Side(
                    side == "left", entry.pop(f"{side}_factor_{part.index}"), entry.pop(key).clone()
                )
                identity = torch.diag_embed(torch.ones_like(old.basis[..., 0]))
                old.turn(identity, [(part.view(momentum), part.view(root))], unit)
        entry |= {key: own for key, own in part.new_state(momentum).items() if key in missing}
    for name, mean in (("momentum", momentum), ("root_variance", root)):
        entry[name] = stack_like(parameter, own_part(parameter, mean).contiguous())
    return entry


def put_averages(state: Mapping[Tensor, Entry]) -> None:
    """Move each parameter that still has a lag to its average."""
    lagging = [parameter for parameter, entry in state.items() if "lag" in entry]
    # Parameters on manifolds come last, since their curvature may be one of the plain parameters.
    for parameter in sorted(lagging, key=lambda parameter: manifold_of(parameter) is not None):
        entry, own, layout = state[parameter], local(parameter), layout_of(parameter)
        steps, master = entry["step"], local(entry["point"]) if "point" in entry else None
        lag = local(entry.pop("lag")) * (2 ** (steps - 1).bit_length() / steps) ** 6
        mean = layout.read(precise(own, master) - lag)
        with suppress(ValueError):  # Points that are spread all around a manifold have no mean.
            layout.write(own, nearest_point(mean, manifold_of(parameter), "")[0])
    if lagging:
        fsdp.reshard(lagging)
