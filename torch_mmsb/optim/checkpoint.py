"""The layout of `Optimizer.state`, which is the format of a checkpoint.

Each trainable parameter has the tensors `previous_step` and `gradient_change`. One parameter also
has `format_version`, `method`, the numbers of `Run`, and two tuples for a metric that has a state.
All of it exists from construction on, as `torch.distributed.checkpoint` needs, and to that a tuple
is one value of any size. Entries are replaced and never changed in place, so a `state_dict` that a
user holds stays as it was.
"""

from collections.abc import Iterable, MutableMapping
from dataclasses import fields, replace
from typing import Any

from torch import Tensor

from ..algorithm.rule import Rule
from ..algorithm.run import Run
from ..engine.buffers import Vectors
from ..preconditioners.metric import NOTHING, Saved

FORMAT_VERSION = 2
METHODS = {1: "MMSB", 2: "RiemannianCG", 3: "RiemannianLBFGS"}
TENSORS = ("previous_step", "gradient_change")
METRIC = ("metric_numbers", "metric_tensors")
MEMBERS = ("memory", "paused", "evidence")
KEYS = {"curvature": "bend", "failures": "strikes"}  # Other fields are their own keys.

State = MutableMapping[Tensor, Any]


def _holder(state: State) -> Tensor | None:
    return next((key for key, entry in state.items() if "format_version" in entry), None)


def _held_by(state: State) -> Tensor:
    holder = _holder(state)
    return next(key for key, entry in state.items() if entry) if holder is None else holder


def _places(run: Run) -> dict[str, tuple[object, str]]:
    """For each key, the owner of its number and the name that it has there."""
    return {
        KEYS.get(field.name, field.name): (owner, field.name)
        for owner in (run, run.memory, run.paused, run.evidence)
        for field in fields(owner)
        if field.name not in MEMBERS
    }


def read_run(state: State) -> Run:
    run, holder = Run(), _holder(state)
    if holder is not None:
        for key, place in _places(run).items():
            setattr(*place, state[holder][key])
    return run


def write_run(state: State, run: Run, rule: Rule) -> None:
    holder = _held_by(state)
    numbers = {key: getattr(*place) for key, place in _places(run).items()}
    state[holder] = (
        state[holder] | numbers | {"format_version": FORMAT_VERSION, "method": rule.code}
    )


def prepare(state: State, parameters: Iterable[Tensor], rule: Rule, learns: bool) -> None:
    """Give zero pairs to the parameters that have none of the right shape, and then restart."""
    lead = (rule.capacity,) if rule.keeps_history else ()
    missing = False
    for parameter in parameters:
        entry = state.get(parameter, {})
        shape = (*lead, *parameter.shape)
        if not entry or entry[TENSORS[0]].shape != shape:
            state[parameter] = entry | {name: parameter.new_zeros(shape) for name in TENSORS}
            missing = True
    if missing:
        run = read_run(state)
        run.memory.restart()
        write_run(state, run, rule)
    if (learns or rule.keeps_history) and (holder := _holder(state)) is not None:
        state[holder] = dict.fromkeys(METRIC, ()) | state[holder]


def read_pairs(state: State, parameters: list[Tensor], rule: Rule) -> tuple[Vectors, Vectors]:
    """The steps and the gradient changes, with a leading axis for the pairs."""
    index = slice(None) if rule.keeps_history else None
    steps, changes = ({p: state[p][name][index] for p in parameters} for name in TENSORS)
    return steps, changes


def write_pairs(state: State, pairs: tuple[Vectors, Vectors], rule: Rule) -> None:
    for name, vectors in zip(TENSORS, pairs, strict=True):
        for p, rows in vectors.items():
            state[p] = state[p] | {name: rows if rule.keeps_history else rows[0]}


def read_metric(state: State) -> Saved:
    numbers, tensors = (state[_held_by(state)].get(key, ()) for key in METRIC)
    return numbers, tensors


def write_metric(state: State, saved: Saved) -> None:
    holder = _held_by(state)
    if METRIC[0] not in state[holder]:
        return
    # `load_state_dict` casts them like this, and a resumed run must have the same bits.
    kind = holder.dtype if holder.is_floating_point() else None
    tensors = tuple(tensor.to(holder.device, kind) for tensor in saved[1])
    state[holder] = state[holder] | dict(zip(METRIC, (saved[0], tensors), strict=True))


def release_pairs(state: State, parameters: list[Tensor], run: Run, rule: Rule) -> None:
    """Free the pairs and the metric while a step works on its own copy.

    What is left is a valid state without them, in case a signal handler saves it.
    """
    write_run(state, replace(run, memory=replace(run.memory, pairs=0, newest=-1)), rule)
    write_metric(state, NOTHING)
    for parameter in parameters:
        entry = state[parameter]
        zero = parameter.new_zeros(()).expand(entry[TENSORS[0]].shape)
        state[parameter] = entry | dict.fromkeys(TENSORS, zero)


def migrate(state: State) -> None:
    """Bring a state of an older format to the present one."""
    for key, entry in state.items():
        if isinstance(entry, dict) and entry.get("format_version") == 1:
            added = {"format_version": 2, "sign": 1.0, "stretch": 1.0, "alternative": False}
            added |= {"metric_length": entry.get("step_length", 0.0)}
            state[key] = entry | added


def check(state: State, groups: list[dict[str, Any]], rule: type[Rule]) -> None:
    """Raise a `ValueError` unless this is a state of `rule` for the parameters in `groups`."""
    name = METHODS[rule.code]
    holder = _holder({key: entry for key, entry in state.items() if isinstance(entry, dict)})
    if holder is None:
        raise ValueError(f"The checkpoint has no format version: {name} did not write it.")
    numbers = state[holder]
    if numbers["format_version"] != FORMAT_VERSION:
        raise ValueError(
            f"The checkpoint has format version {numbers['format_version']}, and this release "
            f"reads up to version {FORMAT_VERSION}. Upgrade torch-mmsb to open a newer format."
        )
    if numbers.get("method") != rule.code:
        writer = METHODS.get(numbers.get("method"), "an unknown method")
        raise ValueError(f"The checkpoint is from {writer}, and cannot be loaded into {name}.")
    if absent := [key for key in _places(Run()) if key not in numbers]:
        raise ValueError(f"The checkpoint is incomplete: it lacks {', '.join(absent)}.")
    for index, parameter in enumerate(p for group in groups for p in group["params"]):
        entry = state.get(parameter, {})
        for key in TENSORS if entry else ():
            if not isinstance(entry.get(key), Tensor):
                raise ValueError(f"The checkpoint is incomplete: parameter {index} lacks {key}.")
            shape = entry[key].shape[rule.keeps_history :]
            if shape != parameter.shape:
                raise ValueError(
                    f"The checkpoint has shape {tuple(shape)} for parameter {index}, whose shape "
                    f"is {tuple(parameter.shape)}."
                )
