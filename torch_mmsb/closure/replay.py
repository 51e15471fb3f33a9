"""Saves the global random generators, so that a closure can draw the same numbers again."""

import random
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor


def generator_devices(parameters: list[Tensor]) -> list[torch.device]:
    """The CPU, and each other device that holds some of these parameters."""
    others = {p.device for p in parameters if not (p.is_cpu or p.is_meta)}
    return [torch.device("cpu"), *others]


class TorchState:
    """The state of torch's generators on these devices: the present one, or that of a `seed`."""

    def __init__(self, devices: list[torch.device], seed: int | None = None) -> None:
        self._devices = devices
        if seed is None:
            others = (torch.get_device_module(d).get_rng_state(d) for d in devices[1:])
            self._states = [torch.get_rng_state(), *others]
        else:
            self._states = [torch.Generator(d).manual_seed(seed).get_state() for d in devices]

    def restore(self) -> None:
        torch.set_rng_state(self._states[0])
        for device, state in zip(self._devices[1:], self._states[1:], strict=True):
            torch.get_device_module(device).set_rng_state(state, device)

    def has_advanced(self) -> bool:
        return not all(map(torch.equal, self._states, TorchState(self._devices)._states))


class RandomState(TorchState):
    """The present state of Python's and NumPy's generators too, which is far slower to read."""

    def __init__(self, devices: list[torch.device]) -> None:
        super().__init__(devices)
        self._pythons, self._numpys = random.getstate(), np.random.get_state()

    def restore(self) -> None:
        super().restore()
        random.setstate(self._pythons)
        np.random.set_state(self._numpys)

    def has_advanced(self) -> bool:
        return (
            super().has_advanced()
            or self._pythons != random.getstate()
            or not all(map(np.array_equal, self._numpys, np.random.get_state()))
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
