"""Opens the checkpoints of format 4, whose model held the latest iterate unless `eval` was called.

That format kept the lag of the average behind the latest iterate, as Σ ((k − 1)/h)⁶·Δₖ over the
moves Δₖ, where h is the count of steps rounded up to a power of two. The weights may be loaded
after the optimizer, so the lag stays in the state until the next call of `eval` or `step`.
"""

from collections.abc import Mapping
from contextlib import suppress

from torch import Tensor

from ..closure import fsdp
from ..closure.shards import local
from ..manifolds.placement import nearest_point
from ..manifolds.registry import manifold_of
from .edits import Edits
from .gradient_size import GradientSize
from .layouts import layout_of
from .options import Group
from .state import Entry, new_entry, precise
from .step_size import StepSize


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
