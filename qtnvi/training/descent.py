"""Two ways downhill on the Stiefel manifold. Each yields its points and losses, and ends when it converges."""

import itertools
from collections import deque
from collections.abc import Callable, Iterator

import numpy as np

from qtnvi.training.manifold import Stiefel

Evaluate = Callable[[np.ndarray], tuple[float, np.ndarray]]
Precondition = Callable[[np.ndarray], np.ndarray]
Steps = Iterator[tuple[np.ndarray, float]]

_RATE, _MOMENTUM = 0.1, 0.9
_PLATEAU = 100
"""Steps over which a noisy loss is averaged before it is compared with the last such mean."""
_HALVINGS = 12
_MEMORY = 12


def momentum_descent(evaluate: Evaluate, x: np.ndarray, manifold: Stiefel) -> Steps:
    """The paper's Riemannian SGD, for a noisy loss: rate 0.1, momentum 0.9, and the rate halved on a plateau.

    Each gate's gradient is limited to length 1, since one point in a far corner can make it enormous.
    """
    rate, velocity, before = _RATE, np.zeros_like(x), np.inf
    while rate > _RATE / 2**_HALVINGS:
        losses = []
        for _ in range(_PLATEAU):
            loss, gradient = evaluate(x)
            losses.append(loss)
            yield x, loss
            velocity = manifold.tangent(x, _MOMENTUM * velocity + manifold.limited(manifold.tangent(x, gradient), 1.0))
            x = manifold.retract(x, -rate * velocity)
        if (level := np.median(losses)) > 0.99 * before:
            rate /= 2
        before = min(before, level)


def quasi_newton(
    evaluate: Evaluate, x: np.ndarray, manifold: Stiefel, metric: Callable[[np.ndarray], Precondition]
) -> Steps:
    """Riemannian L-BFGS, for an exact loss. A step is halved until the loss falls.

    `metric(x)` gives a first guess at the inverse Hessian, and is renewed every few steps.
    """
    loss, gradient = evaluate(x)
    gradient = manifold.tangent(x, gradient)
    history: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=_MEMORY)
    recent = deque([np.inf], maxlen=20)
    yield x, loss
    for step in itertools.count():
        if step % 5 == 0:
            precondition = metric(x)
        direction = -manifold.tangent(x, _two_loop(gradient, history, precondition))
        direction = direction if history else direction / max(np.linalg.norm(direction), 1e-300)
        slope = gradient @ direction
        for length in 0.5 ** np.arange(30 if slope < 0 else 0):
            moved = manifold.retract(x, length * direction)
            new_loss, new_gradient = evaluate(moved)
            if new_loss <= loss + 1e-4 * length * slope:
                break
        else:
            if not history:
                return
            history.clear()
            continue
        new_gradient = manifold.tangent(moved, new_gradient)
        if (moved - x) @ (change := new_gradient - gradient) > 0:
            history.append((moved - x, change))
        x, loss, gradient = moved, new_loss, new_gradient
        yield x, loss
        if recent[0] - loss < 1e-4 * abs(loss) + 1e-6:
            return
        recent.append(loss)


def _two_loop(gradient: np.ndarray, history: deque, precondition: Precondition) -> np.ndarray:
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
