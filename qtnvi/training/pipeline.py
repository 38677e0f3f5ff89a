"""How a fit flows: structure, coordinates, start, training, check."""

from concurrent.futures import BrokenExecutor
from dataclasses import replace

import networkx as nx
import numpy as np

from qtnvi.ansatz.branching import Branching
from qtnvi.ansatz.build import build
from qtnvi.ansatz.chain import Chain
from qtnvi.basis.base import Basis
from qtnvi.density.report import Report
from qtnvi.density.state import State
from qtnvi.density.storage import Parts
from qtnvi.network.boundaries import absorbed
from qtnvi.network.isometry import randomized
from qtnvi.targets.agreement import require_agreement
from qtnvi.targets.graph import dependency_graph
from qtnvi.targets.view import View
from qtnvi.training.candidate import Candidate, missed
from qtnvi.training.checks.diagnostics import Reference
from qtnvi.training.checks.verdict import verdict
from qtnvi.training.monitor import INTERRUPTED, Monitor
from qtnvi.training.options import Options
from qtnvi.training.resume.earlier import adopted, no_worse
from qtnvi.training.resume.enlarge import enlarged
from qtnvi.training.room import require_room
from qtnvi.training.search.gaussian import bam, gaussian_fit, gsm
from qtnvi.training.search.locate import locate
from qtnvi.training.start import projection_start, searched_around
from qtnvi.training.stiefel.imitate import imitate, narrowed_for
from qtnvi.training.stiefel.refine import refine, train_unjudged, with_dtype

_WORTH_A_JUDGE = 0.2
"""Further than this from the target, an earlier fit is trained as random gates are: draws cannot rank its iterates."""


def run(
    view: View, options: Options, rng: np.random.Generator, monitor: Monitor, start: Parts | None = None
) -> tuple[Candidate, Report]:
    """Fit a target, from an earlier fit if one is given, and judge the result on draws that played no part in it.

    The first interrupt ends the work, and the best density so far is judged in its place.
    """
    require_room(view.dim, options)
    journal, earlier = monitor.journal, None

    def judged(result: Candidate) -> tuple[Candidate, Report]:
        if earlier is not None:
            result = no_worse(view, result, earlier, options.tolerance, rng, monitor)
        result = result.delivered()
        return result, verdict(result, options.tolerance, rng, monitor)

    try:
        if start is not None:
            earlier = monitor.stage("earlier", lambda: _earlier(adopted(view, start, rng, monitor), options, rng))
        result = monitor.stage("fit", lambda: _fitted(view, earlier, options, rng, monitor))
        if monitor.stopped:
            journal.flush()
        return judged(result)
    except BaseException as error:
        journal.flush()
        if not monitor.is_first_interrupt(error) or (best := journal.best()) is None:
            raise
    monitor.interrupt()
    try:
        return judged(best)
    except BrokenExecutor:  # Ctrl-C in a terminal also ends a pool's processes
        best = earlier or best
        return best.delivered(), best.unchecked(INTERRUPTED, tuple(monitor.stages))


def from_random(view: View, options: Options, rng: np.random.Generator, monitor: Monitor) -> Candidate:
    """Train random gates, as the paper does."""
    start = monitor.stage("random", lambda: _random_start(view, options, rng, monitor))
    return train_unjudged(start, options, rng, monitor)


def _fitted(
    view: View, earlier: Candidate | None, options: Options, rng: np.random.Generator, monitor: Monitor
) -> Candidate:
    if earlier is not None and earlier.in_ansatz:
        training = train_unjudged if options.paper or not earlier.error < _WORTH_A_JUDGE else refine
        return training(earlier, options, rng, monitor)
    if earlier is None and options.start == "random":
        return searched_around(view, from_random(view, options, rng, monitor), options, rng, monitor)
    projection = monitor.stage("projection", lambda: projection_start(view, options, rng, monitor, earlier))
    start = monitor.stage("ansatz", lambda: _in_ansatz(projection, options, rng, monitor))
    return refine(with_dtype(start, options.dtype), options, rng, monitor)


def _earlier(found: Candidate, options: Options, rng: np.random.Generator) -> Candidate:
    """If training is asked for, put an earlier fit in the shape that is asked for, provided that holds it exactly.

    It is then trained on, as `in_ansatz` says. Outside the paper's method, more room is better filled by projecting.
    """
    view, coordinates = found.view, found.view.coordinates
    unmoved = len(coordinates.maps) == view.bounded.any()
    allowed = {None: True, "none": unmoved, "diagonal": coordinates.separable, "full": not coordinates.separable}
    if not (options.paper or options.steps) or not allowed[options.standardize]:
        return found
    assert found.quality is not None
    points, bases = found.quality.points, options.bases or found.state.bases
    graph, note = _terms(dependency_graph(view, points[:4], points.std(0), rng), options)
    layout = None if options.ansatz is None else build(options.ansatz, [basis.size for basis in bases], graph)
    if (state := enlarged(found.state, bases, layout, rng)) is None:
        return found
    topology = found.topology if layout is None else f"{options.ansatz!r} from an earlier fit{note}"
    grown = [t.shape for t in state.circuit.tensors] != [t.shape for t in absorbed(found.state.circuit).tensors]
    trains = options.paper or not grown
    found = replace(found, state=state, graph=graph, topology=topology, layout=layout, in_ansatz=trains)
    return with_dtype(found, options.dtype)


def _random_start(view: View, options: Options, rng: np.random.Generator, monitor: Monitor) -> Candidate:
    view, graph, bases, reference = _wires(view, options, rng, monitor)
    ansatz, (graph, note) = options.ansatz or Chain(), _terms(graph, options)
    layout = build(ansatz, [basis.size for basis in bases], graph)
    state = State.of(randomized(absorbed(layout).network, rng, options.dtype), bases)
    return Candidate(view, state, graph, f"{ansatz!r} from a random start{note}", reference=reference, layout=layout)


def _terms(graph: nx.Graph, options: Options) -> tuple[nx.Graph, str]:
    """Return the graph that the loss follows, and a note for the report if that is not the target's."""
    if options.paper and options.estimator == "uniform" and max(degree for _, degree in graph.degree) > 2:
        return nx.path_graph(len(graph)), "; terms cut to three neighbouring wires as in the paper, which is biased"
    return graph, ""


def _wires(
    view: View, options: Options, rng: np.random.Generator, monitor: Monitor
) -> tuple[View, nx.Graph, tuple[Basis, ...], Reference | None]:
    """Choose coordinates and bases for a random start. What the user left open is read off a projection."""
    if options.bases is None or options.standardize in (None, "diagonal"):
        model = projection_start(view, options, rng, monitor)
        return model.view, model.graph, model.state.bases, model.reference
    require_agreement(view, np.zeros(view.dim), np.ones(view.dim), np.random.default_rng(0))
    if options.standardize == "full":
        whitening, method = gaussian_fit(view, locate(view, rng), [gsm, bam], rng)
        view = view.through(whitening)
        monitor.record("whiten", f"by {method}")
    graph = dependency_graph(view, rng.standard_normal((4, view.dim)), np.ones(view.dim), rng)
    monitor.record("structure", f"{graph.number_of_edges()} edges")
    return view, graph, options.bases, None


def _in_ansatz(start: Candidate, options: Options, rng: np.random.Generator, monitor: Monitor) -> Candidate:
    """Carry a projection over to the user's ansatz, unless it was made in that shape already, or the fit is ending."""
    if options.ansatz is None or (isinstance(options.ansatz, Branching) and start.in_ansatz) or monitor.stopped:
        return start
    model = start.state if options.bases is not None else narrowed_for(options.ansatz, start.state, start.graph)
    layout = build(options.ansatz, [basis.size for basis in model.bases], start.graph)
    training = imitate(absorbed(layout), model, options.dtype, rng, monitor)
    if monitor.stopped:
        monitor.record("imitate", f"{len(training.losses)} steps, not kept", losses=tuple(training.losses))
        return start
    result = replace(start, topology=f"{options.ansatz!r}, as asked", layout=layout).assessed(
        State.of(training.network, model.bases), rng
    )
    assert result.quality is not None
    note = f"{len(training.losses)} steps, wires up to {max(basis.size for basis in model.bases)}"
    monitor.record("imitate", note, losses=tuple(training.losses), **result.quality.figures())
    if start.error < options.tolerance <= result.error:
        result = replace(result, stop_reason=missed(options.tolerance, f"{options.ansatz!r} holds no more"))
    return result
