"""The user's equalities, inequalities and L1 term, as one vector of values."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

Function = Callable[[], Tensor]
# The three kinds differ only in the range of their multipliers.
MULTIPLIERS = {
    "equalities": (-math.inf, math.inf),
    "inequalities": (0.0, math.inf),
    "l1": (-1.0, 1.0),
}


class Constraints:
    """Calls the user's functions and joins their values, in the order of the arguments.

    Each function must keep the shape that it returned at its first call.
    """

    def __init__(
        self, equalities: Function | None, inequalities: Function | None, l1: Function | None = None
    ) -> None:
        given = zip(MULTIPLIERS, (equalities, inequalities, l1), strict=True)
        self._functions = {name: f for name, f in given if f is not None}
        self._shapes: dict[str, torch.Size] = {}
        for name, function in self._functions.items():
            if not callable(function):
                raise TypeError(
                    f"{name} must be one function, but got a {type(function).__name__}. Write "
                    f"{name}=lambda: torch.stack([x.sum() - 1, x[0] - x[1]])."
                )

    def __bool__(self) -> bool:
        return bool(self._functions)

    @property
    def has_l1(self) -> bool:
        return "l1" in self._functions

    def __call__(self) -> Tensor:
        pieces = [self._checked(name, f()).reshape(-1) for name, f in self._functions.items()]
        return torch.cat([piece.to(pieces[0].device) for piece in pieces])

    def rows(self, kind: str) -> slice:
        """The slice of the joined values that belongs to this kind."""
        counts = [self._shapes[name].numel() if name in self._shapes else 0 for name in MULTIPLIERS]
        index = list(MULTIPLIERS).index(kind)
        return slice(sum(counts[:index]), sum(counts[: index + 1]))

    def flags(self, kind: str, like: Tensor) -> Tensor:
        flags = torch.zeros_like(like, dtype=torch.bool)
        flags[self.rows(kind)] = True
        return flags

    def multiplier_range(self, like: Tensor) -> tuple[Tensor, Tensor]:
        low, high = torch.empty_like(like), torch.empty_like(like)
        for kind, ends in MULTIPLIERS.items():
            low[self.rows(kind)], high[self.rows(kind)] = ends
        return low, high

    def breaches(self, values: Tensor) -> Tensor:
        """The violation of each constraint. Entries of the L1 term get 0."""
        breaches = values.abs()
        breaches[self.rows("inequalities")] = values[self.rows("inequalities")].clamp_min(0)
        breaches[self.rows("l1")] = 0
        return breaches

    def l1_norm(self, values: Tensor) -> float:
        return float(values[self.rows("l1")].abs().sum()) if self.has_l1 else 0.0

    def split(self, values: Tensor) -> tuple[Tensor | None, Tensor | None]:
        """The values of the equalities and of the inequalities, each in its original shape."""
        shaped = {name: values[self.rows(name)].reshape(s) for name, s in self._shapes.items()}
        return shaped.get("equalities"), shaped.get("inequalities")

    def name(self, index: int) -> str:
        name = next(kind for kind in MULTIPLIERS if index < self.rows(kind).stop)
        if not (shape := self._shapes[name]):
            return f"{name}()"
        place = np.unravel_index(index - self.rows(name).start, shape)
        return f"{name}()[{', '.join(map(str, place))}]"

    def _checked(self, name: str, values: Any) -> Tensor:
        if not isinstance(values, Tensor):
            raise TypeError(
                f"{name} must return one tensor, but returned a {type(values).__name__}. Join "
                "several with torch.stack or torch.cat."
            )
        if not values.is_floating_point():
            advice = (
                "Use torch.view_as_real."
                if values.is_complex()
                else "Write a - b for a == b, and for a <= b."
            )
            raise ValueError(f"{name} must return real numbers, not {values.dtype}. {advice}")
        if values.numel() and not values.requires_grad:
            raise ValueError(
                f"What {name} returns has no gradient. Compute it from the parameters, with no "
                "detach(), item() or torch.tensor([...])."
            )
        if values.shape != (shape := self._shapes.setdefault(name, values.shape)):
            raise ValueError(
                f"{name} must always return the same shape, but returned {tuple(shape)} and then "
                f"{tuple(values.shape)}."
            )
        return values
