"""Choosing how to project sqrt(p): on grids down a tree if the graph is sparse, and else on fibres."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import networkx as nx
import numpy as np

from qtnvi.ansatz.branching import Branching
from qtnvi.ansatz.skeleton import Node, separators, tree
from qtnvi.basis.maps import Whitening
from qtnvi.density.evaluate import log_density
from qtnvi.errors import ImproperError, TargetError
from qtnvi.targets.graph import dependency_graph
from qtnvi.targets.view import View
from qtnvi.training.candidate import Candidate, missed
from qtnvi.training.checks.diagnostics import assess
from qtnvi.training.dense.rounds import dense_start
from qtnvi.training.monitor import Monitor
from qtnvi.training.options import Options
from qtnvi.training.search.gaussian import bam, gaussian_fit, gsm
from qtnvi.training.search.locate import Sketch
from qtnvi.training.search.potential import with_potential
from qtnvi.training.sparse.growth import grow_projection
from qtnvi.training.sparse.projector import Projector

_TIGHT = 12.0
"""A variable whose sd is this many conditional sds needs so large a basis that whitening is tried first."""
_MOST_WHITENED = 400
"""Above this many variables, a sparse target is never whitened."""
_MOST_NESTED = 30
_WORTH_ANOTHER_ROUTE = 0.03
_GRIDS, _FIBRES, _GRIDS_IF_PRACTICAL = "grids", "fibres", "grids, or else fibres"
UNSEARCHED = "it ended before the search for further modes"


@dataclass(frozen=True)
class Router:
    """The two routes to a projection, and the choice between them."""

    view: View
    options: Options
    rng: np.random.Generator
    monitor: Monitor
    earlier: Candidate | None = None
    """A fit that is near the target. On grids, the sizes of its bases spare the rounds that would grow to them."""

    def project(self, modes: Sequence[Sketch]) -> Candidate:
        """Take the likelier route, and if that falls well short the other too."""
        found: list[Candidate] = []
        refusal = None
        sketch, routes = self.monitor.journal.once("plan", lambda: self._plan(modes))
        for route in routes:
            candidate = self.monitor.journal.once(route, partial(self._take, route, modes, sketch))
            if isinstance(candidate, str):
                refusal, candidate = ImproperError(candidate), None
            if candidate is None:
                continue
            found.append(candidate if len(modes) == 1 else self._with_modes_counted(candidate, modes))
            good = found[-1].error < max(self.options.tolerance, _WORTH_ANOTHER_ROUTE)
            pinned = getattr(self.options.ansatz, "bond", None) or self.options.bases is not None
            if good or pinned or candidate.doubts or self.monitor.stopped:
                break
        if refusal is not None and not (found and not found[0].doubts):
            raise refusal
        return found[-1] if found[-1].error < 0.5 * found[0].error else found[0]

    def offer(self, found: Candidate) -> None:
        """Put a projection forward as the best so far."""
        self.monitor.journal.offer(replace(found, doubts=(*found.doubts, UNSEARCHED)))

    def _plan(self, modes: Sequence[Sketch]) -> tuple[Sketch, list[str]]:
        """Return one sketch for the modes, and the routes worth trying, the likelier first."""
        sketch, dim = self._covering(modes), self.view.dim
        if self.options.standardize == "full":
            return sketch, [_FIBRES]
        if dim == 1 or (dim > _MOST_WHITENED and self._shape(sketch.graph) is not None):
            return sketch, [_GRIDS if dim == 1 else _GRIDS_IF_PRACTICAL]
        complete = dim > 2 and sketch.graph.number_of_edges() == dim * (dim - 1) // 2
        mixture = sketch.graph.number_of_edges() > max(mode.graph.number_of_edges() for mode in modes)
        tight = max((mode.sd / mode.conditional_sd).max() for mode in modes) > _TIGHT
        dense = complete or mixture or (tight and not self.options.standardize)
        return sketch, [_FIBRES, _GRIDS] if dense else [_GRIDS, _FIBRES]

    def _take(self, route: str, modes: Sequence[Sketch], sketch: Sketch) -> Candidate | str | None:
        """Return a route's projection, or why it refuses the target, or None if it is not practical."""
        try:
            if route == _GRIDS:
                return self._on_grids(sketch)
            found = None if route == _FIBRES else self.monitor.journal.once(_GRIDS, lambda: self._on_grids(sketch))
            return found or self._on_fibres(modes, sketch.graph)
        except ImproperError as error:  # grids also run away when the graph lacks an edge that shows only afar
            return str(error)
        except TargetError as error:  # a score integrated over long lines can lead astray, where grids would not
            if self.view.has_log_prob or route == _GRIDS:
                raise
            return str(error)

    def _with_modes_counted(self, found: Candidate, modes: Sequence[Sketch]) -> Candidate:
        """Draws from a fit cannot show that it dropped a mode, so look at each known one."""
        assert found.quality is not None
        z = found.view.coordinates.after(self.view.coordinates).to_wires(np.array([mode.centre for mode in modes]))
        log_q = log_density(found.state, z)
        if found.quality.log_evidence is None:
            covered = log_q > log_density(found.state, found.quality.points).min() - 15
        else:
            covered = log_q > found.view.log_prob(z) - found.quality.log_evidence - 2
        return (
            found
            if covered.all()
            else replace(found, lost=1.0, stop_reason=missed(self.options.tolerance, "a mode could not be fitted"))
        )

    def _covering(self, modes: Sequence[Sketch]) -> Sketch:
        """Return one sketch for all the modes. Dependences that only show between them are probed there."""
        if len(modes) == 1:
            return modes[0]
        graph = nx.compose_all([mode.graph for mode in modes])
        for a, b in itertools.combinations(modes, 2):
            nested = np.flatnonzero(np.abs(np.log(a.conditional_sd / b.conditional_sd)) > 1)
            if len(nested) <= _MOST_NESTED:  # which of the two a point belongs to turns on all these together
                graph.add_edges_from(itertools.combinations(nested.tolist(), 2))
            between = np.linspace(a.centre, b.centre, 7)[1:-1]
            graph.update(dependency_graph(self.view, between, np.abs(a.centre - b.centre) / 2 + a.sd, self.rng))
        low = np.min([mode.centre - 5 * mode.sd for mode in modes], axis=0)
        high = np.max([mode.centre + 5 * mode.sd for mode in modes], axis=0)
        return Sketch((low + high) / 2, (high - low) / 10, np.min([mode.conditional_sd for mode in modes], 0), graph)

    def _on_grids(self, sketch: Sketch) -> Candidate | None:
        """Project by elimination, and again if draws show that the graph lacked an edge. None if it is too dense."""
        while (shape := self._shape(sketch.graph)) is not None:
            (scopes, ansatz), edges = shape, sketch.graph.number_of_edges()
            projector = Projector(self.view, sketch, scopes, self.options, self.rng, self._known_sizes())
            topology = self._describe(scopes, sketch.graph) if ansatz is None else f"{ansatz!r}, as asked"
            bond = None if ansatz is None else ansatz.bond
            tolerance = self.options.tolerance
            found = grow_projection(projector, tolerance, bond, topology, self.rng, self.monitor, self.offer)
            if sketch.graph.number_of_edges() == edges or self.monitor.stopped:
                return replace(found, in_ansatz=ansatz is not None)
        return None

    def _known_sizes(self) -> list[int] | int:
        if self.earlier is None or not self.earlier.view.coordinates.separable:
            return 0
        return [getattr(basis, "base", basis).size for basis in self.earlier.state.bases]

    def _shape(self, graph: nx.Graph) -> tuple[dict[Node, tuple[int, ...]], Branching | None] | None:
        """Return the separators of the user's tree if its tables are small enough, and else of our own."""
        asked = [self.options.ansatz] if isinstance(self.options.ansatz, Branching) else []
        for ansatz in [*asked, None]:
            scopes = separators(tree(graph) if ansatz is None else ansatz._skeleton(graph), graph)
            if scopes is not None and Projector.is_practical(scopes, self.options.bases):
                return scopes, ansatz
        return None

    def _gaussians(self, modes: Sequence[Sketch]) -> tuple[Whitening, ...]:
        self.monitor.begin("whiten")
        gaussians, methods = zip(*(gaussian_fit(self.view, mode, [bam, gsm], self.rng) for mode in modes), strict=True)
        self.monitor.record("whiten", f"by {', '.join(dict.fromkeys(methods))}")
        return gaussians

    def _on_fibres(self, modes: Sequence[Sketch], graph: nx.Graph) -> Candidate:
        gaussians = self.monitor.journal.once("whiten", lambda: self._gaussians(modes))
        ansatz = self.options.ansatz
        chain = ansatz if isinstance(ansatz, Branching) and getattr(ansatz, "graph", None) is None else None
        seen = self.view if self.view.has_log_prob else with_potential(self.view, gaussians)

        def offer(found: Candidate) -> None:
            self.offer(
                found if seen is self.view else replace(found, view=self.view.through(*found.view.coordinates.maps))
            )

        bond = None if chain is None else chain.bond
        found = dense_start(seen, gaussians, self.options, bond, self.rng, self.monitor, offer)
        if not self.view.has_log_prob:
            view = self.view.through(*found.view.coordinates.maps)
            found = replace(found, view=view, lost=found.error / 4, quality=assess(view, found.state, self.rng))
        if chain is not None:
            return replace(found, in_ansatz=True, topology=f"{chain!r}, as asked; {found.topology}")
        dense = self._shape(graph) is None or graph.number_of_edges() > len(graph) * (len(graph) - 1) / 2.5
        reason = "the graph is dense" if dense and len(graph) > 2 else "they are too tightly coupled for grids"
        reason = 'standardize="full" was asked for' if self.options.standardize == "full" else reason
        return replace(found, topology=f"Chain: {found.topology}, since {reason}")

    def _describe(self, scopes: dict[Node, tuple[int, ...]], graph: nx.Graph) -> str:
        """Say which topology the graph led to, and why."""
        width = max(map(len, scopes.values()))
        shape = "Tree" if any(len(node.children) > 1 for node in scopes) else "Chain"
        if width <= 1:
            return f"{shape}: the variables {'are independent' if width == 0 else f'form a {shape.lower()}'}"
        hubs = [repr(self.view.variables.names[d]) for d, degree in graph.degree if degree >= 0.8 * (len(graph) - 1)]
        if hubs and len(graph) > 2 * width + 2:
            return f"{shape}: the bonds carry {' and '.join(hubs)}, on which nearly all the other variables depend"
        return f"{shape}: the graph has loops, so each bond carries up to {width} variables"
