"""What a fit has achieved so far, so that it can be cut short, and taken up again."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

from qtnvi.training.candidate import Candidate

Result = TypeVar("Result")
Draft = Callable[[], Candidate]
"""Makes a candidate. Training has a new one at every step, and few are ever needed."""


class Journal:
    """Holds the best density so far. The stages also tell it their progress, which only a `Checkpoint` keeps.

    A resumed fit runs the same code from the top, and is handed back what it had kept. So all that a
    stage passes on must go through `once` or `keep`, or be cheap and follow from what did.
    """

    def __init__(self) -> None:
        self._draft: Draft | None = None
        self._error = math.inf

    def best(self) -> Candidate | None:
        """Return what the fit would give if it ended now."""
        return None if self._draft is None else self._draft()

    def lead(self, draft: Draft, error: float = math.inf) -> None:
        """Take a candidate as the best, whatever came before. `error` is its estimated KL, if that is known."""
        self._draft, self._error = draft, error

    def offer(self, found: Candidate) -> None:
        """Take a candidate as the best, unless one is known to be better."""
        if found.error <= self._error:
            self.lead(lambda: found, found.error)

    def once(self, name: str, work: Callable[[], Result]) -> Result:
        """Do a piece of work, unless an earlier run finished it. Names used within it are its own."""
        return work()

    def keep(self, name: str, progress: Any) -> None:
        """Note all that a loop needs to go on from here. It may be written later, so it must not change."""

    def recall(self, name: str) -> Any:
        """Return what an earlier run last kept under a name, or None. The fit's random state goes back to then."""

    def flush(self) -> None:
        """Save what is not yet saved, since the fit is ending early."""
