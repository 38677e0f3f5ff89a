"""Limits on a fit's evaluations and time, of which a part is kept back for judging the result."""

import contextlib
import math
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from qtnvi.approximation import Stop
from qtnvi.targets.oracle import Limit, Oracle, OutOfEvaluations


class Settings(NamedTuple):
    reserve: float = 0.3  # the share of a budget that is kept for the last search and the checks
    most_reserved: int = 16_000  # evaluations, which is what those take in full, but for the screen and the chains
    after_ctrl_c: float = 1.0  # seconds for the checks, since the user is waiting


SETTINGS = Settings()


class EvaluationLimit(Stop):
    words = "hit the limit of {evaluations:,} evaluations"
    evaluations: float


class TimeLimit(Stop):
    words = "hit the time limit of {seconds:g} seconds"
    seconds: float


@dataclass(frozen=True)
class Budget:
    evaluations: float = math.inf
    seconds: float = math.inf
    began: float = 0.0
    """On the clock `time.perf_counter`."""

    def for_work(self) -> Limit:
        reserved = min(SETTINGS.reserve * self.evaluations, SETTINGS.most_reserved)
        return Limit(self.evaluations - reserved, self.began + (1 - SETTINGS.reserve) * self.seconds)

    def in_all(self) -> Limit:
        return Limit(self.evaluations, self.began + self.seconds)

    def after_ctrl_c(self) -> Limit:
        return Limit(self.evaluations, min(self.began + self.seconds, time.perf_counter() + SETTINGS.after_ctrl_c))

    @contextlib.contextmanager
    def sharing(self, oracle: Oracle) -> Iterator[None]:
        """Allow only half of what is left, for a while."""
        whole = oracle.limit
        oracle.limit = Limit((oracle.evaluations + whole.evaluations) / 2, (time.perf_counter() + whole.deadline) / 2)
        try:
            yield
        finally:
            oracle.limit = whole

    def stop(self, spent: Exception) -> Stop:
        """Return the stop reason for what the oracle raised."""
        return EvaluationLimit(self.evaluations) if isinstance(spent, OutOfEvaluations) else TimeLimit(self.seconds)


class AllowanceSpent(Exception):
    """A part of the fit has taken all that the policy gave it. The user's own budget has more."""


@contextlib.contextmanager
def within(oracle: Oracle, evaluations: float) -> Iterator[None]:
    """Allow only so many more, for a while."""
    whole = oracle.limit
    oracle.limit = Limit(min(oracle.evaluations + evaluations, whole.evaluations), whole.deadline)
    try:
        yield
    except OutOfEvaluations:
        if oracle.limit.evaluations < whole.evaluations:
            raise AllowanceSpent from None
        raise
    finally:
        oracle.limit = whole
