"""Watches the operations of one call of the loss: how much memory, and how many layers."""

import re
import weakref
from enum import IntEnum
from typing import Any

import torch
from torch import Tensor, UntypedStorage, nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

# By the names of torch's operators. Views need no entry, since they share their storage.
LAYERS = re.compile(r".*(mm|mv|convolution|linear|embedding|embedding_bag)_?")
WHOLE_NETWORKS = re.compile(r".*(rnn|lstm|gru|attention).*")
LINEAR = re.compile(
    r"(add|r?sub|mul|div|neg|sum|mean|cumsum|clone|copy|_to_copy|cat|stack|repeat|flip|roll"
    r"|.*pad.*|index.*|gather|scatter.*|where|masked_fill|native_dropout|.*avg_pool.*)_?"
)


class Depth(IntEnum):
    """How far a tensor is from the parameters. A network has a layer after an activation."""

    CONSTANT = 0
    PARAMETER = 1
    LAYER = 2
    ACTIVATION = 3
    NETWORK = 4

    def after(self, operator: str) -> "Depth":
        if self is Depth.CONSTANT:
            return self
        if WHOLE_NETWORKS.fullmatch(operator):
            return Depth.NETWORK
        if LAYERS.fullmatch(operator):
            return Depth.NETWORK if self >= Depth.ACTIVATION else Depth.LAYER
        return Depth.ACTIVATION if self is Depth.LAYER and not LINEAR.fullmatch(operator) else self


class Tracer(TorchDispatchMode):
    """It sees what autograd does not: frozen layers, and those under activation checkpointing.

    Attributes:
        peak: The most bytes that the tensors made under it have held at once, on any device.
        eps: That of the coarsest dtype that it has seen, and at least that of float32.
        depth: The greatest of any tensor.
    """

    def __init__(self, parameters: list[Tensor]) -> None:
        super().__init__()  # type: ignore[no-untyped-call, unused-ignore]
        self.peak, self.eps, self.depth = 0, torch.finfo(torch.float32).eps, Depth.CONSTANT
        self._held, self._fitted = 0, set(parameters)
        # A sharded model computes with gathered copies of its parameters.
        self._has_copies = any(hasattr(parameter, "placements") for parameter in parameters)
        self._depths: weakref.WeakKeyDictionary[UntypedStorage, Depth] = weakref.WeakKeyDictionary()

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # Otherwise torch imports dynamo, which takes seconds.

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        returned = func(*args, **(kwargs or {}))
        inputs, name = _dense_tensors((args, kwargs)), func.overloadpacket.__name__
        depth = max(map(self._depth_of, inputs), default=Depth.CONSTANT)
        known = {tensor.untyped_storage() for tensor in inputs}
        for output in _dense_tensors(returned):
            storage = output.untyped_storage()
            is_view = storage in known and not func._schema.is_mutable
            self._depths[storage] = depth if is_view else depth.after(name)
            self.depth = max(self.depth, self._depths[storage])
            if storage not in known:
                known.add(storage)
                self._hold(storage.nbytes())
                weakref.finalize(storage, self._hold, -storage.nbytes())
            if output.dtype in (torch.float16, torch.bfloat16):
                self.eps = max(self.eps, torch.finfo(output.dtype).eps)
        return returned

    def _depth_of(self, tensor: Tensor) -> Depth:
        is_copy = self._has_copies and isinstance(tensor, nn.Parameter) and tensor.requires_grad
        if is_copy or tensor in self._fitted:
            return Depth.PARAMETER
        return self._depths.get(tensor.untyped_storage(), Depth.CONSTANT)

    def _hold(self, size: int) -> None:
        self._held += size
        self.peak = max(self.peak, self._held)


def _dense_tensors(tree: Any) -> list[Tensor]:
    tensors = (leaf for leaf in tree_leaves(tree) if isinstance(leaf, Tensor))
    return [t for t in tensors if t.layout is torch.strided and not t.is_nested]
