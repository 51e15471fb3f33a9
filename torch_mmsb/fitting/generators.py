"""Seeds the global random generators temporarily, and restores their states afterwards."""

import random
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from torch import Tensor

from ..closure.replay import RandomState, TorchState, generator_devices


class Generators:
    """Manages torch's generators for the CPU and for the devices of the parameters.

    Attributes:
        were_used: Whether anything has drawn from them while they were seeded.
    """

    def __init__(self, parameters: list[Tensor]) -> None:
        self._devices = generator_devices(parameters)
        self.were_used = False
        self._saved: list[TorchState] = []

    def restore(self, depth: int = 0) -> None:
        """Restore the user's states.

        Call it once more at the end of a fit, since Ctrl-C can interrupt a `with` block's cleanup.
        """
        while len(self._saved) > depth:
            self._saved[-1].restore()
            self._saved.pop()

    @contextmanager
    def _undone(self, state: TorchState) -> Iterator[None]:
        depth = len(self._saved)
        self._saved.append(state)
        try:
            yield
        finally:
            self.restore(depth)

    @contextmanager
    def seeded(self, seed: int) -> Iterator[None]:
        ours = TorchState(self._devices, seed)
        with self._undone(TorchState(self._devices)):
            ours.restore()
            yield
            self.were_used = self.were_used or ours.has_advanced()

    @contextmanager
    def all_seeded(self, seed: int) -> Iterator[None]:
        """Like `seeded`, but also for Python's and NumPy's generators, which augmentations use.

        It is too slow to wrap around every call of a cheap loss.
        """
        with self._undone(RandomState(self._devices)), self.seeded(seed):
            random.seed(seed)
            # NumPy gets another seed. All three generators are Mersenne twisters, so equal seeds
            # would give equal numbers.
            np.random.seed(random.getrandbits(32))
            yield
