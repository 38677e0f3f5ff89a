"""The first steps from nothing: a point where the target is finite, and each variable's place and scale."""

import numpy as np

from qtnvi.errors import ImproperError
from qtnvi.targets.view import View

ENDLESS = 1e30
_MOST_STEPS, _MOST_POLISHING_STEPS = 300, 15
_STREAK = 8
"""Steps in one direction after which a stride doubles. Doubling sooner lets neighbours swing each other apart."""
_LONGEST_IN_BOUNDS = 2.0
"""A bounded variable is a logarithm here, so a longer move could round it on to its bound."""


def improper(view: View, d: int) -> ImproperError:
    """Return the error for a density whose mass has no end."""
    return ImproperError(
        f"the density seems to be improper: it does not fall off along {view.variables.names[d]!r}; "
        "give that variable a proper prior or bounds, and check the sign of the log density. If it is proper, "
        "its mass is too far from zero to be found, so centre the variables"
    )


def usable(view: View, z: np.ndarray) -> np.ndarray:
    """Return at which points the target has a density."""
    return np.isfinite(view.log_prob(z) if view.has_log_prob else view.score(z).sum(-1))


def finite_start(view: View, rng: np.random.Generator) -> np.ndarray:
    """Return a point near the origin, or else the first of many at which the target is finite."""
    start = 1e-6 * rng.uniform(0.5, 1.0, (1, view.dim))
    if usable(view, start)[0]:
        return start[0]
    noise = rng.standard_normal((16, view.dim))
    rising = np.linspace(0.1, 0.9, view.dim)[None]
    shapes = np.concatenate([rising, -rising, 1 - rising, np.abs(noise[:4]), -np.abs(noise[:4]), noise])
    for size in (1.0, 0.1, 3.0, 10.0, 1e-2, 30.0, 1e2, 1e-3, 1e3, 1e4):
        if (finite := usable(view, size * shapes)).any():
            return size * shapes[finite.argmax()]
    if np.isinf(score := view.score(start)[0]).any():
        return start[0]  # an overflow, whose signs still point the way
    if view.has_log_prob:
        raise view.bad_log_prob(start[0], view.log_prob(start)[0])
    raise view.bad_score(start[0], d := int(np.isfinite(score).argmin()), score[d])


def settle(
    view: View, centre: np.ndarray, scale: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Bring each variable near its conditional mode, and find its scale, with no knowledge of the graph.

    A variable walks by the sign of its score, with a stride that grows until the sign turns, so no
    size of score can upset it. Its scale is tuned until the score changes by 1 / scale across it.
    """
    longest = np.where(view.bounded, _LONGEST_IN_BOUNDS, np.inf)
    stride, heading, streak = scale, np.zeros(view.dim), np.full(view.dim, _STREAK)
    previous, polished = None, 0
    best, first = (-np.inf, centre, scale), (centre, scale, stride)
    for _ in range(_MOST_STEPS):
        stiffness, score = _probe(view, centre, scale, rng)
        height = view.log_prob(centre[None])[0] if view.has_log_prob else 0.0 * score.sum()
        if height >= best[0]:
            best = height, centre, scale
        if np.isinf(score).any() or np.isfinite(height):
            previous = centre
        elif previous is not None:  # through a wall, beyond which the score means nothing
            centre, stride = (centre + previous) / 2, stride / 2
            continue
        pull = np.nan_to_num(scale * score)
        settled = (stiffness < 4) & (np.abs(pull) < 3)
        if (settled & ((stiffness > 0.2) | (scale == longest))).all():
            polished += 1
            if polished == _MOST_POLISHING_STEPS or (np.abs(pull) < 1.5).mean() > 0.95:
                break
        turned = heading * pull < 0
        streak = np.where(turned, 0, streak + 1)
        growth = np.where(turned, 0.5, np.where(heading == 0, 1.0, np.where(streak > _STREAK, 2.0, 1.25)))
        stride = np.minimum(np.where(settled, scale, stride * growth), longest)
        heading = np.where(settled | turned, 0.0, np.sign(pull))
        centre = centre + np.where(settled, scale * pull / 3, stride * np.sign(pull))
        smallest = np.maximum(1e-4 * stride, 1e-11 * np.abs(centre))
        stride = np.maximum(stride, smallest)
        scale = np.clip(scale * np.clip(stiffness**-0.5, 0.25, 4.0), smallest, longest)
        if (extent := np.maximum(scale, np.abs(centre))).max() > ENDLESS:
            if height >= max(best[0] - view.dim, -np.sqrt(ENDLESS)):
                raise improper(view, int(extent.argmax()))
            # No higher for all that way, so they were driven off by a neighbour's overflow. They start again.
            lost = extent > np.sqrt(ENDLESS)
            centre, scale, stride = (
                np.where(lost, then, now) for then, now in zip(first, (centre, scale, stride), strict=True)
            )
    return best[1:] if height < best[0] - 10 * view.dim else (centre, scale)  # the walk can drift along a ridge


def _probe(
    view: View, centre: np.ndarray, scale: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return each score's change across `scale`, times `scale`, and the score itself, smoothed where that is safe."""
    offsets = scale * rng.choice([-1.0, 1.0], (4, view.dim)) * rng.uniform(0.7, 1.3, (4, 1))
    scores = view.score(centre + np.concatenate([offsets, -offsets, np.zeros((1, view.dim))]), scale)
    pairs = scores[:-1].reshape(2, 4, view.dim)
    if (told := ~np.isnan(pairs).all(2).any(0)).any():  # a point that is NaN throughout blames no variable
        pairs = pairs[:, told]
    stiffness = np.nan_to_num(scale * np.sqrt(((pairs[0] - pairs[1]) ** 2).mean(0)) / 2, nan=np.inf)
    return stiffness, np.where(stiffness < 4, pairs.mean((0, 1)), scores[-1])
