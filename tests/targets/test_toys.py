import numpy as np
import pytest
from scipy.stats import multivariate_normal, norm

from qtnvi.targets import synthetic
from qtnvi.targets.toys import NAMES


@pytest.mark.parametrize("name", NAMES)
def test_the_plane_has_mass_one_and_the_draws_its_moments(name):
    target, u = synthetic(name, 2), np.linspace(-4.5, 4.5, 601)
    x = np.stack(np.meshgrid(np.sinh(u), np.sinh(u), indexing="ij"), -1).reshape(-1, 2)
    masses = np.exp(target.log_prob(x)) * np.outer(np.cosh(u), np.cosh(u)).ravel() * (u[1] - u[0]) ** 2
    assert masses.sum() == pytest.approx(1, abs=1e-5)
    draws = target.sample(100_000, seed=0)
    for statistic in (lambda p: np.tanh(p[:, 0]), lambda p: np.cos(p.sum(1)), lambda p: np.cos(np.hypot(*p.T))):
        assert statistic(draws).mean() == pytest.approx(masses @ statistic(x), abs=0.008)


def test_the_links_are_the_papers_in_order():
    target = synthetic("funnel", 25)
    x = target.sample(20_000, seed=0)
    sin, cos, tanh = np.sin, np.cos, np.tanh
    links = [sin, cos, lambda a: -sin(a), lambda a: -cos(a)]
    links += [lambda a, link=link: link(2 * a) for link in links]
    shapes = [lambda a: tanh(2 * a) / 2, lambda a: tanh(2 * a), lambda a: tanh(4 * a), lambda a: sin(a) * tanh(a)]
    for shape in [*shapes, lambda a: cos(a) * tanh(a), lambda a: a / (1 + a**2)]:
        links += [shape, lambda a, shape=shape: -shape(a)]
    noise = np.column_stack([x[:, d] - 1.5 * links[(d - 2) % 20](x[:, d - 1]) for d in range(2, 25)])
    np.testing.assert_allclose(noise.std(0), 1, atol=0.02)
    base = norm.logpdf(x[:, 0], scale=1.2) + norm.logpdf(x[:, 1], scale=np.exp(x[:, 0] / 2))
    np.testing.assert_allclose(target.log_prob(x), base + norm.logpdf(noise).sum(-1), rtol=1e-12)
    np.testing.assert_allclose(target.factored().log_prob(x), target.log_prob(x), rtol=1e-12)


def test_the_gaussian_has_a_tridiagonal_precision():
    target, covariance = synthetic("gaussian", 6), np.linalg.inv(np.eye(6) + 0.2 * (np.eye(6, k=1) + np.eye(6, k=-1)))
    x = target.sample(100_000, seed=0)
    np.testing.assert_allclose(np.cov(x.T), covariance, atol=0.02)
    for same in (target, target.factored()):
        np.testing.assert_allclose(same.log_prob(x[:9]), multivariate_normal(cov=covariance).logpdf(x[:9]))
