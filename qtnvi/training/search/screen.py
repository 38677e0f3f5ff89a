"""Choosing where walkers start, among many more points than could each be walked.

Seen from a wide mode, the basin of one r times as wide covers about r^(D - 1) of all directions, so walkers sent at
random nearly all come home. But one evaluation tells a point in another basin: its score looks elsewhere.
"""

from collections.abc import Callable, Sequence

import numpy as np

from qtnvi.targets.view import View
from qtnvi.training.search.locate import Sketch

_RADII = np.array([2.0, 4.0, 7.0, 11.0, 17.0, 28.0])
_SMALL, _LEAST_IF_SMALL, _MOST = 12, 2**16, 2**18
"""Up to this many variables a narrow mode can be found at a bearable cost, so a cheap fit pays that much for it."""


def screened_starts(view: View, known: Sequence[Sketch], rng: np.random.Generator) -> np.ndarray:
    """Return the points, on spheres around the known modes, whose scores those modes explain least.

    Some are added at random, for a fit that holds more modes than are known: those would crowd out the rest.
    """
    each = _budget(view, len(known)) // (len(_RADII) * len(known)) + 8
    pulls = [_pull(view, mode, rng) for mode in known]
    starts = []
    for mode in known:
        for radius in _RADII + np.sqrt(view.dim) / 2:
            ways = rng.standard_normal((each, view.dim))
            points = mode.centre + radius * mode.sd * _unit(ways)
            heading = _unit(view.score(points, mode.conditional_sd) * mode.sd)
            cosines = [(heading * _unit(pull(points) * mode.sd)).sum(-1) for pull in pulls]
            explained = np.nan_to_num(np.max(cosines, axis=0), nan=1.0)
            starts += [points[np.argsort(explained)[: 4 + each // 1000]], points[: each // 100]]
    return np.concatenate(starts)


def _budget(view: View, modes: int) -> int:
    """Return the points to screen: enough for a mode a third as wide, if that is in proportion to the fit's cost."""
    spent = view.evaluations.total()
    affordable = max(spent // 2, _LEAST_IF_SMALL) if view.dim <= _SMALL else spent // 8
    return min(40 * 3**view.dim * modes, min(affordable, _MOST) // (1 if view.has_cheap_score else 2 * view.dim))


def _pull(view: View, mode: Sketch, rng: np.random.Generator) -> Callable[[np.ndarray], np.ndarray]:
    """Return the linear score that best fits the target's close to a mode."""
    steps = 0.5 * rng.standard_normal((8 * view.dim + 8, view.dim)) * mode.conditional_sd
    scores = np.nan_to_num(view.score(mode.centre + steps, mode.conditional_sd), posinf=0.0, neginf=0.0)
    fitted = np.linalg.lstsq(np.column_stack([np.ones(len(steps)), steps / mode.sd]), scores.clip(-1e100, 1e100))[0]
    return lambda points: fitted[0] + (points - mode.centre) / mode.sd @ fitted[1:]


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
