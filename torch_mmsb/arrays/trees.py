"""Objects whose arrays have one entry for each problem along their first axis.

Lists, tuples and the attributes of plain objects are followed. Any other value is shared by all.
"""

from copy import copy
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

Tree = TypeVar("Tree")


def _fields(tree: Any) -> Any:
    """The names of the attributes, if this is an object of ours."""
    if isinstance(tree, tuple) or not type(tree).__module__.startswith("torch_mmsb"):
        return ()
    return getattr(tree, "__slots__", None) or vars(tree)


def take(tree: Tree, problems: np.ndarray) -> Tree:
    """A copy with these problems alone, given by number."""
    found: Any = tree
    if isinstance(tree, Tensor):
        found = tree.index_select(0, torch.from_numpy(problems).to(tree.device))
    elif isinstance(tree, np.ndarray):
        found = tree[problems] if tree.ndim else tree
    elif type(tree) in (list, tuple):
        found = type(found)(take(part, problems) for part in found)
    elif names := _fields(tree):
        found = copy(tree)
        for name in names:
            setattr(found, name, take(getattr(tree, name), problems))
    return found


def merge(flags: np.ndarray, new: Any, old: Any) -> Any:
    """`new` for the flagged problems, and `old` for the others."""
    kind = type(new)
    if new is old:
        return old
    if kind is np.ndarray:
        return np.where(flags, new, old)
    if kind in (float, int, bool):
        return old if type(old) is kind and new == old else np.where(flags, new, old)
    if isinstance(new, Tensor):
        mask = torch.from_numpy(flags).to(new.device)
        return torch.where(mask.view(-1, *[1] * (new.dim() - 1)), new, old)
    if kind in (list, tuple):
        return kind(merge(flags, a, b) for a, b in zip(new, old, strict=True))
    merged = object.__new__(kind)
    for name in _fields(new):
        setattr(merged, name, merge(flags, getattr(new, name), getattr(old, name)))
    return merged
