"""Looking for mass that a fit never saw, by climbing from many scattered starts."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from qtnvi.density.evaluate import log_density
from qtnvi.errors import TargetError
from qtnvi.targets.view import View
from qtnvi.training.candidate import Candidate
from qtnvi.training.search.locate import Sketch, locate
from qtnvi.training.search.potential import heights_above
from qtnvi.training.search.screen import screened_starts
from qtnvi.variables import as_tensor

_WALKERS, _MOST_STEPS, _MOST_ATTEMPTS = 64, 80, 6
_SPREADS = np.array([3.0, 6.0, 15.0, 50.0])
_HALOS = (4.0, 8.0, 16.0, 32.0, 64.0, 128.0)
_MOST_FOR_EXTRAS = 30
"""With more variables, random points say too little to be worth screening or weighing."""
_EASY_BUDGET, _BUDGET = 2**19, 2**25
"""Numbers that the climb may give to the target. Past the first it has fewer walkers, and past the second none."""


def walkers(view: View) -> int:
    """Return how many scattered walkers the budget allows. With none, there is no search."""
    cost = _MOST_STEPS * view.dim * (4 if view.has_cheap_score else 2 * view.dim)
    count = 8 * min(max(_EASY_BUDGET // (8 * cost), 1), _WALKERS // 8)
    return 0 if count * cost > _BUDGET else count


def missed_modes(view: View, found: Candidate, known: Sequence[Sketch], rng: np.random.Generator) -> list[Sketch]:
    """Return a sketch of each peak that the walkers find that `found` lacks."""
    assert found.quality is not None
    if not (count := walkers(view)):
        return []
    coordinates = found.view.coordinates.after(view.coordinates)

    def log_q(points: np.ndarray) -> np.ndarray:
        z, log_det = coordinates.forward(as_tensor(points))
        return log_density(found.state, z.numpy().clip(-1e50, 1e50)) + log_det.numpy()

    evidence, home, draws = found.quality.log_evidence, known[0], coordinates.to_user(found.quality.points)
    typical, remote = draws[log_q(draws).argmax()], log_q(draws).min() - 5
    by_integral = evidence is None and view.dim <= _MOST_FOR_EXTRAS

    def missed(points: np.ndarray) -> np.ndarray:
        """Where q is next to nothing, or far below p, as under a narrow spike."""
        fitted = log_q(points)
        if by_integral:
            return (fitted < remote) | (heights_above(view, typical, points) + log_q(typical[None]) - fitted > 1.5)
        return (fitted < remote) | (evidence is not None and view.log_prob(points) - evidence - fitted > 1.5)

    def at_home(points: np.ndarray) -> np.ndarray:
        """The integral is too dear for walkers on their way, so with a score alone those go on to a peak."""
        return np.any([_near(points, mode, 1.0) for mode in known], axis=0) if by_integral else ~missed(points)

    with np.errstate(all="ignore"):
        starts = _starts(home, count, rng)
        if view.dim <= _MOST_FOR_EXTRAS:
            starts = np.vstack([starts, screened_starts(view, known, rng)])
        points = _climb(view, starts, home.conditional_sd, at_home)
        near = np.vstack([home.centre, np.zeros((int(log_q(np.zeros((1, view.dim)))[0] > remote), view.dim))])
        points = np.vstack([points, near])  # a spike in the midst of the mass is most often at zero
        points = points[np.unique(np.round(points / home.conditional_sd), axis=0, return_index=True)[1]]
        points = points[missed(points)]
        if len(points):
            heights = heights_above(view, home.centre, points)
            high_enough = heights > -10 - 3 * min(view.dim, 8)
            points = points[high_enough][np.argsort(-heights[high_enough])]
        modes: list[Sketch] = []
        for _ in range(_MOST_ATTEMPTS):
            if not len(points := np.array([p for p in points if not any(_near(p, mode) for mode in modes)])):
                break
            try:
                mode, points = locate(view, rng, points[0], 0.01 * home.conditional_sd), points[1:]
            except TargetError:  # a walker in a region of overflow, which is no mode
                points = points[1:]
                continue
            if not missed(mode.centre[None])[0]:
                break  # it was only slow to come home, as the lower ones will be
            if not any(_is_same(mode, other) for other in [*known, *modes]):
                modes.append(mode)
        if not modes and evidence is not None and view.dim <= _MOST_FOR_EXTRAS:
            return _halo(view, home, evidence, missed, rng)
    return modes


def _halo(
    view: View, home: Sketch, log_evidence: float, missed: Callable[[np.ndarray], np.ndarray], rng: np.random.Generator
) -> list[Sketch]:
    """Weigh what the fit lacks under wider Gaussians. A slab around a spike has no peak for a walker to find."""
    noise = rng.standard_normal((128, view.dim))
    masses = []
    for width in _HALOS:
        points = home.centre + width * home.sd * noise
        log_weights = (
            view.log_prob(points) + (noise**2).sum(-1) / 2 + np.log(np.sqrt(2 * np.pi) * width * home.sd).sum()
        )
        masses.append(np.exp(log_weights[missed(points) & np.isfinite(log_weights)] - log_evidence).sum() / len(noise))
    width = _HALOS[int(np.argmax(masses))]
    return [replace(home, sd=width * home.sd, conditional_sd=width * home.conditional_sd)] if max(masses) > 0.05 else []


def _near(points: np.ndarray, mode: Sketch, sds: float = 3.0) -> np.ndarray:
    return (np.abs(points - mode.centre) < sds * mode.sd).all(-1)


def _is_same(mode: Sketch, other: Sketch) -> bool:
    """Two peaks can overlap on every axis and still be far apart, so it is the whole distance that counts."""
    distance = np.linalg.norm((mode.centre - other.centre) / other.sd)
    as_wide = np.log(other.conditional_sd / mode.conditional_sd).mean() < np.log(3)
    return bool(distance < 2 + 0.3 * np.sqrt(len(mode.sd)) and as_wide)


def _starts(home: Sketch, count: int, rng: np.random.Generator) -> np.ndarray:
    """Scatter opposite pairs around the known mass at several distances, and some around the origin.

    A quarter move all variables alike, since symmetric models have their twins along such lines.
    """
    noise = rng.standard_normal((count // 2, len(home.centre)))
    noise[::4] = np.sign(home.centre) * rng.uniform(0.5, 1.5, (len(noise[::4]), 1)) + 0.2 * noise[::4]
    offsets = home.sd * noise * rng.choice(_SPREADS, (len(noise), 1))
    points = home.centre + np.concatenate([offsets, -offsets])
    around_origin = np.maximum(np.abs(home.centre), home.sd) * rng.standard_normal((count // 4, len(home.centre)))
    points[rng.choice(count, count // 4, replace=False)] = np.vstack([-home.centre, around_origin[1:]])
    return points


def _climb(
    view: View, points: np.ndarray, scale: np.ndarray, at_home: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """Walk uphill by the signs of the score, and return the walkers that come to rest away from home."""
    strides, headings = np.broadcast_to(scale, points.shape), np.zeros_like(points)
    resting = [points[:0]]
    for step in range(1, _MOST_STEPS + 1):
        pull = view.score(points, scale) * scale
        turns = np.nan_to_num(np.sign(pull)) * headings
        strides = strides * np.where(turns < 0, 0.5, np.where(turns > 0, 1.4, 1.0))
        headings = np.nan_to_num(np.sign(pull)) * (turns >= 0)
        points = points + headings * strides
        if step % 10 == 0:
            still = (strides < 0.3 * scale).all(1) | ((step == _MOST_STEPS) & ((pull**2).mean(1) < 1))
            away = ~at_home(points) & np.isfinite(pull).all(1)
            resting.append(points[away & still])
            points, strides, headings = (array[away & ~still] for array in (points, strides, headings))
            if not len(points):
                break
    return np.concatenate(resting)
