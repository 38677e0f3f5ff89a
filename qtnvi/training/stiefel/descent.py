"""Two ways downhill on the Stiefel manifold. Each ends when it converges.

Each yields its whole state at every point. Given one of those in place of a point, it goes on after it.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from qtnvi.training.stiefel.manifold import Stiefel

Evaluate = Callable[[np.ndarray], tuple[float, np.ndarray]]
Precondition = Callable[[np.ndarray], np.ndarray]
Pair = tuple[np.ndarray, np.ndarray]

_RATE, _MOMENTUM = 0.1, 0.9
_LONGEST = 1.0
"""The limit on a gate's gradient, which one point in a far corner can make enormous. The paper has none."""
_PLATEAU = 100
"""Steps over which a noisy loss is averaged before it is compared with the last such mean."""
_HALVINGS = 12
_MEMORY, _RECENT, _STEPS_ON_ONE_METRIC = 12, 20, 5


@dataclass(frozen=True)
class Momentum:
    """The state of `momentum_descent`."""

    x: np.ndarray
    loss: float
    gradient: np.ndarray
    velocity: np.ndarray
    rate: float = _RATE
    earlier: tuple[float, ...] = ()
    """The losses before this one, since the rate was last reviewed."""
    lowest: float = np.inf
    """The lowest level at any review."""


@dataclass(frozen=True)
class QuasiNewton:
    """The state of `quasi_newton`."""

    x: np.ndarray
    loss: float
    gradient: np.ndarray
    anchor: np.ndarray
    """Where the metric was last taken."""
    tries: int = 0
    history: tuple[Pair, ...] = ()
    """Past steps, and the changes in the gradient over them."""
    earlier: tuple[float, ...] = (np.inf,)
    """The last few losses before this one."""


def momentum_descent(evaluate: Evaluate, at: np.ndarray | Momentum, manifold: Stiefel) -> Iterator[Momentum]:
    """The paper's Riemannian SGD, for a noisy loss: rate 0.1, momentum 0.9, and the rate halved on a plateau."""
    if isinstance(at, np.ndarray):
        yield (at := Momentum(at, *evaluate(at), np.zeros_like(at)))
    while True:
        pull = manifold.limited(manifold.tangent(at.x, at.gradient), _LONGEST)
        velocity = manifold.tangent(at.x, _MOMENTUM * at.velocity + pull)
        x = manifold.retract(at.x, -at.rate * velocity)
        rate, losses, lowest = at.rate, (*at.earlier, at.loss), at.lowest
        if len(losses) == _PLATEAU:
            level = float(np.median(losses))
            rate, losses, lowest = rate / 2 if level > 0.99 * lowest else rate, (), min(lowest, level)
        if rate <= _RATE / 2**_HALVINGS:
            return
        yield (at := Momentum(x, *evaluate(x), velocity, rate, losses, lowest))


def quasi_newton(
    evaluate: Evaluate, at: np.ndarray | QuasiNewton, manifold: Stiefel, metric: Callable[[np.ndarray], Precondition]
) -> Iterator[QuasiNewton]:
    """Riemannian L-BFGS, for an exact loss. A step is halved until the loss falls.

    `metric(x)` gives a first guess at the inverse Hessian, and is renewed every few steps.
    """
    if isinstance(at, np.ndarray):
        loss, gradient = evaluate(at)
        yield (at := QuasiNewton(at, loss, manifold.tangent(at, gradient), at))
    precondition = None
    while not at.earlier[0] - at.loss < 1e-4 * abs(at.loss) + 1e-6:
        x, history = at.x, at.history
        if at.tries % _STEPS_ON_ONE_METRIC == 0:
            at, precondition = replace(at, anchor=x), None
        precondition = precondition or metric(at.anchor)
        direction = -manifold.tangent(x, _two_loop(at.gradient, history, precondition))
        direction = direction if history else direction / max(np.linalg.norm(direction), 1e-300)
        slope = at.gradient @ direction
        for length in 0.5 ** np.arange(30 if slope < 0 else 0):
            moved = manifold.retract(x, length * direction)
            loss, gradient = evaluate(moved)
            if loss <= at.loss + 1e-4 * length * slope:
                break
        else:
            if not history:
                return
            at = replace(at, tries=at.tries + 1, history=())
            continue
        gradient = manifold.tangent(moved, gradient)
        if (moved - x) @ (change := gradient - at.gradient) > 0:
            history = (*history, (moved - x, change))[-_MEMORY:]
        earlier = (*at.earlier, at.loss)[-_RECENT:]
        yield (at := QuasiNewton(moved, loss, gradient, at.anchor, at.tries + 1, history, earlier))


def _two_loop(gradient: np.ndarray, history: Sequence[Pair], precondition: Precondition) -> np.ndarray:
    """Apply the inverse Hessian that past steps, and the changes in the gradient over them, imply."""
    shares = []
    for step, change in reversed(history):
        shares.append(step @ gradient / (step @ change))
        gradient = gradient - shares[-1] * change
    direction = precondition(gradient)
    if history:
        step, change = history[-1]
        direction *= (step @ change) / (change @ precondition(change))
    for (step, change), share in zip(history, reversed(shares), strict=True):
        direction += (share - change @ direction / (step @ change)) * step
    return direction
