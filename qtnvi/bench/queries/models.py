"""Targets whose marginals are known: three that are Gaussian given their first variable, and a Dirichlet law."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import scipy.stats
import torch
from scipy.special import logsumexp

import qtnvi


class Model(Protocol):
    def target(self) -> qtnvi.Target: ...
    def sample(self, count: int, rng: np.random.Generator) -> np.ndarray: ...
    def log_marginal(self, kept: Sequence[int], x: np.ndarray) -> np.ndarray: ...


@dataclass(frozen=True)
class GivenTheFirst:
    """x_0 = t ~ N(0, 1), or a logistic law with `heavy`, and the others are N(shift(t), scale(t)^2 covariance)."""

    shift: Callable[[Any], Any]
    """From a column of t, in torch."""
    log_scale: float
    """Its slope in t."""
    covariance: np.ndarray
    heavy: bool = False

    def target(self) -> qtnvi.Target:
        others = list(range(len(self.covariance)))
        return qtnvi.Target(lambda x: self._log_joint(x[:, :1], others, x[:, 1:]), dim=len(others) + 1)

    def sample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        t = (rng.logistic if self.heavy else rng.normal)(size=(count, 1))
        noise = rng.multivariate_normal(np.zeros(len(self.covariance)), self.covariance, count)
        return np.hstack([t, self.shift(torch.tensor(t)).numpy() + np.exp(self.log_scale * t) * noise])

    def log_marginal(self, kept: Sequence[int], x: np.ndarray) -> np.ndarray:
        """`kept` rises. If it leaves t out, that is integrated by the trapezoidal rule."""
        points, others = torch.tensor(x), [d - 1 for d in kept if d]
        if kept[0] == 0:
            return self._log_joint(points[:, :1], others, points[:, 1:]).numpy()
        nodes = torch.linspace(-7.0, 7.0, 281, dtype=torch.float64) * (2.5 if self.heavy else 1.0)
        terms = [self._log_joint(t.expand(len(x), 1), others, points).numpy() for t in nodes]
        return logsumexp(terms, axis=0) + np.log(float(nodes[1] - nodes[0]))

    def _log_joint(self, t: torch.Tensor, others: list[int], x: torch.Tensor) -> torch.Tensor:
        factor = np.linalg.cholesky(self.covariance[np.ix_(others, others)])
        z = ((x - self.shift(t)[:, others]) * (-self.log_scale * t).exp()) @ torch.tensor(np.linalg.inv(factor)).T
        constant = np.log(factor.diagonal()).sum() + len(others) * np.log(2 * np.pi) / 2
        first = -2 * torch.logaddexp(t / 2, -t / 2) if self.heavy else -(t**2 + np.log(2 * np.pi)) / 2
        return (first - len(others) * self.log_scale * t)[:, 0] - (z**2).sum(-1) / 2 - constant


@dataclass(frozen=True)
class Shares:
    """All but the last share of a Dirichlet law, with -inf outside the simplex and no bounds declared."""

    counts: np.ndarray

    def target(self) -> qtnvi.Target:
        every = range(len(self.counts) - 1)
        return qtnvi.Target(lambda x: self.log_marginal(every, x), dim=len(every), backend="numpy")

    def sample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return rng.dirichlet(self.counts, count)[:, :-1]

    def log_marginal(self, kept: Sequence[int], x: np.ndarray) -> np.ndarray:
        counts = np.append(self.counts[list(kept)], self.counts.sum() - self.counts[list(kept)].sum())
        shares, found = np.column_stack([x, 1 - x.sum(1)]), np.full(len(x), -np.inf)
        inside = (shares > 0).all(1)
        if inside.any():
            found[inside] = scipy.stats.dirichlet.logpdf(shares[inside].T, counts)
        return found


def _dense(dim: int) -> np.ndarray:
    factor = np.random.default_rng(0).normal(size=(dim, dim))
    return factor @ factor.T / dim + 0.3 * np.eye(dim)


_SLOPES = torch.tensor([0.8, -0.5, 0.3, 0.6, -0.9, 0.4, 0.7], dtype=torch.float64)

MODELS: dict[str, tuple[Model, dict[str, Any]]] = {
    "whitened": (GivenTheFirst(lambda t: t * _SLOPES, 0.0, _dense(7), heavy=True), {"standardize": "full"}),
    "curved": (GivenTheFirst(lambda t: t**2 * _SLOPES / 2 + t * _SLOPES.flip(0), 0.0, _dense(7)), {}),
    "hierarchical": (GivenTheFirst(lambda t: t.expand(-1, 29) / 2, 0.7, np.eye(29)), {}),
    "polytope": (Shares(np.array([3.0, 1.0, 5.0, 2.0, 1.0, 4.0, 2.0, 1.0])), {}),
}
"""Each with the options of its fit."""
