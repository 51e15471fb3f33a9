"""Selects and merges problems in nested objects. The first axis of each array counts the problems.

The functions recurse into lists, tuples and this package's objects, except frozen dataclasses. Any
other value is shared by all problems.
"""

from collections.abc import Callable, Iterable
from copy import copy
from dataclasses import is_dataclass
from functools import wraps
from itertools import repeat
from typing import Any, Concatenate, ParamSpec, TypeVar

import numpy as np
import torch
from torch import Tensor

from .numbers import Flag, unboxed

Tree = TypeVar("Tree")
Arguments = ParamSpec("Arguments")


def _fields(tree: Any) -> Any:
    """The names of the attributes to recurse into. Foreign and frozen objects have none."""
    ours = type(tree).__module__.startswith("torch_mmsb")
    if not ours or (is_dataclass(tree) and tree.__dataclass_params__.frozen):  # type: ignore[union-attr]
        return ()
    return getattr(tree, "__slots__", None) or vars(tree)


def _rebuilt(like: Any, parts: Iterable[Any]) -> Any:
    return getattr(like, "_make", type(like))(parts)


def take(tree: Tree, problems: np.ndarray) -> Tree:
    """A copy of the tree that holds only the problems with these indices."""
    found: Any = tree
    if isinstance(tree, Tensor):
        found = tree.index_select(0, torch.from_numpy(problems).to(tree.device))
    elif isinstance(tree, np.ndarray):
        found = tree[problems] if tree.ndim else tree
    elif isinstance(tree, list | tuple):
        found = _rebuilt(tree, (take(part, problems) for part in tree))
    elif names := _fields(tree):
        found = copy(tree)
        for name in names:
            setattr(found, name, take(getattr(tree, name), problems))
    return found


def merge(flags: Flag, new: Any, old: Any) -> Any:
    """`new` for the flagged problems, and `old` for the others."""
    if flags is True:
        return new
    if flags is False or new is old:
        return old
    kind = type(new)
    if kind is np.ndarray:
        return np.where(flags, new, old)
    if kind in (float, int, bool) or isinstance(new, np.generic):
        return old if type(old) is kind and new == old else np.where(flags, new, old)
    if isinstance(new, Tensor):
        mask = torch.from_numpy(flags).to(new.device)
        return torch.where(mask.view(-1, *[1] * (new.dim() - 1)), new, old)
    if isinstance(new, list | tuple):
        return _rebuilt(new, (merge(flags, a, b) for a, b in zip(new, old, strict=True)))
    merged = object.__new__(kind)
    for name in _fields(new):
        setattr(merged, name, merge(flags, getattr(new, name), getattr(old, name)))
    return merged


def for_each(problems: Flag, function: Callable[..., Any], arguments: Any, otherwise: Any) -> Any:
    """Call a function of plain numbers for each flagged problem, and gather the results.

    The arguments and the results are numbers or tuples of numbers. Problems that are not flagged
    get their result from `otherwise`.
    """
    if type(problems) is bool:
        return function(*arguments) if problems else otherwise
    places = np.flatnonzero(problems)

    def dealt(tree: Any) -> Iterable[Any]:
        if isinstance(tree, tuple):
            return map(type(tree), *map(dealt, tree))
        return tree[places].tolist() if np.ndim(tree) else repeat(unboxed(tree), len(places))

    def gathered(results: Any, old: Any) -> Any:
        if isinstance(old, tuple):
            return _rebuilt(old, map(gathered, zip(*results, strict=True), old))
        found = np.array(results)
        new = np.full(len(problems), old, np.result_type(found, old))
        new[places] = found
        return new

    return gathered(list(map(function, *map(dealt, arguments))), otherwise)


def for_some(
    method: Callable[Concatenate[Tree, Arguments], None],
) -> Callable[Concatenate[Tree, Flag, Arguments], None]:
    """Make a method that assigns attributes apply only to the problems in a new first argument."""

    @wraps(method)
    def masked(self: Tree, problems: Flag, /, *arguments: Any) -> None:
        if problems is True:
            method(self, *arguments)  # type: ignore[call-arg]
        elif problems is not False and problems.any():
            before = copy(self)
            method(self, *arguments)  # type: ignore[call-arg]
            for name in _fields(self):
                setattr(self, name, merge(problems, getattr(self, name), getattr(before, name)))

    return masked  # type: ignore[return-value]
