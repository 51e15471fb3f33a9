"""A preconditioner that the user supplies as a function."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ...arrays.ops import Array
from ...distributed.ranks import first_non_finite
from ...distributed.shards import local, own_part, stack_like
from ...space.flat import FlatView
from .base import Preconditioner


class UserFunction(Preconditioner):
    """Calls the function on tensors shaped like the parameters, and checks what it returns."""

    def __init__(
        self,
        function: Callable[[list[Tensor]], Any],
        flat: FlatView,
        trainable: list[Tensor],
        name: Callable[[Tensor], str],
    ) -> None:
        self._function, self._flat, self._trainable, self._name = function, flat, trainable, name

    def apply(self, rows: Array) -> Array:
        flat = self._flat
        vectors = flat.unpack(flat.project(flat.vectors(rows)))
        for index in range(len(rows)):
            # The shards are indexed, since a DTensor cannot be in torch 2.6.
            self._apply({p: stack_like(p, local(stack)[index]) for p, stack in vectors.items()})
        images = flat.project(flat.pack(vectors))
        for row, image in zip(rows, images, strict=True):
            self._check_sign(row, image)
        return images

    def _apply(self, vector: dict[Tensor, Tensor]) -> None:
        """Overwrite the vector with the result of the user's function on it."""
        if first_non_finite(list(vector.values())) is not None:
            return  # A pair has overflowed, which is no fault of the function.
        given = [vector[p].clone() if p in vector else torch.zeros_like(p) for p in self._trainable]
        image = self._function(given)
        if not isinstance(image, Sequence) or len(image) != len(self._trainable):
            found = f"{len(image)}" if isinstance(image, Sequence) else f"a {type(image).__name__}"
            raise ValueError(
                f"The preconditioner must return a list of {len(self._trainable)} tensors, one for "
                f"each trainable parameter, but it returned {found}."
            )
        for parameter, part in zip(self._trainable, image, strict=True):
            if fault := _fault(part, parameter):
                raise ValueError(
                    f"The preconditioner returned {fault} for {self._name(parameter)}."
                )
        if (index := first_non_finite(image)) is not None:
            raise ValueError(
                "The preconditioner returned NaN or infinity (non-finite values) for "
                f"{self._name(self._trainable[index])}."
            )
        for parameter, part in zip(self._trainable, image, strict=True):
            if parameter in vector:
                local(vector[parameter]).copy_(own_part(parameter, part))

    def _check_sign(self, row: Array, image: Array) -> None:
        row, image = (v / (self._largest(v) or 1.0) for v in (row, image))
        product = float(self._flat.ops.summed(row @ image))
        tangent = self._flat.project(self._flat.vectors(row[None]))
        if product <= 0 and self._largest(tangent) > 1e-3 and math.isfinite(product):
            raise ValueError(
                "The preconditioner is not positive definite: for a tangent vector v it returned "
                f"a Pv with ⟨v, Pv⟩ {'<' if product else '='} 0. It must be close to the inverse "
                "Hessian of the loss that is minimized, with no minus sign."
            )

    def _largest(self, row: Array) -> float:
        return float(self._flat.ops.greatest(abs(row).max()))


def _fault(part: Any, parameter: Tensor) -> str | None:
    if not isinstance(part, Tensor):
        return f"a {type(part).__name__} in place of a tensor"
    if part.shape != parameter.shape:
        return f"the wrong shape, {tuple(part.shape)},"
    if part.is_complex() and not parameter.is_complex():
        return "a complex tensor"
    return None
