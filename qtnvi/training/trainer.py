"""Training on the Stiefel manifold, through quimb's TNOptimizer."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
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
from qtnvi.training.descent import Evaluate, Precondition, Steps, momentum_descent, quasi_newton
from qtnvi.training.manifold import Stiefel
from qtnvi.training.monitor import CONVERGED, INTERRUPTED, STEP_LIMIT, Monitor

NO_GAIN = "training stopped helping"
_DAMPING = 1e-4
_STEPS_ON_ONE_SET = 20


@dataclass(frozen=True)
class Objective:
    """A loss, as a function of the arrays of all the circuit's tensors."""

    loss: Callable[[Sequence[torch.Tensor]], torch.Tensor]
    noisy: bool = False
    """Whether it is estimated afresh at every call."""
    renew: Callable[[TensorNetwork], "Objective"] | None = None
    """For a loss on fixed points: gives the loss on new ones, drawn around a network."""


@dataclass(frozen=True)
class Judge:
    """A second opinion on a network, lower being better. Training keeps the best, and stops when none comes."""

    rate: Callable[[TensorNetwork], float]
    every: int = 10
    patience: int = 2


@dataclass
class Training:
    """The outcome of `train`."""

    network: TensorNetwork
    stop_reason: str = CONVERGED
    losses: list[float] = field(default_factory=list)


def train(
    circuit: Circuit,
    objective: Objective,
    steps: int,
    monitor: Monitor,
    judge: Judge | None = None,
    stage: str = "train",
) -> Training:
    """Move the tensors tagged GATE downhill for at most `steps`, keeping each an isometry.

    TNOptimizer differentiates the loss and drives the run. Its own methods know no manifold and no
    schedule, so it is given ours, in the form that SciPy takes for a custom method.
    """
    gates = _Gates(circuit)
    result = Training(circuit.network)

    def method(fun: Callable, x0: np.ndarray, jac: Callable, **_: Any) -> OptimizeResult:
        def evaluate(x: np.ndarray) -> tuple[float, np.ndarray]:
            return float(fun(x)), jac(x).copy()  # TNOptimizer reuses its buffer

        def descend(x: np.ndarray) -> Steps:
            nonlocal objective
            while objective.renew is not None:
                for point, loss in itertools.islice(gates.descend(evaluate, x, False), _STEPS_ON_ONE_SET):
                    yield point, loss
                x, objective = point, objective.renew(gates.network(point))
            yield from gates.descend(evaluate, x, objective.noisy)

        monitor.begin(stage, steps)
        best = _follow(descend(x0.copy()), gates, steps, monitor, stage, judge, result)
        result.network = circuit.network if best is None else gates.network(best)
        return OptimizeResult(x=x0 if best is None else best)

    with torch.inference_mode(False), torch.enable_grad():
        TNOptimizer(
            circuit.network,
            lambda network: objective.loss(network.arrays),
            tags=GATE,
            optimizer=method,
            autodiff_backend="torch",
            device="cpu",
            progbar=False,
        ).optimize(steps)
    return result


class _Gates:
    """A circuit's gates as a point on the manifold."""

    def __init__(self, circuit: Circuit) -> None:
        self._circuit = circuit
        self._positions = [position for position, tensor in enumerate(circuit.tensors) if GATE in tensor.tags]
        gates = [circuit.tensors[position] for position in self._positions]
        self._manifold = Stiefel([*map(matrix_shape, gates)], complex if np.iscomplexobj(gates[0].data) else float)

    def network(self, x: np.ndarray) -> TensorNetwork:
        return with_arrays(self._circuit.network, self._arrays(x.copy()))

    def descend(self, evaluate: Evaluate, x: np.ndarray, noisy: bool) -> Steps:
        if noisy:
            return momentum_descent(evaluate, x, self._manifold)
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

        return quasi_newton(evaluate, x, self._manifold, metric)

    def _arrays(self, x: np.ndarray) -> list[np.ndarray]:
        arrays = [tensor.data for tensor in self._circuit.tensors]
        for position, matrix in zip(self._positions, self._manifold.matrices(x), strict=True):
            arrays[position] = matrix.reshape(arrays[position].shape)
        return arrays


def _follow(
    descent: Steps,
    gates: _Gates,
    steps: int,
    monitor: Monitor,
    stage: str,
    judge: Judge | None,
    result: Training,
) -> np.ndarray | None:
    """Take steps until there is a reason to stop. Note that and the losses, and return the point to keep."""
    best, best_rating, misses = None, math.inf, 0
    try:
        for step, (x, loss) in enumerate(descent):
            if not math.isfinite(loss):
                raise TargetError(f"the loss is {loss} at step {step}, since the target's score overflows on the wires")
            if step:
                result.losses.append(loss)
                monitor.step(stage, step, loss)
            if judge is None:
                best = x
            elif step % judge.every == 0 or step == steps or monitor.stopped:
                rating = judge.rate(gates.network(x))
                best, best_rating, misses = (x, rating, 0) if rating < best_rating else (best, best_rating, misses + 1)
            if monitor.stopped or step == steps or (judge and misses == judge.patience):
                result.stop_reason = monitor.stopped or (STEP_LIMIT if step == steps else NO_GAIN)
                break
        else:
            if judge is not None and judge.rate(gates.network(x)) < best_rating:
                best = x
    except KeyboardInterrupt:  # TNOptimizer would swallow it
        result.stop_reason = monitor.stopped = INTERRUPTED
    return best
