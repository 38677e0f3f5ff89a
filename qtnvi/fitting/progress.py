"""Telling the user how a fit is going."""

import math
from collections.abc import Callable
from typing import Any

from tqdm import tqdm

from qtnvi.approximation import Approximation
from qtnvi.routes.base import Progress


class ProgressBar:
    """A bar of the evaluations spent, with the stage and the KL so far; and the user's callback.

    Args:
        shown: With None, it is shown in a terminal.
    """

    def __init__(
        self, shown: bool | None = False, callback: Callable[[Progress], Any] | None = None, total: int | None = None
    ) -> None:
        self._callback, self._figures = callback, dict[str, str]()
        hidden = None if shown is None else not shown
        self._bar = tqdm(desc="fit", total=total, unit=" evaluations", miniters=0, disable=hidden, leave=False)

    def begin(self, stage: str) -> None:
        self._figures.pop("loss", None)
        self._bar.set_description(stage)

    def count(self, evaluations: int) -> None:
        self._bar.update(evaluations - self._bar.n)

    def show(self, best: Approximation | None) -> None:
        if best is not None and math.isfinite(best.error):
            self._figures["KL"] = f"{best.error:.2g}"
        self._bar.set_postfix_str(", ".join(f"{name} {value}" for name, value in self._figures.items()), refresh=False)
        self._bar.update(0)

    def step(self, progress: Progress) -> bool:
        """Report a step, and return whether the callback asks to stop."""
        self._figures["loss"] = f"{progress.loss:.4g} at step {progress.step}"
        return self._callback is not None and bool(self._callback(progress))

    def close(self) -> None:
        self._bar.close()
