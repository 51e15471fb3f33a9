"""Gives the squares in a loss the curvature of Gauss and Newton, which is never negative."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ...closure.backward import graph_nodes

_NORMS = "LinalgVectorNormBackward0", "AbsBackward0"
_WITH_TARGET = "MseLossBackward0", "HuberLossBackward0", "SmoothL1LossBackward0"
_SUMS = "AddBackward0", "SubBackward0", "CatBackward0", "StackBackward0"


@contextmanager
def gauss_newton(loss: Tensor) -> Iterator[None]:
    """Inside it, a backward pass gives each residual a gradient of 0 with a useful derivative.

    So the residual's own curvature drops out of the Hessian. Under a robust loss, the residual gets
    the weight of iteratively reweighted least squares. The true curvature would vanish for large
    residuals, and a bundle adjustment would take five times as many calls.
    """
    coupled = _coupled(loss)
    with ExitStack() as hooks:
        for node in filter(_is_square, graph_nodes(loss)):
            hook = _centred if node in coupled else partial(_reweighted, node)
            hooks.enter_context(node.register_hook(hook))
        yield


def _is_square(node: Any) -> bool:
    parents = [parent for parent, _ in node.next_functions]
    if (name := node.name()) == "PowBackward0":  # In a squared norm, the norm has the residual.
        return bool(node._saved_exponent == 2 and parents[0].name() not in _NORMS)
    if name == "MulBackward0":
        return bool(node.next_functions[0] == node.next_functions[1])
    return name in _WITH_TARGET or name in _NORMS


def _coupled(loss: Tensor) -> set[Any]:
    """The nodes that lie inside a residual, or that are multiplied by another variable."""
    coupled, waiting = set(), []
    for node in graph_nodes(loss):
        parents = [parent for parent, _ in node.next_functions if parent is not None]
        if _is_square(node) or (len(parents) > 1 and node.name() not in _SUMS):
            waiting += parents
    while waiting:
        if (node := waiting.pop()) is not None and node not in coupled:
            coupled.add(node)
            waiting += [parent for parent, _ in node.next_functions]
    return coupled


def _centred(gradients: Any, _: Any) -> Any:
    return tuple(None if own is None else own - own.detach() for own in gradients)


def _reweighted(node: Any, gradients: Any, _: Any) -> Any:
    r = node._saved_self - node._saved_target if node.name() in _WITH_TARGET else node._saved_self
    is_zero, change = r == 0, r - r.detach()

    def reweighted(own: Tensor) -> Tensor:
        weighted = (own / r).detach().nan_to_num(0, 0, 0) * change
        return torch.where(is_zero, own - own.detach(), weighted) if is_zero.any() else weighted

    return tuple(None if own is None else reweighted(own) for own in gradients)
