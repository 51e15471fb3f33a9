"""Counts and times the evaluations of one solve, and ends it from outside."""

import math
import os
import time
import tracemalloc
from collections.abc import Callable
from contextlib import suppress
from itertools import accumulate
from statistics import median

import torch

from ..problems.problem import Problem

os.environ.setdefault("KINETO_LOG_LEVEL", "6")  # Quiets the profiler.


class Finished(BaseException):
    """Ends a solve. No solver catches a `BaseException`."""


class Meter:
    """Without `calls`, it judges the true gradient norm at every point that is evaluated.

    With `calls`, it replays such a solve up to that evaluation, so that judging costs no time.
    """

    def __init__(self, problem: Problem, seconds: float = math.inf, calls: int | None = None):
        self.problem = problem
        self.calls = 0
        self.inside = 0.0  # Seconds spent on the loss and its derivatives.
        self.seconds = 0.0
        self.reached = False
        self.closest = math.inf  # The least gradient norm that was judged.
        self.point: list[torch.Tensor] = []  # The solver's loss puts its arguments here.
        self._limit, self._last_call = seconds, calls
        self._started = 0.0

    def measure(self, evaluate: Callable) -> Callable:
        def measured(*arguments):
            before = time.perf_counter()
            value = evaluate(*arguments)
            if self.problem.start[0].is_cuda:
                torch.cuda.synchronize()
            after = time.perf_counter()
            self.calls += 1
            self.inside += after - before
            self.seconds = after - self._started
            if self._last_call in (None, self.calls):
                self.closest = min(self.closest, self.problem.grad_norm(self.point))
                self.reached = self.closest <= self.problem.tolerance
                self._started += time.perf_counter() - after
                if self.reached or self._last_call or self.seconds > self._limit:
                    raise Finished
            return value

        return measured

    def run(self, solve: Callable[[Problem, "Meter"], None]) -> "Meter":
        self._started = time.perf_counter()
        try:
            solve(self.problem, self)
        except Finished:
            pass
        except (ArithmeticError, ValueError, torch.linalg.LinAlgError):
            self.reached = False  # A peer's own numerical breakdown.
        return self


class LossMeter:
    """Ends a solve after so many calls or at a loss, and counts processor time."""

    def __init__(self, problem: Problem, calls: int, goal: float = -math.inf) -> None:
        self.problem, self._last_call, self._goal = problem, calls, goal
        self.loss = math.inf  # The least.
        self.seconds = 0.0  # From the start of the first call.
        self.gaps: list[float] = []  # The solver's own time before each later call.
        self.calls = 0
        self.point: list[torch.Tensor] = []
        self._returned = 0.0

    @property
    def usual_gap(self) -> float:
        return median(self.gaps)

    def measure(self, evaluate: Callable) -> Callable:
        def measured():
            before = time.process_time()
            if self.calls:
                self.gaps.append(before - self._returned)
            value, last = evaluate(), self._returned if self.calls else before
            self._returned = time.process_time()
            self.seconds += self._returned - last
            self.calls, self.loss = self.calls + 1, min(self.loss, value.item())
            if self.calls == self._last_call or self.loss <= self._goal:
                raise Finished
            return value

        return measured

    def run(self, solve: Callable) -> "LossMeter":
        with suppress(Finished):
            solve(self.problem, self)
        self.point = []
        return self


def peak_bytes(work: Callable[[], object]) -> tuple[int, int]:
    """The most that `work` holds at once in tensors, and in NumPy arrays and Python objects."""
    with torch.autograd.profiler.profile(profile_memory=True) as profile:
        tracemalloc.start()
        work()
        others = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    events = [e for e in profile.kineto_results.events() if e.name() == "[memory]"]
    changes = [event.nbytes() for event in sorted(events, key=lambda event: event.start_ns())]
    return max(accumulate(changes), default=0), others
