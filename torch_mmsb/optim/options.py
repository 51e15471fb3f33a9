"""The allowed values of options, and how they are read from the parameter groups."""

import difflib
import inspect
import math
from collections.abc import Callable, Iterable
from dataclasses import field, fields
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ..descent.rule import Options, Rule
from ..distributed.ranks import is_process_group
from ..preconditioning.choice import LEARNING
from ..space.transports import TRANSPORTS


class Allowed(NamedTuple):
    """A set of allowed values, with its description for error messages."""

    words: str
    contains: Callable[[Any], bool]

    def __or__(self, other: "Allowed") -> "Allowed":
        return Allowed(
            f"{self.words}, or {other.words}",
            lambda value: self.contains(value) or other.contains(value),
        )


def number(words: str, contains: Callable[[float], bool]) -> Allowed:
    return Allowed(
        f"a number {words}",
        lambda value: type(value) in (int, float) and math.isfinite(value) and contains(value),
    )


def one_of(names: Iterable[str]) -> Allowed:
    choices = tuple(names)
    return Allowed(", ".join(map(repr, choices)), lambda value: value in choices)


def option(allowed: Allowed) -> Any:
    """A field of a `Rule` that takes these values."""
    return field(metadata={"allowed": allowed})


def count(least: int, most: float = math.inf) -> Allowed:
    """The integers from `least` on. Whole floats count, since people write a budget as 1e4."""
    return Allowed(
        f"an integer ≥ {least}" if most == math.inf else f"an integer from {least} to {most}",
        lambda value: type(value) in (int, float) and least <= value <= most and value % 1 == 0,
    )


NONE = Allowed("None", lambda value: value is None)
BOOLEAN = Allowed("True, False", lambda value: type(value) is bool)
COUNT = count(1)
POSITIVE = number("> 0", lambda value: value > 0)
NON_NEGATIVE = number("≥ 0", lambda value: value >= 0)
FRACTION = number("in (0, 1)", lambda value: 0 < value < 1)

COMMON = {
    "lr": NON_NEGATIVE,
    "transport": one_of(TRANSPORTS),
    "c1": FRACTION,
    "c2": FRACTION,
    "strong_wolfe": BOOLEAN,
    "max_iter": count(0),
    "max_eval": COUNT | NONE,
    "tolerance_grad": NON_NEGATIVE | NONE,
    "distributed": NONE | BOOLEAN | Allowed("a process group", is_process_group),
    "preconditioner": NONE | one_of(LEARNING) | Allowed("a function", callable),
    "maximize": BOOLEAN,
    "averaging": NONE | BOOLEAN,
}


# What other optimizers call our options.
ALIASES = {
    "learning_rate": "lr",
    "step_size": "lr",
    "maxfun": "max_eval",
    "max_cost_evaluations": "max_eval",
    "iterations": "max_iter",
    "tol": "tolerance_grad",
    "gtol": "tolerance_grad",
    "min_gradient_norm": "tolerance_grad",
    "maxcor": "history_size",
    "beta_rule": "beta",
    "line_search_fn": "strong_wolfe",
}


@cache
def _keywords(function: Callable[..., Any]) -> list[str]:
    """The names of a function's arguments, or an empty list if it takes `**kwargs`."""
    arguments = inspect.signature(function).parameters.values()
    takes_any = any(argument.kind is argument.VAR_KEYWORD for argument in arguments)
    return [] if takes_any else [argument.name for argument in arguments]


def check_names(method: Any, names: Iterable[str], front_door: Any = None) -> None:
    """Raise a `TypeError` for an unknown option, with the name that was likely meant."""
    known = _keywords(method.__init__)[1:]
    for name in names if known else ():
        if name in ("equalities", "inequalities", "l1"):
            door = (front_door or method).__name__
            raise TypeError(f"{door} does not offer {name}. Further constraints are for minimize.")
        if name not in known:
            own = inspect.signature(front_door).parameters if front_door else ()
            choices = {n: n for n in (*known, *own)} | {
                a: n for a, n in ALIASES.items() if n in known
            }
            close = difflib.get_close_matches(name, choices, 1)
            advice = (
                f"Did you mean {choices[close[0]]!r}?"
                if close
                else f"It has: {', '.join(known[1:])}."
            )
            raise TypeError(
                f"{method.__name__} got an unexpected keyword argument {name!r}. {advice}"
            )


def plain(value: Any) -> Any:
    """Convert NumPy's and torch's types, which schedulers and sweeps produce, to Python's own."""
    if isinstance(value, np.generic | np.ndarray | Tensor):
        value = value.item() if math.prod(value.shape) == 1 else value.tolist()
    return tuple(map(plain, value)) if isinstance(value, list | tuple) else value


def check(name: str, value: Any, allowed: Allowed) -> Any:
    """The value in Python's own types, or a `ValueError`."""
    value = plain(value)
    if not allowed.contains(value):
        raise ValueError(f"{name} must be {allowed.words}; got {value!r}.")
    return value


def _read(groups: list[dict[str, Any]], allowed: dict[str, Allowed]) -> dict[str, Any]:
    options = {}
    for name, values in allowed.items():
        value = options[name] = check(name, groups[0][name], values)
        for index, group in enumerate(groups[1:], 1):
            if plain(group[name]) != value:
                raise ValueError(
                    f"Parameter groups 0 and {index} disagree on {name}: {value!r} and "
                    f"{group[name]!r}. All parameters share one line search, and so its options."
                )
    return options


def read_options(groups: list[dict[str, Any]], kind: type[Rule]) -> tuple[Options, Rule]:
    """The checked options, on which all groups must agree."""
    options = Options(**_read(groups, COMMON))
    rule = kind(**_read(groups, {own.name: own.metadata["allowed"] for own in fields(kind)}))
    if any(group.get("weight_decay") for group in groups):  # Ignoring it would fit the wrong loss.
        raise ValueError("weight_decay is not an option here. Put its effect into the loss.")
    if options.c1 >= options.c2:
        raise ValueError(
            f"c1 and c2 must meet 0 < c1 < c2 < 1; got c1={options.c1}, c2={options.c2}."
        )
    rule.check()
    return options, rule
