"""A sparse target on grids, which are zoomed in on its mass until that fills them."""

import math
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np
import scipy.ndimage

from qtnvi.basis.base import Basis
from qtnvi.explore.placing import improper
from qtnvi.explore.survey import Survey
from qtnvi.explore.walls import is_far_from_the_mass
from qtnvi.grids import tabulate
from qtnvi.grids.breaks import with_edges
from qtnvi.grids.frames import Frames, Outline, outline_on_grids
from qtnvi.grids.grid import Grid, grids_for
from qtnvi.grids.tabulate import Scope, Table
from qtnvi.records import Record
from qtnvi.targets.tables import Slice
from qtnvi.targets.view import View


class Settings(NamedTuple):
    # Numbers given to the target, up to which exact differences of log p are preferred to the score's integral:
    cheap: int = 2**22  # for any table
    bearable: int = 2**25  # for one whose integral is in doubt
    most_zooms: int = 14
    overhang: float = 0.04  # of a frame, by which the mass may pass its end
    unused: float = 0.25  # of a frame
    unused_if_loose: float = 0.5
    rough: float = 1e-4  # misplaced mass, for each ten variables, that does not lead a zoom astray
    spilled: float = 1e-3  # mass on a grid's last node, after every zoom, that shows the density to be improper
    beside_a_hole: float = 1e-4  # mass next to a NaN, past which that is no mere overflow in the tails
    cusp: float = 8.0  # how far a table's error may be underestimated, which with a score alone nothing would catch


SETTINGS = Settings()


class Discretization(Record):
    """All that decides the tables."""

    bases: tuple[Basis, ...]
    outline: Outline
    frames: Frames
    scopes: dict[Scope, int]
    delicate: frozenset[Scope] = frozenset()
    """The tables for which the two-point rule is not enough."""
    breaks: tuple[tuple[int, np.ndarray], ...] = ()
    """For each variable that has been looked at, where log p jumps or kinks along it. `bases` is then only its size."""
    full_rank: frozenset[Scope] = frozenset()
    """The tables that could not be completed from a few rows and columns."""
    loose: bool = False
    """Whether wide frames will do. If they leave too much unresolved, the bases can grow at little cost."""
    lost: float = 0.0
    """The most mass that tables have seen and could not hold. A zoom then leaves it out of sight."""

    @property
    def broken(self) -> dict[int, np.ndarray]:
        return {d: places for d, places in self.breaks if len(places)}


class Inference(Protocol):
    """The probabilities of the grids' nodes under some tables."""

    @property
    def marginals(self) -> list[np.ndarray]: ...

    def masses(self, scope: Scope) -> np.ndarray: ...


Model = TypeVar("Model", bound=Inference)
Infer = Callable[[Sequence[Table], Sequence[Grid]], Model]


class Tables(Generic[Model]):
    """log p as a sum of tables, and inference on them. `plan` takes in what is learnt on the way."""

    def __init__(
        self,
        view: View,
        survey: Survey,
        order: list[int],
        infer: Infer[Model],
        plan: Discretization,
        rng: np.random.Generator,
    ) -> None:
        self._view, self._graph, self._infer, self.plan = view, survey.graph, infer, plan
        self._scale = survey.extent.conditional_sd
        self.bases = with_edges(plan.bases, plan.frames, plan.broken)
        self.grids = grids_for(plan.frames, self.bases)
        jitter = 0.1 * np.minimum(self._scale, plan.outline.core) * rng.uniform(-1, 1, view.dim)
        self._anchor = plan.outline.median + jitter  # off the centre, where a density may be singular
        if view.factors is not None:
            tables = tabulate.from_factors(view, order, self.grids)
        else:
            tables = self._complete(plan.scopes.keys() - plan.delicate)
            done = {table.variables for table in tables}
            tables += self._recover(plan.scopes.keys() - plan.delicate - done, careful=False)
            tables += self._recover(plan.delicate, careful=True)
        self.model = infer(tables, self.grids)
        lost = sum(table.lost + self._mass_in_holes(table) for table in self._doubtful_remade(tables))
        self.plan = replace(self.plan, lost=max(plan.lost, lost))
        places = [grid.places for grid in self.grids]
        outline = outline_on_grids(plan.frames, places, self.model.marginals, plan.outline.tail)
        self.plan = replace(self.plan, outline=outline)

    def _doubtful_remade(self, tables: list[Table]) -> list[Table]:
        """Make with more care the tables whose estimated errors misplace too much mass, and update the model."""
        allowed = SETTINGS.rough * max(self._view.dim / 10, 1)
        risks = {table.variables: self._risk(table) for table in tables if table.errors is not None}
        if sum(risks.values()) < allowed:
            return tables
        doubtful = {scope for scope, risk in risks.items() if risk > allowed / (2 * len(risks))}
        delicate = self.plan.delicate | {scope for scope in doubtful if risks[scope] > SETTINGS.rough}
        self.plan = replace(self.plan, delicate=delicate)
        tables[:] = [table for table in tables if table.variables not in doubtful]  # in place, to free their memory
        tables += self._recover(doubtful, careful=True)
        self.model = self._infer(tables, self.grids)
        return self._doubtful_remade(tables)  # the mass has moved, and may now fall on others

    def _by_differences(self, scopes: Collection[Scope], budget: int) -> bool:
        """Return whether to take these tables from log p itself."""
        view, sizes = self._view, [self._size(scope) for scope in scopes]
        # Tables that move one variable cannot share their points, and a score at two points a node costs about six.
        passes = max(Counter(d for scope in scopes for d in scope).values(), default=0)
        cheaper = sum(sizes) < max(budget / view.dim, 6 * passes * max(sizes, default=0))
        misled = any(scope[0] in self.plan.broken for scope in scopes)  # a score knows nothing of a jump
        return view.has_log_prob and (cheaper or misled or not view.has_cheap_score)

    def _complete(self, scopes: Collection[Scope]) -> list[Table]:
        """Return the tables of two variables that prove to have low rank, if tabulating them whole is expensive."""
        plan = self.plan
        untried = set(scopes) - plan.full_rank
        pairs: dict[Scope, int] = {scope: n for scope, n in plan.scopes.items() if len(scope) == 2 and scope in untried}
        is_cheap = sum(map(self._size, pairs)) * self._view.dim < SETTINGS.cheap
        if is_cheap or self._by_differences(scopes, SETTINGS.cheap):
            return []
        tables = tabulate.from_score(
            self._view, self._graph, pairs, self.grids, self._anchor, self._scale, careful=False, low_rank=True
        )
        self.plan = replace(plan, full_rank=plan.full_rank | (pairs.keys() - {table.variables for table in tables}))
        return tables

    def _recover(self, scopes: Collection[Scope], careful: bool) -> list[Table]:
        view, counts = self._view, {scope: count for scope, count in self.plan.scopes.items() if scope in scopes}
        if self._by_differences(scopes, SETTINGS.bearable if careful else SETTINGS.cheap):
            return tabulate.from_log_prob(view, counts, self.grids, self._anchor)
        return tabulate.from_score(view, self._graph, counts, self.grids, self._anchor, self._scale, careful)

    def _size(self, scope: Scope) -> int:
        return math.prod(len(self.grids[d].nodes) for d in scope)

    def _risk(self, table: Table) -> float:
        """Return the share of the squared amplitude that a table's errors would misplace."""
        assert table.errors is not None
        errors = table.errors if self._view.has_log_prob else SETTINGS.cusp * table.errors
        return float(np.vdot(self.model.masses(table.variables), np.fmin(errors, 2.0) ** 2)) / 4

    def _mass_in_holes(self, table: Table) -> float:
        """Refuse a NaN beside the mass. A table holds the other variables still, so its own can be far from that."""
        if table.holes is None:
            return 0.0
        nearby = scipy.ndimage.maximum_filter(self.model.masses(table.variables), size=3) * table.holes
        if not nearby.sum() > SETTINGS.beside_a_hole:
            return 0.0
        piece = Slice(table.variables, tuple(self.grids[d].nodes for d in table.variables))
        point = piece.point(self._anchor, np.unravel_index(nearby.argmax(), nearby.shape))
        if is_far_from_the_mass(self._view, *self._view.coordinates.to_user(np.array([self._anchor, point]))):
            return float(nearby.sum())
        self._view.check_point(point)
        return 0.0


def zoom_tables(
    view: View, survey: Survey, order: list[int], infer: Infer[Model], plan: Discretization, rng: np.random.Generator
) -> Tables[Model]:
    """Tabulate the target, and move the frames, until the mass fills each grid and stays inside it."""
    tables = Tables(view, survey, order, infer, plan, rng)
    for attempt in range(1, SETTINGS.most_zooms):
        plan = tables.plan
        (overhang, unused), leniency = plan.frames.misfit(plan.outline), (2 + attempt) / 3  # so that it cannot cycle
        may_be_unused = max(leniency * SETTINGS.unused, SETTINGS.unused_if_loose if plan.loose else 0.0)
        if overhang < leniency * SETTINGS.overhang and unused < may_be_unused:
            return tables
        del tables  # they are large, and go before the next are made
        tables = Tables(view, survey, order, infer, replace(plan, frames=Frames.around(plan.outline)), rng)
    spilled = [max(mass[0], mass[-1]) for mass in tables.model.marginals]
    if max(spilled) > SETTINGS.spilled:
        raise improper(view, int(np.argmax(spilled)))
    return tables
