"""Calls the user's closure during a step, and counts the calls."""

import math
import numbers
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..distributed.ranks import ALONE, Job
from ..distributed.shards import is_dtensor
from .backward import Backward, Graph
from .errors import is_numerical, may_be_local, origin
from .modes import Modes
from .statistics import Norms, Statistics
from .switches import full_precision

CLOSURE_FORM = """

    def closure():
        loss = loss_fn(model(x), y)  # one real number
        loss.backward()              # optional
        return loss

    optimizer.step(closure)"""


class BudgetSpent(Exception):  # noqa: N818
    """The step has made its `max_eval` calls."""


class Closure:
    """A closure, with what the package knows of it beyond the loss that it returns.

    `fit` and the constraints pass subclasses. Of a user's function nothing more is known.
    """

    is_lagrangian = False

    def __call__(self) -> Any:
        raise NotImplementedError

    def graph(self) -> Graph | None:
        """The graph behind the loss, if the closure calls `backward` and returns a number."""
        return None

    def strain(self) -> float:
        """For a Lagrangian, the penalty on the last call's move across the constraints."""
        return 0.0


class Objective:
    """Evaluates the loss at the parameters' present values, and leaves dense gradients."""

    def __init__(
        self,
        closure: Callable[[], Any],
        parameters: list[Tensor],
        max_eval: int | None = None,
        ranks: Job = ALONE,
        sign: float = 1.0,
        norms: Norms | None = None,
    ) -> None:
        self.sign, self.statistics = sign, Statistics(norms)
        self.parameters = parameters
        self.calls = 0
        self.first_loss: Any = None  # As the closure returned it, but averaged over the ranks.
        self.eps = 0.0  # The machine epsilon of the loss's own dtype if that is float32.
        self.obstacle: Exception | None = None  # The last error that shortened a step.
        modes = self._modes = Modes(parameter.device.type for parameter in parameters)
        self._closure = modes.restored(closure)
        self.known = closure if isinstance(closure, Closure) else Closure()
        self._first_graph: Any = None
        self.calls_backward = False  # Whether the closure has been seen to leave gradients.
        self.is_distributed = ranks.is_distributed
        self._max_eval = max_eval or math.inf
        self._backward = modes.in_backward(Backward(parameters, whole=ranks.is_distributed))
        self._ranks, self.agree, self.anyone = ranks, ranks.agree, ranks.anyone
        self._local_errors: set[object] = set()

    @contextmanager
    def session(self) -> Iterator[None]:
        """All calls are made inside it."""
        with self._modes.suspended(), full_precision(self.parameters):
            yield

    @property
    def spent(self) -> bool:
        return self.calls >= self._max_eval

    @property
    def calls_left(self) -> float:
        return self._max_eval - self.calls

    @contextmanager
    def limited(self, calls: int) -> Iterator[None]:
        """Allow only so many further calls inside this block."""
        most, self._max_eval = self._max_eval, min(self._max_eval, self.calls + calls)
        try:
            yield
        finally:
            self._max_eval = most

    @cached_property
    def graph(self) -> Graph:
        return self.known.graph() or Graph.of(self._first_graph)

    @property
    def coarsest_eps(self) -> float:
        """The machine epsilon of the coarsest tensor behind the loss, as far as its graph shows."""
        return self.graph.eps

    def require_call(self) -> None:
        if self.spent:
            raise BudgetSpent

    def clear_gradients(self) -> None:
        for parameter in self.parameters:
            parameter.grad = None

    def at_trial(self, retreat: Callable[[], None]) -> float:
        """The loss at a trial point, or NaN if the closure finds it undefined there.

        `retreat` puts the parameters back at the accepted point.
        """
        try:
            return self.evaluate()
        except Exception as error:
            # The other ranks may be waiting in `backward`, so this one cannot go on alone.
            if self.is_distributed or not may_be_local(error):
                raise
            if not (is_numerical(error) or self._is_local(error, retreat)):
                raise
            self.obstacle = error
            return math.nan

    def _is_local(self, error: Exception, retreat: Callable[[], None]) -> bool:
        """Whether the error comes again at this point, and not at the accepted one."""
        source = origin(error)
        if source not in self._local_errors:
            if self.calls + 2 > self._max_eval or self._failure() != source:
                return False
            retreat()
            if self._failure() is not None:
                return False
            self._local_errors.add(source)
        return True

    def _failure(self) -> object:
        try:
            self.evaluate()
        except Exception as error:
            return origin(error)
        return None

    def raise_obstacle(self) -> None:
        """Raise the error that blocked the line search, unless it is a numerical one.

        A user's exception to stop at a low loss, or a bug in a branch that is reached late, at
        first looks like the border of the loss's domain.
        """
        if self.obstacle is not None and not is_numerical(self.obstacle):
            raise self.obstacle

    def evaluate(self) -> float:
        """The loss to minimize. A `BatchObjective` has `losses` instead."""
        return self.sign * self._conclude(*self._run())

    def note(self, loss: Tensor) -> None:
        """Take a loss that the caller has computed for that of the first call."""
        self._conclude(loss, 0.0)

    def call_aside(self) -> Any:
        """Call the closure and count that, but leave its gradients to the caller."""
        self.require_call()
        self.calls += 1
        with torch.enable_grad():
            return self._closure()

    def _run(self, *arguments: Any) -> tuple[Any, Any]:
        """One call of the closure."""
        self.require_call()
        self.calls += 1
        self.clear_gradients()
        torch.clear_autocast_cache()  # It holds casts of the parameters at the last point.
        torch.set_grad_enabled(True)
        try:
            return self._closure_and_backward(*arguments)
        finally:
            torch.set_grad_enabled(False)

    def _closure_and_backward(self) -> tuple[Any, Any]:
        loss = self.statistics.call(self._closure)
        if is_dtensor(loss):  # Its ranks may each hold a term of it.
            loss = loss.full_tensor()
        value = _as_float(loss)
        if self._densify():
            self.calls_backward = True
        else:
            self._differentiate(loss)
        return loss, value

    def _conclude(self, loss: Any, value: Any) -> Any:
        if self._first_graph is None:
            self._first_graph = loss
        if self.is_distributed:
            value = self._ranks.average(value, self.parameters)
            loss = torch.full_like(loss, value) if isinstance(loss, Tensor) else value
        if self.first_loss is None:
            # A loss such as x[0] is a view, which would follow the parameter.
            shared = isinstance(loss, Tensor) and (loss._base is not None or loss.is_leaf)
            self.first_loss = loss.clone() if shared else loss
            if isinstance(loss, Tensor) and loss.dtype is torch.float32:
                self.eps = torch.finfo(loss.dtype).eps
        return value

    def _differentiate(self, loss: Any, weights: Tensor | None = None) -> None:
        if not (isinstance(loss, Tensor) and loss.requires_grad):
            return
        try:
            self._backward(loss, weights)
        except RuntimeError as error:
            stale = "a second time" in str(error) or "modified by an inplace" in str(error)
            if stale and self.calls > 1:
                advice = f"The closure must compute the loss anew at each call:{CLOSURE_FORM}"
                raise RuntimeError(advice) from error
            # A graph that was already freed in the first call is no error: the closure may have
            # called `backward` itself, and reached none of our parameters.
            if "a second time" not in str(error):
                raise
        self._densify()

    def _densify(self) -> bool:
        """Make the gradients dense. False if there is no gradient at all."""
        found = False
        for parameter in self.parameters:
            gradient = parameter.grad
            if gradient is not None:
                found = True
                if gradient.layout is not torch.strided:
                    parameter.grad = gradient.detach().to_dense()
        return found


def _as_float(loss: Any) -> float:
    if isinstance(loss, (Tensor, np.ndarray)):
        try:
            value = loss.item()
        except (RuntimeError, ValueError):
            if math.prod(loss.shape) == 1:
                raise
            value = None
        if isinstance(value, (float, int)):
            return float(value)
        raise ValueError(
            f"The loss must be a real scalar, but it has shape {tuple(loss.shape)} and dtype "
            f"{loss.dtype}. If these are the losses of separate problems, use minimize_batch. "
            f"Otherwise reduce it with sum() or mean():{CLOSURE_FORM}"
        )
    if isinstance(loss, numbers.Real):
        return float(loss)
    returned = "None" if loss is None else f"a {type(loss).__name__}"
    raise TypeError(f"The closure must return the loss, but it returned {returned}:{CLOSURE_FORM}")
