"""The density of some draws as a mixture of Gaussians with common axes, and that as a network.

Leaving a variable out mixes the others over its values. If it is their scale, as in a funnel, no smooth map undoes
that, but an ancilla holds it:

    psi(y, a) = sqrt(weight_a) prod_d sqrt(N(y_d; mean_ad, sd_ad^2))      G━━G━━G━━G     each bond carries a
                                                                          y0 y1 y2 a

References:
    Dempster, Laird and Rubin (1977), "Maximum likelihood from incomplete data via the EM algorithm", JRSS B 39.
    Tyler (1987), "A distribution-free M-estimator of multivariate scatter", Annals of Statistics 15.
"""

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import ndtr

from qtnvi.basis.narrowed import Narrowed
from qtnvi.coordinates import Coordinates, Whitening
from qtnvi.density.state import State
from qtnvi.grids.frames import Frames
from qtnvi.grids.grid import grids_for, hermite
from qtnvi.network.sites import Site, network_of
from qtnvi.network.truncation import truncated_svd
from qtnvi.queries import projection
from qtnvi.queries.base import Derived
from qtnvi.resources import chunks


class Settings(NamedTuple):
    components: tuple[int, int] = (16, 32)  # the least and the most, between which
    width: int = 256  # there are so many means over all the variables, which bounds the time
    scatter_steps: int = 6  # of Tyler's iteration
    outermost_shell: float = 2.7  # as a normal quantile of the radius, so that the tails start with components too
    pilot_draws: int = 2**13  # on which each start takes
    pilot_steps: int = 60  # so many steps of EM; then the better takes
    final_steps: int = 10  # so many on all the draws
    fewest_draws: float = 5.0  # that a component must hold
    defence: float = 2.5  # the width of a last, faint component, over that of the widest
    reach: float = 5.5  # sds of every component that a wire's frame covers
    linear: float = 2.0  # sds of the narrowest component, within which a wire is not stretched
    accuracy: float = 1e-5  # of each wire's projection


SETTINGS = Settings()


def common_axes(u: np.ndarray) -> Whitening:
    """Return a whitening that heavy tails do not sway, turned to the axes along which the shape changes with radius."""
    centre, factor = np.median(u, axis=0), np.diag(u.std(0))
    for _ in range(SETTINGS.scatter_steps):
        y = Whitening(centre, factor).to_wires(u)
        squares = (y**2).sum(1) + np.finfo(float).tiny
        directions = y * np.sqrt(u.shape[1] / squares)[:, None]
        root = np.linalg.cholesky(directions.T @ directions / len(u))
        factor = factor @ root
    signs = np.sign(squares - np.median(squares))
    return Whitening(centre, factor @ np.linalg.eigh((directions.T * signs) @ directions)[1])


@dataclass(frozen=True)
class Mixture:
    weights: np.ndarray
    means: np.ndarray
    """(R, k), as is `sds`."""
    sds: np.ndarray

    @classmethod
    def fitted(cls, y: np.ndarray) -> "Mixture":
        """Start from shells about the origin, which suit a funnel, and from cells, which suit several modes."""
        pilot, count = y[: SETTINGS.pilot_draws], int(np.clip(SETTINGS.width // y.shape[1], *SETTINGS.components))
        radii = np.linalg.norm(pilot, axis=1)
        levels = ndtr(np.linspace(-SETTINGS.outermost_shell, SETTINGS.outermost_shell, count - 1))
        tried = []
        for labels in np.searchsorted(np.quantile(radii, levels), radii), cdist(pilot, pilot[:count]).argmin(1):
            start = cls._of_sums(np.eye(count)[labels].T @ _statistics(pilot))
            piloted = start._improved(pilot, SETTINGS.pilot_steps)[0]
            tried.append(piloted._improved(y, 1))  # judged on all the draws, since the pilot lacks the far tails
        best = max(tried, key=lambda each: each[1])[0]
        return best._improved(y, SETTINGS.final_steps)[0]._defended(1 / len(y))

    @property
    def parameters(self) -> int:
        return 2 * self.means.size + len(self.weights)

    def rosenblatt(self, y: np.ndarray) -> np.ndarray:
        """Return each variable's CDF given those before it: (n, k) -> (n, k)."""
        uniforms = np.empty_like(y)
        for rows in chunks(len(y), len(self.weights), 2**16):
            log_shares = np.log(self.weights)[:, None]
            for d, (mean, sd) in enumerate(zip(self.means.T, self.sds.T, strict=True)):
                z, shares = (y[rows, d] - mean[:, None]) / sd[:, None], np.exp(log_shares - log_shares.max(0))
                uniforms[rows, d] = (shares * ndtr(z)).sum(0) / shares.sum(0)
                log_shares = log_shares - z**2 / 2 - np.log(sd)[:, None]
        return uniforms

    def network(self) -> Derived:
        """Return the mixture as a chain. Its error is what the wires' bases lose."""
        count, dim = self.means.shape
        frames = self._frames()
        for size in projection.SETTINGS.sizes:
            amplitudes = []
            for grid, mean, sd in zip(
                grids_for(frames, [hermite(size)] * dim, 1.0), self.means.T, self.sds.T, strict=True
            ):
                log_masses = grid.log_weights - ((grid.nodes - mean[:, None]) / sd[:, None]) ** 2 / 2
                amplitudes.append(np.exp(log_masses / 2) @ grid.functions / (2 * np.pi * sd[:, None] ** 2) ** 0.25)
            lost = float((np.abs(1 - (np.array(amplitudes) ** 2).sum(-1)) @ self.weights).sum())
            if lost < SETTINGS.accuracy * dim:
                break
        bases, sites = [], []
        for d, amplitude in enumerate(amplitudes):
            combinations = truncated_svd(amplitude, SETTINGS.accuracy**2, count)[0]
            rows = amplitude @ combinations
            rows /= np.linalg.norm(rows, axis=1, keepdims=True)
            sites.append(Site(d, rows[:, :, None] * np.eye(count)[:, None]))
            bases.append(Narrowed(hermite(size), combinations))
        root = sites[0]
        root.array = np.tensordot(np.sqrt(self.weights), root.array, 1)[None]
        for site, following in itertools.pairwise([*sites, Site(None, np.eye(count))]):
            site.children = [following]
        return Derived(State.of(network_of(root), bases), Coordinates(frames.maps(bases)), lost)

    @classmethod
    def _of_sums(cls, sums: np.ndarray) -> "Mixture":
        """The M step, from each component's sums of `_statistics`."""
        sums = sums[sums[:, 0] >= SETTINGS.fewest_draws]
        means, squares = np.split(sums[:, 1:] / sums[:, :1], 2, axis=1)
        variances = np.maximum(squares - means**2, np.finfo(float).eps * squares)
        return cls(sums[:, 0] / sums[:, 0].sum(), means, np.sqrt(variances))

    def _improved(self, y: np.ndarray, steps: int) -> tuple["Mixture", float]:
        """Return the mixture after some steps of EM, and the log likelihood before the last."""
        found, statistics = self, _statistics(y)
        for _ in range(steps):
            precisions = found.sds**-2
            constants = np.log(found.weights) - (np.log(found.sds) + found.means**2 * precisions / 2).sum(1)
            logs = np.column_stack([constants, found.means * precisions, -precisions / 2]) @ statistics.T
            tops = logs.max(0)
            shares = np.exp((logs - tops).clip(-100.0))  # smaller numbers are slow, and change nothing
            totals = shares.sum(0)
            found = self._of_sums((shares / totals) @ statistics)
        return found, float((tops + np.log(totals)).sum())

    def _defended(self, share: float) -> "Mixture":
        """Add a faint, wide component, for the mass beyond the outermost draws."""
        centre = self.weights @ self.means
        wide = SETTINGS.defence * np.hypot(self.means - centre, self.sds).max(0)
        weights = np.append((1 - share) * self.weights, share)
        return Mixture(weights, np.vstack([self.means, centre]), np.vstack([self.sds, wide]))

    def _frames(self) -> Frames:
        centre, width = (
            np.take_along_axis(self.means, self.sds.argmin(0)[None], 0)[0],
            SETTINGS.linear * self.sds.min(0),
        )
        low, high = (self.means - SETTINGS.reach * self.sds).min(0), (self.means + SETTINGS.reach * self.sds).max(0)
        return Frames(centre, width, np.arcsinh((low - centre) / width), np.arcsinh((high - centre) / width))


def _statistics(y: np.ndarray) -> np.ndarray:
    return np.column_stack([np.ones(len(y)), y, y**2])
