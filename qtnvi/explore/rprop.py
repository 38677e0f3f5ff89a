"""The first steps from nothing: Rprop ascent (Riedmiller and Braun, 1993), which also finds each variable's scale.

A variable walks by the sign of its score, with a stride that grows until the sign turns, so no size of score can
upset it. Its scale is tuned until the score changes by 1 / scale across it. No graph is needed.
"""

from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from qtnvi.errors import ImproperError
from qtnvi.explore.survey import Mode
from qtnvi.targets.view import View


class Settings(NamedTuple):
    most_steps: int = 300
    polishing_steps: int = 15  # once every variable is within reach of its conditional mode
    streak: int = 8  # steps one way after which a stride doubles; sooner lets neighbours swing each other apart
    longest_in_bounds: float = 2.0  # a bounded variable is a logarithm here, and more could round it on to its bound
    endless: float = 1e30  # a walk that gets this far has found no end to the mass
    most_scattered: int = 100_000  # points in the search for any density at all
    most_numbers: int = 2**24  # in those


SETTINGS = Settings()


def longest_steps(view: View) -> np.ndarray:
    return np.where(view.bounded, SETTINGS.longest_in_bounds, np.inf)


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
        finite = usable(view, size * shapes)
        if finite.any():
            return size * shapes[finite.argmax()]
    (log_p,), (score,) = view.log_prob_and_score(start)
    if np.isinf(score).any() and view.has_cheap_score:
        return start[0]  # an overflow, whose signs still point the way
    spent, most = 0, min(SETTINGS.most_scattered, SETTINGS.most_numbers // view.dim)
    while spent < most:
        points = _scattered(view, min(max(spent, 512), most - spent), rng)
        finite, spent = usable(view, points), spent + len(points)
        if finite.any():
            return points[finite.argmax()]
    if view.has_log_prob:
        raise view.bad_log_prob(start[0], log_p, f", and is not finite at any of {spent:,} points far and wide")
    d = int(np.isfinite(score).argmin())
    raise view.bad_score(start[0], d, score[d])


def _scattered(view: View, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return points that are even within two bounds, and else of any size. Most are positive, and some ascend."""
    decades = rng.uniform([-6, 1], [0, 8], (count, 2))
    sizes = 10 ** rng.uniform(decades[:, :1], decades[:, 1:], (count, view.dim))
    points = np.where(rng.random(sizes.shape) < rng.choice([0.0, 0.2, 0.5], (count, 1)), -sizes, sizes)
    points[::8] = np.sort(points[::8], axis=1)
    ends = np.isfinite(view.coordinates.bounds(view.dim)).sum(1)
    return np.choose(ends, [points, np.log(sizes), rng.logistic(size=sizes.shape) * rng.choice([1, 1, 3], (count, 1))])


def rprop_ascent(view: View, mode: Mode, rng: np.random.Generator) -> Generator[Mode, None, Mode]:
    """Bring each variable near its conditional mode. Yield the highest point so far, and return where they settle."""
    centre, scale, longest = mode.centre, mode.conditional_sd, longest_steps(view)
    stride, heading, streak = scale, np.zeros(view.dim), np.full(view.dim, SETTINGS.streak)
    previous, polished, was_tuned = None, 0, np.zeros(view.dim, bool)
    highest, best = -np.inf, mode
    for _ in range(SETTINGS.most_steps):
        height, stiffness, score = _probe(view, centre, scale, rng)
        if height >= highest:
            highest, best = height, Mode(centre, scale, scale)
            yield best
        if np.isinf(score).any() or np.isfinite(height):
            previous = centre
        elif previous is not None:  # through a wall, beyond which the score means nothing
            centre, stride = (centre + previous) / 2, stride / 2
            continue
        pull = np.nan_to_num(scale * score)
        settled = (stiffness < 4) & (np.abs(pull) < 3)
        # A stiffness is noisy, so among many variables one is always off. It need only have been right once.
        is_tuned = settled & ((stiffness > 0.2) | (scale == longest))
        was_tuned = is_tuned | (was_tuned & (np.abs(pull) < 3))
        if was_tuned.all():
            polished += 1
            if polished == SETTINGS.polishing_steps or (np.abs(pull) < 1.5).mean() > 0.95:
                break
        turned = heading * pull < 0
        streak = np.where(turned, 0, streak + 1)
        growth = np.where(turned, 0.5, np.where(heading == 0, 1.0, np.where(streak > SETTINGS.streak, 2.0, 1.25)))
        stride = np.minimum(np.where(settled, scale, stride * growth), longest)
        heading = np.where(settled | turned, 0.0, np.sign(pull))
        centre = centre + np.where(settled, scale * pull / 3, stride * np.sign(pull))
        smallest = np.maximum(1e-4 * stride, 1e-11 * np.abs(centre))
        stride = np.maximum(stride, smallest)
        scale = np.clip(scale * np.clip(stiffness**-0.5, 0.25, 4.0), smallest, longest)
        extent = np.maximum(scale, np.abs(centre))
        if extent.max() > SETTINGS.endless:
            if height >= max(highest - view.dim, -np.sqrt(SETTINGS.endless)):
                raise improper(view, int(extent.argmax()))
            # No higher for all that way, so they were driven off by a neighbour's overflow. They start again.
            lost = extent > np.sqrt(SETTINGS.endless)
            centre = np.where(lost, mode.centre, centre)
            scale, stride = np.where(lost, mode.conditional_sd, (scale, stride))
    return best if height < highest - 10 * view.dim else Mode(centre, scale, scale)  # it can drift along a ridge


def _probe(
    view: View, centre: np.ndarray, scale: np.ndarray, rng: np.random.Generator
) -> tuple[float, np.ndarray, np.ndarray]:
    """Return log p, each score's change across `scale` in scales, and the score, smoothed where that is safe."""
    offsets = scale * rng.choice([-1.0, 1.0], (4, view.dim)) * rng.uniform(0.7, 1.3, (4, 1))
    points = centre + np.concatenate([offsets, -offsets, np.zeros((1, view.dim))])
    heights, scores = view.log_prob_and_score(points, scale)
    pairs = scores[:-1].reshape(2, 4, view.dim)
    told = ~np.isnan(pairs).all(2).any(0)
    if told.any():  # a point that is NaN throughout blames no variable
        pairs = pairs[:, told]
    stiffness = np.nan_to_num(scale * np.sqrt(((pairs[0] - pairs[1]) ** 2).mean(0)) / 2, nan=np.inf)
    score = np.where(stiffness < 4, pairs.mean((0, 1)), scores[-1])
    return heights[-1] if view.has_log_prob or np.isfinite(score).all() else np.nan, stiffness, score
