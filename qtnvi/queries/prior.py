"""A fit as the prior of the next, and the region in which it is a guide."""

from __future__ import annotations

import hashlib
from dataclasses import fields
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import gammainccinv

from qtnvi.approximation.approximation import FARTHEST
from qtnvi.coordinates import Coordinates
from qtnvi.density.evaluate import contracted_log_density, log_density, log_density_and_score
from qtnvi.density.report import DERIVED, Report
from qtnvi.density.sampling import draw
from qtnvi.density.state import State
from qtnvi.imports import torch
from qtnvi.queries.separable import Separable
from qtnvi.targets.calls import value_and_gradient
from qtnvi.variables import Variables, as_tensor


class Settings(NamedTuple):
    draws: int = 512  # they give the spread of log q to a few percent, and show a mode of 1% of the mass
    numbers: int = 2**17  # in the draws, so that a fit of thousands of variables makes fewer
    fewest_draws: int = 64
    tail: float = 1e-5  # of the mass, beyond which a fit has seen nothing of its target; 4.4 sds of one normal


SETTINGS = Settings()


class FittedPrior:
    """Meets `targets.prior.Prior`."""

    def __init__(self, state: State, coordinates: Coordinates, variables: Variables, report: Report) -> None:
        self._state, self.coordinates, self.variables, self._report = state, coordinates, variables, report
        self.reliable = report.reliable
        self.kl = (report.kl or 0.0) + sum(stage.kl or 0.0 for stage in report.stages if stage.name in DERIVED)

    def __reduce__(self) -> tuple:
        return FittedPrior, (self._state, self.coordinates, self.variables, self._report)

    @cached_property
    def draws(self) -> np.ndarray:
        return self.coordinates.rounded_inwards(self.coordinates.to_user(self._wire_draws))

    @cached_property
    def digest(self) -> str:
        arrays = [getattr(step, field.name) for step in self.coordinates.maps for field in fields(step)]
        arrays += [site.array for site in self._state.sites]
        return hashlib.sha256(b"".join(np.asarray(each, complex).tobytes() for each in arrays)).hexdigest()[:12]

    def answers(self, x: torch.Tensor, score: bool) -> list[torch.Tensor]:
        """By the sweep, unless the caller is differentiating. Where there is no density the score is zero."""
        inside = self._on_wires(x.detach())[1]
        found = [x.new_full((len(x),), -np.inf), torch.zeros_like(x)][: 1 + score]
        if not inside.any():
            return found
        if x.requires_grad and torch.is_grad_enabled():
            parts = value_and_gradient(self._tracked, x[inside]) if score else [self._tracked(x[inside])]
        else:
            parts = [as_tensor(part) for part in self._swept(x[inside].detach().numpy(), score)]
        return [filler.index_put((inside,), part) for filler, part in zip(found, parts, strict=True)]

    def astray(self, x: np.ndarray) -> np.ndarray:
        """Return which points are in the last `tail` of the mass, by their density or along some wire."""
        z, inside = (part.numpy() for part in self._on_wires(as_tensor(x)))
        z = np.where(inside[:, None], z, 0.0)
        low, high = self._ranges
        return ~inside | ((z < low) | (z > high)).any(1) | (log_density(self._state, z) < self._level)

    def _on_wires(self, x: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        """Return z, and which points have any density."""
        z, log_det = self.coordinates.forward(x)
        return z, self.coordinates.contains(x).all(-1) & (z.abs().amax(-1) < FARTHEST) & log_det.isfinite()

    def _swept(self, x: np.ndarray, score: bool) -> list[np.ndarray]:
        if not score:
            z, log_det = self.coordinates.forward(as_tensor(x))
            return [log_density(self._state, z.numpy()) + log_det.numpy()]
        return self.coordinates.pull_answers(x, lambda z: list(log_density_and_score(self._state, z)))

    def _tracked(self, x: torch.Tensor) -> torch.Tensor:
        z, log_det = self.coordinates.forward(x)
        return contracted_log_density(self._state, z) + log_det

    @cached_property
    def _wire_draws(self) -> np.ndarray:
        count = min(max(SETTINGS.numbers // self._state.dim, SETTINGS.fewest_draws), SETTINGS.draws)
        return draw(self._state, count, np.random.default_rng(0))

    @cached_property
    def _ranges(self) -> np.ndarray:
        """Each wire's ends (2, D), which share the tail between them."""
        each = SETTINGS.tail / (2 * self._state.dim)
        return Separable(self._state, Coordinates()).quantile(np.array([each, 1 - each]))

    @cached_property
    def _level(self) -> float:
        """The log density under which the tail lies. -log q is taken for Gamma(D / 2), as a Gaussian's is."""
        heights, shape = log_density(self._state, self._wire_draws), self._state.dim / 2
        spread = max(heights.std() / np.sqrt(shape), 1.0)
        return float(heights.mean() - spread * (gammainccinv(shape, SETTINGS.tail) - shape))
