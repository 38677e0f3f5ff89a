"""The hierarchical models' oracles, against dense algebra and brute-force quadrature."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.stats
from scipy.special import digamma, gammaln, logsumexp, softmax

import qtnvi
from qtnvi.bench.hierarchies import database_oracles, references, sets, simulated
from qtnvi.bench.hierarchies.integrate import by_importance, on_grid
from qtnvi.bench.hierarchies.oracle import solve
from qtnvi.bench.hierarchies.random_groups import discrete_groups, gaussian_groups
from qtnvi.bench.hierarchies.volatility import volatility
from qtnvi.errors import InputError, QtnviError


@pytest.mark.parametrize(("integrate", "error"), [(on_grid, 1e-4), (by_importance, 0.01)])
def test_a_neck_is_integrated_and_drawn_from(integrate, error):
    """The logs of gamma variables have exponential lower tails, as a scale's log does."""
    shapes = np.array([1.0, 4.0])
    found = integrate(lambda h: (shapes * h - np.exp(h)).sum(-1), np.zeros(2), 8000, np.random.default_rng(0))
    assert found.log_total == pytest.approx(gammaln(shapes).sum(), abs=error)
    np.testing.assert_allclose(found.weights @ found.nodes, digamma(shapes), atol=3 * error)
    for column, shape in zip(found.draws.T, shapes, strict=True):
        assert scipy.stats.kstest(column, scipy.stats.loggamma(shape).cdf).pvalue > 0.01


def test_a_linear_mixed_model_agrees_with_dense_algebra():
    rng, group = np.random.default_rng(0), np.arange(14) % 4
    x, y = rng.standard_normal((2, 14))
    data = {"N": 14, "county_idx": group + 1, "floor_measure": x, "log_radon": y}
    oracle, h = database_oracles.radon_slope(data, centred=True), np.array([[-0.3, 0.4, -2.0]])
    noise, of_alpha, of_beta = np.exp(h[0])
    design = np.column_stack([np.eye(4)[group], np.eye(4)[group] * x[:, None], np.zeros((14, 2))])
    from_means = np.vstack([np.repeat(np.eye(2), 4, axis=0), np.eye(2)])
    prior = 100 * from_means @ from_means.T + np.diag([of_alpha**2] * 4 + [of_beta**2] * 4 + [0, 0])
    marginal = design @ prior @ design.T + noise**2 * np.eye(14)
    gain = prior @ design.T @ np.linalg.inv(marginal)

    log_likelihood = scipy.stats.multivariate_normal(cov=marginal).logpdf(y) + 7 * np.log(2 * np.pi)
    np.testing.assert_allclose(oracle.log_marginal(h) - oracle.log_prior(h), log_likelihood)
    np.testing.assert_allclose(oracle.mean(h)[0, 3:], gain @ y)
    draws, log_joint = oracle.draw(np.repeat(h, 20_000, axis=0), rng)
    given_h = scipy.stats.multivariate_normal(gain @ y, prior - gain @ design @ prior)
    np.testing.assert_allclose(log_joint - oracle.log_marginal(h), given_h.logpdf(draws[:, 3:]), atol=1e-8)
    white = np.linalg.solve(np.linalg.cholesky(given_h.cov), (draws[:, 3:] - given_h.mean).T)
    np.testing.assert_allclose(np.cov(white), np.eye(10), atol=0.04)


@pytest.mark.parametrize("make", [simulated.binary, simulated.poisson])
def test_one_effect_agrees_with_a_fine_grid(make):
    target, oracle = make(1)
    h, effects = np.append(np.full(target.dim - 2, -0.5), 1.0)[None], np.linspace(-25, 25, 20_001)
    log_p = target.log_prob(np.column_stack([np.repeat(h, len(effects), axis=0), effects]))
    assert oracle.log_marginal(h)[0] == pytest.approx(logsumexp(log_p) + np.log(effects[1] - effects[0]), abs=1e-4)
    assert oracle.mean(h)[0, -1] == pytest.approx(softmax(log_p) @ effects, abs=1e-3)
    draws = oracle.draw(np.repeat(h, 20_000, axis=0), np.random.default_rng(0))[0][:, -1]
    assert scipy.stats.kstest(draws, lambda b: np.interp(b, effects, softmax(log_p).cumsum())).pvalue > 0.01


@pytest.mark.slow
def test_two_days_of_volatility_agree_with_a_fine_grid():
    target, oracle = volatility(np.array([2.0, -0.4]))
    h, paths = np.array([[0.2, 1.2, -1.0]]), np.indices((241, 241)).reshape(2, -1).T * 0.05 - 6
    log_p = target.log_prob(np.column_stack([np.repeat(h, len(paths), axis=0), paths]))
    draws, own = oracle.draw(np.repeat(h, 3000, axis=0), np.random.default_rng(0))
    offsets, mean = target.log_prob(draws) - own, softmax(log_p) @ paths
    assert np.ptp(offsets) < 1e-9
    assert oracle.log_marginal(h)[0] + offsets[0] == pytest.approx(logsumexp(log_p) + 2 * np.log(0.05), abs=1e-6)
    np.testing.assert_allclose(oracle.mean(h)[0, 3:], mean, atol=1e-6)
    np.testing.assert_allclose(np.cov(draws[:, 3:].T), np.cov(paths.T, aweights=softmax(log_p)), atol=0.03)


@pytest.mark.parametrize("kind", ["gaussian", "binary", "counts"])
@pytest.mark.parametrize("seed", [0, 2])
def test_draws_of_a_random_model_satisfy_steins_identity(kind, seed):
    """The mean of the score is zero. The two seeds give a non-centred model and a centred one."""
    rng = np.random.default_rng(seed)
    known = gaussian_groups(9, 4000, rng) if kind == "gaussian" else discrete_groups(9, 4000, rng, kind == "binary")
    scores = known.target.score(known.draws)
    assert np.abs(scores.mean(0) / scores.std(0)).max() < 4 / np.sqrt(4000)


def test_the_oracle_of_another_model_is_refused():
    target, oracle = simulated.groups(5)
    with pytest.raises(QtnviError, match="not of this target"):
        solve(target, replace(oracle, y=oracle.y + 0.01), 100, np.random.default_rng(0))


def test_a_reference_is_kept_until_its_file_is_damaged_or_its_target_changes(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    target, draws, log_p, log_evidence = references.reference("funnel_10")
    sds = np.column_stack([np.full(len(draws), 3), *[np.exp(draws[:, 0] / 2)] * 9])
    np.testing.assert_allclose(log_p - log_evidence, scipy.stats.norm.logpdf(draws, scale=sds).sum(-1), atol=1e-9)
    with monkeypatch.context() as patch:
        patch.setattr(references, "_compute", None)
        np.testing.assert_array_equal(references.reference("funnel_10").draws, draws)
    next(tmp_path.rglob("*.npz")).write_bytes(b"damaged")
    np.testing.assert_array_equal(references.reference("funnel_10").draws, draws)
    monkeypatch.setattr(references, "model", lambda name: qtnvi.Target(lambda x: target.log_prob(x) + 1, 10))
    np.testing.assert_allclose(references.reference("funnel_10").log_p, log_p + 1)


def test_every_model_is_in_one_set_and_some_have_no_reference():
    assert sorted(sets.COMPARED + sets.SCALING + sets.HARDER) == sorted(references.NAMES)
    with pytest.raises(InputError, match="no reference"):
        references.reference("irt_2pl")
