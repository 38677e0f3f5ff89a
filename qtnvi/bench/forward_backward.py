"""The exact posterior of a latent chain, on a fine grid. It shares no code with the fit that it judges."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch

import qtnvi
from qtnvi.errors import InputError

_MOST_AT_AN_END = 1e-7


@dataclass(frozen=True)
class LatentChain:
    """log p(x, y) = first(x_0) + sum_t step(x_(t-1), x_t) + sum_t observe(x)_t.

    All three work entry by entry on torch tensors. `observe` holds the data, so it maps (n, steps)
    to (n, steps).
    """

    steps: int
    first: Callable[[torch.Tensor], torch.Tensor]
    step: Callable[[torch.Tensor, torch.Tensor], torch.Tensor]
    observe: Callable[[torch.Tensor], torch.Tensor]

    def log_prob(self, x: torch.Tensor) -> torch.Tensor:
        """Return log p(x, y): (n, steps) -> (n,)."""
        return self.first(x[:, 0]) + self.step(x[:, :-1], x[:, 1:]).sum(-1) + self.observe(x).sum(-1)


@dataclass(frozen=True)
class Smoothed:
    """Each state's posterior mean and standard deviation, and log p(y)."""

    mean: np.ndarray
    sd: np.ndarray
    log_evidence: float

    def errors(self, q: qtnvi.Density) -> dict[str, float]:
        """Return a fit's worst errors of a mean and of an sd, both in sds, and that of its log evidence."""
        if q.report.log_evidence is None:
            raise InputError("a fit from a score alone has no log evidence to check")
        return {
            "mean_error": float(np.abs((q.mean() - self.mean) / self.sd).max()),
            "sd_error": float(np.abs(q.sd() / self.sd - 1).max()),
            "log_evidence_error": abs(q.report.log_evidence - self.log_evidence),
        }


def forward_backward(chain: LatentChain, low: float, high: float, points: int = 1500) -> Smoothed:
    """Sum over every path through an even grid on [low, high], which must hold all the posterior's mass."""
    grid = torch.linspace(low, high, points, dtype=torch.float64)
    width = (high - low) / (points - 1)
    transition = chain.step(*torch.meshgrid(grid, grid, indexing="ij")).exp().numpy() * width
    log_likelihoods = chain.observe(grid[:, None].expand(-1, chain.steps)).numpy().T
    peaks = log_likelihoods.max(-1)
    likelihoods = np.exp(log_likelihoods - peaks[:, None])

    weights, log_evidence = np.empty((chain.steps, points)), peaks.sum()
    predicted = chain.first(grid).exp().numpy() * width
    for t, likelihood in enumerate(likelihoods):
        total = predicted @ likelihood
        weights[t], log_evidence = predicted * likelihood / total, log_evidence + np.log(total)
        predicted = weights[t] @ transition
    future = np.ones(points)
    for t in range(chain.steps - 1, 0, -1):
        future = transition @ (likelihoods[t] * future)
        future /= future.max()
        weights[t - 1] *= future
    weights /= weights.sum(-1, keepdims=True)

    at_ends = weights[:, [0, -1]].max()
    if not at_ends < _MOST_AT_AN_END:
        raise InputError(f"an end of the grid [{low}, {high}] has probability {at_ends:.2g}; widen it")
    mean = weights @ grid.numpy()
    variance = (weights * (grid.numpy() - mean[:, None]) ** 2).sum(-1)
    return Smoothed(mean, np.sqrt(variance), float(log_evidence))
