"""Warnings that point at the user's line."""

import inspect
import warnings


def warn(message: str) -> None:
    """Python shows a warning once for each line, so that line must not be ours or torch's."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in ("torch_mmsb", "torch"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
