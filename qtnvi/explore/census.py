"""Counting the modes, once a second peak has shown that there may be many: multi-start BFGS.

It stops by Boender and Rinnooy Kan's rule (1987). After n climbs that reached w peaks, the share of all starts that
lead to some other peak is about w (w + 1) / (n (n - 1)). Only the peaks with mass are then kept.
"""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from qtnvi.approximation.proposal import student_draws, student_log_density
from qtnvi.coordinates import Whitening
from qtnvi.explore.bfgs import Peak, Place, bfgs, together
from qtnvi.explore.gaussian import settled
from qtnvi.explore.soundness import is_sound
from qtnvi.explore.starts import further_starts
from qtnvi.explore.survey import Mode, Survey
from qtnvi.targets.view import View


class Settings(NamedTuple):
    most_variables: int = 30
    first_climbs: int = 12  # each round has half as many again as all before it
    steps: tuple[int, int] = (30, 6)  # of a climb: so many, and so many more for each variable
    unseen: float = 0.03  # the share of the starts whose peaks may be unknown
    fewest_visits: int = 3  # to a peak, or others like it are still unknown;
    rare: float = 0.03  # the share of the mass that may be at such peaks
    most_evaluations: int = 400_000
    most_if_sparse: int = 30_000  # a sparse graph may have exponentially many modes, which grids hold at no cost
    harmless: float = 0.2  # the share of the tolerance that a mode may cost if it is left out
    negligible: float = 14.0  # nats of Laplace's mass, by a climb's rough covariance, below the heaviest peak's
    ripple: float = 0.005  # of the heaviest's mass; a lighter peak is within the error of a prior that is a fit
    most_modes: int = 32
    valley: float = 0.02  # nats by which log p dips between two peaks that are not one
    draws: int = 200  # that weigh a mode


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
                rows = rows[self.log_masses[rows] >= self.log_masses[top] - SETTINGS.negligible]
                return rows[(rows == top) | ~self._is_ripple[rows]].tolist()
            self.log_masses[top] = -np.inf

    @property
    def count(self) -> int:
        """Of the peaks that are the target's own, and the heaviest."""
        return max(int((~self._is_ripple).sum()), 1)

    @property
    def _is_ripple(self) -> np.ndarray:
        """A prior that is a fit has false peaks: light ones near its mass, and any number in its far tail."""
        prior = self._view.target._prior
        if prior is None:
            return np.zeros(len(self.found), bool)
        is_light = self.log_masses < self.log_masses.max() + np.log(SETTINGS.ripple)
        return is_light | prior.astray(self._view.coordinates.to_user(self._points))

    def _under(self, place: Place) -> int | None:
        """Return the peak that is within half an sd of a place in every variable, and about as high."""
        rows = np.flatnonzero(np.abs(self._heights - place.log_p) < 0.2)
        rows = rows[((self._points[rows] - place.point) ** 2 < self._variances[rows] / 4).all(1)] if len(rows) else rows
        return int(rows[0]) if len(rows) else None


def applies(view: View) -> bool:
    return view.has_log_prob and view.dim <= SETTINGS.most_variables


def census(view: View, peaks: Peaks, survey: Survey, tolerance: float, rng: np.random.Generator) -> list[Mode]:
    """Climb until few peaks can be left, and return the modes that matter, with their shares of the mass.

    There are none if there would be too many to fit.
    """
    most, home = SETTINGS.most_evaluations if survey.is_dense else SETTINGS.most_if_sparse, survey.modes[0]
    end = view.oracle.evaluations + min(most * np.sqrt(view.score_cost), view.oracle.affordable() / 3)
    climbs, each, before = 0, 0.0, sum(peaks.visits)
    while view.oracle.evaluations + each * SETTINGS.first_climbs < end:
        heavy, count, spent = peaks.heavy(), peaks.count, view.oracle.evaluations
        is_covered = count * (count + 1) < SETTINGS.unseen * climbs * (climbs - 1)
        is_rare = np.array(peaks.visits)[heavy] < SETTINGS.fewest_visits
        are_lost = sum(peaks.visits) - before < climbs / 4  # so that waiting for visits would have no end
        if is_covered and (softmax(peaks.log_masses[heavy]) @ is_rare < SETTINGS.rare or are_lost):
            break
        more = int(min(max(climbs // 2, SETTINGS.first_climbs), (end - spent) / max(each, 1.0)))
        known = np.array([peaks.found[row].point for row in heavy])
        peaks.climb(further_starts(view, known, home, more, count, rng))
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
