"""Random two-level models, normalised and with exact draws. Half are centred, and many have a neck."""

import numpy as np
import torch
from scipy.special import expit
from torch.nn.functional import softplus

import qtnvi
from qtnvi.bench.graph_models import Known
from qtnvi.bench.hierarchies.linear import LinearMixed
from qtnvi.bench.hierarchies.one_effect import LOG, LOGIT, OneEffect
from qtnvi.bench.hierarchies.oracle import Oracle, log_half_normal, solve
from qtnvi.bench.hierarchies.simulated import WIDE, normal, priors

_FEWEST_FOR_MORE = 6
"""With fewer variables than this, the effects' sd is the only shared parameter."""
_PRIOR_SD = 2.0
"""Of the half-normal scales."""


def gaussian_groups(dim: int, draws: int, rng: np.random.Generator) -> Known:
    """y ~ N(intercept + effect, noise), with 1 to 8 rows a group, and effects whose sd is 0.1 to 3 times the noise."""
    more, centred = int(dim >= _FEWEST_FOR_MORE), rng.random() < 0.5
    count = dim - 1 - 2 * more
    group = np.repeat(np.arange(count), rng.integers(1, 9, count))
    y = rng.normal(more * rng.normal() + rng.normal(0, 10 ** rng.uniform(-1, 0.5), count)[group])
    seen = torch.from_numpy(y)

    def log_prob(x: torch.Tensor) -> torch.Tensor:
        intercept, log_sds, u = x.split([more, 1 + more, count], -1)
        means, log_density = _group_means(intercept, log_sds[:, 0], u, centred)
        likelihood = normal(seen - means[:, group], log_sds[:, 1:].sum(-1))
        return priors(intercept, log_sds, _PRIOR_SD) + log_density + likelihood

    oracle = LinearMixed(
        y=y,
        group=group,
        covariates=[np.ones(len(y))],
        common=np.ones((len(y), more)),
        sds=lambda h: [np.exp(h[:, 0]), *[WIDE] * more, np.exp(h[:, 1:].sum(-1))],
        log_prior=lambda h: log_half_normal(h, _PRIOR_SD),
        arrange=lambda h, u, v: [v, h, u[0] + v.sum(-1, keepdims=True) if centred else u[0]],
        start=np.zeros(1 + more),
        centred=centred,
    )
    return _normalised(qtnvi.Target(log_prob, dim), oracle, draws, rng)


def discrete_groups(dim: int, draws: int, rng: np.random.Generator, binary: bool) -> Known:
    """Each group has 2 to 20 binary trials, or a count with that exposure over 4. The effects' sd is 0.2 to 2."""
    more, centred = int(dim >= _FEWEST_FOR_MORE), rng.random() < 0.5
    count, trials = dim - 1 - more, int(rng.integers(2, 21))
    size = trials if binary else trials / 4
    truth = more * rng.normal() + rng.normal(0, 2 * 10 ** rng.uniform(-1, 0), count)
    y = rng.binomial(trials, expit(truth)) if binary else rng.poisson(size * np.exp(truth))
    seen = torch.from_numpy(y)

    def log_prob(x: torch.Tensor) -> torch.Tensor:
        intercept, log_sd, u = x.split([more, 1, count], -1)
        eta, log_density = _group_means(intercept, log_sd[:, 0], u, centred)
        likelihood = (seen * eta - size * (softplus(eta) if binary else eta.exp())).sum(-1)
        return priors(intercept, log_sd, _PRIOR_SD) + log_density + likelihood

    oracle = OneEffect(
        link=LOGIT if binary else LOG,
        y=y[:, None],
        trials=np.full((count, 1), size),
        design=np.ones((count, 1, more)),
        parameters=lambda h: (h[:, :-1], np.exp(h[:, -1])),
        log_prior=lambda h: log_half_normal(h[:, -1:], _PRIOR_SD) - (h[:, :-1] ** 2).sum(-1) / (2 * WIDE**2),
        arrange=lambda h, u: [h, u + h[:, :-1].sum(-1, keepdims=True) if centred else u],
        start=np.zeros(1 + more),
        centred=centred,
        nodes=40,
    )
    return _normalised(qtnvi.Target(log_prob, dim), oracle, draws, rng)


def _group_means(
    intercept: torch.Tensor, log_sd: torch.Tensor, u: torch.Tensor, centred: bool
) -> tuple[torch.Tensor, torch.Tensor]:
    """Return the groups' means, and the log prior of u. The intercept has one column or none."""
    mean = intercept.sum(-1, keepdim=True)
    if centred:
        return u, normal(u - mean, log_sd)
    return mean + log_sd.exp()[:, None] * u, -(u**2).sum(-1) / 2


def _normalised(target: qtnvi.Target, oracle: Oracle, draws: int, rng: np.random.Generator) -> Known:
    found = solve(target, oracle, draws, rng)
    return Known(qtnvi.Target(lambda x: target.log_prob(x) - found.log_evidence, target.dim), found.draws)
