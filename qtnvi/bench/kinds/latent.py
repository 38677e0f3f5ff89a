"""Six models with discrete latent variables, and their exact answers.

Each has a few continuous parameters, which come first, and a row or a chain of discrete sites. The exact answers sum
the sites by the forward-backward algorithm, at each node of a grid over the parameters.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from scipy import stats
from scipy.optimize import minimize
from scipy.special import expit, logsumexp, softmax
from torch.special import xlog1py, xlogy

import qtnvi

SITES = {"change_point": 1, "population": 1, "occupancy": 200, "n_mixture": 60, "mixture": 200, "markov": 200}
VISITS = 4
_RANGES = {"positive": (0, None), "share": (0, 1), "real": (None, None)}


@dataclass(frozen=True)
class Latent:
    name: str
    data: np.ndarray
    sites: int
    levels: int
    """Of each site, from 0. A count has no mass beyond."""
    parameters: dict[str, str]
    """Each one's range."""
    prior: Callable[[np.ndarray], np.ndarray]
    tables: Callable[[np.ndarray], np.ndarray]
    """(n, parameters) -> (n, sites, levels)."""
    log_prob: Callable[[torch.Tensor, torch.Tensor], torch.Tensor]
    """Of the parameters and the sites, written apart from those two."""
    is_chain: bool = False
    """If so, the last parameter is the chance that a site keeps the level of the one before."""

    @property
    def target(self) -> qtnvi.Target:
        """Return it as a black box."""
        count, names = len(self.parameters), [f"z[{site}]" for site in range(self.sites)]
        return qtnvi.Target(
            lambda x: self.log_prob(x[:, :count], x[:, count:]),
            names=[*self.parameters, *names],
            bounds={name: _RANGES[kind] for name, kind in self.parameters.items()},
            discrete=dict.fromkeys(names, self.levels),
        )

    def constrain(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the parameters at the libraries' unconstrained values, and the log Jacobian."""
        kinds = np.array(list(self.parameters.values()))
        h = np.where(kinds == "positive", np.exp(u), np.where(kinds == "share", expit(u), u))
        return h, np.log(np.where(kinds == "positive", h, np.where(kinds == "share", h * (1 - h), 1.0))).sum(1)

    def filter(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return log p(u), each site's probabilities given the data so far, and the transitions (n, levels, levels)."""
        h, log_p = self.constrain(u)
        tables, moves = self.tables(h), np.zeros((len(h), 2, 2))
        moves[:] = np.where(np.eye(2), h[:, -1:, None], 1 - h[:, -1:, None])
        for site in range(1, self.sites) if self.is_chain else ():
            tables[:, site] += np.log(np.einsum("na,nab->nb", softmax(tables[:, site - 1], 1), moves))
        return log_p + self.prior(h) + logsumexp(tables, 2).sum(1), softmax(tables, 2), moves


class Exact(NamedTuple):
    log_evidence: float
    marginals: np.ndarray
    """(sites, levels)."""
    u: np.ndarray
    z: np.ndarray
    """Draws of the unconstrained parameters, at the grid's nodes, and of the sites."""


@functools.cache
def exact(name: str, sites: int | None = None, nodes: int = 25, draws: int = 4000) -> Exact:
    """The grid is even in asinh of the whitened parameters, so it reaches far into a skewed tail."""
    model, rng = latent(name, sites), np.random.default_rng(1)
    dim = len(model.parameters)
    peak = minimize(lambda u: -model.filter(u[None])[0][0], np.linspace(-0.5, 0.5, dim) * (dim > 2), method="BFGS")
    steps = np.eye(dim) * 1e-3
    bends = [
        [model.filter(peak.x + np.array([a + b, a - b, b - a, -a - b]))[0] @ [1, -1, -1, 1] for a in steps]
        for b in steps
    ]
    factor = np.linalg.cholesky(np.linalg.inv(-np.array(bends) / 4e-6))
    line, step = np.linspace(-1.5, 1.5, nodes * {1: 8, 2: 4, 3: 1}[dim], retstep=True)
    t = np.stack(np.meshgrid(*[line] * dim), -1).reshape(-1, dim)
    u, log_cells = (
        peak.x + 5 * np.sinh(t) @ factor.T,
        np.log(5 * np.cosh(t) * step).sum(1) + np.linalg.slogdet(factor)[1],
    )
    pieces = np.array_split(np.arange(len(u)), len(u) // 500 + 1)
    log_masses = np.concatenate([model.filter(u[rows])[0] for rows in pieces]) + log_cells
    masses = softmax(log_masses)
    marginals = sum(np.tensordot(masses[rows], _smoothed(model, u[rows]), 1) for rows in pieces)
    drawn = u[rng.choice(len(u), draws, p=masses)]
    return Exact(float(logsumexp(log_masses)), np.asarray(marginals), drawn, draw_sites(model, drawn, rng))


def _smoothed(model: Latent, u: np.ndarray) -> np.ndarray:
    _, shares, moves = model.filter(u)
    for site in reversed(range(model.sites - 1)) if model.is_chain else ():
        joint = shares[:, site, :, None] * moves
        shares[:, site] = np.einsum("nab,nb->na", joint / joint.sum(1, keepdims=True), shares[:, site + 1])
    return shares


def draw_sites(model: Latent, u: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    (_, shares, moves), z = model.filter(u), np.zeros((len(u), model.sites), int)
    for site in reversed(range(model.sites)):
        is_linked = model.is_chain and site + 1 < model.sites
        below = (shares[:, site] * (moves[np.arange(len(u)), :, z[:, site + 1]] if is_linked else 1.0)).cumsum(1)
        z[:, site] = (below[:, :-1] < rng.random((len(u), 1)) * below[:, -1:]).sum(1)
    return z


@functools.cache
def latent(name: str, sites: int | None = None) -> Latent:
    make = {"change_point": _change_point, "population": _population, "occupancy": _occupancy, "n_mixture": _n_mixture}
    count, rng = sites or SITES[name], np.random.default_rng(0)
    return make[name](count, rng) if name in make else _two_normals(name, count, rng)


def _change_point(_: int, rng: np.random.Generator) -> Latent:
    """Poisson counts, whose rate changes after year z. Each rate is exponential."""
    years = np.arange(111)
    y = rng.poisson(np.where(years <= 39, 3.0, 1.0))

    def tables(h: np.ndarray) -> np.ndarray:
        early, late = (stats.poisson.logpmf(y, h[:, [k]]).cumsum(1) for k in (0, 1))
        return (early + late[:, -1:] - late)[:, None] - math.log(111)

    def log_prob(h: torch.Tensor, z: torch.Tensor) -> torch.Tensor:
        rates = torch.where(torch.tensor(years) <= z, h[:, :1], h[:, 1:])
        return _poisson(torch.tensor(1.0 * y), rates).sum(1) - h.sum(1) - math.log(111)

    parameters = {"early": "positive", "late": "positive"}
    return Latent("change_point", y, 1, 111, parameters, lambda h: -h.sum(1), tables, log_prob)


def _population(_: int, rng: np.random.Generator) -> Latent:
    """Counts of z ~ Poisson(300) animals, each seen with a chance that is uniform."""
    y, sizes = rng.binomial(310, 0.25, VISITS), np.arange(500)

    def tables(h: np.ndarray) -> np.ndarray:
        return (stats.poisson.logpmf(sizes, 300) + stats.binom.logpmf(y[:, None, None], sizes, h).sum(0))[:, None]

    def log_prob(h: torch.Tensor, z: torch.Tensor) -> torch.Tensor:
        return _poisson(z[:, 0], torch.tensor(300.0).double()) + _binomial(torch.tensor(1.0 * y), z, h).sum(1)

    return Latent("population", y, 1, 500, {"seen": "share"}, lambda h: 0 * h[:, 0], tables, log_prob)


def _occupancy(sites: int, rng: np.random.Generator) -> Latent:
    """Visits on which a species was seen, where it is present. Both chances are uniform."""
    y = rng.binomial(VISITS, 0.4 * (rng.random(sites) < 0.6))

    def tables(h: np.ndarray) -> np.ndarray:
        absent = np.where(y == 0, np.log1p(-h[:, :1]), -np.inf)
        return np.stack([absent, np.log(h[:, :1]) + stats.binom.logpmf(y, VISITS, h[:, 1:])], 2)

    def log_prob(h: torch.Tensor, z: torch.Tensor) -> torch.Tensor:
        seen = torch.tensor(1.0 * y)
        present = h[:, :1].log() + _binomial(seen, torch.tensor(1.0 * VISITS).double(), h[:, 1:])
        return torch.where(z == 1, present, (-h[:, :1]).log1p() + torch.where(seen > 0, -math.inf, 0.0)).sum(1)

    return Latent(
        "occupancy", y, sites, 2, {"present": "share", "seen": "share"}, lambda h: 0 * h[:, 0], tables, log_prob
    )


def _n_mixture(sites: int, rng: np.random.Generator) -> Latent:
    """Repeated counts of a Poisson number at each site. Its mean is Gamma(4, 1/2); a sighting's chance is uniform."""
    y, sizes = rng.binomial(rng.poisson(8, (sites, 1)), 0.45, (sites, VISITS)), np.arange(64)
    ways = stats.binom.logpmf(y[..., None], sizes, 0.5).sum(1) + VISITS * sizes * math.log(2)

    def tables(h: np.ndarray) -> np.ndarray:
        mean, seen, total = h[:, :1, None], h[:, 1:, None], y.sum(1)[:, None]
        return (
            stats.poisson.logpmf(sizes, mean) + ways + total * np.log(seen) + (VISITS * sizes - total) * np.log1p(-seen)
        )

    def log_prob(h: torch.Tensor, z: torch.Tensor) -> torch.Tensor:
        counts = _binomial(torch.tensor(1.0 * y), z[..., None], h[:, 1:, None]).sum((1, 2))
        return _poisson(z, h[:, :1]).sum(1) + counts + 3 * h[:, 0].log() - h[:, 0] / 2 - math.log(96)

    parameters = {"mean": "positive", "seen": "share"}
    return Latent(
        "n_mixture", y, sites, 64, parameters, lambda h: stats.gamma.logpdf(h[:, 0], 4, scale=2), tables, log_prob
    )


def _two_normals(name: str, sites: int, rng: np.random.Generator) -> Latent:
    """Data of sd 1 about one of two means, with the priors N(-1.5, 0.5) and N(1.5, 0.5), alone or in a chain."""
    is_chain, centres = name == "markov", np.array([-1.5, 1.5])
    y = rng.normal(centres[np.cumsum(rng.random(sites) < 0.1) % 2 if is_chain else (rng.random(sites) < 0.6) * 1])

    def tables(h: np.ndarray) -> np.ndarray:
        found = stats.norm.logpdf(y[:, None], h[:, None, :2])
        found[:, :1] -= is_chain * math.log(2)
        return found if is_chain else found + np.log([1 - h[:, 2], h[:, 2]]).T[:, None]

    def log_prob(h: torch.Tensor, z: torch.Tensor) -> torch.Tensor:
        squares = ((torch.tensor(y) - torch.where(z == 1, h[:, 1:2], h[:, :1])) ** 2).sum(1)
        squares = squares + 4 * ((h[:, :2] - torch.tensor(centres)) ** 2).sum(1)
        picks = torch.where(z[:, 1:] == z[:, :-1] if is_chain else z == 1, h[:, 2:], 1 - h[:, 2:]).log().sum(1)
        return picks - squares / 2 - (sites + 2) * math.log(2 * math.pi) / 2 + (2 - is_chain) * math.log(2)

    def prior(h: np.ndarray) -> np.ndarray:
        return stats.norm.logpdf(h[:, :2], centres, 0.5).sum(1)

    return Latent(
        name, y, sites, 2, {"low": "real", "high": "real", "chance": "share"}, prior, tables, log_prob, is_chain
    )


def _poisson(count: torch.Tensor, mean: torch.Tensor) -> torch.Tensor:
    return xlogy(count, mean) - mean - (count + 1).lgamma()


def _binomial(count: torch.Tensor, trials: torch.Tensor, chance: torch.Tensor) -> torch.Tensor:
    ways = (trials + 1).lgamma() - (count + 1).lgamma() - (trials - count + 1).lgamma()
    return ways + xlogy(count, chance) + xlog1py(trials - count, -chance)
