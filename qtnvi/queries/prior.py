"""A fit as the prior of the next, with the errors of the fits before it."""

from __future__ import annotations

import hashlib
import itertools
import math
from dataclasses import fields, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qtnvi.approximation.estimate import SETTINGS as ESTIMATES
from qtnvi.coordinates import Coordinates
from qtnvi.density.ancestor import Ancestor
from qtnvi.density.evaluate import log_prob, log_prob_and_score
from qtnvi.density.report import DERIVED, Report
from qtnvi.density.state import State
from qtnvi.errors import UnsupportedError
from qtnvi.imports import torch
from qtnvi.queries import queries_for
from qtnvi.queries.reach import Reach
from qtnvi.targets.prior import Doubt
from qtnvi.variables import Variables


class Settings(NamedTuple):
    most_ancestors: int = 8  # that a fit keeps, which bounds its file however long the chain


SETTINGS = Settings()


class FittedPrior:
    """Meets `targets.prior.Prior`."""

    def __init__(
        self,
        state: State,
        coordinates: Coordinates,
        variables: Variables,
        report: Report,
        ancestors: tuple[Ancestor, ...],
    ) -> None:
        self._state, self.coordinates, self.variables, self._report = state, coordinates, variables, report
        self._ancestors, self._reach, self.reliable = ancestors, Reach(state, coordinates), report.reliable

    def __reduce__(self) -> tuple:
        return FittedPrior, (self._state, self.coordinates, self.variables, self._report, self._ancestors)

    @property
    def draws(self) -> np.ndarray:
        return self._reach.draws

    @cached_property
    def digest(self) -> str:
        own = [step for maps in getattr(self._state, "maps", ()) for step in maps.maps]
        arrays = [getattr(step, field.name) for step in (*self.coordinates.maps, *own) for field in fields(step)]
        arrays += [site.array for site in self._state.sites]
        return hashlib.sha256(b"".join(np.asarray(each, complex).tobytes() for each in arrays)).hexdigest()[:12]

    @cached_property
    def lineage(self) -> tuple[Ancestor, ...]:
        """If they are too many, the two neighbours that are most alike become one: the older, with both errors."""
        fits = [link.ancestor for link in self._links]
        if len(fits) > SETTINGS.most_ancestors:
            place = int(np.argmin([older.distance(newer) for older, newer in itertools.pairwise(self._links)]))
            older, newer = fits[place : place + 2]
            fits[place : place + 2] = [replace(older, kl=older.kl + newer.kl)]
        return tuple(fits)

    def answers(self, x: torch.Tensor, score: bool) -> list[torch.Tensor]:
        if score:
            return log_prob_and_score(self._state, self.coordinates, x)
        return [log_prob(self._state, self.coordinates, x)]

    def astray(self, x: np.ndarray) -> np.ndarray:
        return self._reach.astray(x)

    def doubt(self, x: np.ndarray) -> Doubt:
        """The fits' errors are independent, so their squares add."""
        astray, squares = np.zeros(len(x), bool), np.zeros(2)
        for link in self._links:
            points = link.fill_in(x)
            astray |= link.reach.astray(points)
            squares += link.reach.squared_errors(points, link.ancestor.kl)
        return Doubt(float(astray.mean()), *np.sqrt(np.nan_to_num(squares, nan=np.inf, posinf=np.inf)).tolist())

    @cached_property
    def _links(self) -> list[_Link]:
        """The oldest first, and itself last."""
        own = Ancestor(self._state, self.coordinates, self._kl, tuple(range(self._state.dim)))
        return [*map(_Link.of, self._ancestors), _Link(own, self._reach)]

    @property
    def _kl(self) -> float:
        """With a score alone it is judged from the Fisher divergence, which the narrowest variable dominates."""
        kl = self._report.kl
        if kl is None:
            opened = self.coordinates.without_bounds().to_user(self.coordinates.to_wires(self.draws))
            kl = self._report.fisher * opened.var(0).min() / ESTIMATES.wire_fisher_per_kl
        kl += sum(stage.kl or 0.0 for stage in self._report.stages if stage.name in DERIVED)
        return float(kl) if kl >= 0 else math.inf


class _Link(NamedTuple):
    """A fit in the chain, with no variables but the prior's and those that were fixed."""

    ancestor: Ancestor
    reach: Reach

    @classmethod
    def of(cls, fit: Ancestor) -> _Link:
        columns = [*fit.kept, *(d for d, _ in fit.given)]
        if len(columns) < fit.state.dim:
            try:
                found = queries_for(fit.state, fit.coordinates).marginal(columns)
            except UnsupportedError as error:
                raise UnsupportedError(
                    f"this prior is a marginal of an update, and a fit before it has no such marginal: {error}"
                ) from error
            given = tuple((place, value) for place, (_, value) in enumerate(fit.given, len(fit.kept)))
            fit = Ancestor(found.state, found.coordinates, fit.kl, tuple(range(len(fit.kept))), given)
        return cls(fit, Reach(fit.state, fit.coordinates))

    def fill_in(self, x: np.ndarray) -> np.ndarray:
        """Return points of the prior's as points of this fit's."""
        points = np.empty((len(x), self.ancestor.state.dim))
        points[:, self.ancestor.kept] = x
        for d, value in self.ancestor.given:
            points[:, d] = value
        return points

    def distance(self, newer: _Link) -> float:
        """Return the most by which an end of a variable's central interval has moved, in its newer length."""
        (low, high), (new_low, new_high) = (
            np.quantile(link.reach.draws[:, link.ancestor.kept], [0.16, 0.84], axis=0) for link in (self, newer)
        )
        return float(np.max(np.maximum(np.abs(new_low - low), np.abs(new_high - high)) / (new_high - new_low)))
