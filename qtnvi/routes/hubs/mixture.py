r"""The hubs' density, with a part for each of their modes. Several make a mixed state, with an ancilla that picks one:

    G━━G━━A        rho = sum_m w_m |psi_m><psi_m|
    │  │  ╵

Each part is fitted to its responsibility for p, as in EM, behind maps of its own.
It is then projected onto wires that all share, which asks nothing of the target.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import log_softmax, logsumexp, softmax

from qtnvi.coordinates import Coordinates, Whitening
from qtnvi.density.evaluate import log_density, log_density_and_score
from qtnvi.density.sampling import draw
from qtnvi.numerics.pool import Pool
from qtnvi.records import Record
from qtnvi.routes.base import Options
from qtnvi.routes.hubs.marginal import Batch, normal, refit_hubs
from qtnvi.routes.hubs.parts import Part, Partition
from qtnvi.routes.hubs.summing import Term, sum_chains
from qtnvi.routes.hubs.trial import Trial
from qtnvi.routes.scores.model import Model
from qtnvi.routes.scores.proposal import propose_points
from qtnvi.routes.scores.relevance import lacking
from qtnvi.targets.oracle import Oracle
from qtnvi.targets.target import Target
from qtnvi.variables import as_tensor


class Settings(NamedTuple):
    draws: int = 1024  # of a part, for its mean and spread
    lost: float = 0.02  # the share of the tolerance that a part's projection may cost
    most_crosses: int = 3


SETTINGS = Settings()
_DEEPEST = -1e30


class Mixture(Record):
    parts: tuple[Model, ...]
    log_shares: np.ndarray

    def refit(self, batches: Sequence[Batch], options: Options, rng: np.random.Generator) -> "Refit":
        split = [self._split(batch) for batch in batches]
        refits = [refit_hubs(part, [each[m] for each in split], options, rng) for m, part in enumerate(self.parts)]
        parts = tuple(refit.models[-1] for refit in refits)
        missed = [lacking(refit.pool, part, has_log_prob=True) for refit, part in zip(refits, parts, strict=True)]
        mixture = replace(self, parts=parts)
        models = refits[0].models if len(parts) == 1 else [mixture._mix(options, rng)]
        return Refit(mixture, models, missed, sum(len(refit.pool) for refit in refits), refits[0].losses)

    def reweight(self, model: Model, trial: Trial) -> "Mixture":
        """Return it after a trial of its whole `model`. Each share grows by the mean of p / q under its part."""
        if len(self.parts) == 1:
            return replace(self, parts=(model,))
        z = trial.marginal.points
        log_q = np.fmax(log_density(model.state, z), _DEEPEST)
        for_parts = self.log_responsibilities(model.maps.to_user(z)) + trial.bonds - trial.log_proposal
        growth = logsumexp(for_parts + trial.marginal.log_p, axis=1) - logsumexp(for_parts + log_q, axis=1)
        return replace(self, log_shares=log_softmax(self.log_shares + growth))

    def propose(
        self, model: Model, missed: list[np.ndarray], count: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return `count` draws around each part, on the whole `model`'s wires, and the log density that they stand for.

        Each is weighted by its own part's responsibility, which is multiple importance sampling.
        """
        if len(self.parts) == 1:
            return propose_points(model.state, missed[0], count, rng)
        points, log_proposals = [], []
        for number, (part, own) in enumerate(zip(self.parts, missed, strict=True)):
            z, log_proposal = propose_points(part.state, own, count, rng)
            hubs, outwards = part.maps.inverse(z)
            z, inwards = model.maps.forward(hubs)
            points.append(z)
            log_proposals.append(log_proposal - outwards - inwards - self.log_responsibilities(hubs)[number])
        return np.concatenate(points), np.concatenate(log_proposals)

    def log_densities(self, hubs: np.ndarray) -> np.ndarray:
        """Return each part's, times its share: (M, n)."""
        return np.array([_log_density(part, hubs) for part in self.parts]) + self.log_shares[:, None]

    def log_responsibilities(self, hubs: np.ndarray) -> np.ndarray:
        return log_softmax(self.log_densities(hubs), axis=0)

    def draws(self, rng: np.random.Generator) -> list[np.ndarray]:
        """Return some of each part."""
        return [part.maps.to_user(draw(part.state, SETTINGS.draws, rng)) for part in self.parts]

    def _split(self, batch: Batch) -> list[Batch]:
        """Return the answers of each part's share of p, which is p times its responsibility."""
        if len(self.parts) == 1:
            return [batch]
        pool = batch.pool
        log_shares = self.log_responsibilities(pool.points)
        scores = np.nan_to_num([_score(part, pool.points) for part in self.parts], posinf=0.0, neginf=0.0)
        slopes = scores - (np.exp(log_shares)[:, :, None] * scores).sum(0)
        pools = (Pool(pool.points, pool.log_p + a, pool.scores + b) for a, b in zip(log_shares, slopes, strict=True))
        return [replace(batch, pool=each) for each in pools]

    def _mix(self, options: Options, rng: np.random.Generator) -> Model:
        """Return the mixed state, on wires on which the modes lie within about one sd."""
        draws = self.draws(rng)
        low, high = np.quantile(draws, [0.16, 0.84], axis=1)
        low, high = low.min(0), high.max(0)
        frame = normal(Whitening((low + high) / 2, np.diag((high - low) / 2)), options, rng)
        terms = [
            _project(part, frame.maps, own, np.sqrt(share), SETTINGS.lost * options.tolerance, rng)
            for part, own, share in zip(self.parts, draws, softmax(self.log_shares), strict=True)
        ]
        return replace(frame, state=sum_chains(terms, mixed=True))


class Refit(NamedTuple):
    mixture: Mixture
    models: list[Model]
    """Of the whole, behind the same maps."""
    missed: list[np.ndarray]
    """Where each part lacks mass, on its own wires."""
    points: int
    losses: tuple[float, ...]


def _log_density(part: Model, hubs: np.ndarray) -> np.ndarray:
    z, log_det = (each.numpy() for each in part.maps.forward(as_tensor(hubs)))
    return np.fmax(log_density(part.state, z) + log_det, _DEEPEST)


def _score(part: Model, hubs: np.ndarray) -> np.ndarray:
    return part.maps.pull_back(hubs, lambda z: log_density_and_score(part.state, z)[1])


def _project(
    part: Model, wires: Coordinates, draws: np.ndarray, length: float, allowed: float, rng: np.random.Generator
) -> Term:
    """Return a part as a chain behind separable maps from some other wires."""
    target = Target(lambda hubs: _log_density(part, hubs), part.state.dim, backend="numpy", batch_size=4096)
    z = wires.to_wires(draws)
    gaussian = Whitening(z.mean(0), np.linalg.cholesky(np.atleast_2d(np.cov(z.T))))
    view = Partition(Oracle(target), wires, [gaussian], np.zeros(1), 0)
    found = Part.around(view, rng)
    for _ in range(SETTINGS.most_crosses):
        found = found.cross(view, range(view.dim), allowed / 4, rng)
        if found.kl < allowed:
            break
    if found.state is None:
        raise np.linalg.LinAlgError("a mode of the hubs has no projection")
    return Term(found.state, found.maps, length)
