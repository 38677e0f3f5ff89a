"""Project sqrt(p) by variable elimination on grids, and grow bases and bonds until little is lost."""

import math
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from qtnvi.ansatz.skeleton import Node
from qtnvi.approximation import GUIDE_KL, Approximation, stage
from qtnvi.approximation.findings import BasisLimit, BondLimit, Limit
from qtnvi.basis.base import Basis
from qtnvi.grids import tabulate
from qtnvi.grids.breaks import breaks_along
from qtnvi.grids.eliminate import GridModel, eliminate
from qtnvi.grids.frames import FIVE_SDS, Frames, Outline
from qtnvi.grids.grid import FUNCTIONS_A_COUPLING, SIZES, affordable, hermite, larger, size_for
from qtnvi.grids.project import KL_PER_LOST_WEIGHT, Projection, Truncation, project
from qtnvi.records import Record
from qtnvi.routes.base import USUAL_GOAL, Progress, Route, Step
from qtnvi.routes.elimination.tables import Discretization, Tables, zoom_tables
from qtnvi.targets.graph import mend_graph


class Settings(NamedTuple):
    margin: float = 1.2  # on the survey's sds, for the first frames
    loose_margin: float = 1.5  # on a tree; it holds a skewed variable too, so that no zoom is needed
    most_rounds: int = 16
    hopeless: float = 0.05  # a projection that drops this much, and not much less after growing, is not grown again
    spare: float = 0.25  # of what is allowed; on a tree a round costs much the same however many bases grow
    worth_looking: float = 1e-4  # the unresolved share, from which a variable may have jumps or kinks
    small_problem: int = 100  # variables; a tree with fewer aims lower in proportion, since that is nearly free
    glance: tuple[int, int] = (25, 256)  # past so many variables, the draws that first test the tables
    kl_per_lost_mass: float = 10.0  # about log p - log q, where the tables leave q next to nothing
    largest_bond: int = 192
    largest_site: int = 2**26  # numbers in the work at one site, about a gigabyte
    most_parameters: int = 2**27  # the same for the whole state


SETTINGS = Settings()


class EliminationState(Record):
    plan: Discretization
    allowed: float
    """The share of the squared amplitude that a projection may lose."""
    round: int = 1
    lost: float = math.inf
    """By the round before."""


class Elimination(Route):
    """The route for chains, trees, and graphs with short loops."""

    def init(self, rng: np.random.Generator) -> EliminationState:
        view, extent, tolerance = self.view, self.survey.extent, self.options.tolerance
        probes = extent.centre + extent.conditional_sd * rng.standard_normal((8, view.dim))
        scopes = tabulate.scopes(view, self.survey.graph, self._order, probes)
        bases = self._first_bases()
        loose = self._width <= 1
        sd = extent.sd * (SETTINGS.loose_margin if loose else SETTINGS.margin)
        outline = Outline.gaussian(extent.centre, sd, min(FIVE_SDS, tolerance / (300 * view.dim)))
        allowed = tolerance / (2 * KL_PER_LOST_WEIGHT)  # half, since the KL is only estimated
        if self._width <= 1 or view.dim <= 3:
            allowed *= min(1.0, max(view.dim, 3) / SETTINGS.small_problem)
        plan = Discretization(bases, outline, Frames.around(outline), scopes, loose=loose)
        return EliminationState(plan, allowed)

    def step(self, state: EliminationState, rng: np.random.Generator) -> Step:
        tables, allowed = (
            zoom_tables(self.view, self.survey, self._order, partial(eliminate, self._tree), state.plan, rng),
            state.allowed,
        )
        projection = self._project(tables, allowed)
        progress = Progress("project", state.round, KL_PER_LOST_WEIGHT * projection.lost)
        coarse = projection.unresolved.sum() > max(0.7 * allowed, 0.1 * projection.capped)
        going_on = state.round < SETTINGS.most_rounds and projection.lost <= max(0.6 * state.lost, SETTINGS.hopeless)
        following = replace(state, round=state.round + 1, lost=projection.lost)
        grown = None
        if coarse and going_on:
            plan = self._with_breaks(tables.plan, projection.unresolved, rng)
            is_new = len(plan.broken) > len(tables.plan.broken)
            aim = (SETTINGS.spare if plan.loose else 0.7) * allowed
            grown = plan if is_new else self._grow(plan, projection.unresolved, aim)
        if grown is not None:
            draft, stages = self._approximation(tables.plan, projection), (stage("project", str(projection)),)
            return Step(replace(following, plan=grown), draft, stages, progress, draft=True)

        found = self._measure(self._approximation(tables.plan, projection), rng)
        last = Step(None, found, (stage("project", str(projection), found.estimate),), progress)
        if found.error < USUAL_GOAL * self.options.tolerance or not going_on:
            return last
        assert found.estimate is not None
        graph = mend_graph(self.view.at(found.coordinates), self.survey.graph, found.estimate.points, rng)
        if graph is not self.survey.graph:
            return replace(last, survey=replace(self.survey, graph=graph))
        if coarse or projection.capped > 0.5 * projection.lost:
            return replace(last, limit=self._limit(tables.plan, projection))
        return replace(last, state=replace(following, plan=tables.plan, allowed=allowed / 4))

    @cached_property
    def _tree(self) -> dict[Node, tuple[int, ...]]:
        separators = self.survey.separators
        assert separators is not None
        return separators

    @property
    def _order(self) -> list[int]:
        return [node.variable for node in self._tree if node.variable is not None]

    @property
    def _width(self) -> int:
        return max(map(len, self._tree.values()))

    def _first_bases(self) -> tuple[Basis, ...]:
        extent, earlier = self.survey.extent, self.earlier
        least = {0: 32, 1: 32, 2: 24}.get(self._width, 16)  # a wider table makes each function more expensive
        wanted = np.maximum(FUNCTIONS_A_COUPLING * extent.sd / extent.conditional_sd, least)
        if earlier is not None and earlier.error < GUIDE_KL and earlier.coordinates.separable:
            wanted = np.maximum(wanted, [getattr(basis, "base", basis).size for basis in earlier.state.bases])
        for highest in reversed(SIZES):
            bases = tuple(hermite(min(int(size), highest)) for size in size_for(wanted))
            if affordable(self._tree, bases):
                break
        return bases

    def _with_breaks(self, plan: Discretization, unresolved: np.ndarray, rng: np.random.Generator) -> Discretization:
        """Look along the worst resolved variables for jumps and kinks, until one has none."""
        if not self.view.has_log_prob:
            return plan
        points = plan.outline.median + 0.3 * self.survey.extent.conditional_sd * rng.uniform(-1, 1, (2, self.view.dim))
        for d in np.argsort(-unresolved).tolist():
            if d in dict(plan.breaks):
                continue
            if unresolved[d] < SETTINGS.worth_looking:
                break
            places = breaks_along(self.view, d, plan.frames, points).places
            plan = replace(plan, breaks=(*plan.breaks, (d, places)))
            if not len(places):
                break
        return plan

    def _grow(self, plan: Discretization, unresolved: np.ndarray, allowed: float) -> Discretization | None:
        """Enlarge the bases that leave too much unresolved. None if none can grow."""
        for skip in (True, False):
            bases = larger(plan.bases, unresolved, allowed, skip)
            if bases != plan.bases and affordable(self._tree, bases):
                return replace(plan, bases=bases, frames=Frames.around(plan.outline))
        return None

    def _project(self, tables: Tables[GridModel], allowed: float) -> Projection:
        bases = tables.bases
        largest = min(SETTINGS.largest_bond, math.isqrt(SETTINGS.most_parameters // sum(b.size for b in bases)))
        for node, separator in self._tree.items():
            rows = math.prod(len(tables.grids[d].nodes) for d in separator)
            rows *= 1 if node.variable is None else bases[node.variable].size
            largest = min(largest, int((SETTINGS.largest_site / rows) ** (1 / max(len(node.children), 1))))
        each = allowed / (4 * len(bases))
        return project(tables.model, tables.grids, bases, Truncation(each, each, max(largest, 2)))

    def _approximation(self, plan: Discretization, projection: Projection) -> Approximation:
        coordinates = self.view.coordinates.then(*plan.frames.maps(plan.bases))
        least_kl = KL_PER_LOST_WEIGHT * projection.lost + SETTINGS.kl_per_lost_mass * plan.lost
        return Approximation(projection.state, coordinates, self._topology(), self.survey.graph, least_kl=least_kl)

    def _measure(self, found: Approximation, rng: np.random.Generator) -> Approximation:
        """The projection knows its own loss. So a few draws will do if they show no more error than that."""
        is_whole = self.view.dim <= 2  # one table holds the target, so no edge can have been missed
        if (is_whole or self.view.dim > SETTINGS.glance[0]) and self.view.has_log_prob:
            rough = found.measure(self.view, rng, SETTINGS.glance[1])
            if rough.error <= max(found.least_kl, is_whole * self.options.tolerance / SETTINGS.small_problem):
                return rough
        return found.measure(self.view, rng)

    def _limit(self, plan: Discretization, projection: Projection) -> Limit:
        if projection.capped > projection.unresolved.sum():
            return BondLimit(max(projection.bonds))
        d = int(projection.unresolved.argmax())
        return BasisLimit(self.view.variables.names[d], plan.bases[d].size)

    def _topology(self) -> str:
        width, shape = self._width, "Tree" if any(len(node.children) > 1 for node in self._tree) else "Chain"
        if width <= 1:
            return f"{shape}: the variables {'are independent' if width == 0 else f'form a {shape.lower()}'}"
        hubs = [repr(self.view.variables.names[d]) for d in self.survey.hubs]
        if hubs and self.view.dim > 2 * width + 2:
            return f"{shape}: the bonds carry {' and '.join(hubs)}, on which nearly all the other variables depend"
        return f"{shape}: the graph has loops, so each bond carries up to {width} variables"
