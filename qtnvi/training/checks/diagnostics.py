"""Judging a density on fresh draws from it, with no knowledge of how it was made."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.special import logsumexp, xlogy

from qtnvi.basis.maps import Bounds, Coordinates
from qtnvi.density.evaluate import log_density, log_density_and_score
from qtnvi.density.sampling import draw
from qtnvi.density.state import State
from qtnvi.density.weights import smoothed_log_weights
from qtnvi.targets.view import View

_DRAWS, _THOROUGH_DRAWS, _SCORED_DRAWS = 1000, 4000, 400
POOR_KL = 0.2
_MISSING_MASS = (0.05, 0.7), (0.02, 1.0)
"""Pairs of a KL and a Pareto k. The heavier the weights' tail, the more the estimate understates."""
_POOR_RELATIVE_FISHER = 1.5
_UNVERIFIED_KL = 0.05
"""With a score alone nothing can look for missing mass, so a smaller error is already too much."""
_STRAYS = 2
"""So few draws with a NaN may be the density's own far tail, where overflow is ordinary."""


@dataclass(frozen=True)
class Reference:
    """An earlier state on the same wires, and its own KL. Its draws show mass that a later one has dropped."""

    state: State
    error: float

    def least_kl(self, state: State, rng: np.random.Generator) -> float:
        """Return about how far `state` must be from the target, given how far it is from this. Roots of KLs add."""
        z = draw(self.state, _DRAWS, rng)
        d = (log_density(self.state, z) - log_density(state, z)).clip(-1.0, 1e3)
        return max(math.sqrt((d + np.expm1(-d)).mean()) - math.sqrt(self.error), 0.0) ** 2


@dataclass(frozen=True)
class Quality:
    """What fresh draws say. All that needs log p is None with a score alone."""

    fisher: float
    relative_fisher: float
    """sum_d E (score error)_d^2 / E s_d^2, with the worst 2% of draws left out. It has no units."""
    points: np.ndarray = field(repr=False)
    """Some of the draws, in the wires' coordinates."""
    elbo: float | None = None
    log_evidence: float | None = None
    pareto_k: float | None = None
    kl: float | None = None
    """KL(p || q), by importance sampling."""
    reverse_kl: float = 0.0
    """KL(q || p), with no draw charged more than 10 nats."""
    least_kl: float = 0.0
    """What a `Reference` says, if there is one."""

    @property
    def error(self) -> float:
        """One figure to minimise: the KL where it is known, and else a Fisher divergence scaled to resemble it."""
        return max(self.relative_fisher / 50 if self.kl is None else self.kl, self.least_kl)

    @property
    def distance(self) -> float:
        """`error` plus the reverse KL, which is steadier. For comparing two densities."""
        return self.error + self.reverse_kl

    def figures(self) -> dict[str, Any]:
        """Return what a stage of the report records."""
        return {"fisher": self.fisher, "elbo": self.elbo, "kl": self.kl}

    def problems(self, kl: float) -> list[str]:
        """Return the reasons not to trust the density, given the best estimate of its KL."""
        if self.kl is None or self.pareto_k is None:
            if self.relative_fisher < _POOR_RELATIVE_FISHER and kl < _UNVERIFIED_KL:
                return []
            if not kl < _UNVERIFIED_KL:
                return [
                    f"it is far from the target (about {kl:.2g} nats, with a Fisher divergence of {self.fisher:.3g})"
                ]
            return [f"its score is far from the target's (Fisher divergence {self.fisher:.3g})"]
        if not kl < POOR_KL:
            return [f"it is far from the target (estimated KL {kl:.2g} nats, and the truth may be more)"]
        # A real amplitude has zeros, near which p / q gives k = 2/3 however good the fit. So k alone is no verdict.
        if any(kl > least and self.pareto_k > heavy for least, heavy in _MISSING_MASS):
            return [f"it misses some of the target's mass (Pareto k {self.pareto_k:.2f}, estimated KL {kl:.2g})"]
        return []


def assess(
    view: View, state: State, rng: np.random.Generator, thorough: bool = False, reference: Reference | None = None
) -> Quality:
    """Compare a state with the target, seen in the state's coordinates."""
    if reference is not None and reference.state is not state:
        return replace(assess(view, state, rng, thorough), least_kl=reference.least_kl(state, rng))
    draws = _THOROUGH_DRAWS if thorough or state.dim <= 25 else _DRAWS
    draws = min(draws, max(200_000 // state.dim, _DRAWS))  # each draw of a long chain holds many chances to err
    z = draw(state, draws, rng)
    log_p = view.log_prob(z) if view.has_log_prob else np.zeros(draws)
    if (broken := ~(log_p < np.inf)).sum() > _STRAYS:
        raise view.bad_log_prob(z[broken][0], log_p[broken][0])
    scored = _SCORED_DRAWS if view.has_cheap_score else max(min(_SCORED_DRAWS, 8000 // view.dim), 8)
    points = z[np.isfinite(log_p)][:scored]
    fisher, relative = _fisher(view, state, points)
    if not view.has_log_prob:
        return Quality(fisher, relative, z[:256])
    log_weights = np.where(broken, -np.inf, log_p) - log_density(state, z)
    smoothed, pareto_k = smoothed_log_weights(log_weights)
    if not np.isfinite(total := logsumexp(smoothed)):
        return Quality(fisher, relative, z[:256], -math.inf, -math.inf, math.inf, math.inf)
    shares = np.exp(smoothed - total)
    kl = max(float(xlogy(shares, draws * shares).sum()), 0.0)
    evidence = float(total - math.log(draws))
    reverse = max(float(np.minimum(evidence - log_weights, 10.0).mean()), 0.0)
    return Quality(fisher, relative, z[:256], float(log_weights.mean()), evidence, pareto_k, kl, reverse)


def _fisher(view: View, state: State, z: np.ndarray) -> tuple[float, float]:
    score = view.score(z)
    broken = ~(np.abs(score) < 1e100)
    if np.isnan(score).any(-1).sum() > _STRAYS:
        row, d = np.argwhere(np.isnan(score))[0]
        raise view.bad_score(z[row], d, score[row, d])
    z, score = z[~broken.any(-1)], score[~broken.any(-1)]
    if not len(z):
        return math.inf, math.inf
    error = log_density_and_score(state, z)[1] - score
    typical = np.maximum(np.quantile(np.abs(score), 0.68, axis=0), 1e-300)
    relative = (
        np.sort(np.minimum(np.abs(error / typical), 1e100) ** 2, axis=0)[: math.ceil(0.98 * len(z))].mean(0).sum()
    )
    unbounded = Coordinates(tuple(step for step in view.coordinates.maps if not isinstance(step, Bounds)))
    error = unbounded.pull_back(unbounded.to_user(z), lambda _: error, jacobian=False)
    with np.errstate(over="ignore"):
        return float((error**2).sum(-1).mean()), float(relative)
