"""Watching a fit: the progress bar, the user's callback, Ctrl-C, and the record of stages."""

import contextlib
import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from tqdm import tqdm

from qtnvi.density.report import Stage
from qtnvi.training.candidate import Candidate
from qtnvi.training.resume.journal import Journal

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
        self.journal = Journal()
        self._callback, self._signals = callback, 0
        self._open: tuple[str, Sequence[float]] = "start", ()
        self._bar = tqdm(desc="fit", disable=None if progress is None else not progress, leave=False)
        self._since = time.perf_counter()

    def stage(self, name: str, work: Callable[[], Candidate]) -> Candidate:
        """Do a part of the fit, unless an earlier run did. Its result is then the best so far."""

        def led() -> Candidate:
            found = work()
            self.journal.lead(lambda: found, found.error)
            return found

        return self.journal.once(name, led)

    def begin(self, stage: str, steps: int | None = None, losses: Sequence[float] = ()) -> None:
        """Show that a stage has started, and how many steps it may take. It adds to `losses` as it goes."""
        self._open = stage, losses
        self._bar.set_description(stage, refresh=False)
        self._bar.total = steps
        self._bar.reset()
        self._bar.update(len(losses))

    def step(self, stage: str, step: int, loss: float) -> None:
        """Report one step of a stage."""
        self._bar.set_postfix_str(f"loss {loss:.4g}", refresh=False)
        self._bar.update()
        if self._callback is not None and self._callback(Progress(stage, step, loss)):
            self.stopped = self.stopped or CALLBACK

    def record(self, name: str, note: str = "", **figures: Any) -> None:
        """Close a stage, which gets all the time since the last."""
        now = time.perf_counter()
        self.stages.append(Stage(name, now - self._since, note, **figures))
        self._since, self._open = now, (self._open[0], ())

    def stages_so_far(self) -> tuple[Stage, ...]:
        """Return the finished stages, and the present one if it has taken steps."""
        name, losses = self._open
        present = Stage(name, time.perf_counter() - self._since, f"{len(losses)} steps so far", losses=tuple(losses))
        return (*self.stages, present) if losses else tuple(self.stages)

    def history(self) -> tuple[tuple[Stage, ...], float]:
        """Return the finished stages, and the seconds since."""
        return tuple(self.stages), time.perf_counter() - self._since

    def rewind(self, stages: Sequence[Stage], seconds: float) -> None:
        """Go on from the `history` of an earlier run."""
        self.stages, self._since = list(stages), time.perf_counter() - seconds

    @contextlib.contextmanager
    def hearing_ctrl_c(self) -> Iterator[None]:
        """Note each Ctrl-C as well as raising it, since a target may swallow the exception, or wrap it in another.

        Only the main thread gets signals. One that is ignored, or handled outside Python, is left so.
        """

        def hear(*_: object) -> None:
            self.stopped, self._signals = INTERRUPTED, self._signals + 1
            raise KeyboardInterrupt

        before = signal.getsignal(signal.SIGINT)
        if threading.current_thread() is not threading.main_thread() or before in (None, signal.SIG_IGN):
            yield
            return
        try:
            signal.signal(signal.SIGINT, hear)
            yield
        finally:
            signal.signal(signal.SIGINT, before)

    def is_first_interrupt(self, error: BaseException) -> bool:
        """Return whether an exception comes of the first Ctrl-C."""
        if isinstance(error, KeyboardInterrupt):
            return self._signals <= 1
        return self._signals == 1 and isinstance(error, Exception)

    def interrupt(self) -> None:
        """Close the stage that an interrupt cut short."""
        self.stopped, (name, losses) = INTERRUPTED, self._open
        self.record(name, INTERRUPTED + f" after {len(losses)} steps" * bool(losses), losses=tuple(losses))

    def close(self) -> None:
        """Take the progress bar down."""
        self._bar.close()
