"""Chains that played no part in setting the fit's defaults: some with exact draws, and some with simulated data."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch.distributions import Beta, Categorical, Distribution, Gamma, Gumbel, MixtureSameFamily, Normal, StudentT

import qtnvi
from qtnvi.bench.forward_backward import LatentChain


@dataclass(frozen=True)
class Link:
    """The law of a variable given the one before it, and the ends of its support."""

    law: Callable[[torch.Tensor], Distribution]
    low: float = -math.inf
    high: float = math.inf


def _two_branches(x: torch.Tensor) -> Distribution:
    shift = 0.5 * x.tanh()
    branch = Categorical(logits=torch.stack([shift, -shift], -1), validate_args=False)
    means = torch.stack([0.3 * x + 1.5, 0.3 * x - 1.5], -1)
    return MixtureSameFamily(branch, Normal(means, 0.6, False), validate_args=False)


_WELLS = Link(lambda x: Normal(0.3 * x + 1.2 * (1.5 * x).tanh(), 0.7, False))
_STUDENT = Link(lambda x: StudentT(5.0, 0.7 * x, 1.0, False))
_ARCH = Link(lambda x: Normal(0.3 * x, (0.5 + 0.3 * x**2).sqrt(), False))
_GAMMA = Link(lambda x: Gamma(3.0, 3 / (0.5 + 0.6 * x.abs()), False), low=0.0)
_BETA = Link(lambda x: Beta(1.5 + 6 * x.sin() ** 2, 1.5 + 6 * x.cos() ** 2, False), low=0.0, high=1.0)
_GUMBEL = Link(lambda x: Gumbel(1.5 * (0.7 * x).sin(), 0.8, False))
_BRANCHES = Link(_two_branches)
_EVERY_KIND = _STUDENT, _GAMMA, _GUMBEL, _BETA, _WELLS, _ARCH, _BRANCHES


class MarkovChain:
    """A normalised chain whose links repeat, starting from the fixed value 0.5.

    In disguise its variables are shuffled, scaled by 1e-3 to 1e3, and moved 300 to 900 of those
    scales from zero.
    """

    def __init__(self, links: Sequence[Link], dim: int, disguised: bool = False) -> None:
        rng = np.random.default_rng(0)
        self._links, self._dim = links, dim
        self._order = rng.permutation(dim) if disguised else np.arange(dim)
        self._scale = rng.permutation(np.logspace(-3, 3, dim)) if disguised else np.ones(dim)
        self._centre = disguised * self._scale * rng.choice([-1, 1], dim) * rng.uniform(300, 900, dim)

    def target(self) -> qtnvi.Target:
        """Return the black box: a log density, and the ends of each variable's support."""
        ends = np.resize([(link.low, link.high) for link in self._links], (self._dim, 2))
        return qtnvi.Target(self._log_prob, dim=self._dim, bounds=dict(enumerate(map(tuple, self._shown(ends.T).T))))

    def sample(self, n: int, seed: int) -> np.ndarray:
        """Return `n` exact, independent draws: (n, dim)."""
        columns = [torch.full((n,), 0.5, dtype=torch.float64)]
        with torch.random.fork_rng():
            torch.manual_seed(seed)
            for d in range(self._dim):
                columns.append(self._links[d % len(self._links)].law(columns[-1]).sample())
        return self._shown(torch.stack(columns[1:], -1).numpy())

    def _shown(self, x: np.ndarray) -> np.ndarray:
        return self._centre + self._scale * x[:, self._order]

    def _log_prob(self, shown: torch.Tensor) -> torch.Tensor:
        x = ((shown - torch.from_numpy(self._centre)) / torch.from_numpy(self._scale))[:, np.argsort(self._order)]
        before, period = torch.nn.functional.pad(x[:, :-1], (1, 0), value=0.5), len(self._links)
        terms = [link.law(before[:, k::period]).log_prob(x[:, k::period]) for k, link in enumerate(self._links)]
        return torch.cat(terms, -1).sum(-1) - np.log(self._scale).sum()


MARKOV: dict[str, tuple[Sequence[Link], bool]] = {
    "double well, disguised": ([_WELLS], True),
    "Student-t": ([_STUDENT], False),
    "ARCH": ([_ARCH], False),
    "gamma": ([_GAMMA], False),
    "beta": ([_BETA], False),
    "Gumbel": ([_GUMBEL], False),
    "two branches": ([_BRANCHES], False),
    "Student-t, disguised": ([_STUDENT], True),
    "gamma and beta, disguised": ([_GAMMA, _BETA], True),
    "every kind": (_EVERY_KIND, False),
    "every kind, disguised": (_EVERY_KIND, True),
}
"""The links of each chain, and whether it is in disguise."""


def stochastic_volatility(steps: int) -> LatentChain:
    """Returns y_t ~ N(0, exp(x_t)), whose log variance is autoregressive."""
    return _simulated(steps, -0.5, 0.95, 0.25, lambda x: Normal(0.0, (x / 2).exp(), False))


def poisson_counts(steps: int) -> LatentChain:
    """Counts y_t ~ Poisson(exp(x_t)), many of them zero."""
    return _simulated(steps, 0.5, 0.9, 0.45, lambda x: torch.distributions.Poisson(x.exp(), False))


def robust_level(steps: int) -> LatentChain:
    """A random walk, seen through Student-t noise with 3 degrees of freedom."""
    return _simulated(steps, 0.0, 1.0, 0.4, lambda x: StudentT(3.0, x, 1.0, False))


LATENT: dict[str, tuple[Callable[[int], LatentChain], float, float]] = {
    "stochastic volatility": (stochastic_volatility, -8.0, 7.0),
    "Poisson counts": (poisson_counts, -8.0, 7.0),
    "robust local level": (robust_level, -30.0, 30.0),
}
"""Each model, and the ends of a grid that holds its posterior."""


def _simulated(
    steps: int, level: float, memory: float, noise: float, output: Callable[[torch.Tensor], Distribution]
) -> LatentChain:
    """Return x_0 ~ N(level, 1), x_t ~ N(level + memory (x_(t-1) - level), noise^2), with y_t drawn from `output`."""

    def move(before: torch.Tensor) -> Distribution:
        return Normal(level + memory * (before - level), noise, False)

    start = Normal(torch.tensor(level, dtype=torch.float64), 1.0, False)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        path = [start.sample()]
        while len(path) < steps:
            path.append(move(path[-1]).sample())
        data = output(torch.stack(path)).sample()
    return LatentChain(steps, start.log_prob, lambda a, b: move(a).log_prob(b), lambda x: output(x).log_prob(data))
