"""The sampler against closed forms, and its diagnostics against ArviZ's."""

import numpy as np
import pytest
from scipy import stats

import qtnvi
from qtnvi.correction.sampler import start_chains
from qtnvi.numerics.chains import run_window
from qtnvi.numerics.convergence import convergence_of
from qtnvi.numerics.metric import learn_metric
from qtnvi.numerics.pool import Pool
from qtnvi.targets.view import View


def run(dim, length, log_prob=None, score=None, count=8, starts=None):
    view, rng = View.of(qtnvi.Target(log_prob, dim, score=score, backend="numpy")), np.random.default_rng(0)
    x = rng.uniform(-1, 1, (32, dim)) if starts is None else starts
    chains = start_chains(view, x, np.zeros(len(x)), rng, count)
    while chains.length < length:
        chains = run_window(chains, view, (), rng)
    return chains


@pytest.mark.parametrize("given", [["log_prob", "score"], ["log_prob"], ["score"]])
def test_chains_draw_from_a_log_gamma_with_whatever_the_target_gives(given):
    functions = {"log_prob": lambda x: (2 * x - np.exp(x)).sum(-1), "score": lambda x: 2 - np.exp(x)}
    chains = run(2, 250, count=16, **{name: functions[name] for name in given})
    assert chains.have_converged
    assert stats.kstest(chains.draws.points.ravel(), stats.loggamma(2).cdf).statistic < 0.03


def test_subdivided_steps_reach_the_neck_of_a_funnel():
    def log_prob(x):
        return -(x[:, 0] ** 2 / 9 + x[:, 1] ** 2 * np.exp(-x[:, 0]) + x[:, 0]) / 2

    def score(x):
        return np.column_stack([(x[:, 1] ** 2 * np.exp(-x[:, 0]) - 1) / 2 - x[:, 0] / 9, -x[:, 1] * np.exp(-x[:, 0])])

    log_variance = run(2, 300, log_prob, score, count=16).draws.points[:, 0]
    assert (log_variance < -5).mean() == pytest.approx(stats.norm.cdf(-5 / 3), abs=0.03)
    assert log_variance.std() == pytest.approx(3, abs=0.4)


def test_a_stiff_gaussian_costs_a_few_evaluations_an_effective_draw():
    turn = stats.ortho_group.rvs(12, random_state=0)
    precision = turn * np.logspace(-2, 4, 12) @ turn.T
    chains = run(12, 120, lambda x: -(x @ precision * x).sum(-1) / 2, lambda x: -x @ precision)
    assert chains.evaluations < 25 * chains.ess
    np.testing.assert_allclose(chains.draws.points.std(0), np.sqrt(np.linalg.inv(precision).diagonal()), rtol=0.12)


def test_chains_in_two_modes_have_not_converged():
    starts = np.tile([[20.0], [-20.0]], (16, 1)) + np.linspace(-1, 1, 32)[:, None]
    chains = run(1, 40, lambda x: -((np.abs(x[:, 0]) - 20) ** 2) / 2, lambda x: 20 * np.sign(x) - x, 16, starts)
    assert not chains.have_converged


def test_scores_give_a_gaussians_metric_from_few_points():
    rng = np.random.default_rng(0)
    factor, z = rng.standard_normal((4, 4)), rng.standard_normal((20, 4))
    metric = learn_metric(Pool(z @ factor.T, np.zeros(20), -z @ np.linalg.inv(factor)), True)[0]
    stretches = np.linalg.svd(metric.standardise(metric.centre + factor.T), compute_uv=False)
    np.testing.assert_allclose(stretches, 1, atol=0.2)


def test_the_effective_size_of_an_autoregression_is_as_its_formula_has_it():
    draws = np.random.default_rng(0).standard_normal((8, 4000, 1))
    for t in range(1, 4000):
        draws[:, t] = 0.8 * draws[:, t - 1] + 0.6 * draws[:, t]
    assert convergence_of(draws).ess == pytest.approx(32_000 * 0.2 / 1.8, rel=0.1)


def test_the_diagnostics_are_arvizs():
    az = pytest.importorskip("arviz")
    draws = np.random.default_rng(0).standard_normal((4, 400, 1)).cumsum(1) * 0.05 + np.sin(np.arange(400))[:, None]
    found = convergence_of(draws)
    assert found.r_hat == pytest.approx(float(az.rhat(draws[..., 0])), rel=1e-3)
    assert found.ess == pytest.approx(float(az.ess(draws[..., 0])), rel=0.05)
