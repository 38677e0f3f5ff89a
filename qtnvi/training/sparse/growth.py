"""The start for a target with a sparse graph: project sqrt(p), check it, and grow until it is good enough."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from qtnvi.training.candidate import KL_PER_LOST_WEIGHT, Candidate, missed
from qtnvi.training.checks.diagnostics import assess
from qtnvi.training.monitor import Monitor
from qtnvi.training.sparse.project import Projection, Truncation
from qtnvi.training.sparse.projector import Projector

_MOST_ROUNDS = 16
_HOPELESS = 0.05
"""A projection that drops this much, and not much less after growing, is not grown again."""


def grow_projection(
    projector: Projector,
    tolerance: float,
    bond: int | None,
    topology: str,
    rng: np.random.Generator,
    monitor: Monitor,
    offer: Callable[[Candidate], None],
) -> Candidate:
    """Return the best projection found, and offer each. It aims at half the tolerance, since the KL is estimated."""
    allowed = tolerance / (2 * KL_PER_LOST_WEIGHT) * projector.thrift
    best: Candidate | None = None
    limit, stalls, before = "growing the network stopped helping", 0, math.inf
    first, edges = 1, projector.graph.number_of_edges()
    if (kept := monitor.journal.recall("round")) and kept[0] == edges:  # else it was for a graph since mended
        _, first, allowed, best, stalls, before, projector.progress = kept
    monitor.begin("project")
    for number in range(first, _MOST_ROUNDS + 1):
        monitor.journal.keep("round", (edges, number, allowed, best, stalls, before, projector.progress))
        projector.zoom()
        projection = projector.project(_truncation(projector, allowed, bond))
        lost = projection.unresolved.sum() + projection.truncated
        offer(_candidate(projector, projection, topology))
        monitor.step("project", number, KL_PER_LOST_WEIGHT * lost)
        coarse = projection.unresolved.sum() > max(0.7 * allowed, 0.1 * projection.capped)
        hopeless, before = lost > max(0.6 * before, _HOPELESS), lost
        going_on = number < _MOST_ROUNDS and not (hopeless or monitor.stopped)
        if coarse and going_on and projector.grow(projection.unresolved, 0.7 * allowed):
            monitor.record("project", describe(projection))
            continue
        if projector.remake_doubtful_tables(0.4 * allowed):
            projection = projector.project(_truncation(projector, allowed, bond))
            lost = projection.unresolved.sum() + projection.truncated
        found = _candidate(projector, projection, topology)
        found = replace(found, quality=(quality := assess(found.view, found.state, rng)))
        offer(found)
        monitor.record("project", describe(projection), **quality.figures())
        stalls = 0 if best is None or found.error < 0.7 * best.error else stalls + 1
        best = found if best is None or found.error < best.error else best
        if (
            found.error < 0.8 * tolerance
            or monitor.stopped
            or hopeless
            or stalls == 2
            or projector.graph_was_wrong(quality.points)
        ):
            break
        if found.error > 2 * KL_PER_LOST_WEIGHT * lost and projector.tabulate_more_carefully():
            continue
        if coarse or projection.capped > 0.5 * lost:
            limit = _limit(projector, projection)
            break
        allowed /= 4
    assert best is not None
    return best if best.error < tolerance else replace(best, stop_reason=missed(tolerance, limit))


def _candidate(projector: Projector, projection: Projection, topology: str) -> Candidate:
    lost = projection.unresolved.sum() + projection.truncated
    return Candidate(projector.view, projection.state, projector.graph, topology, lost=lost)


def _truncation(projector: Projector, allowed: float, bond: int | None) -> Truncation:
    """A bond that the user chose is used in full, and a basis that they chose is not narrowed."""
    each = allowed / (4 * len(projector.bases))
    return Truncation(
        each if bond is None else 0.0, each if projector.chooses_bases else None, bond or projector.largest_bond
    )


def describe(projection: Projection) -> str:
    """Word a projection's sizes for the report."""
    state = projection.state
    sizes = [getattr(basis, "base", basis).size for basis in state.bases]
    wire, bond = max(basis.size for basis in state.bases), max(len(site.array) for site in state.sites)
    return f"bases of {min(sizes)} to {max(sizes)} functions, wires up to {wire}, bonds up to {bond}"


def _limit(projector: Projector, projection: Projection) -> str:
    if projection.capped > projection.unresolved.sum():
        return f"the bond is limited to {max(len(site.array) for site in projection.state.sites)}"
    d = int(projection.unresolved.argmax())
    return f"the basis of {projector.view.variables.names[d]!r} is limited to {projector.bases[d].size} functions"
