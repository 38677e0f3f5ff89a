"""How a fit flows: structure, coordinates, start, training, check."""

from dataclasses import replace

import networkx as nx
import numpy as np

from qtnvi.ansatz.branching import Branching
from qtnvi.ansatz.build import build
from qtnvi.ansatz.chain import Chain
from qtnvi.basis.base import Basis
from qtnvi.density.report import Report
from qtnvi.density.state import State
from qtnvi.network.boundaries import absorbed, restored
from qtnvi.network.circuit import Circuit
from qtnvi.network.isometry import randomized
from qtnvi.targets.agreement import require_agreement
from qtnvi.targets.graph import dependency_graph
from qtnvi.targets.view import View
from qtnvi.training.candidate import Candidate, missed
from qtnvi.training.diagnostics import Reference
from qtnvi.training.gaussian import bam, gaussian_fit, gsm
from qtnvi.training.imitate import imitate, narrowed_for
from qtnvi.training.locate import locate
from qtnvi.training.monitor import Monitor
from qtnvi.training.options import Options
from qtnvi.training.refine import refine, train_from_random, with_dtype
from qtnvi.training.room import require_room
from qtnvi.training.start import projection_start
from qtnvi.training.verdict import verdict


def run(view: View, options: Options, rng: np.random.Generator, monitor: Monitor) -> tuple[Candidate, Report]:
    """Fit a target, and judge the result on draws that played no part in choosing it."""
    require_room(view.dim, options)
    layout: Circuit | None
    if options.start == "random":
        result, layout = _random_start(view, options, rng, monitor)
        result = train_from_random(result, options, rng, monitor)
    else:
        result, layout = _in_ansatz(projection_start(view, options, rng, monitor), options, rng, monitor)
        result = refine(with_dtype(result, options.dtype), options, rng, monitor)
    if layout is not None:
        result = replace(result, state=State.of(restored(layout, result.state.circuit), result.state.bases))
    return result, verdict(result, options.tolerance, rng, monitor)


def _random_start(
    view: View, options: Options, rng: np.random.Generator, monitor: Monitor
) -> tuple[Candidate, Circuit]:
    """Return random gates, with boundary vectors absorbed, and the layout that has those back."""
    view, graph, bases, reference = _wires(view, options, rng, monitor)
    ansatz, note = options.ansatz or Chain(), ""
    if options.paper and options.estimator == "uniform" and max(degree for _, degree in graph.degree) > 2:
        graph, note = (
            nx.path_graph(view.dim),
            "; terms cut to three neighbouring wires as in the paper, which is biased",
        )
    layout = build(ansatz, [basis.size for basis in bases], graph)
    state = State.of(randomized(absorbed(layout).network, rng, options.dtype), bases)
    return Candidate(view, state, graph, f"{ansatz!r} from a random start{note}", reference=reference), layout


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


def _in_ansatz(
    start: Candidate, options: Options, rng: np.random.Generator, monitor: Monitor
) -> tuple[Candidate, Circuit | None]:
    """Carry a projection over to the user's ansatz, unless it was made in that shape already."""
    if options.ansatz is None or (isinstance(options.ansatz, Branching) and start.in_ansatz):
        return start, None
    model = start.state if options.bases is not None else narrowed_for(options.ansatz, start.state, start.graph)
    layout = build(options.ansatz, [basis.size for basis in model.bases], start.graph)
    training = imitate(absorbed(layout), model, options.dtype, rng, monitor)
    result = replace(start, topology=f"{options.ansatz!r}, as asked").assessed(
        State.of(training.network, model.bases), rng
    )
    assert result.quality is not None
    note = f"{len(training.losses)} steps, wires up to {max(basis.size for basis in model.bases)}"
    monitor.record("imitate", note, losses=tuple(training.losses), **result.quality.figures())
    if start.error < options.tolerance <= result.error:
        result = replace(result, stop_reason=missed(options.tolerance, f"{options.ansatz!r} holds no more"))
    return result, layout
