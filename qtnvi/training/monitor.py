"""Watching a fit: the progress bar, the user's callback, and the record of stages."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from tqdm import tqdm

from qtnvi.density.report import Stage

CONVERGED = "converged"
STEP_LIMIT = "hit the step limit"
CALLBACK = "stopped by the callback"
INTERRUPTED = "interrupted"


@dataclass(frozen=True)
class Progress:
    """What a callback gets. If it returns True, the fit ends with the best density so far."""

    stage: str
    step: int
    loss: float


class Monitor:
    """Tells the user how a fit is going, and remembers whether they asked it to stop."""

    def __init__(self, progress: bool | None = False, callback: Callable[[Progress], Any] | None = None) -> None:
        self.stages: list[Stage] = []
        self.stopped: str | None = None
        self._callback = callback
        self._bar = tqdm(desc="fit", disable=None if progress is None else not progress, leave=False)
        self._since = time.perf_counter()

    def begin(self, stage: str, steps: int | None = None) -> None:
        """Show that a stage has started, and how many steps it may take."""
        self._bar.set_description(stage, refresh=False)
        self._bar.total = steps
        self._bar.reset()

    def step(self, stage: str, step: int, loss: float) -> None:
        """Report one step of a stage."""
        self._bar.set_postfix_str(f"loss {loss:.4g}", refresh=False)
        self._bar.update()
        if self._callback is not None and self._callback(Progress(stage, step, loss)):
            self.stopped = CALLBACK

    def record(self, name: str, note: str = "", **figures: Any) -> None:
        """Close a stage, which gets all the time since the last."""
        now = time.perf_counter()
        self.stages.append(Stage(name, now - self._since, note, **figures))
        self._since = now

    def close(self) -> None:
        """Take the progress bar down."""
        self._bar.close()
