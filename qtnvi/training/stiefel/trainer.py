"""Training on the Stiefel manifold, through quimb's TNOptimizer."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from quimb.tensor import TensorNetwork, TNOptimizer
from scipy.optimize import OptimizeResult

from qtnvi.errors import TargetError
from qtnvi.network.circuit import Circuit
from qtnvi.network.environments import InputDensities
from qtnvi.network.isometry import matrix_shape, with_arrays
from qtnvi.network.labels import GATE
from qtnvi.training.candidate import Candidate
from qtnvi.training.loss.objective import Objective
from qtnvi.training.monitor import CONVERGED, STEP_LIMIT, Monitor
from qtnvi.training.stiefel.descent import Evaluate, Momentum, Precondition, QuasiNewton, momentum_descent, quasi_newton
from qtnvi.training.stiefel.manifold import Stiefel

NO_GAIN = "training stopped helping"
_DAMPING = 1e-4
_STEPS_ON_ONE_SET = 20
_PATIENCE = 2
"""Ratings in a row with no gain, after which training stops."""


@dataclass(frozen=True)
class Judge:
    """A second opinion on a network, lower being better. Training keeps the best, and stops when none comes."""

    rate: Callable[[TensorNetwork], float]
    every: int


@dataclass
class Training:
    """The outcome of `train`."""

    network: TensorNetwork
    stop_reason: str
    losses: list[float]


@dataclass(frozen=True)
class Place:
    """Where a descent has got to."""

    state: Momentum | QuasiNewton
    taken: int
    """Points visited on the present objective."""
    renewal: tuple[np.ndarray, Any] | None
    """The point and the random state from which that objective was made, unless it is the first."""


@dataclass(frozen=True)
class Standing:
    """The best point up to a step, and how the judge, if there is one, rated it."""

    step: int = -1
    best: np.ndarray | None = None
    rating: float = math.inf
    misses: int = 0

    def against(self, x: np.ndarray, rating: float) -> "Standing":
        """Return the standing once another point is rated."""
        return Standing(self.step, x, rating) if rating < self.rating else replace(self, misses=self.misses + 1)


def train(
    circuit: Circuit,
    objective: Objective,
    steps: int,
    monitor: Monitor,
    judge: Judge | None = None,
    stage: str = "train",
    draft: Callable[[TensorNetwork], Candidate] | None = None,
) -> Training:
    """Move the tensors tagged GATE downhill for at most `steps`, keeping each an isometry.

    TNOptimizer differentiates the loss and drives the run. Its own methods know no manifold and no
    schedule, so it is given ours, in the form that SciPy takes for a custom method. With `draft`, the
    best network at each step is the fit's best so far.
    """
    gates, outcome = _Gates(circuit), None
    run = _Run(gates, steps, monitor, stage, judge, draft)
    resumed = run.place

    def evaluate(x: np.ndarray) -> tuple[float, np.ndarray]:
        # SciPy's wrapper of this would answer from memory at the last point, even for a renewed objective.
        loss, gradient = optimizer.vectorized_value_and_grad(x)
        return float(loss), gradient.copy()  # TNOptimizer reuses its buffer

    def descend(x: np.ndarray) -> Iterator[Place]:
        nonlocal objective
        at: Any
        at, taken, renewal = (x, 0, None) if resumed is None else (resumed.state, resumed.taken, resumed.renewal)
        while True:
            if renewal is not None and objective.renew is not None and objective.rng is not None:
                objective.rng.bit_generator.state = renewal[1]
                objective = objective.renew(gates.network(renewal[0]))
            left, states = _STEPS_ON_ONE_SET - taken, gates.descend(evaluate, at, objective.noisy)
            for at in states if objective.renew is None else itertools.islice(states, left):
                yield Place(at, taken := taken + 1, renewal)
            if objective.renew is None or objective.rng is None:
                return
            at, taken, renewal = at.x, 0, (at.x, objective.rng.bit_generator.state)

    def method(_: Callable, x0: np.ndarray, **__: Any) -> OptimizeResult:
        nonlocal outcome
        reason, best = run.follow(descend(x0.copy())), run.standing.best
        outcome = Training(circuit.network if best is None else gates.network(best), reason, run.losses)
        return OptimizeResult(x=x0 if best is None else best)

    with torch.inference_mode(False), torch.enable_grad():
        optimizer = TNOptimizer(
            circuit.network,
            lambda network: objective.loss(network.arrays),
            tags=GATE,
            optimizer=method,
            autodiff_backend="torch",
            device="cpu",
            progbar=False,
        )
        optimizer.optimize(steps)
    if outcome is None:  # TNOptimizer swallowed it
        raise KeyboardInterrupt
    return outcome


class _Gates:
    """A circuit's gates as a point on the manifold."""

    def __init__(self, circuit: Circuit) -> None:
        self._circuit = circuit
        self._positions = [position for position, tensor in enumerate(circuit.tensors) if GATE in tensor.tags]
        gates = [circuit.tensors[position] for position in self._positions]
        self._manifold = Stiefel([*map(matrix_shape, gates)], complex if np.iscomplexobj(gates[0].data) else float)

    def network(self, x: np.ndarray) -> TensorNetwork:
        return with_arrays(self._circuit.network, self._arrays(x.copy()))

    def descend(self, evaluate: Evaluate, at: Any, noisy: bool) -> Iterator[Momentum | QuasiNewton]:
        """Go downhill from a point, or on from a state that an earlier descent yielded."""
        if noisy:
            return momentum_descent(evaluate, at, self._manifold)
        densities = InputDensities(self._circuit, self._positions)

        def metric(x: np.ndarray) -> Precondition:
            """A gate's column matters as much as its input is occupied, so rare ones take longer steps."""
            inverses = [np.linalg.inv(rho + _DAMPING * np.eye(len(rho))) for rho in densities(self._arrays(x))]

            def precondition(gradient: np.ndarray) -> np.ndarray:
                result = self._manifold.tangent(x, gradient)
                for matrix, inverse in zip(self._manifold.matrices(result), inverses, strict=True):
                    matrix[:] = matrix @ inverse
                return self._manifold.tangent(x, result)

            return precondition

        return quasi_newton(evaluate, at, self._manifold, metric)

    def _arrays(self, x: np.ndarray) -> list[np.ndarray]:
        arrays = [tensor.data for tensor in self._circuit.tensors]
        for position, matrix in zip(self._positions, self._manifold.matrices(x), strict=True):
            arrays[position] = matrix.reshape(arrays[position].shape)
        return arrays


class _Run:
    """Follows a descent, and keeps the best point. It begins where an earlier run left off, if one did."""

    def __init__(
        self,
        gates: _Gates,
        steps: int,
        monitor: Monitor,
        stage: str,
        judge: Judge | None,
        draft: Callable[[TensorNetwork], Candidate] | None,
    ) -> None:
        self._gates, self._steps, self._monitor, self._stage = gates, steps, monitor, stage
        self._judge, self._draft = judge, draft
        kept: Any = monitor.journal.recall(stage) or (None, Standing(), [])
        self.place, self.standing, losses = kept
        self.losses: list[float] = losses[: self.standing.step]  # the list may have grown since it was kept

    def follow(self, descent: Iterator[Place]) -> str:
        """Take steps until there is a reason to stop, and return that."""
        monitor, judge = self._monitor, self._judge
        monitor.begin(self._stage, self._steps, self.losses)
        rated = False
        for step, place in enumerate(descent, self.standing.step + 1):
            if not math.isfinite(loss := place.state.loss):
                raise TargetError(f"the loss is {loss} at step {step}, since the target's score overflows on the wires")
            if step:
                self.losses.append(loss)
                monitor.step(self._stage, step, loss)
            self.place, self.standing = place, replace(self.standing, step=step)
            if rated := judge is None or step % judge.every == 0 or step == self._steps:
                self._rate()
            if step == self._steps or (judge and self.standing.misses == _PATIENCE):
                return monitor.stopped or (STEP_LIMIT if step == self._steps else NO_GAIN)
            monitor.journal.keep(self._stage, (place, self.standing, self.losses))
            if monitor.stopped:
                break
        if not rated:
            self._rate()
        return monitor.stopped or CONVERGED

    def _rate(self) -> None:
        x, gates, draft = self.place.state.x, self._gates, self._draft
        if self._judge is None:
            self.standing = replace(self.standing, best=x)
        else:
            self.standing = self.standing.against(x, self._judge.rate(gates.network(x)))
        if draft is not None and self.standing.step and self.standing.best is x:
            self._monitor.journal.lead(lambda: draft(gates.network(x)))
