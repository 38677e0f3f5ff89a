"""The route for a sparse graph too wide for elimination, such as a lattice: its factors' roots are multiplied in."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from qtnvi.approximation import Approximation, stage
from qtnvi.approximation.findings import BasisLimit, BondLimit
from qtnvi.grids import multiply, tabulate
from qtnvi.grids.frames import FIVE_SDS, Frames, Outline
from qtnvi.grids.grid import FUNCTIONS_A_COUPLING, Grid, hermite, larger, size_for
from qtnvi.grids.project import KL_PER_LOST_WEIGHT, Truncation
from qtnvi.grids.tabulate import Scope, Table
from qtnvi.records import Record
from qtnvi.routes.base import USUAL_GOAL, Progress, Route, Step
from qtnvi.routes.elimination.tables import Discretization, Tables, zoom_tables


class Settings(NamedTuple):
    margin: float = 1.3  # on the survey's sds, for the first frames
    least_size: int = 24  # of a basis
    rough: Truncation = Truncation(1e-5, 1e-7, 8)  # for the marginals that the frames follow
    unresolved: float = 0.2  # the share of the loss that may be the bases'


SETTINGS = Settings()


class LatticeState(Record):
    plan: Discretization
    growth: multiply.Growth
    round: int = 1


class _Rough(NamedTuple):
    """Meets `tables.Inference`, as if the variables were independent."""

    tables: Sequence[Table]
    marginals: list[np.ndarray]

    def masses(self, scope: Scope) -> np.ndarray:
        return reduce(np.multiply.outer, (self.marginals[d] for d in scope))


class Lattice(Route):
    stage = "multiply"
    _made: tuple[Discretization, Tables[_Rough]] | None = None

    def init(self, rng: np.random.Generator) -> LatticeState:
        view, extent, graph = self.view, self.survey.extent, self.survey.graph
        probes = extent.centre + extent.conditional_sd * rng.standard_normal((8, view.dim))
        sizes = size_for(np.maximum(FUNCTIONS_A_COUPLING * extent.sd / extent.conditional_sd, SETTINGS.least_size))
        outline = Outline.gaussian(extent.centre, SETTINGS.margin * extent.sd, FIVE_SDS)
        scopes, bases = tabulate.scopes(view, graph, self._order, probes), tuple(map(hermite, sizes.tolist()))
        goal = USUAL_GOAL * self.options.tolerance
        growth = multiply.Growth.of(self._order, graph.edges, goal, self.options.bond)
        return LatticeState(Discretization(bases, outline, Frames.around(outline), scopes, loose=True), growth)

    def step(self, state: LatticeState, rng: np.random.Generator) -> Step:
        """The tables are kept from one bond to the next. A resumed fit makes the same again."""
        own = np.random.default_rng(0)
        if self._made is None or self._made[0] is not state.plan:
            self._made = state.plan, zoom_tables(self.view, self.survey, self._order, self._infer, state.plan, own)
        tables = self._made[1]
        product = multiply.multiply(tables.model.tables, tables.grids, self._order, state.growth.truncation)
        found = product.project(tables.grids, tables.bases, is_narrowed=True)
        outside = KL_PER_LOST_WEIGHT * found.unresolved.sum()
        least = multiply.KL_PER_LOST_WEIGHT * product.lost + outside
        coordinates = self.view.coordinates.then(*tables.plan.frames.maps(tables.bases))
        topology = "Chain: the graph is sparse but too wide for tables, so its factors' roots were multiplied in"
        result = Approximation(found.state, coordinates, topology, self.survey.graph, least_kl=least)
        growth, allowed = state.growth.after(product), SETTINGS.unresolved * state.growth.goal / KL_PER_LOST_WEIGHT
        following = None if growth is None else LatticeState(state.plan, growth, state.round + 1)
        bases = larger(tables.plan.bases, found.unresolved, allowed, skip=False)
        is_coarse = outside > SETTINGS.unresolved * max(state.growth.goal, least if growth is None else 0.0)
        if is_coarse and bases != tables.plan.bases and state.growth.bond == multiply.SETTINGS.bonds[0]:
            plan = replace(tables.plan, bases=bases, frames=Frames.around(tables.plan.outline))
            following = replace(state, plan=plan, round=state.round + 1)
        d, progress = int(found.unresolved.argmax()), Progress(self.stage, state.round, least)
        limit = (
            BasisLimit(self.view.variables.names[d], bases[d].size)
            if 2 * outside > least
            else BondLimit(max(found.bonds))
        )
        stages = (replace(stage(self.stage, str(found)), kl=least),)
        return Step(following, result, stages, progress, draft=following is not None, limit=limit)

    @cached_property
    def _order(self) -> list[int]:
        return multiply.chain_order(self.survey.graph)

    def _infer(self, tables: Sequence[Table], grids: Sequence[Grid]) -> _Rough:
        return _Rough(list(tables), multiply.multiply(tables, grids, self._order, SETTINGS.rough).marginals())
