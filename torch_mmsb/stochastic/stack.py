"""Parameters of one shape and manifold, which share the operations of a step."""

import operator
from collections.abc import Hashable, Mapping
from typing import Any

import torch
from torch import Tensor

from ..distributed.shards import is_dtensor, local, stack_like
from ..manifolds.registry import follow, manifold_of
from ..manifolds.slots import is_plain
from . import eigenbases
from .finite import Verdict
from .layouts import Layout, TouchedRows, layout_of, own_gradient
from .part import Entrywise, Step
from .replicas import share_over_mesh
from .state import ENTRYWISE, Entry, parts_of, precise, working_dtype

# The most entries in a stack, which bounds the size of a step's temporary tensors. The CPU has no
# cost of kernel launches, so it gains nothing from large stacks.
MOST_ENTRIES, MOST_ENTRIES_ON_CPU = 2**24, 2**20


def stack_size(parameter: Tensor) -> int:
    """How many such parameters one stack may hold."""
    return max(1, (MOST_ENTRIES_ON_CPU if parameter.is_cpu else MOST_ENTRIES) // parameter.numel())


def stack_key(parameter: Any, entry: Entry) -> Hashable:
    """A key that is equal for parameters that can share a stack."""
    signatures = tuple(part.signature for part in parts_of(parameter))
    if entry["sparse"] or any(family is None for family, *_ in signatures):
        return id(parameter)
    shards = (parameter.device_mesh, parameter.placements) if is_dtensor(parameter) else None
    kind = parameter.shape, parameter.dtype, parameter.device, is_plain(parameter)
    return kind, signatures, shards, entry["step"]


class Stack:
    """Keeps the state of its parameters in stacked tensors, of which their entries hold views.

    A single parameter gets no leading axis, since a user's manifold may not accept one.
    """

    def __init__(self, parameters: list[Tensor], entries: list[Entry]) -> None:
        self.parameters, self._entries = parameters, entries
        names = [name for name, value in entries[0].items() if isinstance(value, Tensor)]
        self._state = {name: _stacked([local(entry[name]) for entry in entries]) for name in names}
        for name, stack in self._state.items() if len(entries) > 1 else ():
            for parameter, entry, own in zip(parameters, entries, stack, strict=True):
                entry[name] = stack_like(parameter, own) if name in ENTRYWISE else own
        self._views = [[entry[name] for name in names] for entry in entries]
        self._layout, self._is_plain = layout_of(parameters[0]), is_plain(parameters[0])
        self._dtype, self._has_begun = working_dtype(parameters[0]), False
        modules = [] if self._is_plain else manifold_of(parameters[0]).modules()
        self._manifold_stores = [store for m in modules for store in (m._parameters, m._buffers)]
        self._read_manifold()

    def holds(self, state: Mapping[Tensor, Entry]) -> bool:
        """Whether `state` still holds this stack's views. A user or a library may replace them."""
        return all(
            state.get(parameter) is entry
            and all(map(operator.is_, map(entry.get, self._state), views))
            for parameter, entry, views in zip(
                self.parameters, self._entries, self._views, strict=True
            )
        )

    def release(self) -> None:
        """Give each entry tensors of its own, so that no view keeps the whole stack alive."""
        for entry in self._entries if len(self._entries) > 1 else ():
            entry |= {n: value.clone() for n, value in entry.items() if isinstance(value, Tensor)}

    def _read_manifold(self) -> None:
        """Build the kernels anew, since they cache the manifold's curvature or bounds."""
        self._parts, self._stamp = parts_of(self.parameters[0]), self._manifold_stamp()
        for part in self._parts:
            part.attach(self._state, self._entries[0]["sparse"])

    def _manifold_stamp(self) -> list[tuple[int, int]]:
        tensors = (tensor for store in self._manifold_stores for tensor in store.values())
        return [(id(tensor), tensor._version) for tensor in tensors if tensor is not None]

    def _manifold_has_changed(self) -> bool:
        return bool(self._stamp) and self._manifold_stamp() != self._stamp

    def step(self, step: Step) -> None:
        """Take one step. `step.number` is replaced by these parameters' own count of steps."""
        step = step._replace(
            number=self._entries[0]["step"] + 1, weight_decay=step.weight_decay * self._is_plain
        )
        if self._manifold_has_changed():
            self._read_manifold()
        layout, gradients = self._read_gradients()
        if gradients.numel():
            self._move(layout, gradients, step)
        for entry in self._entries if step.is_counted else ():
            entry["step"] = step.number

    def _move(self, layout: Layout, gradients: Tensor, step: Step) -> None:
        own = list(map(local, self.parameters))
        if is_sparse := isinstance(layout, TouchedRows):
            step = step._replace(coverage=len(gradients) / len(own[0]))
            if not self._has_begun:
                self._begin_table(own)
        points, state = self._read_points(layout, own), self._read_state(layout)
        if verdict := step.verdict:
            verdict = Verdict(*(number.to(points.device, points.real.dtype) for number in verdict))
            step = step._replace(verdict=verdict)
        for part in self._parts:
            if not is_sparse:
                part.begin(points, state, step.number)
            part.move(points, gradients, state, step)
        shared = [points]
        if eigenbases.is_renewal(step.number):
            shared += [value for name, value in self._state.items() if name not in ENTRYWISE]
        share_over_mesh(self.parameters[0], shared)
        for part in () if is_sparse else self._parts:
            part.remember(points, state, step.number - (not step.is_counted))
        for name, values in state._asdict().items():
            if values is not None:
                layout.write(self._state[name], values)
        self._write_points(layout, own, points)

    def _begin_table(self, own: list[Tensor]) -> None:
        """Note the start of all rows of a sparse table, which no later step visits together."""
        state = self._read_state(self._layout)
        for part in self._parts:
            part.begin(self._read_points(self._layout, own), state, 1)
        self._has_begun = True

    def _read_state(self, layout: Layout) -> Entrywise:
        names = (name for name in Entrywise._fields if name in self._state)
        return Entrywise(*(layout.read(self._state[name]) for name in names))

    def brake(self, alarm: Tensor) -> None:
        for part in self._parts:
            part.brake(alarm)

    def stay_on_manifold(self) -> None:
        """Project the points if the step has changed their manifold's own parameters."""
        if self._manifold_has_changed():
            self._read_manifold()
            own = list(map(local, self.parameters))
            points = self._read_points(self._layout, own)
            for part in self._parts:
                x = follow(part.path, points)
                x.copy_(part.kernel.project(x))
            self._write_points(self._layout, own, points)

    def _read_gradients(self) -> tuple[Layout, Tensor]:
        gradients = list(map(own_gradient, self.parameters))
        if self._entries[0]["sparse"] and gradients[0].layout is not torch.strided:
            rows = TouchedRows(gradients[0])
            return rows, rows.gradient.to(self._dtype)
        stack = _stacked([gradient.to_dense() for gradient in gradients])
        return self._layout, self._layout.read(stack).to(self._dtype)

    def _read_points(self, layout: Layout, own: list[Tensor]) -> Tensor:
        points = layout.read(_stacked(own))
        if points.dtype == self._dtype:
            return points
        return precise(points, layout.read(self._state["point"]))

    def _write_points(self, layout: Layout, own: list[Tensor], points: Tensor) -> None:
        if own[0].dtype != self._dtype:
            layout.write(self._state["point"], points)
        layout.write_each(own, points)


def _stacked(tensors: list[Tensor]) -> Tensor:
    return torch.stack(tensors) if len(tensors) > 1 else tensors[0]
