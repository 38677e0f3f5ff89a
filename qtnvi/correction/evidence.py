"""The evidence from chains under p, by bridge sampling to a Gaussian mixture g that is fitted to their earlier draws.

If g is too far off for one bridge, the chains go on down the path g^(1 - beta) p^beta, with a bridge for each stretch.

References:
    Meng and Wong (1996), "Simulating ratios of normalizing constants via a simple identity", Statistica Sinica 6.
    Frühwirth-Schnatter (2004), "Estimating marginal likelihoods for mixture and Markov switching models using bridge
    sampling techniques", Econometrics Journal 7, for the error.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from qtnvi.coordinates import Affine, Whitening
from qtnvi.correction.families import batches_of, moments
from qtnvi.numerics.chains import Chains, run_window
from qtnvi.numerics.mixture import Mixture, expectation_maximisation, with_components_at
from qtnvi.numerics.pool import Pool
from qtnvi.numerics.regression import bridge, parameters_of
from qtnvi.targets.view import View


class Settings(NamedTuple):
    draws_a_parameter: int = 10  # of g, which is diagonal if there are not as many draws as that for each variable
    most_components: int = 8
    spreads: tuple[float, float] = (1.3, 3.0)  # sds of log p / g over a stretch: one that is chosen, and the last
    most_stretches: int = 40


SETTINGS = Settings()


class Evidence(NamedTuple):
    log_value: float = math.nan
    error: float = math.nan


@dataclass(frozen=True)
class _Tempered(View):
    base: Mixture
    beta: float

    def log_prob(self, z: np.ndarray) -> np.ndarray:
        return self.beta * super().log_prob(z) + (1 - self.beta) * self.base.log_density(z)

    def log_prob_and_score(self, z: np.ndarray, scale: np.ndarray | float = 1.0) -> list[np.ndarray]:
        pairs = zip(super().log_prob_and_score(z, scale), self.base.log_density_and_score(z), strict=True)
        return [self.beta * of_p + (1 - self.beta) * of_g for of_p, of_g in pairs]


def evidence_of(chains: Chains, view: View, may_temper: bool, rng: np.random.Generator) -> Evidence:
    """Return it with its standard error. It is NaN if g is too far off and the chains may not go on."""
    middle, view = (chains.warm_up + chains.length) // 2, view.through(*chains.maps.maps)
    early, late = (
        chains.between(*ends).through(chains.maps) for ends in ((chains.warm_up, middle), (middle, math.inf))
    )
    base, beta, total, variance = _base_for(early.points, rng), 1.0, 0.0, 0.0
    ratios = late.log_p - base.log_density(late.points)
    for _ in range(SETTINGS.most_stretches):
        is_last = beta * ratios.std() < SETTINGS.spreads[1]
        if not (is_last or may_temper):
            break
        lower = 0.0 if is_last else beta - SETTINGS.spreads[0] / ratios.std()
        if is_last:
            x = base.draw(len(ratios), rng)
            further = view.log_prob(x) - base.log_density(x)
        else:
            late = _draws_under(_Tempered(view.oracle, view.coordinates, base, lower), late, chains, rng)
            further = (late.log_p - base.log_density(late.points)) / lower
        rise, noise = _bridge((beta - lower) * ratios, (beta - lower) * further, len(chains.now))
        total, variance, ratios, beta = total + rise, variance + noise, further, lower
        if is_last:
            return Evidence(total, math.sqrt(variance))
    return Evidence()


def _base_for(x: np.ndarray, rng: np.random.Generator) -> Mixture:
    (count, dim), mean, sd = x.shape, x.mean(0), x.std(0) + np.spacing(np.abs(x[0]))
    is_dense = count > SETTINGS.draws_a_parameter * dim
    base = Mixture(np.zeros(1), (Whitening(mean, np.diag(sd)) if is_dense else Affine(mean, sd),))
    base = expectation_maximisation(base, x, np.ones(count), 1)
    more = min(count // (SETTINGS.draws_a_parameter * parameters_of(dim)), SETTINGS.most_components) - 1
    if more > 0:
        base = expectation_maximisation(with_components_at(base, rng.permutation(x)[:more], 1.0), x, np.ones(count), 20)
    return base


def _draws_under(target: _Tempered, above: Pool, like: Chains, rng: np.random.Generator) -> Pool:
    """Run chains from draws at the last temperature, until they have as many."""
    x = rng.permutation(above.points)[: 20 * len(like.now)]
    pool = Pool(x, *target.log_prob_and_score(x)) if target.has_cheap_score else Pool(x, target.log_prob(x), 0 * x)
    chains = replace(Chains.from_starts(pool, len(like.now)), step=like.step)
    while len(chains.draws) < len(above):
        chains = run_window(chains, target, (), rng)
    return chains.between(chains.length - len(above) // len(like.now) * chains.stride, math.inf)


def _bridge(upper: np.ndarray, lower: np.ndarray, chains: int) -> tuple[float, float]:
    """Return the log ratio of two integrals and its variance, from their log ratio at draws from each."""
    lower = np.where(lower < np.inf, lower, -np.inf)
    rise = bridge(np.append(upper, lower), np.full(len(upper) + len(lower), math.log(len(lower))), len(upper))[0]
    variance, shift = 0.0, rise + math.log(len(lower) / len(upper))
    for shares in expit(shift - upper), expit(lower - shift):
        mean, _, error = moments(np.full(len(shares), 1 / len(shares)), batches_of(len(shares), chains), shares)
        variance += float(error / mean**2)
    return rise, variance
