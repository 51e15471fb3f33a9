"""What a run tells its user beyond its status."""

from typing import Any

from ..algorithm.run import Run
from ..result import Status
from ..warning import warn

LONG_RUN = 300  # Iterations
CRAWL = (
    'A run this slow is often badly scaled: pass preconditioner="auto", which learns the scales '
    "from the run itself."
)


class Messages:
    """Gives each kind of warning once, and keeps the likely cause of the last failure."""

    def __init__(self) -> None:
        self.cause = ""
        self._given: set[str] = set()

    def warn_once(self, message: str, kind: str | None = None) -> None:
        if (kind or message) not in self._given:
            self._given.add(kind or message)
            warn(message)

    def advice(self, run: Run, preconditioner: Any) -> str:
        """What to add to the message of the run's status."""
        slow = run.status in (Status.BUDGET_USED.value, Status.LINE_SEARCH_FAILED.value)
        crawls = slow and run.iterations >= LONG_RUN and preconditioner is None
        return f"{self.cause} {CRAWL}".lstrip() if crawls else self.cause
