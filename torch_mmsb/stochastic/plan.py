"""Sorts the parameters that have a gradient into stacks, which it keeps from step to step."""

from collections import defaultdict
from collections.abc import Hashable, MutableMapping

import torch
from torch import Tensor

from ..distributed.shards import is_dtensor, local
from ..manifolds.placement import DTYPES
from ..manifolds.registry import manifold_of
from ..space.parameters import ParameterSet
from .layouts import has_free_rows
from .options import Group, averages
from .stack import Stack, stack_key, stack_size
from .state import Entry, adopted, misfit, new_entry, working_dtype

State = MutableMapping[Tensor, Entry]


def parameter_set(groups: list[Group]) -> ParameterSet:
    """The `ParameterSet` of these groups. Building it checks that they can be optimized."""
    dtypes = (*DTYPES, torch.bfloat16, torch.float16)
    return ParameterSet(groups, "projection", sharded=True, dtypes=dtypes)


def _fitting_entry(state: State, parameter: Tensor, averages: bool) -> Entry:
    """The parameter's state, adapted to any change of its device, its dtype or its options.

    A change of its shape or of its manifold's layout resets the state.
    """
    entry = state.get(parameter)
    if not entry or not entry["step"] or misfit(entry, parameter):
        state[parameter] = entry = {}  # The old tensors are freed before the new ones are made.
        entry |= new_entry(parameter, averages)
    momentum, dtype = entry["momentum"], working_dtype(parameter)
    found = local(momentum).device, momentum.dtype, is_dtensor(momentum)
    has_master = (dtype != parameter.dtype) == ("point" in entry)
    if found != (local(parameter).device, dtype, is_dtensor(parameter)) or not has_master:
        state[parameter] = entry = adopted(entry, parameter, averages)
    if not averages:
        entry.pop("pending", None)
    elif "pending" not in entry:
        entry["pending"] = torch.zeros_like(entry["momentum"])
    return entry


class Plan:
    """The stacks that a step works on. They are rebuilt only when a parameter or its state changes.

    Attributes:
        parameters: The parameters that have a gradient.
        stacks: For each group, the stacks of those parameters.
    """

    def __init__(self) -> None:
        self.parameters: list[Tensor] = []
        self.stacks: list[list[Stack]] = []
        self._marks: list[dict[Tensor, Hashable]] = []

    def is_current(self, groups: list[Group], state: State) -> bool:
        stacks = (stack for own in self.stacks for stack in own)
        return _marks(groups) == self._marks and all(stack.holds(state) for stack in stacks)

    def rebuild(self, groups: list[Group], state: State) -> None:
        """The marks are set last, so that a rebuild which Ctrl-C cuts short is repeated."""
        old, marks, self._marks = self._marks, _marks(groups), []
        before, now = ({p: m for own in ms for p, m in own.items()} for ms in (old, marks))
        kept = {}
        for stack in (stack for own in self.stacks for stack in own):
            is_unchanged = all(p in before and now.get(p) == before[p] for p in stack.parameters)
            if is_unchanged and stack.holds(state):
                kept[tuple(map(id, stack.parameters))] = stack
            else:
                stack.release()
        self.parameters = list(now)
        self.stacks = [
            [
                kept.get(tuple(map(id, members))) or Stack(members, [state[p] for p in members])
                for members in _sorted(list(own), state, averages(group))
            ]
            for own, group in zip(marks, groups, strict=True)
        ]
        self._marks = marks

    def newcomers(self, state: State) -> list[Tensor]:
        return [p for p in self.parameters if not state[p]["step"]]


def _marks(groups: list[Group]) -> list[dict[Tensor, Hashable]]:
    """The properties that decide each parameter's stack, apart from its state."""
    return [
        {
            p: (p.shape, p.dtype, p.device, id(manifold_of(p)), is_averaged)
            for p in group["params"]
            if p.grad is not None and p.numel()
        }
        for group, is_averaged in zip(groups, map(averages, groups), strict=True)
    ]


def _sorted(parameters: list[Tensor], state: State, averages: bool) -> list[list[Tensor]]:
    """Sort the parameters into stacks, and return the members of each."""
    alike = defaultdict(list)
    for parameter in parameters:
        entry = _fitting_entry(state, parameter, averages)
        if not entry["step"]:
            assert parameter.grad is not None
            is_sparse = parameter.grad.layout is not torch.strided
            entry["sparse"] = is_sparse and has_free_rows(parameter)
        alike[stack_key(parameter, entry)].append(parameter)
    stacks = []
    for members in alike.values():
        size = stack_size(members[0])
        stacks += [members[start : start + size] for start in range(0, len(members), size)]
    return stacks
