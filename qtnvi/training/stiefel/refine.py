"""The training stage: choose an estimator of the Fisher divergence, and go downhill on it."""

from dataclasses import replace

import numpy as np
from quimb.tensor import TensorNetwork

from qtnvi.density.state import State
from qtnvi.errors import InputError
from qtnvi.network.isometry import with_arrays
from qtnvi.network.labels import GATE
from qtnvi.training.candidate import TOLERANCE_MET, Candidate
from qtnvi.training.checks.diagnostics import Quality, assess
from qtnvi.training.loss.local import quadrature_objective, uniform_objective
from qtnvi.training.loss.objective import Objective
from qtnvi.training.loss.operators import quadrature_points
from qtnvi.training.loss.whole import whole_objective
from qtnvi.training.monitor import STEP_LIMIT, Monitor
from qtnvi.training.options import Options
from qtnvi.training.stiefel.trainer import Judge, train

_STEPS_FROM_RANDOM, _STEPS_FROM_PROJECTION = 2000, 100
_LARGEST_GRID = 2**20
_MOST_NEIGHBOURS = 8
_MOST_PARAMETERS, _MOST_CHEAP_PARAMETERS = 2**15, 2**18
"""Refining a larger network takes minutes, so it is done only when the user asks for steps."""


def train_unjudged(start: Candidate, options: Options, rng: np.random.Generator, monitor: Monitor) -> Candidate:
    """Minimise the loss, with no second opinion."""

    def trained(network: TensorNetwork) -> Candidate:
        return replace(start, state=State.of(network, start.state.bases), quality=None, lost=0.0)

    steps = _STEPS_FROM_RANDOM if options.steps is None else options.steps
    estimator = _estimator(start, options)
    objective = _objective(start, estimator, options.points, rng)
    training = train(start.state.circuit, objective, steps, monitor, draft=trained)
    monitor.record("train", f"{len(training.losses)} steps, {estimator} estimator", losses=tuple(training.losses))
    return replace(trained(training.network), stop_reason=training.stop_reason)


def refine(start: Candidate, options: Options, rng: np.random.Generator, monitor: Monitor) -> Candidate:
    """Train a projection for as long as fresh draws say that it helps, and never return a worse one.

    A lower Fisher divergence can mean a higher KL, so the loss is not the judge. Iterates are compared
    on common random numbers, and the winner must beat the start again on new ones.
    """
    if reason := _reason_to_skip(start, options, monitor):
        monitor.record("train", f"skipped: {reason}")
        return start
    estimator, seed = _estimator(start, options), int(rng.integers(2**62))

    def judged(state: State) -> Quality:
        return assess(start.view, state, np.random.default_rng(seed), reference=start.reference)

    def rate(network: TensorNetwork) -> float:
        return judged(State.of(network, start.state.bases)).distance

    def draft(network: TensorNetwork) -> Candidate:
        return replace(start, state=State.of(network, start.state.bases))

    objective = _objective(start, estimator, options.points, rng)
    judge = Judge(rate, every=100 if objective.noisy else 10)
    steps = options.steps or _STEPS_FROM_PROJECTION
    training = train(start.state.circuit, objective, steps, monitor, judge, draft=draft)
    state, seed = State.of(training.network, start.state.bases), seed + 1
    before, after = judged(start.state), judged(state)
    better = after.distance < 0.95 * before.distance and after.error < before.error
    note = f"{len(training.losses)} steps, {estimator} estimator, " + ("kept" if better else "no better than the start")
    monitor.record("train", note, losses=tuple(training.losses), **(after if better else before).figures())
    result = (
        replace(start, state=state, quality=after, lost=start.lost * after.error / before.error) if better else start
    )
    if training.stop_reason == STEP_LIMIT and options.steps:
        return replace(result, stop_reason=STEP_LIMIT)
    return replace(result, stop_reason=TOLERANCE_MET) if result.error < options.tolerance else result


def with_dtype(candidate: Candidate, dtype: type) -> Candidate:
    """Return the same state with complex gates, if that is what was asked for."""
    if dtype is float:
        return candidate
    network = candidate.state.circuit.network
    arrays = (t.data.astype(complex) if GATE in t.tags else t.data for t in network)
    return replace(candidate, state=State.of(with_arrays(network, arrays), candidate.state.bases))


def _reason_to_skip(start: Candidate, options: Options, monitor: Monitor) -> str | None:
    if monitor.stopped or options.steps == 0:
        return monitor.stopped or "steps=0"
    if options.steps is not None:
        return None
    if start.error < options.tolerance:
        return "the start meets the tolerance"
    tensors = start.state.circuit.tensors
    cheap = _estimator(start, options) != "whole" and all(tensor.ndim <= 3 for tensor in tensors)
    if sum(tensor.size for tensor in tensors) > (_MOST_CHEAP_PARAMETERS if cheap else _MOST_PARAMETERS):
        return "the network is large; give steps= to train it all the same"
    return None


def _estimator(start: Candidate, options: Options) -> str:
    degree = max(degree for _, degree in start.graph.degree)
    narrow = degree <= _MOST_NEIGHBOURS
    local = narrow and quadrature_points(start.graph, start.state.bases) <= _LARGEST_GRID
    if options.estimator in (None, "whole"):  # a variable's terms grow with the square of its neighbours
        return options.estimator or ("quadrature" if local and degree <= 2 else "whole")
    if not (local if options.estimator == "quadrature" else narrow or options.paper):
        raise InputError(
            f"estimator={options.estimator!r} needs each variable to have few neighbours, and this target's "
            'graph is dense; use estimator="whole"'
        )
    return options.estimator


def _objective(start: Candidate, estimator: str, points: int, rng: np.random.Generator) -> Objective:
    if estimator == "whole":
        return whole_objective(start.view, start.state, rng)
    if estimator == "quadrature":
        return quadrature_objective(start.view, start.graph, start.state)
    return uniform_objective(start.view, start.graph, start.state, points, rng)
