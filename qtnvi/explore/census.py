"""Counting the modes, once a second peak has shown that there may be many: multi-start BFGS.

It stops by Boender and Rinnooy Kan's rule (1987). After n climbs that reached w peaks, the share of all starts that
lead to some other peak is about w (w + 1) / (n (n - 1)). Only the peaks with mass are then kept.
"""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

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
    screened: int = 8  # points, of which the highest is a start
    steps: tuple[int, int] = (30, 6)  # of a climb: so many, and so many more for each variable
    unseen: float = 0.03  # the share of the starts whose peaks may be unknown
    fewest_visits: int = 3  # to the peaks with mass, on average, or others like them are still unknown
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
            else:
                lost.append(end)
        return lost

    def heavy(self) -> list[int]:
        """Return the peaks that may matter, the heaviest first. One in rounding noise is given no mass."""
        volumes = np.array([np.linalg.slogdet(peak.covariance)[1] / 2 for peak in self.found])
        while True:
            masses = np.nan_to_num(self._heights + volumes, nan=-np.inf)
            top = int(masses.argmax())
            if top == 0 or is_sound(self._view, self._points[0], self._points[[top]])[0]:
                return [int(row) for row in np.argsort(-masses) if masses[row] > masses[top] - SETTINGS.negligible]
            self._heights[top] = -np.inf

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
        visits = np.mean([peaks.visits[row] for row in heavy])
        if is_covered and (visits >= SETTINGS.fewest_visits or sum(peaks.visits) - before < climbs / 4):
            break
        more = int(min(max(climbs // 2, SETTINGS.first_climbs), (end - spent) / max(each, 1.0)))
        peaks.climb(_starts(view, [peaks.found[row] for row in heavy], home, more, rng))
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


def _starts(view: View, heavy: Sequence[Peak], home: Mode, count: int, rng: np.random.Generator) -> np.ndarray:
    """Draw in equal numbers: anywhere within the bounds, around the heavy peaks, and by shuffling one's variables."""
    known, shape = np.array([peak.point for peak in heavy]), (count * SETTINGS.screened, view.dim)
    kinds, chosen = np.arange(count).repeat(SETTINGS.screened) % 3, known[rng.integers(len(known), size=shape[0])]
    spread = np.maximum(np.ptp(known, axis=0) / 2, 5 * home.sd)
    around = (
        chosen + spread * rng.standard_normal(shape) * rng.choice([1.0, 3.0], count).repeat(SETTINGS.screened)[:, None]
    )
    anywhere = np.maximum(np.abs(known).max(0), spread) * rng.standard_normal(shape)
    low, high = view.coordinates.bounds(view.dim).T
    x = np.where(np.isfinite(high - low), low + (high - low) * rng.random(shape), view.coordinates.to_user(anywhere))

    shuffled, rows = view.coordinates.to_user(chosen), np.arange(shape[0])
    a, b = rng.integers(view.dim, size=(2, shape[0]))
    shuffled[rows, a], shuffled[rows, b] = shuffled[rows, b], np.where(a == b, -1, 1) * shuffled[rows, a]
    points = np.choose(kinds[:, None], [_in_view(view, x, True), around, _in_view(view, shuffled, True)])
    usable = np.isfinite(points).all(1) & ~(np.abs(points - chosen) < 3 * home.sd).all(1)
    heights = np.full(shape[0], -np.inf)
    heights[usable] = np.fmax(view.log_prob(points[usable]), -np.inf)
    best = heights.reshape(count, -1).argmax(1) + SETTINGS.screened * np.arange(count)
    return points[best[np.isfinite(heights[best])]]


def _for_user(view: View, mode: Mode) -> tuple[np.ndarray, np.ndarray]:
    x, ahead = view.coordinates.to_user(np.array([mode.centre, mode.centre + mode.conditional_sd]))
    return x, np.abs(ahead - x) + 1e-300


def _in_view(view: View, x: np.ndarray, keep: bool = False) -> np.ndarray:
    """Return the user's points in the view's coordinates. Those beyond a bound are dropped, or kept as NaN."""
    z, log_det = (part.numpy() for part in view.coordinates.forward(as_tensor(x)))
    inside = np.isfinite(log_det) & np.isfinite(z).all(1)
    return np.where(inside[:, None], z, np.nan) if keep else z[inside]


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
