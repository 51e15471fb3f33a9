"""Gives every call of a random closure the same random numbers, which makes it a fixed loss."""

import random
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor


class RandomState:
    """The present state of the global generators of Python, NumPy and these parameters' devices."""

    def __init__(self, parameters: list[Tensor]) -> None:
        self._parameters = parameters
        self._devices = list({p.device for p in parameters if not (p.is_cpu or p.is_meta)})
        others = (torch.get_device_module(d).get_rng_state(d) for d in self._devices)
        self._torchs = [torch.get_rng_state(), *others]
        self._pythons, self._numpys = random.getstate(), np.random.get_state()

    def restore(self) -> None:
        torch.set_rng_state(self._torchs[0])
        for device, state in zip(self._devices, self._torchs[1:], strict=True):
            torch.get_device_module(device).set_rng_state(state, device)
        random.setstate(self._pythons)
        np.random.set_state(self._numpys)

    def has_advanced(self) -> bool:
        now = RandomState(self._parameters)
        return not (
            all(map(torch.equal, self._torchs, now._torchs))
            and self._pythons == now._pythons
            and all(map(np.array_equal, self._numpys, now._numpys))
        )


class Replay:
    """A closure that starts each call from the random state `start`, if that is set."""

    def __init__(self, closure: Callable[[], Any]) -> None:
        self._closure = closure
        self.start: RandomState | None = None

    def __call__(self) -> Any:
        if self.start is not None:
            self.start.restore()
        return self._closure()
