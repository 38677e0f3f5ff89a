"""The start for a target in which everything depends on everything: whiten, cross, check, and repeat."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import networkx as nx
import numpy as np

from qtnvi.basis.base import Basis
from qtnvi.basis.maps import Coordinates, Map, Whitening
from qtnvi.targets.view import View
from qtnvi.training.candidate import KL_PER_LOST_WEIGHT, Candidate, missed
from qtnvi.training.checks.diagnostics import assess
from qtnvi.training.dense.axes import choose_axes
from qtnvi.training.dense.cross import Columns, cross, settings_for
from qtnvi.training.dense.floor import with_floor
from qtnvi.training.dense.pool import Pool
from qtnvi.training.frames import Frames, Outline, outline_on_grids
from qtnvi.training.grids import grids_for, hermite, larger, size_for
from qtnvi.training.monitor import Monitor
from qtnvi.training.options import Options
from qtnvi.training.sparse.growth import describe
from qtnvi.training.sparse.project import Projection, Truncation

_MOST_ROUNDS, _TURNING_ROUNDS = 14, 3
_LARGEST_BOND = 96
_TEMPERING = 0.1
"""Draws are chosen by this power of their importance weights, so they stay nearly as wide as they came."""
_CHEAP_ROUND, _DEAREST_ROUND = 300_000, 5_000_000
"""Evaluations of the target in a round. Cheap ones go on past the tolerance: the tails need more than the KL does."""
_FAR_PAST = 3e-5
"""The share of the tolerance at which even cheap rounds stop."""
_PROGRESS = "_bases", "_counts", "_bonds", "_allowed", "_largest_bond", "_at_the_limit", "_maps", "_order", "_outline"


def dense_start(
    view: View,
    gaussians: Sequence[Whitening],
    options: Options,
    bond: int | None,
    rng: np.random.Generator,
    monitor: Monitor,
    offer: Callable[[Candidate], None] = lambda found: None,
) -> Candidate:
    """Return the best of a few crosses, and offer each. Each is on points drawn around the best before it."""
    crosser = _Crosser(view, options, bond, rng)
    best: Candidate | None = None
    first, limit, stalls = 1, "growing the network stopped helping", 0
    if kept := monitor.journal.recall("round"):
        first, limit, stalls, best, crosser.progress = kept
    monitor.begin("project")
    for number in range(first, _MOST_ROUNDS + 1):
        monitor.journal.keep("round", (number, limit, stalls, best, crosser.progress))
        pool = _pool(view, gaussians, best, rng)
        if number <= _TURNING_ROUNDS:
            crosser.turn(pool)
        found, projection = crosser.cross(pool)
        assert found.quality is not None
        offer(found)
        monitor.step("project", number, found.error)
        monitor.record("project", describe(projection), **found.quality.figures())
        stalls = 0 if best is None or number <= _TURNING_ROUNDS or found.error < 0.7 * best.error else stalls + 1
        best = found if best is None or found.error < best.error else best
        if options.bases is not None and projection.unresolved.sum() > projection.truncated:
            limit = f"the basis is limited to {options.bases[projection.unresolved.argmax()].size} functions"
        elif bond is not None and projection.capped > projection.unresolved.sum():
            limit = f"the bond is limited to {bond}"
        affordable = crosser.grow(projection, found.error, tighten=number >= _TURNING_ROUNDS - 1)
        dear = crosser.cost() > _CHEAP_ROUND
        if monitor.stopped or best.error < options.tolerance * (0.5 if dear else _FAR_PAST) or stalls >= 3 - dear:
            break
        if not affordable:
            limit = f"a larger network would take over {_DEAREST_ROUND:,} evaluations of the target a round"
            break
    assert best is not None
    if options.ansatz is None and best.error > _FAR_PAST * options.tolerance / 100:
        best = replace(best, state=with_floor(best.state, min(best.error / 4, 0.02)))
    return best if best.error < options.tolerance else replace(best, stop_reason=missed(options.tolerance, limit))


def _pool(view: View, gaussians: Sequence[Whitening], around: Candidate | None, rng: np.random.Generator) -> Pool:
    if around is not None:
        return Pool.around_state(view, around.view, around.state, rng)
    pool = Pool.around_gaussians(view, gaussians, rng)
    for _ in range(2 if len(gaussians) == 1 and view.dim <= 20 else 0):
        pool = Pool.around_gaussians(view, [pool.gaussian()], rng)
    return pool


class _Crosser:
    """Holds the axes, frames, bases and sample sizes of a dense target while they are improved."""

    def __init__(self, view: View, options: Options, bond: int | None, rng: np.random.Generator) -> None:
        self._view, self._options, self._bond, self._rng = view, options, bond, rng
        self._bases: list[Basis] = list(options.bases or [hermite(16)] * view.dim)
        self._counts = [24] * view.dim
        self._bonds = [8] * view.dim
        self._allowed = max(options.tolerance, 1e-2) / KL_PER_LOST_WEIGHT
        self._largest_bond, self._at_the_limit = 12, False
        self._maps: tuple[Map, ...] = ()

    @property
    def progress(self) -> dict[str, Any]:
        """All that one round hands to the next."""
        return {name: value for name, value in vars(self).items() if name in _PROGRESS}

    @progress.setter
    def progress(self, kept: dict[str, Any]) -> None:
        vars(self).update({name: value for name, value in kept.items() if name in _PROGRESS})

    @property
    def _axes(self) -> View:
        return self._view.through(*self._maps)

    @property
    def _tail(self) -> float:
        return min(3e-7, self._allowed / (1000 * self._view.dim))

    def turn(self, pool: Pool) -> None:
        """Choose the axes afresh. Sizes that were learnt on the old axes are evened out."""
        dim = self._view.dim
        typical = pool.typical(max(1000 if self._view.has_cheap_score else 300, 8 * dim), self._rng)
        maps, self._order = choose_axes(self._view, typical, self._options.standardize, self._rng)
        self._maps = maps
        points = Coordinates(maps).to_wires(pool.points)
        self._outline = Outline.of_sample(points, pool.weights(), self._tail)
        if self._options.bases is None:
            self._bases = [
                hermite(int(size)) for size in _first_sizes(self._axes, Coordinates(maps).to_wires(typical[:200]))
            ]
        self._counts = [int(np.quantile(self._counts, 0.75))] * dim

    def cross(self, pool: Pool) -> tuple[Candidate, Projection]:
        """Make one chain, judge it, and note where the mass turned out to lie."""
        moves = self._options.standardize != "none"
        frames = Frames.around(self._outline) if moves else Frames.unmoved(self._bases)
        grids = grids_for(frames, self._bases, 1.0)
        points, weights = pool.resample(max(self._counts), _TEMPERING, self._rng)
        points = self._axes.coordinates.after(self._view.coordinates).to_wires(points)
        each = self._allowed / (2 * self._view.dim)
        narrowing = each if self._options.bases is None else None
        truncation = Truncation(each if self._bond is None else 0.0, narrowing, self._bond or self._largest_bond)
        columns = Columns(points, weights, [min(count, len(points)) for count in self._counts])
        projection, marginals = cross(self._axes, self._order, grids, self._bases, columns, truncation)
        spilled = max(max(mass[0], mass[-1]) for mass in marginals) > 3e-3
        doubts = ("the target's mass runs past the range that was fitted, as an improper one's would",) * bool(spilled)
        self._outline = outline_on_grids(frames, [grid.places for grid in grids], marginals, self._tail).covering(
            self._outline
        )

        view = self._axes.through(*frames.maps(self._bases)) if moves else self._axes
        mixed = "whitened" if not view.coordinates.separable else "each on a wire of its own"
        topology = f"the variables are {mixed}"
        quality = assess(view, projection.state, self._rng, thorough=True)
        lost = projection.unresolved.sum() + projection.truncated / 2
        return Candidate(
            view, projection.state, nx.complete_graph(view.dim), topology, quality=quality, lost=lost, doubts=doubts
        ), projection

    def grow(self, projection: Projection, error: float, tighten: bool) -> bool:
        """Set the next round's sizes from this one's outcome. False if this one was as dear as a round may be."""
        if tighten:
            self._allowed = max(min(self._allowed, error / KL_PER_LOST_WEIGHT / 20), 1e-12)
        self._bonds = [len(site.array) for site in projection.state.sites]
        self._largest_bond = min(2 * max(self._bonds) + 4, _LARGEST_BOND)
        self._counts = [
            max(3 * count // 2, 5 * bond + 12) for count, bond in zip(self._counts, self._bonds, strict=True)
        ]
        if self._options.bases is None:
            coarse = max(self._allowed, 0.2 * error / KL_PER_LOST_WEIGHT)
            self._bases = larger(self._bases, projection.unresolved, coarse, leap=False)
        was_at_the_limit, share = self._at_the_limit, (_DEAREST_ROUND / self.cost()) ** 0.5
        if share < 1:
            self._largest_bond = max(int(share * 4 / 3 * max(self._bonds)), 1)
            self._counts, self._at_the_limit = [max(int(share * count), 8) for count in self._counts], True
        return not was_at_the_limit

    def cost(self) -> int:
        """Return about how many evaluations the next round would take."""
        nodes = [len(self._bases[v].quadrature(1.0)[0]) for v in self._order]
        settings = [*(settings_for(bond + bond // 3) for bond in self._bonds[1:]), 1]
        return int(np.dot(np.multiply(nodes, settings), [1, *self._counts[1:]]))


def _first_sizes(view: View, typical: np.ndarray) -> np.ndarray:
    """As for a Gaussian, a wire needs functions in proportion to its sd times the typical size of its score."""
    coupling = typical.std(0) * np.quantile(np.nan_to_num(np.abs(view.score(typical, typical.std(0)))), 0.68, axis=0)
    return size_for(np.maximum(7 * coupling, 16 if view.dim <= 12 else 12))
