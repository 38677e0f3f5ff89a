"""Whiten, build a chain by a cross, and repeat on points drawn around the best chain so far."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from qtnvi.ansatz.branching import Branching
from qtnvi.approximation import GUIDE_KL, Approximation, stage
from qtnvi.approximation.estimate import draws_for, typical_size
from qtnvi.approximation.findings import BasisLimit, BondLimit, Finding, Limit
from qtnvi.basis.base import Basis
from qtnvi.coordinates import Coordinates, Map, Whitening
from qtnvi.explore.locate import gaussian_at
from qtnvi.explore.potential import with_potential
from qtnvi.explore.survey import FEW_VARIABLES
from qtnvi.grids.breaks import breaks_along, with_edges
from qtnvi.grids.frames import FIVE_SDS, Frames, Outline, outline_on_grids
from qtnvi.grids.grid import FUNCTIONS_A_COUPLING, grids_for, hermite, larger, size_for
from qtnvi.grids.project import KL_PER_LOST_WEIGHT, Projection, Truncation
from qtnvi.numerics.importance import WeightedSample
from qtnvi.records import Record
from qtnvi.routes.base import Progress, Route, Step
from qtnvi.routes.cross.axes import choose_axes
from qtnvi.routes.cross.cross import Columns, cross, pivots_for
from qtnvi.routes.cross.defensive import defensive_mixture
from qtnvi.routes.cross.sample import sample_around_fit, sample_around_gaussians
from qtnvi.targets.view import View


class Settings(NamedTuple):
    hopeless: float = 2.0  # a Gaussian with this estimated KL, at which a few draws have most of the weight
    turning_rounds: int = 3  # in which the axes are chosen afresh, so that errors are not yet comparable
    tempering: float = 0.1  # columns are drawn by this power of their weights, so they stay nearly as wide as they came
    largest_bond: int = 96

    exact: float = 3e-7  # the share of the tolerance under which a chain has no zeros to defend against
    largest_round: int = 5_000_000  # evaluations
    spilled: float = 3e-3  # mass on the last node of a grid, past which more is likely to lie beyond
    most_defence: float = 0.02  # the weight of the wide Gaussian that is mixed in, at a quarter of the KL


SETTINGS = Settings()


class MassSpills(Finding):
    words = "the target's mass runs past the range that was fitted, as an improper one's would"
    fault = "mass"


class TooExpensive(Limit):
    words = "a larger network would take over {evaluations:,} evaluations of the target a round"
    evaluations: int


class Axes(Record):
    maps: tuple[Map, ...]
    order: list[int]
    outline: Outline


class CrossState(Record):
    gaussians: tuple[Whitening, ...]
    """One for each mode."""
    bases: tuple[Basis, ...]
    columns: list[int]
    """How many to use at each place in the chain."""
    allowed: float
    """The share of the squared amplitude that a cross may lose."""
    largest_bond: int = 12
    at_the_limit: bool = False
    round: int = 1
    axes: Axes | None = None
    guide: Approximation | None = None
    """The best chain so far."""
    jumps: tuple[tuple[int, np.ndarray], ...] = ()
    """The variables along which log p jumps, and where. They stay on wires of their own."""


@dataclass
class Cross(Route):
    """The route for a target in which everything depends on everything.

    After a fit that met the tolerance in another shape, it runs on that fit, and asks the target nothing.
    """

    def __post_init__(self) -> None:
        start = self.start
        self._source = start if start and self.options.standardize and start.error < self.options.tolerance else None
        if self._source is not None:
            self.view = self._source.as_view().at(self.view.coordinates)

    def step(self, state: CrossState | None, rng: np.random.Generator) -> Step:
        if state is None:
            return self._whiten(rng)
        view = self.view if self.view.has_log_prob else with_potential(self.view, state.gaussians)
        if state.guide is None:
            sample = sample_around_gaussians(view, state.gaussians, rng)
        else:
            sample = sample_around_fit(view, state.guide, rng)
        turning = state.round <= SETTINGS.turning_rounds
        if state.round == 1:
            state = replace(state, jumps=self._jumps(sample))
        if turning:
            state = self._turn(view, state, sample, rng)
        found, projection, axes = self._cross(view, state, sample, rng)
        guide = state.guide if state.guide is not None and state.guide.error <= found.error else found
        following = self._grow(replace(state, axes=axes, guide=guide), projection, found.error)
        limit = TooExpensive(SETTINGS.largest_round) if state.at_the_limit else self._limit(projection)
        stages, progress = (
            (stage("project", str(projection), found.estimate),),
            Progress("project", state.round, found.error),
        )
        return Step(None if state.at_the_limit else following, found, stages, progress, limit=limit)

    def finish(self, best: Approximation) -> Approximation:
        if best.estimate is None:
            return best
        if self._source is not None and self._source.estimate is not None:
            estimate = replace(best.estimate, log_evidence=self._source.estimate.log_evidence)
            best = replace(best, estimate=estimate, least_kl=best.error + self._source.error)
        if not self.view.has_log_prob:  # the last check cannot see what the integrated score has shown
            best = replace(best, least_kl=best.error)
        if self.options.ansatz is not None or best.error < SETTINGS.exact * self.options.tolerance:
            return best
        return replace(best, state=defensive_mixture(best.state, min(best.error / 4, SETTINGS.most_defence)))

    def _whiten(self, rng: np.random.Generator) -> Step:
        view, options = self.view, self.options
        gaussians = tuple(gaussian_at(view, mode, rng)[0] for mode in self.survey.modes)
        allowed = max(options.tolerance, 1e-2) / KL_PER_LOST_WEIGHT
        state = CrossState(gaussians, options.bases or (), [24] * view.dim, allowed)
        if self.start is not None and self.start.error < GUIDE_KL:
            state = replace(state, guide=self.start)
        draft = Approximation.vacuum(view.through(gaussians[0]), "a Gaussian, by score matching")
        stages = (stage("whiten", "by BaM"),)
        if view.dim > FEW_VARIABLES and options.maps_free and len(gaussians) == 1 and state.guide is None:
            measured = draft.measure(view, rng)
            if measured.error > SETTINGS.hopeless:
                return Step(None, measured, stages)
        return Step(state, draft, stages, draft=True)

    def _jumps(self, sample: WeightedSample) -> tuple[tuple[int, np.ndarray], ...]:
        view, options = self.view, self.options
        if not (view.has_log_prob and options.bases is None and options.steps is None and view.dim <= FEW_VARIABLES):
            return ()
        points = sample.points[np.argsort(-sample.log_weights)[len(sample.points) // 20 :][:2]]
        frames = Frames.around(Outline.of_sample(sample.points, sample.weights(), FIVE_SDS))
        found = [breaks_along(view, d, frames, points) for d in range(view.dim)]
        return tuple((d, each.places) for d, each in enumerate(found) if each.jumps)

    def _turn(self, view: View, state: CrossState, sample: WeightedSample, rng: np.random.Generator) -> CrossState:
        """Choose the axes afresh. Sizes that were learnt on the old axes are evened out."""
        typical = sample.typical(max(1000 if view.has_cheap_score else 300, 8 * view.dim), rng)
        maps, order = choose_axes(view, typical, self.options.standardize, rng, [d for d, _ in state.jumps])
        outline = Outline.of_sample(Coordinates(maps).to_wires(sample.points), sample.weights(), self._tail(state))
        bases = self.options.bases or _first_bases(view.through(*maps), Coordinates(maps).to_wires(typical[:200]))
        columns = [int(np.quantile(state.columns, 0.75))] * view.dim
        return replace(state, axes=Axes(maps, order, outline), bases=bases, columns=columns)

    def _cross(
        self, view: View, state: CrossState, sample: WeightedSample, rng: np.random.Generator
    ) -> tuple[Approximation, Projection, Axes]:
        """Make one chain, measure it, and note where the mass turned out to lie."""
        assert state.axes is not None
        options, axes, turned = self.options, state.axes, view.through(*state.axes.maps)
        moves = options.standardize != "none"
        frames = Frames.around(axes.outline) if moves else Frames.identity(state.bases)
        bases = with_edges(state.bases, frames, {d: _on_axis(axes, view.dim, d, at) for d, at in state.jumps})
        grids = grids_for(frames, bases)
        points, weights = sample.resample(max(state.columns), SETTINGS.tempering, rng)
        counts = [min(count, len(points)) for count in state.columns]
        columns = Columns(Coordinates(axes.maps).to_wires(points), weights, counts)
        each, bond = state.allowed / (2 * view.dim), options.bond if self._as_asked else None
        per_wire = each if options.bases is None else None
        truncation = Truncation(each, per_wire, state.largest_bond) if bond is None else Truncation(0.0, per_wire, bond)
        projection, marginals = cross(turned, axes.order, grids, bases, columns, truncation)
        coordinates = turned.coordinates.then(*frames.maps(state.bases)) if moves else turned.coordinates
        least_kl = KL_PER_LOST_WEIGHT * float(projection.unresolved.sum() + projection.truncated / 2)
        found = Approximation(projection.state, coordinates, self._topology(coordinates), least_kl=least_kl)
        found = replace(found, as_asked=self._as_asked, trained=bool(state.jumps)).measure(
            view, rng, draws_for(view.dim, thorough=True)
        )
        if max(max(mass[0], mass[-1]) for mass in marginals) > SETTINGS.spilled:
            found = found.with_finding(MassSpills())
        outline = outline_on_grids(frames, [grid.places for grid in grids], marginals, self._tail(state))
        return found, projection, replace(axes, outline=outline.covering(axes.outline))

    def _grow(self, state: CrossState, projection: Projection, error: float) -> CrossState:
        """Return the next round's sizes, from this one's outcome."""
        assert state.axes is not None
        bases, bonds, allowed, order = state.bases, projection.bonds, state.allowed, state.axes.order
        if state.round >= SETTINGS.turning_rounds - 1:
            allowed = max(min(allowed, error / KL_PER_LOST_WEIGHT / 20), 1e-12)
        if self.options.bases is None:
            bases = larger(bases, projection.unresolved, max(allowed, 0.2 * error / KL_PER_LOST_WEIGHT), skip=False)
        columns = [max(3 * count // 2, 5 * bond + 12) for count, bond in zip(state.columns, bonds, strict=True)]
        nodes = [len(bases[v].quadrature(1.0)[0]) for v in order]
        pivots = [*(pivots_for(bond + bond // 3) for bond in bonds[1:]), 1]
        cost = int(np.dot(np.multiply(nodes, pivots), [1, *columns[1:]]))
        largest, share = min(2 * max(bonds) + 4, SETTINGS.largest_bond), (SETTINGS.largest_round / cost) ** 0.5
        if share < 1:
            largest, columns = max(int(share * 4 / 3 * max(bonds)), 1), [max(int(share * n), 8) for n in columns]
        sizes = replace(state, bases=bases, columns=columns, allowed=allowed, largest_bond=largest)
        return replace(sizes, at_the_limit=share < 1, round=state.round + 1)

    def _tail(self, state: CrossState) -> float:
        return min(FIVE_SDS, state.allowed / (1000 * self.view.dim))

    @property
    def _as_asked(self) -> bool:
        return isinstance(self.options.ansatz, Branching) and getattr(self.options.ansatz, "graph", None) is None

    def _limit(self, projection: Projection) -> Limit | None:
        bases, bond, d = self.options.bases, self.options.bond, int(projection.unresolved.argmax())
        if bases is not None and projection.unresolved.sum() > projection.truncated:
            return BasisLimit(self.view.variables.names[d], bases[d].size)
        if bond is not None and self._as_asked and projection.capped > projection.unresolved.sum():
            return BondLimit(bond)
        return None

    def _topology(self, coordinates: Coordinates) -> str:
        wires = f"the variables are {'each on a wire of its own' if coordinates.separable else 'whitened'}"
        if self._as_asked:
            return f"{self.options.ansatz!r}, as asked; {wires}"
        if self.options.standardize == "full":
            return f'Chain: {wires}, since standardize="full" was asked for'
        dim, edges = self.view.dim, self.survey.graph.number_of_edges()
        dense = dim > 2 and (edges > dim * (dim - 1) / 2.5 or self.survey.separators(self.options.bases) is None)
        return f"Chain: {wires}, since {'the graph is dense' if dense else 'they are too tightly coupled for grids'}"


def _on_axis(axes: Axes, dim: int, d: int, values: np.ndarray) -> np.ndarray:
    """Return values of a variable that has an axis of its own, as they are on that."""
    return Coordinates(axes.maps).to_wires(np.outer(values, np.arange(dim) == d))[:, d]


def _first_bases(view: View, typical: np.ndarray) -> tuple[Basis, ...]:
    coupling = typical.std(0) * typical_size(np.nan_to_num(view.score(typical, typical.std(0))))
    sizes = size_for(np.maximum(FUNCTIONS_A_COUPLING * coupling, 16 if view.dim <= 12 else 12))
    return tuple(hermite(int(size)) for size in sizes)
