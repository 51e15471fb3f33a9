"""The user's loss on one chunk of rows."""

from collections.abc import Callable, Iterable, Iterator, MutableMapping
from contextlib import ExitStack, contextmanager, nullcontext
from numbers import Real
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..closure.backward import Backward, Graph, leaves_behind
from .generators import Generators
from .rows import Arguments, Rows


class Term(NamedTuple):
    mean: Tensor
    # The weight is a tensor only off the CPU, where reading it would wait for the device.
    weight: Tensor | float


class ChunkLoss:
    """Evaluates the user's loss on a chunk of rows.

    Equal rows and seeds give equal values, even if the loss or the data set draws random numbers.

    Attributes:
        is_weighted: Whether the loss has returned a weight. If not, the weight is the row count.
        graph: That of the largest chunk so far, which had `graph_rows` rows.
    """

    def __init__(
        self,
        loss_fn: Callable[..., Any],
        rows: Rows,
        parameters: list[Tensor],
        generators: Generators,
        is_distributed: bool,
    ) -> None:
        self.rows, self.parameters, self.generators = rows, parameters, generators
        self.is_weighted, self.graph, self.graph_rows = False, Graph(), 0
        self._loss_fn, self._fitted = loss_fn, set(parameters)
        self._differentiate = Backward(parameters, whole=is_distributed)
        self._kept: _Loaded | None = None

    def __call__(self, rows: Tensor, seed: int, divisor: float | None = None) -> Term:
        """Return the mean loss of these rows and its weight.

        With a `divisor`, the gradient of mean · weight / divisor is added to `.grad`. The rows are
        loaded under `seed`, and the loss runs under `seed + 1`.
        """
        with torch.enable_grad():
            arguments = self._load(rows, seed)
            with self.generators.seeded(seed + 1):
                mean, weight = self._checked(self._loss_fn(*arguments), len(rows))
                if divisor is not None and mean.requires_grad:
                    self._backward(mean, weight / divisor)
        return Term(mean.detach().clone(), weight)

    def _load(self, rows: Tensor, seed: int) -> Arguments:
        """Fetch the arguments of the loss. It may modify them, so each call gets fresh copies."""
        kept = self._kept
        if kept is not None and kept.rows is rows and kept.seed == seed:
            return _map_tensors(Tensor.clone, kept.arguments)
        self._kept = None
        with self.generators.all_seeded(seed) if self.rows.runs_user_code else nullcontext():
            arguments = self.rows.load(rows)
        if self.rows.runs_user_code and _is_plain(arguments):
            self._kept = _Loaded(_map_tensors(Tensor.clone, arguments), rows, seed)
        return _map_tensors(self._as_input, arguments)

    def _as_input(self, tensor: Tensor) -> Tensor:
        if not tensor.requires_grad or self._fitted & leaves_behind(tensor):
            return tensor
        return tensor.detach().requires_grad_()

    def _backward(self, mean: Tensor, factor: Tensor | float) -> None:
        """Differentiate mean · factor, even for an empty chunk, since other ranks wait for it."""
        if isinstance(factor, float) and factor:
            self._differentiate(mean * factor)
            return
        # The mean of an empty chunk is 0/0, and so is its gradient. A factor of 0 would leave that
        # NaN, so the gradient is masked.
        counts = torch.as_tensor(factor != 0, device=mean.device)
        with _gradients_only_if(counts, self._fitted | leaves_behind(mean)):
            self._differentiate(mean * factor)

    def _checked(self, returned: Any, count: int) -> Term:
        is_pair = isinstance(returned, tuple) and len(returned) == 2
        mean, weight = returned if is_pair else (returned, count)
        if not isinstance(mean, Tensor):
            raise TypeError(
                "loss_fn must return the mean loss as a tensor, or a pair (mean, weight), but "
                f"returned a {type(mean).__name__}."
            )
        if mean.numel() != 1 or mean.is_complex():
            raise ValueError(
                "loss_fn must return the mean loss of its rows, a real scalar, but returned shape "
                f"{tuple(mean.shape)} and dtype {mean.dtype}. Reduce it with mean()."
            )
        self.is_weighted |= is_pair
        if count > self.graph_rows and mean.requires_grad:
            self.graph, self.graph_rows = Graph.of(mean), count
        # Half precision would round the chunk's share, and the sum over the chunks.
        mean = mean.reshape(()).to(torch.promote_types(mean.dtype, torch.float32))
        if isinstance(weight, Real):
            return Term(mean, float(weight))
        if not isinstance(weight, Tensor) or weight.numel() != 1 or weight.is_complex():
            raise ValueError(
                "The weight in (mean, weight) must be one number: what the mean was divided by, "
                f"such as the count of labels. It is {weight!r:.60}."
            )
        if weight.requires_grad and self._fitted & leaves_behind(weight):
            raise ValueError(
                "The weight in (mean, weight) must not depend on the parameters. For such a loss, "
                "return the mean alone, and give a chunk_size that holds all the data."
            )
        weight = weight.detach().reshape(())
        return Term(mean, float(weight) if weight.is_cpu else weight.to(mean))


class _Loaded(NamedTuple):
    """The last chunk that was loaded, so that a batch of one chunk is fetched only once."""

    arguments: Arguments
    rows: Tensor
    seed: int


def _is_plain(value: Any) -> bool:
    """Whether the value needs no gradient, and `_map_tensors` can copy all its mutable parts."""
    if type(value) in (tuple, list, dict):
        return all(map(_is_plain, value.values() if type(value) is dict else value))
    if type(value) is Tensor:
        return not value.requires_grad
    return value is None or isinstance(value, str | bytes | Real)


def _map_tensors(function: Callable[[Tensor], Any], value: Any) -> Any:
    """Apply a function to each tensor in nested containers, which are rebuilt if they are built in.

    torch's pytrees are no use here, since they treat a tokenizer's output as a leaf.
    """
    if isinstance(value, Tensor):
        return function(value)
    if type(value) in (tuple, list):
        return type(value)(_map_tensors(function, part) for part in value)
    if type(value) is dict:
        return {key: _map_tensors(function, part) for key, part in value.items()}
    # Any other mapping is changed in place. It has just been loaded, and a copy of it might share
    # its storage anyway.
    if isinstance(value, MutableMapping):
        value.update(_map_tensors(function, dict(value)))
    return value


@contextmanager
def _gradients_only_if(condition: Tensor, leaves: Iterable[Tensor]) -> Iterator[None]:
    """Zero the gradients of the leaves unless the condition holds, without a device sync."""

    def masked(gradient: Any) -> Any:
        if gradient is None:
            return None
        if gradient.is_sparse:
            gradient = gradient.coalesce().clone()
            gradient.values().copy_(masked(gradient.values()))
            return gradient
        return torch.where(condition.to(gradient.device), gradient, 0)

    with ExitStack() as hooks:
        for leaf in leaves:
            hooks.enter_context(leaf.register_hook(masked))
        yield
