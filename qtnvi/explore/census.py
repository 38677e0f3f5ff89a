"""Counting the modes, once a second peak has shown that there may be many: multi-start BFGS.

It stops by Boender and Rinnooy Kan's rule (1987). After n climbs that reached w peaks, the share of all starts that
lead to some other peak is about w (w + 1) / (n (n - 1)). Only the peaks with mass are then kept.
"""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logsumexp, softmax

from qtnvi.approximation.proposal import student_draws, student_log_density
from qtnvi.coordinates import Whitening
from qtnvi.explore.bfgs import Peak, Place, bfgs, together
from qtnvi.explore.gaussian import settled
from qtnvi.explore.soundness import is_sound
from qtnvi.explore.survey import Mode, Survey
from qtnvi.targets.view import View
from qtnvi.variables import as_tensor


class Settings(NamedTuple):
    most_variables: int = 30
    first_climbs: int = 12  # each round has half as many again as all before it
    screened: int = 10  # points, of which the highest is a start; far from the known peaks, so many for each of them
    most_screened: int = 400
    steps: tuple[int, int] = (30, 6)  # of a climb: so many, and so many more for each variable
    unseen: float = 0.03  # the share of the starts whose peaks may be unknown
    fewest_visits: int = 3  # to a peak, or others like it are still unknown;
    rare: float = 0.03  # the share of the mass that may be at such peaks
    most_evaluations: int = 400_000
    most_if_sparse: int = 30_000  # a sparse graph may have exponentially many modes, which grids hold at no cost
    harmless: float = 0.2  # the share of the tolerance that a mode may cost if it is left out
    negligible: float = 14.0  # nats of Laplace's mass, by a climb's rough covariance, below the heaviest peak's
    most_modes: int = 32
    valley: float = 0.02  # nats by which log p dips between two peaks that are not one
    draws: int = 200  # that weigh a mode
    most_swaps: int = 48
    twins: int = 2  # of the mirror images, the highest of which are climbed from


SETTINGS = Settings()


class Peaks:
    """The distinct peaks that climbs have reached, and how often."""

    def __init__(self, view: View, scale: np.ndarray) -> None:
        self._view, self._scale = view, scale
        self.found: list[Peak] = []
        self.visits: list[int] = []
        self.log_masses = np.empty(0)
        """By Laplace's approximation."""
        self._points, self._variances, self._heights = np.empty((0, view.dim)), np.empty((0, view.dim)), np.empty(0)

    def climb(self, starts: np.ndarray) -> list[Peak]:
        """Climb from some points, and return the ends of the climbs that reached no peak."""
        view, lost = self._view, []
        steps, covariance = SETTINGS.steps[0] + SETTINGS.steps[1] * view.dim, np.diag(self._scale**2)
        climbs = [bfgs(start, covariance, steps, lambda at: self._under(at) is not None, True) for start in starts]
        for end in itertools.chain.from_iterable(together(view, climbs, self._scale)):
            known = self._under(end)
            if known is not None:
                self.visits[known] += 1
            elif end.converged:
                self.found.append(end)
                self.visits.append(1)
                self._points = np.vstack([self._points, end.point])
                self._variances = np.vstack([self._variances, end.covariance.diagonal()])
                self._heights = np.append(self._heights, end.log_p)
                log_mass = end.log_p + np.linalg.slogdet(end.covariance)[1] / 2
                self.log_masses = np.append(self.log_masses, np.fmax(log_mass, -np.inf))
            else:
                lost.append(end)
        return lost

    def heavy(self) -> list[int]:
        """Return the peaks that may matter, the heaviest first. One in rounding noise is given no mass."""
        while True:
            top = int(self.log_masses.argmax())
            if top == 0 or is_sound(self._view, self._points[0], self._points[[top]])[0]:
                rows = np.argsort(-self.log_masses)
                return rows[self.log_masses[rows] >= self.log_masses[top] - SETTINGS.negligible].tolist()
            self.log_masses[top] = -np.inf

    def _under(self, place: Place) -> int | None:
        """Return the peak that is within half an sd of a place in every variable, and about as high."""
        rows = np.flatnonzero(np.abs(self._heights - place.log_p) < 0.2)
        rows = rows[((self._points[rows] - place.point) ** 2 < self._variances[rows] / 4).all(1)] if len(rows) else rows
        return int(rows[0]) if len(rows) else None


def applies(view: View) -> bool:
    return view.has_log_prob and view.dim <= SETTINGS.most_variables


def mirror_images(view: View, home: Mode) -> np.ndarray:
    """Return the highest points that swap two of a mode's variables or flip one, as symmetric models allow."""
    x, width = _for_user(view, home)
    pairs = sorted(itertools.combinations(range(view.dim), 2), key=lambda p: abs(np.log(width[p[0]] / width[p[1]])))
    images = [-x, *(x * (1 - 2 * np.eye(view.dim)))]
    for a, b in pairs[: SETTINGS.most_swaps]:
        images.append(x.copy())
        images[-1][[a, b]] = x[[b, a]]
    points = _in_view(view, np.array(images))
    points = points[(np.abs(points - home.centre) > 4 * home.sd).any(1)]
    return points[np.argsort(-np.fmax(view.log_prob(points), -np.inf))[: SETTINGS.twins]]


def census(view: View, peaks: Peaks, survey: Survey, tolerance: float, rng: np.random.Generator) -> list[Mode]:
    """Climb until few peaks can be left, and return the modes that matter, with their shares of the mass.

    There are none if there would be too many to fit.
    """
    most, home = SETTINGS.most_evaluations if survey.is_dense else SETTINGS.most_if_sparse, survey.modes[0]
    end = view.oracle.evaluations + min(most * np.sqrt(view.score_cost), view.oracle.affordable() / 3)
    climbs, each, before = 0, 0.0, sum(peaks.visits)
    while view.oracle.evaluations + each * SETTINGS.first_climbs < end:
        heavy, count, spent = peaks.heavy(), len(peaks.found), view.oracle.evaluations
        is_covered = count * (count + 1) < SETTINGS.unseen * climbs * (climbs - 1)
        is_rare = np.array(peaks.visits)[heavy] < SETTINGS.fewest_visits
        are_lost = sum(peaks.visits) - before < climbs / 4  # so that waiting for visits would have no end
        if is_covered and (softmax(peaks.log_masses[heavy]) @ is_rare < SETTINGS.rare or are_lost):
            break
        more = int(min(max(climbs // 2, SETTINGS.first_climbs), (end - spent) / max(each, 1.0)))
        known = np.array([peaks.found[row].point for row in heavy])
        screened = min(SETTINGS.screened * count, SETTINGS.most_screened)
        starts = [
            _highest(view, _anywhere(view, known, home, (more // 2, screened), rng)),
            _highest(view, _around(known, home, (more // 4, SETTINGS.screened), rng)),
            _highest(view, _shuffled(view, known, home, (more // 4, SETTINGS.screened), rng)),
        ]
        peaks.climb(np.concatenate(starts))
        climbs, each = climbs + more, (view.oracle.evaluations - spent) / more
    tops = _separated(view, [peaks.found[row] for row in peaks.heavy()])
    if len(tops) > SETTINGS.most_modes:
        return []
    modes = _weighed(view, [_gaussian(view, top, rng) for top in tops], rng)
    top, *others = sorted(modes, key=lambda mode: -mode.share)

    def matters(mode: Mode) -> bool:
        """What leaving it out would add to a variance, which is also about what it would add to the KL."""
        return mode.share * (1 + (((mode.centre - top.centre) / top.sd) ** 2).max()) > SETTINGS.harmless * tolerance

    return [top, *filter(matters, others)]


def _anywhere(
    view: View, known: np.ndarray, home: Mode, shape: tuple[int, int], rng: np.random.Generator
) -> np.ndarray:
    """Draw on the scale of the known peaks. Between two bounds, half are even, and half crowd towards the ends."""
    size = np.maximum(np.abs(known).max(0), 5 * home.sd)
    x = view.coordinates.to_user(size * rng.standard_normal((shape[0] * shape[1], view.dim)))
    low, high = view.coordinates.bounds(view.dim).T
    shares = expit(rng.logistic(size=x.shape) * rng.choice([1.0, 2.0], x.shape))
    return _in_view(view, np.where(np.isfinite(high - low), low + (high - low) * shares, x)).reshape(*shape, -1)


def _around(known: np.ndarray, home: Mode, shape: tuple[int, int], rng: np.random.Generator) -> np.ndarray:
    spread = np.maximum(np.ptp(known, axis=0) / 2, 5 * home.sd) * rng.choice([1.0, 3.0], (shape[0], 1, 1))
    return known[rng.integers(len(known), size=shape)] + spread * rng.standard_normal((*shape, known.shape[1]))


def _shuffled(
    view: View, known: np.ndarray, home: Mode, shape: tuple[int, int], rng: np.random.Generator
) -> np.ndarray:
    """Swap two variables of a known peak, or flip one. A point that this hardly moves is NaN."""
    chosen = known[rng.integers(len(known), size=shape[0] * shape[1])]
    x, rows = view.coordinates.to_user(chosen.copy()), np.arange(len(chosen))
    a, b = rng.integers(view.dim, size=(2, len(x)))
    x[rows, a], x[rows, b] = x[rows, b], np.where(a == b, -1, 1) * x[rows, a]
    points = _in_view(view, x)
    points[(np.abs(points - chosen) < 3 * home.sd).all(1)] = np.nan
    return points.reshape(*shape, -1)


def _highest(view: View, groups: np.ndarray) -> np.ndarray:
    """Return the highest point of each group (n, m, D) that has any density."""
    usable, heights = np.isfinite(groups).all(-1), np.full(groups.shape[:2], -np.inf)
    heights[usable] = np.fmax(view.log_prob(groups[usable]), -np.inf)
    return groups[np.arange(len(groups)), heights.argmax(1)][np.isfinite(heights.max(1))]


def _for_user(view: View, mode: Mode) -> tuple[np.ndarray, np.ndarray]:
    x, ahead = view.coordinates.to_user(np.array([mode.centre, mode.centre + mode.conditional_sd]))
    return x, np.abs(ahead - x) + 1e-300


def _in_view(view: View, x: np.ndarray) -> np.ndarray:
    """Return the user's points in the view's coordinates. One beyond a bound or a wall is NaN."""
    z, log_det = (part.numpy() for part in view.coordinates.forward(as_tensor(x)))
    return np.where(np.isfinite(log_det + z.sum(1))[:, None], z, np.nan)


def _separated(view: View, peaks: Sequence[Peak]) -> list[Peak]:
    """Drop each peak that has no valley between it and the nearest heavier one, or that is only rounding noise."""
    kept = [peaks[0]]
    for peak in peaks[1:]:
        points = np.array([each.point for each in kept])
        nearest = kept[int(((points - peak.point) ** 2 / peak.covariance.diagonal()).sum(1).argmin())]
        lowest = view.log_prob(np.linspace(nearest.point, peak.point, 9)[1:-1]).min()
        is_apart = not lowest > min(peak.log_p, nearest.log_p) - SETTINGS.valley
        if is_apart and is_sound(view, kept[0].point, peak.point[None])[0]:
            kept.append(peak)
        if len(kept) > SETTINGS.most_modes:
            break
    return kept


def _gaussian(view: View, peak: Peak, rng: np.random.Generator) -> Whitening:
    """Refine a climb's covariance by score matching, unless that slides off to another mode."""
    sd = np.sqrt(peak.covariance.diagonal())
    values, vectors = np.linalg.eigh(peak.covariance / np.outer(sd, sd))
    rough = Whitening(peak.point, sd[:, None] * vectors * np.sqrt(values.clip(1e-14)))
    try:
        found = settled(view, rough, rng)
    except np.linalg.LinAlgError:
        return rough
    return rough if found is None or (found[0].to_wires(peak.point) ** 2).mean() > 1 else found[0]


def _weighed(view: View, gaussians: Sequence[Whitening], rng: np.random.Generator) -> list[Mode]:
    """Share out the mass by importance sampling, with the balance heuristic (Veach and Guibas, 1995)."""
    points = np.concatenate([g.mean + student_draws(SETTINGS.draws, view.dim, rng) @ g.factor.T for g in gaussians])
    proposals = [student_log_density(g.to_wires(points)) - np.linalg.slogdet(g.factor)[1] for g in gaussians]
    log_weights = view.log_prob(points) - logsumexp(proposals, axis=0)
    log_weights = np.where(log_weights < np.inf, log_weights, -np.inf).reshape(len(gaussians), -1)
    shares = np.exp(logsumexp(log_weights, axis=1) - logsumexp(log_weights))
    return [replace(Mode.of(gaussian), share=float(share)) for gaussian, share in zip(gaussians, shares, strict=True)]
