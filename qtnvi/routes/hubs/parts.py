"""One mode's part of the hubs' amplitude, r_m sqrt(p), by a cross on a grid of its own.

The r_m are the modes' responsibilities under a Gaussian mixture. They add up to 1, so the parts add up to sqrt(p)
however rough that mixture is: a partition of unity (Babuška and Melenk, 1997).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import log_softmax, logsumexp

from qtnvi.approximation.proposal import wide_draws
from qtnvi.basis.base import Basis
from qtnvi.coordinates import Coordinates, Whitening
from qtnvi.density.evaluate import log_density
from qtnvi.density.state import State
from qtnvi.grids.frames import FIVE_SDS, Frames, Outline, outline_on_grids
from qtnvi.grids.grid import FUNCTIONS_A_COUPLING, grids_for, hermite, larger, size_for
from qtnvi.grids.project import KL_PER_LOST_WEIGHT, Truncation
from qtnvi.numerics.importance import Students, WeightedSample
from qtnvi.records import Record
from qtnvi.routes.cross.cross import Columns, cross
from qtnvi.routes.cross.sample import weigh
from qtnvi.targets.view import View
from qtnvi.variables import as_tensor


class Settings(NamedTuple):
    draws: int = 1000  # which measure a part, and are the next round's columns
    fewest_functions: int = 12
    first_columns: int = 16
    first_bond: int = 8
    largest_bond: int = 32
    tempering: float = 0.1  # as in the route `Cross`


SETTINGS = Settings()


@dataclass(frozen=True)
class Partition(View):
    """The view whose log density is that of one part's square. It has no score."""

    gaussians: Sequence[Whitening]
    """In the view's own coordinates."""
    log_masses: np.ndarray
    number: int

    def log_prob(self, z: np.ndarray) -> np.ndarray:
        heights = [
            log_mass - np.linalg.slogdet(each.factor)[1] - (each.to_wires(z) ** 2).sum(1) / 2
            for each, log_mass in zip(self.gaussians, self.log_masses, strict=True)
        ]
        return super().log_prob(z) + 2 * log_softmax(heights, axis=0)[self.number]


class Part(Record):
    """What the next cross of a part begins from, and what the last one gave."""

    points: np.ndarray
    log_weights: np.ndarray
    outline: Outline
    bases: tuple[Basis, ...]
    columns: list[int]
    largest_bond: int = SETTINGS.first_bond
    state: State | None = None
    maps: Coordinates = Coordinates()
    log_mass: float = -math.inf
    """Of its square."""
    kl: float = math.inf

    @classmethod
    def around(cls, view: Partition, rng: np.random.Generator) -> "Part":
        """Begin from weighted draws around the part's Gaussian."""
        gaussian = view.gaussians[view.number]
        proposal = Students([gaussian], view.dim)
        points = proposal.draw(SETTINGS.draws, rng)
        sample = weigh(view, points, proposal.log_density(points))
        sizes = size_for(np.maximum(FUNCTIONS_A_COUPLING * couplings(gaussian), SETTINGS.fewest_functions))
        outline = Outline.of_sample(sample.points, sample.weights(), FIVE_SDS)
        bases = tuple(hermite(int(size)) for size in sizes)
        return cls(sample.points, sample.log_weights, outline, bases, [SETTINGS.first_columns] * view.dim)

    def cross(self, view: Partition, order: Sequence[int], allowed: float, rng: np.random.Generator) -> "Part":
        """Make a chain that loses about `allowed` of the squared amplitude, measure it, and size the next."""
        frames, each = Frames.around(self.outline), allowed / (2 * view.dim)
        grids, maps = grids_for(frames, self.bases), Coordinates(frames.maps(self.bases))
        sample = WeightedSample(self.points, self.log_weights)
        points, weights = sample.resample(max(self.columns), SETTINGS.tempering, rng)
        columns = Columns(points, weights, [min(count, len(points)) for count in self.columns])
        made, marginals = cross(view, order, grids, self.bases, columns, Truncation(each, each, self.largest_bond))

        z, log_wide = wide_draws(made.state, SETTINGS.draws, rng)
        points, log_det = (part.numpy() for part in maps.inverse(as_tensor(z)))
        log_weights = view.log_prob(points) + log_det - log_wide
        log_weights, for_q = np.where(log_weights < np.inf, log_weights, -np.inf), log_density(made.state, z) - log_wide
        held, log_mass = log_weights > -np.inf, float(logsumexp(log_weights) - logsumexp(for_q))
        kl = np.exp(log_softmax(log_weights[held])) @ np.minimum(log_weights - for_q - log_mass, 1e3)[held]

        outline = outline_on_grids(frames, [grid.places for grid in grids], marginals, FIVE_SDS).covering(self.outline)
        counts = [max(3 * count // 2, 4 * bond + 8) for count, bond in zip(self.columns, made.bonds, strict=True)]
        largest = min(2 * max(made.bonds) + 2, SETTINGS.largest_bond)
        bases = larger(self.bases, made.unresolved, allowed, skip=False)
        following = Part(points[held], log_weights[held], outline, bases, counts, largest)
        kl = max(float(kl), KL_PER_LOST_WEIGHT * float(made.unresolved.sum()))
        if self.state is not None and not kl < self.kl:
            return replace(following, state=self.state, maps=self.maps, log_mass=self.log_mass, kl=self.kl)
        return replace(following, state=made.state, maps=maps, log_mass=log_mass, kl=kl)


def couplings(gaussian: Whitening) -> np.ndarray:
    """Return how many times each variable's conditional sd goes into its sd."""
    return np.linalg.norm(gaussian.factor, axis=1) * np.linalg.norm(np.linalg.inv(gaussian.factor), axis=0)
