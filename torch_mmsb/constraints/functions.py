"""The user's equalities and inequalities, as one vector of values."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

Function = Callable[[], Tensor]


class Constraints:
    """The equalities come first. Each function's shape is that of its first call."""

    def __init__(self, equalities: Function | None, inequalities: Function | None) -> None:
        given = {"equalities": equalities, "inequalities": inequalities}
        self._functions = {name: f for name, f in given.items() if f is not None}
        self._shapes: dict[str, torch.Size] = {}
        for name, function in self._functions.items():
            if not callable(function):
                raise TypeError(
                    f"{name} must be one function, but got a {type(function).__name__}. Write "
                    f"{name}=lambda: torch.stack([x.sum() - 1, x[0] - x[1]])."
                )

    def __call__(self) -> Tensor:
        pieces = [self._checked(name, f()).reshape(-1) for name, f in self._functions.items()]
        return torch.cat([piece.to(pieces[0].device) for piece in pieces])

    @property
    def equalities(self) -> int:
        """How many there are."""
        return self._shapes["equalities"].numel() if "equalities" in self._shapes else 0

    def breaches(self, values: Tensor) -> Tensor:
        return torch.cat([values[: self.equalities].abs(), values[self.equalities :].clamp_min(0)])

    def split(self, values: Tensor) -> tuple[Tensor | None, Tensor | None]:
        """In the shapes that the two functions return."""
        pieces = values.split([shape.numel() for shape in self._shapes.values()])
        shaped = {n: v.reshape(s) for (n, s), v in zip(self._shapes.items(), pieces, strict=True)}
        return shaped.get("equalities"), shaped.get("inequalities")

    def name(self, index: int) -> str:
        name = "equalities" if index < self.equalities else "inequalities"
        index -= 0 if index < self.equalities else self.equalities
        if not (shape := self._shapes[name]):
            return f"{name}()"
        return f"{name}()[{', '.join(map(str, np.unravel_index(index, shape)))}]"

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
                f"The {name} have no gradient. Compute them from the parameters, with no "
                "detach(), item() or torch.tensor([...])."
            )
        if values.shape != (shape := self._shapes.setdefault(name, values.shape)):
            raise ValueError(
                f"{name} must always return the same shape, but returned {tuple(shape)} and then "
                f"{tuple(values.shape)}."
            )
        return values
