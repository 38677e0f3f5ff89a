"""Densities fitted to independent draws of laws that are known in closed form."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr

from qtnvi.density.evaluate import log_density
from qtnvi.queries.from_draws import density_of_draws
from qtnvi.queries.neyman import divergence
from tests.curved import kl_of

COUNT = 2**14


def skewed(rng):
    x = stats.loggamma(2).rvs((COUNT, 1), random_state=rng)
    return x, stats.loggamma(2).logpdf(x[:, 0])


def ring(rng):
    radius, angle = rng.lognormal(0, 0.2, COUNT), rng.uniform(0, 2 * np.pi, COUNT)
    x = radius[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])
    return x, stats.lognorm(0.2).logpdf(radius) - np.log(2 * np.pi * radius)


def banana(rng):
    """The last variable bends the first and scales the second, so the map must put it first."""
    z = rng.normal(size=(COUNT, 3))
    x = np.column_stack([z[:, 0] + z[:, 2] ** 2, z[:, 1] * np.exp(z[:, 2] / 3), z[:, 2]])
    return x, stats.norm.logpdf(z).sum(1) - z[:, 2] / 3


def student(rng):
    """A mixture over a common scale, which no triangular map undoes. It takes more draws to tell that."""
    law = stats.multivariate_t(np.arange(4.0), np.eye(4) + 0.5, df=4)
    z = rng.normal(size=(4 * COUNT, 4)) / np.sqrt(rng.chisquare(4, (4 * COUNT, 1)) / 4)
    x = law.loc + z @ np.linalg.cholesky(law.shape).T  # SciPy's own draws go by an SVD, which differs between machines
    return x, law.logpdf(x)


@pytest.mark.parametrize(("law", "most"), [(skewed, 0.002), (ring, 0.01), (banana, 0.015), (student, 0.02)])
@pytest.mark.slow
def test_a_density_from_draws_is_near_and_about_as_near_as_it_says(law, most):
    rng = np.random.default_rng(0)
    (draws, _), (x, log_p) = law(rng), law(rng)
    found = density_of_draws(draws.reshape(2, len(draws) // 2, -1))
    z, log_det = found.coordinates.forward(x)
    kl = kl_of(log_p - log_density(found.state, z) - log_det)
    assert kl < most
    assert kl / 2 < found.error < 5 * kl


@pytest.mark.parametrize("correlation", [0.0, 0.2])
def test_the_smooth_test_measures_a_gaussian_copula(correlation):
    covariance = [[1, correlation, 0], [correlation, 1, 0], [0, 0, 1]]
    uniforms = ndtr(np.random.default_rng(0).multivariate_normal(np.zeros(3), covariance, (2, 2**15)))
    assert divergence(uniforms, 0) == pytest.approx(-np.log(1 - correlation**2) / 2, abs=0.003)
