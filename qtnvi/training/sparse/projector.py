"""The grids of a target with a sparse graph: zoomed in on its mass, and grown where they are too coarse."""

import math
from collections import Counter
from collections.abc import Collection, Sequence
from typing import Any

import networkx as nx
import numpy as np
import scipy.ndimage

from qtnvi.ansatz.skeleton import Node
from qtnvi.basis.base import Basis
from qtnvi.targets.graph import mend_graph
from qtnvi.targets.tables import Slice
from qtnvi.targets.view import View
from qtnvi.training.frames import Frames, Outline, outline_on_grids
from qtnvi.training.grids import SIZES, Grid, grids_for, hermite, larger, size_for
from qtnvi.training.options import Options
from qtnvi.training.search.locate import Sketch
from qtnvi.training.search.settle import improper
from qtnvi.training.sparse import tabulate
from qtnvi.training.sparse.eliminate import GridModel, eliminate, summed_to
from qtnvi.training.sparse.project import Projection, Truncation, project
from qtnvi.training.sparse.tabulate import Scope, Table

_LARGEST_TABLE, _ALL_TABLES = 2**22, 2**26
_TAIL = 3e-7
"""The probability beyond five standard deviations, and beyond each end of a basis's reach."""
_CHEAP, _BEARABLE, _LAST_RESORT = 2**22, 2**25, 2**31
"""Numbers given to the target, up to which differences of log p are preferred to the score's integral."""
_LARGEST_BOND, _LARGEST_SITE, _MOST_PARAMETERS = 192, 2**26, 2**27
_MOST_ZOOMS = 14
_ROUGH = 1e-4
"""Misplaced mass, for each ten variables, that does not lead a zoom astray."""
_PROGRESS = "bases", "_outline", "_frames", "_scopes", "_delicate", "_careful_budget", "_fineness"


class Projector:
    """Holds the frames, bases and tables of a sparse target while they are improved. `zoom` comes first."""

    _grids: list[Grid]
    _tables: list[Table]
    _model: GridModel

    def __init__(
        self,
        view: View,
        sketch: Sketch,
        separators: dict[Node, Scope],
        options: Options,
        rng: np.random.Generator,
        least: Sequence[int] | int = 0,
    ) -> None:
        """`least` is the number of functions that each variable is already known to need."""
        self._view, self.graph, self._separators, self._rng = view, sketch.graph, separators, rng
        self._nodes = {node.variable: node for node in separators if node.variable is not None}
        self._scale, self._moves = sketch.conditional_sd, options.standardize != "none"
        probes = sketch.centre + self._scale * rng.standard_normal((8, view.dim))
        self._scopes = tabulate.scopes(view, self.graph, list(self._nodes), probes)
        self._delicate: frozenset[Scope] = frozenset()
        """The tables for which the two-point rule is not enough."""
        self._careful_budget, self._fineness = _BEARABLE, 1.0
        self.chooses_bases = options.bases is None
        self.bases = list(options.bases or self._first_bases(sketch.sd / self._scale, least))
        self._outline = Outline.gaussian(
            sketch.centre, 1.2 * sketch.sd, min(_TAIL, options.tolerance / (300 * view.dim))
        )
        self._reframe()

    @staticmethod
    def is_practical(separators: dict[Node, Scope], bases: Sequence[Basis] | None) -> bool:
        """Return whether the tables are small enough with the user's bases, or with modest ones."""
        return _affords(separators, bases or [hermite(16)] * len(separators), 1.0)

    @property
    def view(self) -> View:
        """The target in the wires' coordinates."""
        return self._view.through(*self._frames.maps(self.bases)) if self._moves else self._view

    @property
    def progress(self) -> dict[str, Any]:
        """All that one round hands to the next. The tables are not among it, since `zoom` makes them anew."""
        return {name: getattr(self, name) for name in _PROGRESS}

    @progress.setter
    def progress(self, kept: dict[str, Any]) -> None:
        vars(self).update({name: kept[name] for name in _PROGRESS})

    @property
    def thrift(self) -> float:
        """A factor on the error aimed at. In a small problem more accuracy costs next to nothing."""
        width = max(map(len, self._separators.values()))
        return min(1.0, max(self._view.dim, 3) / 100) if width <= 1 or self._view.dim <= 3 else 1.0

    @property
    def largest_bond(self) -> int:
        """The bond at which the state, or the work at one site, would pass about a gigabyte."""
        largest = min(_LARGEST_BOND, math.isqrt(_MOST_PARAMETERS // sum(basis.size for basis in self.bases)))
        for node, separator in self._separators.items():
            rows = math.prod(len(self._grids[d].nodes) for d in separator)
            rows *= 1 if node.variable is None else self.bases[node.variable].size
            largest = min(largest, int((_LARGEST_SITE / rows) ** (1 / max(len(node.children), 1))))
        return max(largest, 2)

    def zoom(self) -> None:
        """Tabulate the target, and move the frames, until the mass fills each grid and stays inside it."""
        for attempt in range(_MOST_ZOOMS):
            self._tabulate()
            places = [grid.places for grid in self._grids]
            self._outline = outline_on_grids(self._frames, places, self._model.marginals, self._outline.tail)
            if not self._moves or self._frames.misfit(self._outline).max() < 1 + attempt / 3:
                return
            if attempt < _MOST_ZOOMS - 1:
                self._reframe()
        spilled = [max(mass[0], mass[-1]) for mass in self._model.marginals]
        if max(spilled) > 1e-3:
            raise improper(self._view, int(np.argmax(spilled)))

    def project(self, truncation: Truncation) -> Projection:
        """Project on the present bases."""
        return project(self._model, self._grids, self.bases, truncation)

    def grow(self, unresolved: np.ndarray, allowed: float) -> bool:
        """Enlarge the bases that leave too much unresolved. Returns False if none can grow."""
        for leap in (True, False) if self.chooses_bases else ():
            bases = larger(self.bases, unresolved, allowed, leap)
            if bases != self.bases and _affords(self._separators, bases, self._fineness):
                self.bases = bases
                self._reframe()
                return True
        return False

    def remake_doubtful_tables(self, allowed: float) -> bool:
        """Make with more care the tables whose estimated errors misplace more than `allowed`. False if none do."""
        risks = {table.variables: self._risk(table) for table in self._tables if table.errors is not None}
        if sum(risks.values()) < allowed:
            return False
        doubtful = {scope for scope, risk in risks.items() if risk > allowed / (2 * len(risks))}
        self._delicate |= {scope for scope in doubtful if risks[scope] > _ROUGH}
        self._tables = [table for table in self._tables if table.variables not in doubtful]
        self._tables += self._recovered(doubtful, careful=True)
        self._model = eliminate(self._separators, self._tables, self._grids)
        self.remake_doubtful_tables(allowed)  # the mass has moved, and may now fall on others
        return True

    def graph_was_wrong(self, z: np.ndarray) -> bool:
        """Add the edges that show at draws from a projection, and return whether there were any."""
        return mend_graph(self.view, self.graph, z, self._rng)

    def tabulate_more_carefully(self) -> bool:
        """Answer an error that the projection does not explain: first exact tables, then finer grids."""
        if (
            self._view.factors is None
            and not self._differences(self._scopes, _CHEAP)
            and self._careful_budget < _LAST_RESORT
        ):
            self._delicate, self._careful_budget = frozenset(self._scopes), _LAST_RESORT
        elif self._fineness == 1.0 and _affords(self._separators, self.bases, 1.5):
            self._fineness = 1.5
        else:
            return False
        return True

    def _reframe(self) -> None:
        self._frames = Frames.around(self._outline) if self._moves else Frames.unmoved(self.bases)

    def _first_bases(self, coupling: np.ndarray, least: Sequence[int] | int) -> list[Basis]:
        """A Gaussian wire needs about 7 functions for each time that its conditional sd goes into its sd."""
        width = max(map(len, self._separators.values()))
        sizes = size_for(np.maximum(7 * coupling, np.maximum(least, 32 if width <= 1 else 24 if width == 2 else 16)))
        for highest in reversed(SIZES):
            bases = [hermite(min(int(size), highest)) for size in sizes]
            if _affords(self._separators, bases, self._fineness):
                break
        return bases

    def _differences(self, scopes: Collection[Scope], budget: int) -> bool:
        """Return whether to take these tables from log p itself."""
        view = self._view
        sizes = [math.prod(len(self._grids[d].nodes) for d in scope) for scope in scopes]
        # Tables that move one variable cannot share their points, and a score at two points a node costs about six.
        passes = max(Counter(d for scope in scopes for d in scope).values(), default=0)
        cheaper = sum(sizes) < max(budget / view.dim, 6 * passes * max(sizes, default=0))
        return view.has_log_prob and (cheaper or not view.has_cheap_score)

    def _recovered(self, scopes: Collection[Scope], careful: bool) -> list[Table]:
        counts = {scope: count for scope, count in self._scopes.items() if scope in scopes}
        if self._differences(scopes, self._careful_budget if careful else _CHEAP):
            return tabulate.from_log_prob(self._view, counts, self._grids, self._anchor)
        # Shared points move many variables at once, where a dependence that the graph lacks can spoil them all.
        numbers = self._view.dim * sum(math.prod(len(self._grids[d].nodes) for d in scope) for scope in scopes)
        graph = (
            nx.complete_graph(self._view.dim)
            if scopes and self._view.dim <= 64 and numbers < _CHEAP / 64
            else self.graph
        )
        return tabulate.from_score(self._view, graph, counts, self._grids, self._anchor, self._scale, careful)

    def _tabulate(self) -> None:
        """Build the grid model, well enough to zoom by."""
        self._tables, self._model = [], GridModel({}, {}, {}, [])  # the last ones are large, and go first
        self._grids = grids_for(self._frames, self.bases, self._fineness)
        jitter = 0.1 * np.minimum(self._scale, self._outline.core) * self._rng.uniform(-1, 1, self._view.dim)
        self._anchor = self._outline.median + jitter  # off the centre, where a density may be singular
        if self._view.factors is not None:
            self._tables = tabulate.from_factors(self._view, list(self._nodes), self._grids)
        else:
            self._tables = self._recovered(self._scopes.keys() - self._delicate, careful=False)
            self._tables += self._recovered(self._delicate, careful=True)
        self._model = eliminate(self._separators, self._tables, self._grids)
        self.remake_doubtful_tables(_ROUGH * max(self._view.dim / 10, 1))
        for table in self._tables:
            self._refuse_holes_in_the_mass(table)
        if self._view.factors is not None:
            self._tables = []  # they are exact, so none will be made again

    def _masses(self, table: Table) -> np.ndarray:
        scope, joint = self._model.joint(self._nodes[table.variables[0]])
        return summed_to(joint, scope, table.variables)

    def _risk(self, table: Table) -> float:
        """Return the share of the squared amplitude that a table's errors would misplace."""
        assert table.errors is not None
        # The estimate is low at a cusp. With log p the check on fresh draws catches that, and without it nothing would.
        errors = table.errors * (1 if self._view.has_log_prob else 8)
        return float(np.vdot(self._masses(table), np.fmin(errors, 2.0) ** 2)) / 4

    def _refuse_holes_in_the_mass(self, table: Table) -> None:
        """A NaN far in the tails is an overflow, and counts as no mass. One beside the mass is the user's to mend."""
        if table.holes is not None:
            nearby = scipy.ndimage.maximum_filter(self._masses(table), size=3) * table.holes
            if nearby.sum() > 1e-4:
                piece = Slice(table.variables, tuple(self._grids[d].nodes for d in table.variables))
                self._view.check_point(piece.point(self._anchor, np.unravel_index(nearby.argmax(), nearby.shape)))


def _affords(separators: dict[Node, Scope], bases: Sequence[Basis], fineness: float) -> bool:
    """Return whether the tables for these bases are small enough."""
    nodes = {key: len(basis.quadrature(fineness)[0]) for key, basis in {id(b): b for b in bases}.items()}
    cliques = ((*scope, node.variable) if node.variable is not None else scope for node, scope in separators.items())
    sizes = [math.prod(nodes[id(bases[d])] for d in clique) for clique in cliques]
    return max(sizes) <= _LARGEST_TABLE and sum(sizes) <= max(_ALL_TABLES, 2**14 * len(sizes))
