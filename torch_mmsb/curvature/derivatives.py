"""The loss's gradient with a graph of its own, and the Hessian's products with vectors."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import torch
from torch import Tensor

from ..closure.errors import is_numerical
from ..closure.modes import Modes
from ..closure.switches import PLAIN_KERNELS
from .tangent_space import TangentSpace


class Loss:
    """The user's loss, or batch of losses. Its gradients are multiplied by `sign`."""

    def __init__(
        self, function: Callable[[], Any], parameters: list[Tensor], sign: float = 1.0
    ) -> None:
        self.parameters, self.sign = parameters, sign
        modes = Modes(parameter.device.type for parameter in parameters)
        self.session = modes.suspended  # Our arithmetic is done inside it.
        self._function = modes.restored(function)

    def evaluate(self) -> Tensor:
        torch.clear_autocast_cache()  # It holds casts of the parameters at the last point.
        with torch.enable_grad(), PLAIN_KERNELS:
            value = self._function()
        if not isinstance(value, Tensor):
            raise TypeError(f"loss_fn must return a tensor, but returned a {type(value).__name__}.")
        return value

    def gradients(self, value: Tensor, create_graph: bool = False) -> list[Tensor]:
        # A weight that requires a gradient makes `once_differentiable` leave its mark in the graph.
        weights = torch.full_like(value, self.sign, requires_grad=create_graph)
        with torch.set_grad_enabled(create_graph), PLAIN_KERNELS:
            found = torch.autograd.grad(
                value, self.parameters, weights, create_graph=create_graph, materialize_grads=True
            )
            return [gradient.to_dense() for gradient in found]

    @contextmanager
    def at(self, points: Sequence[Tensor]) -> Iterator[None]:
        """Give the parameters other values temporarily. Graphs that hold them stay valid."""
        own = [parameter.data for parameter in self.parameters]
        try:
            for parameter, point in zip(self.parameters, points, strict=True):
                parameter.data = point
            yield
        finally:
            for parameter, data in zip(self.parameters, own, strict=True):
                parameter.data = data
            torch.clear_autocast_cache()

    def evaluate_nearby(self) -> Tensor | None:
        """The loss at a point that we chose and the user did not, or `None` if it is undefined."""
        try:
            return self.evaluate()
        except Exception as error:
            if is_numerical(error):
                return None
            raise


class Hessian:
    """A symmetric operator on the coordinates of `space`. It never calls the loss again.

    Attributes:
        gradients: The Euclidean gradients, whose graph reaches all that the loss used.
        eps: The machine epsilon of the coarsest dtype among the parameters and the loss.
    """

    def __init__(self, loss: Loss, value: Tensor, space: TangentSpace) -> None:
        self.space, self.value, self._parameters = space, value, loss.parameters
        self.gradients = loss.gradients(value, create_graph=True)
        self.eps = max(torch.finfo(tensor.dtype).eps for tensor in (value, *loss.parameters))
        with suppress(RuntimeError):  # A missing second derivative is for `examine` to report.
            self.space = space.in_units(lambda step: self.change(step, self._parameters))

    def __call__(self, w: Tensor) -> Tensor:
        return self.ambient(w) + self.space.bend(w, [g.detach() for g in self.gradients])

    def ambient(self, w: Tensor) -> Tensor:
        """The loss's own part of the product, without that of the manifold's curvature."""
        return self.space.pull(self.change(self.space.lift(w), self._parameters))

    def change(self, step: Sequence[Tensor], inputs: Sequence[Any]) -> list[Any]:
        """How a step of the parameters changes the loss's gradient in these inputs.

        An input may be a tensor or an edge of the graph. Where the gradient does not depend on it,
        a tensor gets zeros and an edge gets `None`.
        """
        pairs = [(g, u) for g, u in zip(self.gradients, step, strict=True) if g.requires_grad]
        products: Sequence[Tensor | None] = [None] * len(inputs)
        if pairs:
            gradients, vectors = zip(*pairs, strict=True)
            with PLAIN_KERNELS:
                products = torch.autograd.grad(
                    gradients, inputs, vectors, retain_graph=True, allow_unused=True
                )
        return [_dense(product, own) for product, own in zip(products, inputs, strict=True)]

    def slope(self) -> Tensor:
        """The coordinates of the gradient."""
        return self.space.pull([gradient.detach() for gradient in self.gradients])


def _dense(gradient: Tensor | None, source: Any) -> Tensor | None:
    if gradient is None:
        return torch.zeros_like(source) if isinstance(source, Tensor) else None
    return gradient.to_dense()
