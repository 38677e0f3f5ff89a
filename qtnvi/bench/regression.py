"""A small linear regression with an unknown noise, as a user would write it. Its fit is behind a curved map."""

import numpy as np
import torch

import qtnvi

_ROWS, _SLOPES = 30, 5


def regression() -> qtnvi.Target:
    """Return the posterior of the slopes and the log of the noise's sd, for simulated data."""
    rng = np.random.default_rng(0)
    design = torch.from_numpy(rng.standard_normal((_ROWS, _SLOPES)))
    y = design.sum(1) + torch.from_numpy(rng.standard_normal(_ROWS))

    def log_prob(x: torch.Tensor) -> torch.Tensor:
        slopes, log_sd = x[:, :-1], x[:, -1]
        misfit = ((y - slopes @ design.T) ** 2).sum(1)
        return -misfit * (-2 * log_sd).exp() / 2 - _ROWS * log_sd - (x**2).sum(1) / 50

    return qtnvi.Target(log_prob, dim=_SLOPES + 1)
