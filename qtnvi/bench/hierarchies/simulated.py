"""Hierarchical models on simulated data: each a black box in torch, with its oracle written apart from it.

Scales are half-normal, and the variables hold their logs.
"""

import numpy as np
import torch
from scipy.special import expit
from torch.nn.functional import softplus

import qtnvi
from qtnvi.bench.hierarchies.linear import LinearMixed
from qtnvi.bench.hierarchies.one_effect import LOG, LOGIT, OneEffect
from qtnvi.bench.hierarchies.oracle import log_half_normal

WIDE = 5.0
"""The prior sd of every coefficient."""


def normal(x: torch.Tensor, log_sd: torch.Tensor) -> torch.Tensor:
    """Return the log density, up to a constant, of independent normals (n, m) with mean zero and one log sd (n,)."""
    return -(x**2).sum(-1) * torch.exp(-2 * log_sd) / 2 - x.shape[-1] * log_sd


def priors(coefficients: torch.Tensor, log_scales: torch.Tensor, sd: float = 1.0) -> torch.Tensor:
    """Return the log prior, up to a constant, of N(0, 25) coefficients and of the logs of half-normal scales."""
    return (log_scales - torch.exp(2 * log_scales) / (2 * sd**2)).sum(-1) - (coefficients**2).sum(-1) / (2 * WIDE**2)


def funnel(dim: int) -> qtnvi.Target:
    """Neal's funnel: v ~ N(0, 9), and the rest are N(0, exp v)."""
    return qtnvi.Target(lambda x: normal(x[:, 1:], x[:, 0] / 2) - x[:, 0] ** 2 / 18, dim)


def crossed(subjects: int = 40, items: int = 15, rows: int = 300) -> tuple[qtnvi.Target, LinearMixed]:
    """y ~ N(intercept + slope x + a_subject + b_item, noise), centred, for random pairs of a subject and an item.

    The items' sd is small enough that the data allow zero, so it has a neck.
    """
    rng = np.random.default_rng(0)
    subject, item = rng.permutation(rows) % subjects, rng.permutation(rows) % items
    design = np.column_stack([np.ones(rows), rng.standard_normal(rows)])
    y = rng.normal(design @ [1.0, 0.5] + rng.normal(0, 0.7, subjects)[subject] + rng.normal(0, 0.25, items)[item])
    seen, predictors = torch.from_numpy(y), torch.from_numpy(design.T)

    def log_prob(x: torch.Tensor) -> torch.Tensor:
        coefficients, log_sds, a, b = x.split([2, 3, subjects, items], -1)
        residuals = seen - coefficients @ predictors - a[:, subject] - b[:, item]
        effects = normal(a, log_sds[:, 0]) + normal(b, log_sds[:, 1])
        return priors(coefficients, log_sds) + effects + normal(residuals, log_sds[:, 2])

    return qtnvi.Target(log_prob, 5 + subjects + items), LinearMixed(
        y=y,
        group=subject,
        covariates=[np.ones(rows)],
        common=np.column_stack([design, np.eye(items)[item]]),
        sds=lambda h: [np.exp(h[:, 0]), WIDE, WIDE, *[np.exp(h[:, 1])] * items, np.exp(h[:, 2])],
        log_prior=log_half_normal,
        arrange=lambda h, u, v: [v[:, :2], h, u[0], v[:, 2:]],
        start=np.zeros(3),
    )


def groups(count: int, rows: int = 5) -> tuple[qtnvi.Target, LinearMixed]:
    """y ~ N(a_group + slope x, noise) and a ~ N(mean, sd), centred, with five rows a group."""
    rng = np.random.default_rng(count)
    predictor = rng.standard_normal((count, rows))
    y = rng.normal(rng.normal(1.0, 0.7, (count, 1)) + 0.5 * predictor)
    seen, predictors = torch.from_numpy(y), torch.from_numpy(predictor)

    def log_prob(x: torch.Tensor) -> torch.Tensor:
        coefficients, log_sds, a = x.split([2, 2, count], -1)
        residuals = (seen - a[..., None] - coefficients[:, 1, None, None] * predictors).flatten(1)
        effects = normal(a - coefficients[:, :1], log_sds[:, 0])
        return priors(coefficients, log_sds) + effects + normal(residuals, log_sds[:, 1])

    return qtnvi.Target(log_prob, 4 + count), LinearMixed(
        y=y.ravel(),
        group=np.repeat(np.arange(count), rows),
        covariates=[np.ones(y.size)],
        common=np.column_stack([np.ones(y.size), predictor.ravel()]),
        sds=lambda h: [np.exp(h[:, 0]), WIDE, WIDE, np.exp(h[:, 1])],
        log_prior=log_half_normal,
        arrange=lambda h, u, v: [v, h, v[:, :1] + u[0]],
        start=np.zeros(2),
    )


def poisson(count: int = 50, rows: int = 4) -> tuple[qtnvi.Target, OneEffect]:
    """Counts with the log rate intercept + slope x + b_group, centred. They average about two."""
    rng = np.random.default_rng(0)
    design = np.stack([np.ones((count, rows)), rng.standard_normal((count, rows))], -1)
    y = rng.poisson(np.exp(design @ [0.3, 0.4] + rng.normal(0, 0.7, (count, 1))))
    return _random_intercept(y, design, binary=False, prior_sd=1.0, nodes=16)


def binary(count: int = 200) -> tuple[qtnvi.Target, OneEffect]:
    """Six binary trials a group, with an effect of sd 3, centred. Many groups are all 0 or all 1, so far from normal.

    The predictors are an intercept, a treatment given in half of the trials, and a trait of half of the groups.
    """
    rng = np.random.default_rng(0)
    group, trial = np.indices((count, 6))
    design = np.stack([np.ones(group.shape), trial % 2 - 0.5, group % 2 - 0.5], -1)
    y = rng.random(group.shape) < expit(design @ [-0.5, 1.0, 0.8] + rng.normal(0, 3, (count, 1)))
    for treated in (0, 1):  # the order of like trials is immaterial, and sorting leaves the oracle few kinds of group
        y[:, treated::2].sort()
    return _random_intercept(y, design, binary=True, prior_sd=5.0, nodes=40)


def _random_intercept(
    y: np.ndarray, design: np.ndarray, binary: bool, prior_sd: float, nodes: int
) -> tuple[qtnvi.Target, OneEffect]:
    count, _, width = design.shape
    seen, predictors = torch.from_numpy(y.astype(float)), torch.from_numpy(design)

    def log_prob(x: torch.Tensor) -> torch.Tensor:
        coefficients, log_sd, b = x.split([width, 1, count], -1)
        eta = torch.einsum("np,jtp->njt", coefficients, predictors) + b[..., None]
        likelihood = (seen * eta - (softplus(eta) if binary else eta.exp())).sum((1, 2))
        return priors(coefficients, log_sd, prior_sd) + normal(b, log_sd[:, 0]) + likelihood

    return qtnvi.Target(log_prob, width + 1 + count), OneEffect(
        link=LOGIT if binary else LOG,
        y=y,
        trials=np.ones(y.shape),
        design=design,
        parameters=lambda h: (h[:, :-1], np.exp(h[:, -1])),
        log_prior=lambda h: log_half_normal(h[:, -1:], prior_sd) - (h[:, :-1] ** 2).sum(-1) / (2 * WIDE**2),
        arrange=lambda h, b: [h, b],
        start=np.zeros(width + 1),
        nodes=nodes,
    )
