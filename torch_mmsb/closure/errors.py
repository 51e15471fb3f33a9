"""What an exception from the closure says about the point at which it was raised."""

import re

import numpy as np
import torch

# How Python, SciPy, torch and the libraries built on it report a value out of range.
_NUMERICAL = re.compile(
    "math domain error|expected a (positive|nonnegative) input|expected a number in range"
    "|to satisfy the constraint|to be within the support|input should be between 0 and 1"
    "|var has negative entry|infs or NaNs"
    "|not positive.definite|failed to converge|singular|underflow in dt|non-finite values"
    "|nan values|are NaN"
)
_OUT_OF_MEMORY = re.compile(
    "out of memory|allocate memory|not enough memory|bad_alloc|ALLOC_FAILED"
)

# Errors that no value of a parameter can explain: bugs, interruptions and exhausted resources.
_NEVER = (
    AttributeError,
    EOFError,
    ImportError,
    KeyError,
    MemoryError,
    NameError,
    NotImplementedError,
    OSError,
    RecursionError,
    StopIteration,
    SyntaxError,
    TypeError,
    torch.OutOfMemoryError,
)


def is_numerical(error: Exception) -> bool:
    """Whether the error itself says that the loss is undefined at this point."""
    if isinstance(error, torch.linalg.LinAlgError | np.linalg.LinAlgError | ArithmeticError):
        return True
    kinds = ValueError | RuntimeError | AssertionError
    return isinstance(error, kinds) and bool(_NUMERICAL.search(str(error)))


def is_out_of_memory(error: Exception) -> bool:
    known = isinstance(error, MemoryError | torch.OutOfMemoryError)
    return known or bool(_OUT_OF_MEMORY.search(str(error)))


def may_be_local(error: Exception) -> bool:
    """Whether the parameters' values could have caused the error. Only further calls can tell."""
    return not (isinstance(error, _NEVER) or is_out_of_memory(error))


def origin(error: Exception) -> tuple[object, ...]:
    """A key that is equal for errors of the same class that were raised on the same line."""
    trace = error.__traceback__
    while trace and trace.tb_next:
        trace = trace.tb_next
    return (type(error), trace.tb_frame.f_code, trace.tb_lineno) if trace else (type(error),)
