"""Oracles of posteriordb's hierarchical models, from their data. Variables are Stan's unconstrained ones, in order."""

from collections.abc import Mapping

import numpy as np
from scipy.special import expit, log_expit, logit

from qtnvi.bench.hierarchies.linear import LinearMixed
from qtnvi.bench.hierarchies.one_effect import LOG, LOGIT, OneEffect
from qtnvi.bench.hierarchies.oracle import log_half_normal

Data = Mapping[str, np.ndarray]


def eight_schools(data: Data) -> LinearMixed:
    """h is log tau. Each row is divided by its known sd."""
    weights = 1 / data["sigma"]
    return LinearMixed(
        y=data["y"] * weights,
        group=np.arange(len(weights)),
        covariates=[weights],
        common=weights[:, None],
        sds=lambda h: [np.exp(h[:, 0]), 5, 1],
        log_prior=lambda h: h[:, 0] - np.log1p(np.exp(2 * h[:, 0]) / 25),
        arrange=lambda h, u, v: [v + u[0], v, h],
        start=np.zeros(1),
    )


def radon_intercept(data: Data) -> LinearMixed:
    """h is the logs of sigma_alpha and sigma_y."""
    ones = np.ones(data["N"])
    return LinearMixed(
        y=data["log_radon"],
        group=data["county_idx"] - 1,
        covariates=[ones],
        common=np.column_stack([data["log_uppm"], data["floor_measure"], ones]),
        sds=lambda h: [np.exp(h[:, 0]), 10, 10, 10, np.exp(h[:, 1])],
        log_prior=log_half_normal,
        arrange=lambda h, u, v: [v[:, 2:] + u[0], v, h],
        start=np.zeros(2),
    )


def radon_slope(data: Data, centred: bool) -> LinearMixed:
    """h is the logs of sigma_y, sigma_alpha and sigma_beta."""
    covariates = [np.ones(data["N"]), data["floor_measure"]]

    def arrange(h: np.ndarray, u: list[np.ndarray], v: np.ndarray) -> list[np.ndarray]:
        return [h, v[:, :1] + u[0], v[:, 1:] + u[1], v] if centred else [h, *u, v]

    return LinearMixed(
        y=data["log_radon"],
        group=data["county_idx"] - 1,
        covariates=covariates,
        common=np.column_stack(covariates),
        sds=lambda h: [*np.exp(h.T[1:]), 10, 10, np.exp(h[:, 0])],
        log_prior=log_half_normal,
        arrange=arrange,
        start=np.full(3, -1.0),
        centred=centred,
    )


def rats(data: Data) -> LinearMixed:
    """h is the logs of sigma_y, sigma_alpha and sigma_beta, whose priors are flat."""
    covariates = [np.ones(data["Npts"]), data["x"] - data["xbar"]]
    return LinearMixed(
        y=data["y"],
        group=data["rat"] - 1,
        covariates=covariates,
        common=np.column_stack(covariates),
        sds=lambda h: [*np.exp(h.T[1:]), 100, 100, np.exp(h[:, 0])],
        log_prior=lambda h: h.sum(-1),
        arrange=lambda h, u, v: [v[:, :1] + u[0], v[:, 1:] + u[1], v, h],
        start=np.array([2.0, 2.0, 0.0]),
    )


def pilots(data: Data) -> LinearMixed:
    """h is the logits of sigma_a, sigma_b and sigma_y over 100. The common effects are mu_a, mu_b and the groups'."""
    groups = int(data["n_groups"])

    def sds(h: np.ndarray) -> list[np.ndarray | float]:
        of_group, of_scenario, noise = 100 * expit(h.T)
        return [of_scenario, 1, 1, *[of_group] * groups, noise]

    return LinearMixed(
        y=data["y"],
        group=data["scenario_id"] - 1,
        covariates=[np.ones(data["N"])],
        common=np.column_stack([np.full((data["N"], 2), 10.0), np.eye(groups)[data["group_id"] - 1]]),
        sds=sds,
        log_prior=_log_uniform,
        arrange=lambda h, u, v: [10 * v[:, :1] + v[:, 2:], 10 * v[:, 1:2] + u[0], v[:, :2], h],
        start=np.full(3, -6.0),
    )


def seeds(data: Data) -> OneEffect:
    """h is the four coefficients and the log of the precision tau."""
    design = np.column_stack([np.ones(data["I"]), data["x1"], data["x1"] * data["x2"], data["x2"]])
    return OneEffect(
        link=LOGIT,
        y=data["n"][:, None],
        trials=data["N"][:, None],
        design=design[:, None],
        parameters=lambda h: (h[:, :4], np.exp(-h[:, 4] / 2)),
        log_prior=lambda h: (h[:, 4] - np.exp(h[:, 4])) / 1000 - (h[:, :4] ** 2).sum(-1) / 2e6,
        arrange=lambda h, b: [h, b],
        start=np.array([0.0, 0.0, 0.0, 0.0, 2.0]),
    )


def lsat(data: Data) -> OneEffect:
    """h is the questions' difficulties and log beta."""
    y = np.repeat(data["response"], np.diff(data["culm"], prepend=0), axis=0)
    questions = y.shape[1]
    return OneEffect(
        link=LOGIT,
        y=y,
        trials=np.ones(y.shape),
        design=np.tile(-np.eye(questions), (len(y), 1, 1)),
        parameters=lambda h: (h[:, :-1], np.exp(h[:, -1])),
        log_prior=lambda h: log_half_normal(h[:, -1:], 100) - (h[:, :-1] ** 2).sum(-1) / 2e4,
        arrange=lambda h, theta: [h[:, :-1], theta, h[:, -1:]],
        start=np.append(-logit(y.mean(0)), 0.0),
        centred=False,
    )


def glmm_poisson(data: Data) -> OneEffect:
    """h is the logits, within their bounds, of a cubic's coefficients and of sigma."""
    low, high = np.array([[-20, -10, -10, -10, 0], [20, 10, 20, 10, 5]])
    design = np.vander(data["year"], 4, increasing=True)
    guess = np.append(np.linalg.lstsq(design, np.log1p(data["C"]), rcond=None)[0], 0.2)

    def parameters(h: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        bounded = low + (high - low) * expit(h)
        return bounded[:, :4], bounded[:, 4]

    return OneEffect(
        link=LOG,
        y=data["C"][:, None],
        trials=np.ones((len(design), 1)),
        design=design[:, None],
        parameters=parameters,
        log_prior=_log_uniform,
        arrange=lambda h, eps: [h[:, :4], eps, h[:, 4:]],
        start=logit((guess - low) / (high - low)),
    )


def gp_pois_regr_draws(data: Data, draws: Data) -> np.ndarray:
    """Return posteriordb's reference draws as Stan's variables. They hold f = L f_tilde in place of f_tilde."""
    rho, alpha = draws["rho"][:, None, None], draws["alpha"][:, None, None]
    kernel = alpha**2 * np.exp(-((np.subtract.outer(data["x"], data["x"]) / rho) ** 2) / 2)
    factor = np.linalg.cholesky(kernel + 1e-10 * np.eye(int(data["N"])))
    f = np.column_stack([draws[f"f[{i + 1}]"] for i in range(data["N"])])
    whitened = np.linalg.solve(factor, f[..., None])[..., 0]
    return np.column_stack([np.log(draws["rho"]), np.log(draws["alpha"]), whitened])


def _log_uniform(logits: np.ndarray) -> np.ndarray:
    return (log_expit(logits) + log_expit(-logits)).sum(-1)
