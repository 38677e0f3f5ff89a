"""Five of posteriordb's models in torch, with Stan 2.35's unconstraining maps and its additive constants."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import logit

from qtnvi.arrays import log_sigmoid
from qtnvi.imports import torch

Data = Mapping[str, Any]
Draws = Mapping[str, np.ndarray]


@dataclass(frozen=True)
class Model:
    """A log density on unconstrained parameters, and the map to those from the database's named draws."""

    names: Sequence[str]
    log_prob: Callable[[torch.Tensor], torch.Tensor]
    unconstrain: Callable[[Draws], np.ndarray]


def gp_regr(data: Data) -> Model:
    """Gaussian-process regression with the function integrated out. `sigma` is a variance."""
    x, y = _columns(data, "x", "y")
    squares, identity = (x[:, None] - x) ** 2, torch.eye(len(x), dtype=torch.float64)

    def log_prob(z: torch.Tensor) -> torch.Tensor:
        rho, alpha, sigma = z.exp().T
        kernel = alpha[:, None, None] ** 2 * torch.exp(-squares / (2 * rho[:, None, None] ** 2))
        factor, failed = torch.linalg.cholesky_ex(kernel + sigma[:, None, None] * identity)
        whitened = torch.linalg.solve_triangular(factor, y[:, None], upper=False)
        likelihood = -(whitened**2).sum((1, 2)) / 2 - factor.diagonal(dim1=1, dim2=2).log().sum(-1)
        prior = 24 * z[:, 0] - 4 * rho - alpha**2 / 8 - sigma**2 / 2
        return torch.where(failed == 0, likelihood + prior + z.sum(-1), -math.inf)  # Stan rejects there too

    keys = "rho", "alpha", "sigma"
    return Model([f"log_{key}" for key in keys], log_prob, lambda draws: np.log([draws[key] for key in keys]).T)


def eight_schools_noncentered(data: Data) -> Model:
    """Hierarchical normal means, theta = mu + tau eta."""
    y, sigma = _columns(data, "y", "sigma")
    schools = range(1, len(y) + 1)

    def log_prob(z: torch.Tensor) -> torch.Tensor:
        eta, mu, tau = z[:, :-2], z[:, -2], z[:, -1].exp()
        residuals = (y - mu[:, None] - tau[:, None] * eta) / sigma
        return z[:, -1] - (eta**2 + residuals**2).sum(-1) / 2 - mu**2 / 50 - torch.log1p(tau**2 / 25)

    def unconstrain(draws: Draws) -> np.ndarray:
        eta = [(draws[f"theta[{j}]"] - draws["mu"]) / draws["tau"] for j in schools]
        return np.column_stack([*eta, draws["mu"], np.log(draws["tau"])])

    return Model([*(f"theta_trans[{j}]" for j in schools), "mu", "log_tau"], log_prob, unconstrain)


def garch11(data: Data) -> Model:
    """GARCH(1, 1) with flat priors on the stationary region."""
    y, first = _columns(data, "y", "sigma1")

    def log_prob(z: torch.Tensor) -> torch.Tensor:
        mu, log_alpha0, a, b = z.T[..., None]
        squares, decay = (y - mu) ** 2, torch.sigmoid(-a) * torch.sigmoid(b)
        variance = torch.cat([first.expand_as(mu) ** 2, log_alpha0.exp() + torch.sigmoid(a) * squares[:, :-1]], -1)
        for power in range((len(y) - 1).bit_length()):  # v_t += beta v_(t-1), by doubling the lag
            variance = variance + decay * torch.nn.functional.pad(variance[:, : -(2**power)], (2**power, 0))
            decay = decay**2
        log_jacobian = log_alpha0 + log_sigmoid(a) + 2 * log_sigmoid(-a) + log_sigmoid(b) + log_sigmoid(-b)
        return log_jacobian[:, 0] - (squares / variance + variance.log()).sum(-1) / 2

    def unconstrain(draws: Draws) -> np.ndarray:
        share = draws["beta1"] / (1 - draws["alpha1"])
        return np.column_stack([draws["mu"], np.log(draws["alpha0"]), logit(draws["alpha1"]), logit(share)])

    return Model(["mu", "log_alpha0", "logit_alpha1", "logit_beta1"], log_prob, unconstrain)


def hmm_example(data: Data) -> Model:
    """Two hidden states with unit-variance Gaussian outputs and ordered means."""
    (y,) = _columns(data, "y")

    def log_prob(z: torch.Tensor) -> torch.Tensor:
        log_transitions, means = _log_transitions(z[:, :2]), z[:, 2:].exp().cumsum(-1)
        likelihood = _forward(log_transitions, _normal(y[:, None], means.T[:, None]))
        prior = _normal(means[:, 0], 3.0) + _normal(means[:, 1], 10.0)
        return likelihood + prior + log_transitions.sum((0, 1)) + z[:, 2:].sum(-1)

    names = ["logit_theta1", "logit_theta2", "log_mu1", "log_mu_gap"]
    return Model(names, log_prob, lambda draws: _unconstrained_hmm(draws, "mu"))


def hmm_drive_0(data: Data) -> Model:
    """Two hidden states with two exponential outputs, each with ordered rates."""
    u, v, alpha = _columns(data, "u", "v", "alpha")
    constant = alpha.sum(-1).lgamma().sum() - alpha.lgamma().sum()

    def log_prob(z: torch.Tensor) -> torch.Tensor:
        log_transitions = _log_transitions(z[:, :2])
        phi, lam = (z[:, first : first + 2].exp().cumsum(-1).T[:, None] for first in (2, 4))
        likelihood = _forward(log_transitions, (phi * lam).log() - phi * u[:, None] - lam * v[:, None])
        prior = sum(_normal(rates[0, 0], 0.0) + _normal(rates[1, 0], 3.0) for rates in (phi, lam))
        dirichlet_and_jacobian = constant + (alpha[..., None] * log_transitions).sum((0, 1))
        return likelihood + prior + dirichlet_and_jacobian + z[:, 2:].sum(-1)

    names = ["logit_theta1", "logit_theta2", "log_phi1", "log_phi_gap", "log_lambda1", "log_lambda_gap"]
    return Model(names, log_prob, lambda draws: _unconstrained_hmm(draws, "phi", "lambda"))


MODELS: dict[str, Callable[[Data], Model]] = {
    model.__name__: model for model in (gp_regr, hmm_example, hmm_drive_0, garch11, eight_schools_noncentered)
}


def _columns(data: Data, *keys: str) -> list[torch.Tensor]:
    return [torch.tensor(data[key], dtype=torch.float64) for key in keys]


def _normal(value: torch.Tensor, mean: torch.Tensor | float) -> torch.Tensor:
    return -((value - mean) ** 2) / 2 - math.log(2 * math.pi) / 2


def _log_transitions(logits: torch.Tensor) -> torch.Tensor:
    """Each row's logit is that of its first entry: (n, 2) -> (from, to, n)."""
    return log_sigmoid(torch.stack([logits.T, -logits.T], dim=1))


def _forward(log_transitions: torch.Tensor, log_outputs: torch.Tensor) -> torch.Tensor:
    """Sum over the hidden paths, given log outputs (state, time, n). Both states start with weight 1.

    The steps' 2 x 2 matrices are multiplied in pairs, so that torch is called log N times and not N.
    """
    peak = log_outputs.detach().amax(0)
    outputs, total = (log_outputs - peak).exp(), peak.sum(0)
    state, steps = outputs[:, 0], log_transitions.exp()[:, :, None] * outputs[:, 1:]
    while steps.shape[2]:
        if steps.shape[2] % 2:
            first, steps = steps.split([1, steps.shape[2] - 1], dim=2)
            state = (state[:, None] * first[:, :, 0]).sum(0)
        earlier, later = steps.unflatten(2, (steps.shape[2] // 2, 2)).unbind(3)
        (left, right), (top, bottom) = earlier.unbind(1), later.unbind(0)
        steps = left[:, None] * top + right[:, None] * bottom
        scale = steps.detach().sum((0, 1)).clamp(min=1e-300)
        steps, total = steps / scale, total + scale.log().sum(0)
    return total + state.sum(0).log()


def _unconstrained_hmm(draws: Draws, *ordered: str) -> np.ndarray:
    rows = [np.log(draws[f"theta{j}[1]"] / draws[f"theta{j}[2]"]) for j in (1, 2)]
    pairs = [(draws[f"{key}[1]"], draws[f"{key}[2]"] - draws[f"{key}[1]"]) for key in ordered]
    return np.column_stack([*rows, *(np.log(part) for pair in pairs for part in pair)])
