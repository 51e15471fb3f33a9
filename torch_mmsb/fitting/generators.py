"""Seeds the global random generators temporarily, and restores their states afterwards."""

import random
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

import numpy as np
import torch
from torch import Tensor


class Generators:
    """Manages torch's generators for the CPU and for the devices of the parameters.

    Attributes:
        were_used: Whether anything has drawn from them while they were seeded.
    """

    def __init__(self, parameters: list[Tensor]) -> None:
        self._devices = list({p.device for p in parameters if not (p.is_cpu or p.is_meta)})
        self.were_used = False
        self._undo: list[Callable[[], None]] = []

    def restore(self, depth: int = 0) -> None:
        """Restore the user's states.

        Call it once more at the end of a fit, since Ctrl-C can interrupt a `with` block's cleanup.
        """
        while len(self._undo) > depth:
            self._undo[-1]()
            self._undo.pop()

    @contextmanager
    def _undone_by(self, *undo: Callable[[], None]) -> Iterator[None]:
        depth = len(self._undo)
        self._undo.extend(undo)
        try:
            yield
        finally:
            self.restore(depth)

    @contextmanager
    def seeded(self, seed: int) -> Iterator[None]:
        devices = [torch.device("cpu"), *self._devices]
        ours = [torch.Generator(device).manual_seed(seed).get_state() for device in devices]
        with self._undone_by(partial(self._set_states, self._states())):
            self._set_states(ours)
            yield
            self.were_used = self.were_used or not all(map(torch.equal, ours, self._states()))

    @contextmanager
    def all_seeded(self, seed: int) -> Iterator[None]:
        """Like `seeded`, but also for Python's and NumPy's generators, which augmentations use.

        It is too slow to wrap around every call of a cheap loss.
        """
        pythons = partial(random.setstate, random.getstate())
        with self._undone_by(pythons, partial(np.random.set_state, np.random.get_state())):
            random.seed(seed)
            # NumPy gets another seed. All three generators are Mersenne twisters, so equal seeds
            # would give equal numbers.
            np.random.seed(random.getrandbits(32))
            with self.seeded(seed):
                yield

    def _states(self) -> list[Tensor]:
        others = (torch.get_device_module(d).get_rng_state(d) for d in self._devices)
        return [torch.get_rng_state(), *others]

    def _set_states(self, states: list[Tensor]) -> None:
        torch.set_rng_state(states[0])
        for device, state in zip(self._devices, states[1:], strict=True):
            torch.get_device_module(device).set_rng_state(state, device)
