"""The layout of `Optimizer.state`, which is the format of a checkpoint.

Each trainable parameter has the tensors `previous_step` and `gradient_change`, and its share of
what a preconditioner has learned. Each also has all the numbers of the run, since any may be frozen
and its state dropped. Entries are replaced and never changed in place, so a `state_dict` that a
user holds stays as it was.
"""

from collections.abc import Iterable, Mapping, MutableMapping
from dataclasses import fields
from operator import itemgetter
from typing import Any

import torch
from torch import Tensor

from ..closure.batch_signs import SKETCH, Loop
from ..descent.line_search import WolfeSearch
from ..descent.rule import Rule
from ..descent.run import Run
from ..distributed.shards import local, stack_like, zeros_like
from ..space.buffers import Vectors

FORMAT_VERSION = 6  # The versions 4 and 5 are those of `RiemannianSOAP`.
METHODS = {1: "MMSB", 2: "RiemannianCG", 3: "RiemannianLBFGS"}
TENSORS = ("previous_step", "gradient_change")
# The checkpoint keys of the fields that have been renamed since the first format. Every other field
# is saved under its own name.
KEYS = {
    "curvature": "bend",
    "failures": "strikes",
    "stalled": "in_doubt",
    "search_step": "next_trial",
    "search_trials": "trials",
    "search_bracket": "search",
}

State = MutableMapping[Tensor, Any]
Entry = dict[str, Any]


def _places() -> list[tuple[str, str, str]]:
    """For each field of a run: its key, the member of `Run` that holds it or "", and its name."""
    run, members = Run(), {"memory": "", "progress": "", "search": "search_"}
    places = [(own.name, "", own.name) for own in fields(run) if own.name not in members]
    for member, prefix in members.items():
        places += [(prefix + own.name, member, own.name) for own in fields(getattr(run, member))]
    return [(KEYS.get(key, key), member, name) for key, member, name in places]


def _flattened(key: str, value: Any) -> Entry:
    """One entry for a value, or for a named tuple one entry `key_field` for each field."""
    if not isinstance(value, tuple):
        return {key: value}
    parts = zip(value._fields, value, strict=True)  # type: ignore[attr-defined]
    return {k: v for name, part in parts for k, v in _flattened(f"{key}_{name}", part).items()}


def _restored(key: str, like: Any, numbers: Entry) -> Any:
    if not isinstance(like, tuple):
        return numbers[key]
    parts = zip(like._fields, like, strict=True)  # type: ignore[attr-defined]
    return type(like)(*(_restored(f"{key}_{name}", part, numbers) for name, part in parts))


def _numbers_of_search(search: WolfeSearch) -> Entry:
    parts = (_flattened(key, getattr(search, name)) for key, _, name in SEARCH_PLACES)
    return {key: value for part in parts for key, value in part.items()}


PLACES = [place for place in _places() if place[1] != "search"]
SEARCH_PLACES = [place for place in _places() if place[1] == "search"]
NO_SEARCH = _numbers_of_search(WolfeSearch())


def numbers_of(run: Run) -> Entry:
    owners = {"": run, "memory": run.memory, "progress": run.progress}
    numbers = {key: getattr(owners[member], name) for key, member, name in PLACES}
    if run.search.trials:
        return numbers | _numbers_of_search(run.search)
    return numbers | NO_SEARCH | {"next_trial": run.search.step}


def loop_numbers(loop: Loop) -> Entry:
    """Training frameworks expect numbers, so each entry of a sketch gets a key of its own."""
    *numbers, point, move = vars(loop).values()
    return dict(zip(LOOP_KEYS, (*numbers, *point, *move), strict=True))


LOOP_KEYS = (
    *(f"loop_{own.name}" for own in fields(Loop)[:-2]),
    *(f"loop_{own.name}_{index}" for own in fields(Loop)[-2:] for index in range(SKETCH)),
)
RUN_KEYS = (*numbers_of(Run()), *LOOP_KEYS, "format_version", "method", "alternative")


def newest_entry(state: State) -> Entry:
    """The entry with the most evaluations. Entries differ only after a partial load."""
    entries = (e for e in state.values() if isinstance(e, dict) and "format_version" in e)
    return max(entries, key=lambda entry: entry.get("evaluations", 0), default={})


def read_run(state: State) -> Run:
    run, numbers = Run(), newest_entry(state)
    if not numbers:
        return run
    owners = {"": run, "memory": run.memory, "progress": run.progress}
    for key, member, name in PLACES:
        setattr(owners[member], name, numbers[key])
    run.search.step = numbers["next_trial"]
    for key, _, name in SEARCH_PLACES if numbers["trials"] else ():
        setattr(run.search, name, _restored(key, getattr(run.search, name), numbers))
    return run


def read_loop(state: State) -> Loop:
    if not (entry := newest_entry(state)):
        return Loop()
    values = itemgetter(*LOOP_KEYS)(entry)
    members = *values[: -2 * SKETCH], values[-2 * SKETCH : -SKETCH], values[-SKETCH:]
    return Loop(*members)


def write_run(state: State, run: Run, rule: Rule, **others: Any) -> None:
    numbers = numbers_of(run) | {"format_version": FORMAT_VERSION, "method": rule.code} | others
    for parameter, entry in state.items():
        if entry:
            state[parameter] = entry | numbers


def prepare(state: State, parameters: Iterable[Tensor], rule: Rule) -> None:
    """Give zero pairs to parameters that lack them in the right shape. If any do, restart."""
    lead = (rule.capacity,) if rule.keeps_history else ()
    lacking = [
        p for p in parameters if not state.get(p) or state[p][TENSORS[0]].shape != lead + p.shape
    ]
    if not lacking:
        return
    run, alternative = read_run(state), newest_entry(state).get("alternative", False)
    run.memory.pairs, loop = 0, read_loop(state)
    drop_learned(state)
    for parameter in lacking:
        state[parameter] = {name: zeros_like(parameter, lead) for name in TENSORS}
    write_run(state, run, rule, alternative=alternative, **loop_numbers(loop))


def drop_learned(state: State) -> None:
    for parameter, entry in state.items():
        if len(entry) > len(TENSORS) + len(RUN_KEYS):
            state[parameter] = {key: entry[key] for key in (*TENSORS, *RUN_KEYS)}


def read_pairs(state: State, parameters: list[Tensor], rule: Rule) -> tuple[Vectors, Vectors]:
    """The steps and the gradient changes, with a leading axis for the pairs."""

    def stacked(tensor: Tensor) -> Tensor:
        return tensor if rule.keeps_history else tensor.unsqueeze(0)

    steps, changes = ({p: stacked(state[p][name]) for p in parameters} for name in TENSORS)
    return steps, changes


def write_pairs(state: State, pairs: tuple[Vectors, Vectors], rule: Rule) -> None:
    for name, vectors in zip(TENSORS, pairs, strict=True):
        for p, rows in vectors.items():
            state[p] = state[p] | {name: rows if rule.keeps_history else rows.squeeze(0)}


def read_first_pair(
    state: State, parameters: list[Tensor], rule: Rule
) -> dict[Tensor, list[Tensor]]:
    """This rank's entries of the two tensors, or of the first pair of a history."""
    pairs = read_pairs(state, parameters, rule)
    return {p: [local(side[p])[0] for side in pairs] for p in parameters}


def write_first_pair(state: State, pairs: Mapping[Tensor, Iterable[Tensor]], rule: Rule) -> None:
    for parameter, pair in pairs.items():
        for name, own in zip(TENSORS, pair, strict=True):
            if rule.keeps_history:
                own = torch.cat([own[None], own.new_zeros(rule.capacity - 1, *own.shape)])
            state[parameter] = state[parameter] | {name: stack_like(parameter, own)}


def release(state: State, parameters: list[Tensor]) -> None:
    """Free the pairs and what was learned, while a step works on its own copy.

    The state that remains is still valid, in case a signal handler saves it meanwhile.
    """
    drop_learned(state)
    for parameter, entry in state.items():
        if entry:
            state[parameter] = entry | {"pairs": 0, "trials": 0}
    for parameter in parameters:
        shape = state[parameter][TENSORS[0]].shape
        lead, own = shape[: len(shape) - parameter.dim()], local(parameter)
        zero = stack_like(parameter, own.new_zeros(()).expand(lead + own.shape))
        state[parameter].update(dict.fromkeys(TENSORS, zero))


def check(state: State, groups: list[dict[str, Any]], rule: type[Rule]) -> None:
    """Raise a `ValueError` unless `rule` wrote this state, in any format, for these parameters."""
    name = METHODS[rule.code]
    entries = [e for e in state.values() if isinstance(e, dict) and "format_version" in e]
    if not entries:
        raise ValueError(f"The checkpoint has no format version: {name} did not write it.")
    if (version := max(entry["format_version"] for entry in entries)) > FORMAT_VERSION:
        raise ValueError(
            f"The checkpoint has format version {version}, and this release reads up to version "
            f"{FORMAT_VERSION}. Upgrade torch-mmsb to open a newer format."
        )
    if (code := newest_entry(state).get("method")) != rule.code:
        writer = METHODS.get(code or 0, "an unknown method")
        raise ValueError(f"The checkpoint is from {writer}, and cannot be loaded into {name}.")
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


def check_numbers(state: State) -> None:
    """Raise a `ValueError` unless a state of the present format has all the numbers of its run."""
    for entry in state.values():
        if entry and (absent := [key for key in RUN_KEYS if key not in entry]):
            raise ValueError(f"The checkpoint is incomplete: it lacks {', '.join(absent)}.")
