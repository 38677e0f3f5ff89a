"""Densities behind curved maps whose answers are known."""

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

import qtnvi
from qtnvi.arrays import namespace
from qtnvi.coordinates import Map, Triangular
from qtnvi.routes.scores.monomials import Monomials
from tests import dense


def random_triangular(dim, size=0.15, seed=0):
    """Return a map with cubic shifts and quadratic log scales."""
    rng, arrays = np.random.default_rng(seed), []
    for degree, factor in ((3, size), (2, size / 3)):
        monomials = Monomials(dim, [dim - 1] * degree)
        arrays += [monomials.table(), factor * rng.normal(size=monomials.allowed.shape) * monomials.allowed]
    return Triangular(rng.uniform(2, 3, dim), *arrays)


def kl_of(gaps):
    """Return the KL from log p - log q at draws of p. The second term has mean zero, and cancels most of the noise."""
    return (gaps + np.expm1(-gaps)).mean()


def normal_behind(dim, *maps):
    return dense.random_density(qtnvi.Chain(1), [1] * dim, float, maps=maps)


@dataclass(frozen=True, eq=False)
class Funnel(Map):
    """x_0 = z_0, and x_d = exp(slope z_0) z_d. The queries know nothing of it but that it is a `Map`."""

    kind, separable = "funnel", False
    slope: float

    def forward(self, x):
        return self._scaled(x, -self.slope * x[:, :1])

    def inverse(self, z):
        return self._scaled(z, self.slope * z[:, :1])

    def is_invertible(self):
        return True

    def _scaled(self, x, log_scale):
        xp = namespace(x)
        return xp.hstack([x[:, :1], x[:, 1:] * xp.exp(log_scale)]), log_scale[:, 0] * (x.shape[1] - 1)

    def leaves(self, count, dim):
        """Return exact draws of some variables other than the first, and their log density by quadrature."""
        rng, hub = np.random.default_rng(1), np.linspace(-8, 8, 161)
        x = np.exp(self.slope * rng.normal(size=(count, 1))) * rng.normal(size=(count, dim))
        terms = -(x**2).sum(1, keepdims=True) * np.exp(-2 * self.slope * hub) / 2 - dim * self.slope * hub - hub**2 / 2
        return x, logsumexp(terms, axis=1, b=0.1) - (dim + 1) * np.log(2 * np.pi) / 2
