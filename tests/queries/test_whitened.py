"""Queries of a whitened density, against quadrature of its own joint density."""

import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import multivariate_normal

import qtnvi
from qtnvi.coordinates import Affine, Bounds, Stretch, Whitening
from qtnvi.queries import mixed, whitened
from tests import dense
from tests.curved import kl_of, normal_behind

FACTOR = np.array([[0.3, 0.1, 0.0], [0.1, 0.15, -0.1], [-0.2, 0.1, 0.3]])
INNER = Whitening(np.array([2.0, 0.0, 0.5]), FACTOR), Stretch(np.full(3, 8.0)), Affine(np.zeros(3), np.full(3, 0.12))
BOUNDS = Bounds(np.array([-np.inf, 0.0, -1.0]), np.array([np.inf, np.inf, 1.0]))
U = [centre + np.linspace(-4, 4, 81) for centre in INNER[0].mean]
X = [U[0], np.exp(U[1]), np.tanh(U[2] / 2)]
WIDTHS = [0.1 * np.ones(81), 0.1 * X[1], 0.05 * (1 - X[2] ** 2)]
GRID = np.stack(np.meshgrid(*X, indexing="ij"), axis=-1)


@pytest.fixture(scope="module")
def q():
    return dense.random_density(qtnvi.Chain(2, rank=2), [3, 2, 3], maps=(BOUNDS, *INNER))


@pytest.fixture(scope="module")
def masses(q):
    found = np.exp(q.log_prob(GRID)) * np.einsum("a,b,c", *WIDTHS)
    assert found.sum() == pytest.approx(1, abs=1e-6)
    return found


def test_moments(q, masses):
    points = GRID.reshape(-1, 3)
    np.testing.assert_allclose(q.mean(), masses.ravel() @ points, atol=1e-5)
    np.testing.assert_allclose(q.covariance(), np.cov(points.T, aweights=masses.ravel(), ddof=0), atol=1e-4)


def test_marginals_of_one_and_two_variables(q, masses):
    for d in range(3):
        found = np.exp(q.marginal(d).log_prob(X[d])) * WIDTHS[d]
        np.testing.assert_allclose(found, np.einsum(masses, range(3), [d]), atol=1e-5)
    pair = q.marginal([2, 1])
    found = np.exp(pair.log_prob(GRID[0][..., [2, 1]])) * np.outer(WIDTHS[1], WIDTHS[2])
    assert np.abs(found - masses.sum(0)).sum() < 2e-3
    assert "by quadrature, within about" in pair.report.stages[-1].note
    np.testing.assert_allclose(pair.marginal("x1").mean(), q.mean()[1], rtol=1e-4)
    np.testing.assert_allclose(q.marginal([2, 0, 1]).log_prob(GRID[40, 40][:, [2, 0, 1]]), q.log_prob(GRID[40, 40]))


def test_a_coarse_series_gives_way_to_draws_that_have_the_tails(monkeypatch):
    monkeypatch.setattr(whitened, "SETTINGS", whitened.SETTINGS._replace(accuracy=(1e-3, 1e-3)))
    monkeypatch.setattr(mixed, "SETTINGS", mixed.SETTINGS._replace(summary_numbers=2**15, marginal_numbers=2**15))
    turn = Whitening(np.zeros(2), np.array([[1.0, 0.3], [0.0, 1.0]]))
    q = normal_behind(2, turn, Stretch(np.ones(2)), Affine(np.zeros(2), np.full(2, 0.8)))
    x, other = np.linspace(-40, 40, 401), np.sinh(np.linspace(-5, 5, 1201))
    joint = np.exp(q.log_prob(np.stack(np.meshgrid(x, other, indexing="ij"), axis=-1)))
    exact, found = np.trapezoid(joint, other), q.marginal(0)
    assert np.trapezoid(exact * (np.log(exact) - found.log_prob(x)), x) < 2 * found.report.stages[-1].kl < 0.002


def test_quantiles(q):
    below = (q.sample(100_000, seed=0)[:, None] < q.quantile([0.05, 0.5, 0.95])).mean(0)
    np.testing.assert_allclose(below.T, [[0.05, 0.5, 0.95]] * 3, atol=0.004)


def test_conditionals(q, masses):
    given = q.condition({"x1": X[1][43]})
    found = np.exp(given.log_prob(GRID[:, 43][..., [0, 2]])) * np.outer(WIDTHS[0], WIDTHS[2])
    assert np.abs(found - masses[:, 43] / masses[:, 43].sum()).sum() < 0.01
    last = q.condition({0: X[0][38], 2: X[2][41]})
    found = np.exp(last.log_prob(X[1])) * WIDTHS[1]
    assert np.abs(found - masses[38, :, 41] / masses[38, :, 41].sum()).sum() < 0.01


def test_a_marginal_of_three_variables():
    factor = np.eye(4) + 0.3 * np.random.default_rng(0).normal(size=(4, 4))
    width = np.array([4.0, 3.0, 5.0, 4.0])
    q = normal_behind(4, Whitening(np.zeros(4), factor), Stretch(width), Affine(np.zeros(4), 1 / width))
    found, x = q.marginal([0, 1, 2]), q.sample(2000, seed=0)
    lines = np.repeat(x[:, None], 81, axis=1)
    lines[..., 3] = np.linspace(-10, 10, 81)
    gaps = logsumexp(q.log_prob(lines), axis=1, b=0.25) - found.log_prob(x[:, :3])
    assert kl_of(gaps) < 3 * found.report.stages[-1].kl < 0.003


def test_a_gaussian_has_exact_marginals_and_conditionals():
    rng = np.random.default_rng(0)
    mean, factor, x = rng.normal(size=5), rng.normal(size=(5, 5)), rng.normal(size=5)
    q, covariance = normal_behind(5, Whitening(mean, factor)), factor @ factor.T
    for kept in ([3], [4, 0, 2]):
        wanted = multivariate_normal(mean[kept], covariance[np.ix_(kept, kept)]).logpdf(x[kept])
        marginal, given = q.marginal(kept), q.condition({d: x[d] for d in kept})
        assert marginal.log_prob(x[kept]) == pytest.approx(wanted, abs=1e-10)
        assert given.log_prob(np.delete(x, kept)) == pytest.approx(q.log_prob(x) - wanted, abs=1e-9)
        assert marginal.report.stages[-1].note == given.report.stages[-1].note == "exact"


def test_quantiles_of_heavy_tails():
    target = qtnvi.Target(lambda x: -3 * (1 + x**2 / 5).log().sum(-1), dim=2)
    q = qtnvi.fit(target, standardize="full", seed=1, tolerance=1e-4)
    np.testing.assert_allclose(q.quantile([0.05, 0.99]).T, [[-2.01505, 3.36493]] * 2, atol=5e-3)


def test_a_shift_in_front_of_a_whitening_moves_the_mean():
    shift, whitening = np.array([4.0, -7.0]), Whitening(np.ones(2), np.array([[1.0, 0.0], [0.5, 2.0]]))
    plain, shifted = (
        dense.random_density(qtnvi.Chain(2), [3, 3], float, maps=maps)
        for maps in ([whitening], [Affine(shift, np.ones(2)), whitening])
    )
    np.testing.assert_allclose(shifted.mean(), plain.mean() + shift, atol=1e-4)
    np.testing.assert_allclose(shifted.covariance(), plain.covariance(), atol=1e-3)
