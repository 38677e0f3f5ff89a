"""A fit on disk: an ordinary saved density, with one more entry from which the fit goes on."""

import math
import time
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from qtnvi import __version__
from qtnvi.approximation import Approximation
from qtnvi.basis.base import Basis
from qtnvi.checks.base import Assessment
from qtnvi.density import archive
from qtnvi.density.report import Report
from qtnvi.density.sample import Sample
from qtnvi.density.storage import Parts, load_parts, save_parts
from qtnvi.errors import FormatError, InputError, PathError, TooLargeError
from qtnvi.fitting.codec import decode, encode
from qtnvi.fitting.reporting import Unfinished, report_of
from qtnvi.fitting.signature import answers_alike, probe
from qtnvi.fitting.state import FitState
from qtnvi.targets.view import View


class Settings(NamedTuple):
    share: float = 0.05  # within a stage: of the time that goes to writing, and of the run that a kill may cost
    longest_wait: float = 10.0  # seconds


SETTINGS = Settings()


class Checkpoint:
    """Writes the fit's state after each stage, and now and then within one. That repeats an unbroken run.

    Args:
        settings: What must be the same for a file to be resumed.
        given: The bases that the user supplied.
    """

    def __init__(self, path: archive.FilePath, settings: dict[str, str], given: Sequence[Basis], view: View) -> None:
        self._path, self._settings, self._given, self._view = archive.as_path(path), settings, given, view
        self.state: FitState | None = None
        """What an earlier run left unfinished."""
        self._probes: dict[str, np.ndarray] | None = None
        self._began, self._due = time.perf_counter(), -math.inf
        self._on_disk = self._failing = False

    def open(self) -> tuple[Parts, Sample | None] | None:
        """Read what an earlier run left, and return its result if it finished. Any other file is refused."""
        if not self._path.exists() or (self._path.is_file() and not self._path.stat().st_size):
            if not self._path.resolve().parent.is_dir():
                raise PathError(f"cannot write {self._path}: its folder does not exist")
            archive.discard_leftovers(self._path)
            return None
        saved: Any = archive.read(self._path).get("checkpoint")
        self._require_own(saved)
        archive.discard_leftovers(self._path)
        if "journal" not in saved:
            return load_parts(self._path)[::2]
        if saved.get("release") != __version__:
            raise self._refusal(f"was left unfinished by qtnvi {saved.get('release')}, and this is {__version__}")
        try:
            self.state, spent, self._view.oracle.rows = decode(saved["journal"], self._given)
            self._view.oracle.evaluations += spent
        except (AttributeError, LookupError, TypeError, ValueError) as error:
            raise FormatError(f"{self._path} is a damaged checkpoint: {error!r}") from error
        self._on_disk = True
        return None

    def is_due(self) -> bool:
        return time.perf_counter() > self._due

    def write(self, fit: FitState) -> None:
        """Write the state, unless it has no density yet."""
        began, best, oracle = time.perf_counter(), fit.so_far, self._view.oracle
        if best is None:
            return
        self._probes = self._probes or probe(self._view, best)
        journal = {"release": __version__, "journal": encode((fit, oracle.evaluations, oracle.rows), self._given)}
        self._write(best.for_the_user(), report_of(best, Assessment(), Unfinished(), fit.stages, self._view), journal)
        now, share = time.perf_counter(), SETTINGS.share
        self._due = now + max((now - began) / share, min(share * (now - self._began), SETTINGS.longest_wait))

    def finish(self, found: Approximation, report: Report) -> None:
        """Replace the state with the finished fit."""
        self._probes = self._probes or probe(self._view, found)
        self._write(found, report, {})

    def _require_own(self, saved: Any) -> None:
        match saved:
            case {"settings": dict(settings), "probes": {"points": np.ndarray() as x, "values": np.ndarray() as y}}:
                self._probes = {"points": x, "values": y}
            case _:
                raise self._refusal("is a saved fit, and not a checkpoint")
        for name in {**self._settings, **settings}:
            found, wanted = settings.get(name), self._settings.get(name)
            if found != wanted:
                raise self._refusal(f"is the checkpoint of another fit: its {name} is {found}, not {wanted}")
        if x.shape[1:] != (self._view.dim,) or y.shape != x.shape[: 1 if self._view.has_log_prob else 2]:
            raise FormatError(f"{self._path} is a damaged checkpoint: its probes do not fit {self._view.dim} variables")
        if not answers_alike(self._view, self._probes):
            raise self._refusal("is the checkpoint of another target: this one gives other values at the same points")

    def _write(self, found: Approximation, report: Report, journal: dict[str, Any]) -> None:
        """A file that cannot be written at all is an error. A disk that fills later must not cost the fit."""
        parts = found.state, found.coordinates, self._view.variables, report
        try:
            resume = {"settings": self._settings, "probes": self._probes, **journal}
            save_parts(self._path, parts, self._view.target._ancestors, checkpoint=resume, corrected=found.corrected)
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
