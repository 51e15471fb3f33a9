"""A copy of the parameters' values, to return to."""

import torch
from torch import Tensor

from ..distributed import fsdp
from ..distributed.shards import local


class Snapshot:
    """It copies only the entries that this rank holds."""

    def __init__(self, parameters: list[Tensor]) -> None:
        self._values = {parameter: local(parameter).clone() for parameter in parameters}

    def of(self, parameter: Tensor) -> Tensor:
        return self._values[parameter]

    def restore(self) -> None:
        torch._foreach_copy_(list(map(local, self._values)), list(self._values.values()))
        fsdp.reshard(self._values)
