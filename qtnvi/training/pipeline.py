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
from qtnvi.targets.graph import dependency_graph
from qtnvi.targets.view import View
from qtnvi.training.candidate import TOLERANCE_MET, Candidate, missed
from qtnvi.training.diagnostics import POOR_KL, Quality, Reference, assess
from qtnvi.training.drift import drifted_kl
from qtnvi.training.gaussian import bam, gaussian_fit, gsm
from qtnvi.training.imitate import imitate, narrowed_for
from qtnvi.training.locate import locate
from qtnvi.training.monitor import Monitor
from qtnvi.training.options import Options
from qtnvi.training.refine import refine, train_from_random, with_dtype
from qtnvi.training.start import projection_start


def run(view: View, options: Options, rng: np.random.Generator, monitor: Monitor) -> tuple[Candidate, Report]:
    """Fit a target, and judge the result on draws that played no part in choosing it."""
    layout: Circuit | None
    if options.start == "random":
        result, layout = _random_start(view, options, rng, monitor)
        result = train_from_random(result, options, rng, monitor)
    else:
        result, layout = _in_ansatz(projection_start(view, options, rng, monitor), options, rng, monitor)
        result = refine(with_dtype(result, options.dtype), options, rng, monitor)
    if layout is not None:
        result = replace(result, state=State.of(restored(layout, result.state.circuit), result.state.bases))
    monitor.begin("check")
    quality = _checked(result, rng)
    monitor.record("check", **quality.figures())
    result = replace(result, quality=quality)
    if result.stop_reason == TOLERANCE_MET and result.error > options.tolerance:
        result = replace(
            result, stop_reason=missed(options.tolerance, "the last check found more error than the fit had")
        )
    problems = (*result.doubts, *quality.problems(result.error))
    report = Report(
        reliable=not problems,
        stop_reason=monitor.stopped or result.stop_reason,
        fisher=quality.fisher,
        elbo=quality.elbo,
        log_evidence=quality.log_evidence,
        pareto_k=quality.pareto_k,
        kl=None if quality.kl is None else result.error,
        problems=problems,
        topology=result.topology,
        evaluations=view.evaluations.total(),
        stages=tuple(monitor.stages),
    )
    return result, report


def _checked(result: Candidate, rng: np.random.Generator) -> Quality:
    """Assess a fit. If its weights hint at mass that the draws miss, walk out from them to look."""
    quality = assess(result.view, result.state, rng, thorough=True, reference=result.reference)
    if quality.kl is None or quality.pareto_k is None or quality.log_evidence is None or not quality.error < POOR_KL:
        return quality
    if replace(result, quality=quality).error < (0.003 if quality.pareto_k > 0.7 else 0.01):
        return quality
    return replace(quality, kl=max(quality.kl, 1.5 * drifted_kl(result.view, result.state, quality.log_evidence, rng)))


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
