"""A journal on disk: an ordinary saved fit, with one more entry from which the fit goes on."""

import contextlib
import math
import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from qtnvi import __version__
from qtnvi.basis.base import Basis
from qtnvi.density import archive
from qtnvi.density.report import Report
from qtnvi.density.storage import Parts, load_parts, save_parts
from qtnvi.errors import FormatError, InputError, PathError, TooLargeError
from qtnvi.targets.view import View
from qtnvi.training.candidate import UNFINISHED, Candidate
from qtnvi.training.monitor import Monitor
from qtnvi.training.resume.journal import Draft, Journal, Result
from qtnvi.training.resume.records import decode, encode
from qtnvi.training.resume.signature import answers_alike, probe

_SHARE = 0.05
"""Within a stage, the share of the time that goes to writing, and the share of the run that a kill may cost."""
_LONGEST_WAIT = 10.0


class Checkpoint(Journal):
    """Writes after each stage and now and then within one. With the random state, that repeats an unbroken run.

    Args:
        settings: What must be the same for a file to be resumed.
        given: The bases that the user supplied.
    """

    def __init__(
        self,
        path: archive.FilePath,
        settings: dict[str, str],
        given: Sequence[Basis],
        view: View,
        rng: np.random.Generator,
        monitor: Monitor,
    ) -> None:
        super().__init__()
        self._path, self._settings, self._given = archive.as_path(path), settings, given
        self._view, self._rng, self._monitor = view, rng, monitor
        self._probes: dict[str, np.ndarray] | None = None
        self._scope: tuple[str, ...] = ()
        self._entries: dict[tuple[str, ...], tuple[Any, ...]] = {}
        self._unread: dict[tuple[str, ...], tuple[Any, ...]] = {}
        """The earlier run's entries that this one has yet to reach. Until then the file is ahead of it."""
        self._began, self._due, self._stages_written = time.perf_counter(), -math.inf, 0
        self._on_disk = self._failing = False

    def open(self) -> Parts | None:
        """Read what an earlier run left, and return its fit if it finished. Any other file is refused."""
        if not self._path.exists() or (self._path.is_file() and not self._path.stat().st_size):
            if not self._path.resolve().parent.is_dir():
                raise PathError(f"cannot write {self._path}: its folder does not exist")
            archive.discard_leftovers(self._path)
            return None
        saved: Any = archive.read(self._path).get("checkpoint")
        match saved:
            case {"settings": dict(settings), "probes": {"points": np.ndarray() as x, "values": np.ndarray() as y}}:
                self._probes = {"points": x, "values": y}
            case _:
                raise self._refusal("is a saved fit, and not a checkpoint")
        for name, wanted in self._settings.items():
            if settings.get(name) != wanted:
                raise self._refusal(
                    f"is the checkpoint of another fit: its {name} is {settings.get(name)}, not {wanted}"
                )
        if x.shape[1:] != (self._view.dim,) or y.shape != x.shape[: 1 if self._view.has_log_prob else 2]:
            raise FormatError(f"{self._path} is a damaged checkpoint: its probes do not fit {self._view.dim} variables")
        if not answers_alike(self._view, self._probes):
            raise self._refusal("is the checkpoint of another target: this one gives other values at the same points")
        archive.discard_leftovers(self._path)
        if "journal" not in saved:
            return load_parts(self._path)
        if saved.get("release") != __version__:
            raise self._refusal(f"was left unfinished by qtnvi {saved.get('release')}, and this is {__version__}")
        try:
            best, entries = decode(saved["journal"], self._given, self._view)
            self.lead(lambda: best, best.error)
            self._unread, self._on_disk = dict(entries), True
        except (AttributeError, LookupError, TypeError, ValueError) as error:
            raise FormatError(f"{self._path} is a damaged checkpoint: {error!r}") from error
        return None

    def lead(self, draft: Draft, error: float = math.inf) -> None:
        if not self._unread:
            super().lead(draft, error)

    def once(self, name: str, work: Callable[[], Result]) -> Result:
        outer = self._scope
        if (*outer, name) in self._unread:
            return self.recall(name)
        self._scope = (*outer, name)
        try:
            result = work()
        finally:
            self._scope = outer
        if not self._monitor.stopped:  # else the work was cut short
            self.keep(name, result)
        return result

    def keep(self, name: str, progress: Any) -> None:
        key = (*self._scope, name)
        entry = progress, self._rng.bit_generator.state, dict(self._view.evaluations), self._monitor.history()
        outside = {other: kept for other, kept in self._entries.items() if other[: len(key)] != key}
        self._entries, self._unread = {**outside, key: entry}, {}
        if len(self._monitor.stages) > self._stages_written or time.perf_counter() > self._due:
            self._write_unfinished()

    def recall(self, name: str) -> Any:
        if (key := (*self._scope, name)) not in self._unread:
            return None
        progress, self._rng.bit_generator.state, evaluations, history = self._entries[key] = self._unread[key]
        self._view.evaluations.clear()
        self._view.evaluations.update(evaluations)
        self._monitor.rewind(*history)
        self._stages_written = len(self._monitor.stages)
        del self._unread[key]
        return progress

    def flush(self) -> None:
        with contextlib.suppress(Exception):  # what ended the fit matters more, and may be what fails here too
            if not self._unread:
                self._write_unfinished()

    def finish(self, result: Candidate, report: Report) -> None:
        """Replace the journal with the finished fit."""
        self._write(result, report, {})

    def _write_unfinished(self) -> None:
        began = time.perf_counter()
        if (best := self.best()) is None:
            return
        journal = {"release": __version__, "journal": encode((best, self._entries), self._given)}
        self._write(best.delivered(), best.unchecked(UNFINISHED, self._monitor.stages_so_far()), journal)
        now, self._stages_written = time.perf_counter(), len(self._monitor.stages)
        self._due = now + max((now - began) / _SHARE, min(_SHARE * (now - self._began), _LONGEST_WAIT))

    def _write(self, found: Candidate, report: Report, journal: dict[str, Any]) -> None:
        """A file that cannot be written at all is an error. A disk that fills later must not cost the fit."""
        self._probes = self._probes or probe(self._view, found)
        parts = found.state, found.view.coordinates, self._view.variables, report
        try:
            save_parts(self._path, parts, checkpoint={"settings": self._settings, "probes": self._probes, **journal})
            self._on_disk, self._failing = True, False
        except (PathError, TooLargeError) as error:
            if not self._on_disk:
                raise
            if not self._failing:
                warnings.warn(f"{error}; the fit goes on, and the last checkpoint stays", RuntimeWarning, stacklevel=1)
            self._failing = True

    def _refusal(self, reason: str) -> InputError:
        remedy = "give another path or delete it; to go on from its density, use start=qtnvi.load(path) or --start"
        return InputError(f"{self._path} {reason}. It is left as it is: {remedy}")
