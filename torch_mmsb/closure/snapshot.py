"""A copy of the parameters' values, to return to."""

import torch
from torch import Tensor

from . import fsdp
from .shards import local


class Snapshot:
    """It copies only the entries that this rank holds."""

    def __init__(self, parameters: list[Tensor]) -> None:
        self._parameters = parameters
        self._values = [local(parameter).clone() for parameter in parameters]

    def restore(self) -> None:
        torch._foreach_copy_(list(map(local, self._parameters)), self._values)
        fsdp.reshard(self._parameters)
