"""The one place that writes the status of a run, whichever call or stage has judged it."""

from ..arrays.numbers import Flag, Number, where
from ..descent.run import Run
from ..result import Status


def conclude(run: Run, status: Status | Number, problems: Flag = True) -> None:
    """Give these problems a status, or each its own as the values of `Status`."""
    run.status = where(problems, status.value if isinstance(status, Status) else status, run.status)


def reopen(run: Run) -> None:
    """Withdraw the status, so that the next step takes its loss for a new problem."""
    conclude(run, 0)


def deny_success(run: Run, status: Status) -> None:
    """Replace a success, and leave any other status as it is."""
    conclude(run, status, run.result().converged)
