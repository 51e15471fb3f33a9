"""Warnings that point at the user's line."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_IS_SILENT = ContextVar("is_silent", default=False)


@contextmanager
def silenced() -> Iterator[None]:
    """Drop our own warnings in this thread. `warnings.catch_warnings` would act on all threads."""
    token = _IS_SILENT.set(True)
    try:
        yield
    finally:
        _IS_SILENT.reset(token)


def warn(message: str) -> None:
    """Python shows a warning once for each line, so that line must not be ours or torch's."""
    if _IS_SILENT.get():
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in ("torch_mmsb", "torch"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
