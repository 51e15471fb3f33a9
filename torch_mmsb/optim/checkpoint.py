"""The layout of `Optimizer.state`, which is the format of a checkpoint.

Each trainable parameter has the tensors `previous_step` and `gradient_change`. One parameter also
has `format_version`, `method` and the numbers of `Run`. All of it exists from construction on, as
`torch.distributed.checkpoint` needs. Entries are replaced and never changed in place, so a
`state_dict` that a user holds stays as it was.
"""

from collections.abc import Iterable, MutableMapping
from dataclasses import fields, replace
from typing import Any

import torch
from torch import Tensor

from ..algorithm.rule import Rule
from ..algorithm.run import Run
from ..engine.buffers import Pairs

FORMAT_VERSION = 1
METHODS = {1: "MMSB", 2: "RiemannianCG", 3: "RiemannianLBFGS"}
TENSORS = ("previous_step", "gradient_change")
MEMBERS = ("memory", "paused", "evidence")
KEYS = {"curvature": "bend", "failures": "strikes"}  # Other fields are their own keys.

State = MutableMapping[Tensor, Any]


def _holder(state: State) -> Tensor | None:
    return next((key for key, entry in state.items() if "format_version" in entry), None)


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
    holder = _holder(state)
    if holder is None:
        holder = next(key for key, entry in state.items() if entry)
    numbers = {key: getattr(*place) for key, place in _places(run).items()}
    state[holder] = (
        state[holder] | numbers | {"format_version": FORMAT_VERSION, "method": rule.code}
    )


def prepare(state: State, parameters: Iterable[Tensor], rule: Rule) -> None:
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


def read_pairs(state: State, parameters: list[Tensor], rule: Rule) -> Pairs:
    pairs = {p: (state[p][TENSORS[0]], state[p][TENSORS[1]]) for p in parameters}
    return pairs if rule.keeps_history else {p: (s[None], y[None]) for p, (s, y) in pairs.items()}


def write_pairs(state: State, pairs: Pairs, rule: Rule) -> None:
    for parameter, (s, y) in pairs.items():
        tensors = (s, y) if rule.keeps_history else (s[0], y[0])
        state[parameter] = state[parameter] | dict(zip(TENSORS, tensors, strict=True))


def release_pairs(state: State, parameters: list[Tensor], run: Run, rule: Rule) -> None:
    """Free the pairs while a step works on its own copy.

    What is left is a valid state without pairs, in case a signal handler saves it.
    """
    write_run(state, replace(run, memory=replace(run.memory, pairs=0, newest=-1)), rule)
    zero = torch.zeros(())
    for parameter in parameters:
        entry = state[parameter]
        state[parameter] = entry | dict.fromkeys(TENSORS, zero.expand(entry[TENSORS[0]].shape))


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
            f"reads version {FORMAT_VERSION}. Upgrade torch-mmsb to open a newer format."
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
