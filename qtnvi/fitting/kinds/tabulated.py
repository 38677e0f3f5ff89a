"""A target with no variable on a line is all tables: over its discrete values, and over a grid for each angle.

If they are narrow enough they are summed exactly, and their root is projected on a tree. If not, the roots of the
factors are multiplied into a chain. An angle's Fourier basis grows until little lies outside it.
"""

import contextlib
import functools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qtnvi.approximation import stage
from qtnvi.approximation.findings import BasisLimit, BondLimit
from qtnvi.basis.base import Basis
from qtnvi.basis.fourier import Fourier
from qtnvi.basis.indicators import MOST_LEVELS, indicators
from qtnvi.coordinates import Coordinates, Levels
from qtnvi.density.hybrid import Behind, Hybrid
from qtnvi.density.sampling import draw
from qtnvi.errors import UnsupportedError
from qtnvi.fitting.kinds.job import Draft, Job
from qtnvi.fitting.kinds.shaping import reshaped
from qtnvi.grids import multiply
from qtnvi.grids.grid import Grid
from qtnvi.grids.project import KL_PER_LOST_WEIGHT, Projection, Truncation
from qtnvi.kinds import Periodic
from qtnvi.numerics.sum_product import FactorGraph
from qtnvi.routes.base import USUAL_GOAL, Progress
from qtnvi.summing import networks
from qtnvi.summing.source import Source
from qtnvi.summing.tabulation import Tabulation
from qtnvi.targets.oracle import OUT_OF_BUDGET, OutOfTime
from qtnvi.variables import Variables


class Settings(NamedTuple):
    sizes: tuple[int, ...] = (15, 23, 33, 49, 73, 109)  # of a Fourier basis; a narrower angle does better unrolled
    probed: int = 5  # values of an angle, on which the interactions are found
    most_entries: tuple[int, int] = (30_000, 5_000)  # in tables over angles: so many, and so many more for each
    largest_bond: int = 192
    most_numbers: int = 2**25  # in a tree over angles, before it is truncated
    small_problem: int = 100  # variables; fewer aim lower in proportion, since that is nearly free
    draws: int = 256


SETTINGS = Settings()


def fit_tabulated(job: Job) -> Draft | None:
    """Return None if grids do not suit the angles."""
    job.bar.begin("tabulate")
    options, angles = job.options, [d for d, kind in enumerate(job.variables.kinds) if isinstance(kind, Periodic)]
    if options.is_trained or options.standardize or options.estimator or (options.bases and not angles):
        keywords = "preset, start, standardize, estimator, steps and basis"
        job.variables.require_lines(f"each of the keywords {keywords}", "leave it out, since its tables are exact")
    if options.bases is not None and not all(isinstance(options.bases[d], Fourier) for d in angles):
        job.variables.select(angles).require_lines("this basis", "give qtnvi.Fourier(size)")
    draft = _with_angles(job, angles) if angles else _discrete(job)
    if draft is None or not (options.ansatz or options.dtype is complex):
        return draft
    density, topology, lost = reshaped(draft.density, draft.topology, replace(options, bases=None), job.rng)
    job.note(replace(stage("convert", f"lost {lost:.2g} nats"), kl=lost))
    limit = draft.limit if lost < draft.least_kl else f"{options.ansatz!r} holds no more"
    return replace(draft, density=density, topology=topology, least_kl=draft.least_kl + lost, limit=limit)


def _discrete(job: Job) -> Draft:
    tables, nowhere = Tabulation(Source(job.oracle, job.declared), job.rng), np.empty((1, 0))
    while True:
        while tables.is_exact and tables.mend(nowhere):
            pass
        job.note(stage("tabulate", describe(tables.design.graph)))
        variables, graph, values = job.as_cut(tables.source), tables.design.graph, tables.sums.first[0]
        if tables.is_exact and (exact := networks.exact_density(graph, values, variables.kinds)) is not None:
            topology = "a gate of tables: their network would be too large, so they are summed exactly as they are"
            if not isinstance(exact.state, Hybrid):
                topology = f"{_shape(exact)}: the root of the variables' tables, with nothing lost"
            job.note(stage("project", "exactly"))
            total = float(graph.log_sums(values[None])[0])
            evidence = None if tables.findings else (total, 1e-12 * (1 + abs(total)))
            return Draft(exact, variables, topology, findings=tables.findings, log_evidence=evidence)
        if graph.sizes.max() > MOST_LEVELS:
            raise UnsupportedError(
                f"these variables' tables are too wide to sum, and one has over {MOST_LEVELS} values, which is too "
                "many for a wire of a network; declare fewer values, or treat it as continuous"
            )
        bases = [indicators(size) for size in graph.sizes.tolist()]
        found = _multiplied(job, graph, values, [networks.level_grid(basis.size) for basis in bases], bases)
        levels = np.rint(draw(found.state, SETTINGS.draws, job.rng)).astype(int)
        if not tables.mend(nowhere, levels):
            return replace(_draft(job, found, True, variables), findings=tables.findings)


def _with_angles(job: Job, angles: list[int]) -> Draft | None:
    """No count may be endless, nor have more values than a wire holds."""
    kinds, options, declared = job.variables.kinds, job.options, job.declared
    if any(len(declared[d]) > MOST_LEVELS or getattr(kinds[d], "is_endless", False) for d in declared):
        return None
    maps, places = Levels(kinds), (np.arange(SETTINGS.probed) + job.rng.random()) * 2 * math.pi / SETTINGS.probed

    def source_on(nodes: dict[int, np.ndarray]) -> Source:
        own = {d: maps.select([d]).inverse(z[:, None] - math.pi)[0][:, 0] for d, z in nodes.items()}
        return Source(job.oracle, {d: own[d] if d in own else declared[d] for d in range(len(kinds))})

    bases: list[Basis] = [indicators(len(declared[d])) if d in declared else _fourier(0) for d in range(len(kinds))]
    bases = [options.bases[d] if options.bases and d in angles else basis for d, basis in enumerate(bases)]
    allowed = options.tolerance / (2 * KL_PER_LOST_WEIGHT) * min(1.0, len(kinds) / SETTINGS.small_problem)
    with contextlib.suppress(UnsupportedError):
        like = Tabulation(source_on(dict.fromkeys(angles, places)), job.rng).design
        while True:
            grids = [_grid(basis) for basis in bases]
            graph = FactorGraph([len(grid.nodes) for grid in grids], like.graph.links)
            if graph.length > SETTINGS.most_entries[0] + SETTINGS.most_entries[1] * len(kinds) and not options.bases:
                return None
            tables = Tabulation(source_on({d: grids[d].nodes + math.pi for d in angles}), job.rng, like)
            like, values = tables.design, tables.sums.first[0]
            job.note(stage("tabulate", describe(like.graph)))
            tree, numbers = networks.smallest_tree(like.graph, SETTINGS.largest_bond)
            is_wide, each = tree is None or numbers > SETTINGS.most_numbers, allowed / (4 * len(kinds))
            if tree is None or is_wide:
                found = _multiplied(job, like.graph, values, grids, bases)
            else:
                found = networks.project_tables(
                    like.graph, values, tree, grids, bases, Truncation(each, None, SETTINGS.largest_bond)
                )
                job.note(stage("project", str(found)))
            coarse = [d for d in angles if found.unresolved[d] > max(allowed, found.capped / 10) / len(angles)]
            if options.bases or found.unresolved.sum() < max(allowed, found.capped / 10) or not coarse:
                return _draft(job, found, is_wide, job.variables)
            if any(bases[d].size == SETTINGS.sizes[-1] for d in coarse):
                return None
            for d in coarse:
                bases[d] = _fourier(SETTINGS.sizes.index(bases[d].size) + 1)
    return None


def _multiplied(
    job: Job, graph: FactorGraph, values: np.ndarray, grids: list[Grid], bases: Sequence[Basis]
) -> Projection:
    """Raise the largest bond until little is lost, or that would take too long."""
    job.bar.begin("multiply")
    order = multiply.chain_order(networks.graph_of(graph))
    tables, found = networks.listed_tables(graph, values, order), None
    growth: multiply.Growth | None = multiply.Growth.of(
        order, graph.links, USUAL_GOAL * job.options.tolerance, job.options.bond
    )
    with contextlib.suppress(*OUT_OF_BUDGET):
        while growth is not None:
            job.oracle.require(0)
            product = multiply.multiply(tables, grids, order, growth.truncation)
            found = product.project(grids, bases, is_narrowed=False)
            job.note(replace(stage("multiply", str(found)), kl=multiply.KL_PER_LOST_WEIGHT * found.lost))
            is_stopped = job.bar.step(Progress("multiply", len(job.stages), found.lost))
            growth = None if is_stopped else growth.after(product)
    if found is None:
        raise OutOfTime
    return found


def _draft(job: Job, found: Projection, is_wide: bool, variables: Variables) -> Draft:
    density, worst = Behind(found.state, Coordinates((Levels(variables.kinds),))), int(found.unresolved.argmax())
    why = (
        "the graph is too wide for tables, so its factors' roots were multiplied in"
        if is_wide
        else "the root of the variables' tables"
    )
    limit = BasisLimit(variables.names[worst], found.state.bases[worst].size)
    least = (multiply.KL_PER_LOST_WEIGHT if is_wide else KL_PER_LOST_WEIGHT) * found.lost
    words = str(BondLimit(max(found.bonds)) if found.capped >= found.unresolved.sum() else limit)
    return Draft(density, variables, f"{_shape(density)}: {why}", least, limit=words)


def describe(graph: FactorGraph) -> str:
    return f"{len(graph.sizes):,} variables and {len(graph.links):,} links, with {graph.length - 1:,} entries"


def _shape(density: Behind) -> str:
    return "Tree" if any(len(site.children) > 1 for site in density.state.sites) else "Chain"


@functools.cache
def _fourier(rung: int) -> Basis:
    return Fourier(SETTINGS.sizes[rung])


def _grid(basis: Basis) -> Grid:
    if not isinstance(basis, Fourier):
        return networks.level_grid(basis.size)
    nodes, weights = basis.quadrature(1.0)
    return Grid(nodes, nodes, np.log(weights), basis.table(nodes) * np.sqrt(weights)[:, None])
