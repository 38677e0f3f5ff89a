"""The benchmarks' measures and references, against closed forms."""

import math
import time
from functools import partial

import numpy as np
import pytest
from scipy import special, stats

import qtnvi
from qtnvi.bench import score_models
from qtnvi.bench.baselines.gaussians import Gaussian
from qtnvi.bench.measures import bridge_kl, bridge_log_evidence, bridged_kl, measured
from qtnvi.bench.methods import default


@pytest.mark.parametrize(("shift", "scale"), [(0.0, 1.0), (0.005, 1.0), (0.05, 1.02), (0.3, 0.8), (0.0, 3.0)])
def test_the_bridge_finds_the_evidence_and_the_kl_of_two_gaussians(shift, scale):
    dim, log_z = 4, -1234.5
    p, q = Gaussian.standard(dim), Gaussian(np.full(dim, shift), scale * np.eye(dim))
    target = qtnvi.Target(lambda x: p.log_prob(x) + log_z, dim, backend="numpy")
    draws, own = p.sample(10_000, seed=0), q.sample(4000, seed=1)
    exact = dim * (math.log(scale) + (1 + shift**2) / (2 * scale**2) - 0.5)
    assert bridged_kl(target, q, draws, target.log_prob(draws)) == pytest.approx(exact, rel=0.05, abs=1e-10)
    ratios = (target.log_prob(x) - q.log_prob(x) for x in (draws, own))
    assert bridge_log_evidence(*ratios) == pytest.approx(log_z, abs=0.05 * math.sqrt(exact) + 1e-9)


def test_the_kl_counts_mass_that_the_fit_puts_where_the_target_has_none():
    """q is p on 99% of its mass, so log p - log q is the same at every draw of p."""
    at_q = np.where(np.arange(4000) < 40, -np.inf, 7.0)
    assert bridge_kl(np.full(10_000, 7.0), at_q) == pytest.approx(-math.log(0.99))
    assert bridge_kl(np.array([7.0, np.inf]), at_q) == math.inf


def test_time_inside_the_target_is_not_the_fits_own():
    inside = []

    def slow(x):
        start = time.process_time()
        while time.process_time() < start + 0.002:
            pass
        inside.append(time.process_time() - start)
        return -(x**2).sum(-1) / 2

    row = measured(partial(default, max_evaluations=100_000), qtnvi.Target(slow, dim=2), 0)[1]
    assert sum(inside) <= row["cpu_seconds"] - row["own_cpu_seconds"] < 2 * sum(inside)


@pytest.mark.parametrize("make", [score_models.logistic, score_models.poisson, score_models.lorenz])
def test_a_models_score_is_the_gradient_of_its_log_density(make):
    model = make(6)
    x = model.truth + 0.1 * np.random.default_rng(0).standard_normal((3, model.target.dim))
    differenced = qtnvi.Target(model.target.log_prob, model.target.dim, backend="numpy")
    np.testing.assert_allclose(model.target.score(x), differenced.score(x), rtol=1e-5, atol=1e-5)


def test_the_hamiltonian_reference_corrects_laplace():
    """The logarithm of a gamma variable is skewed, and its mean is 0.23 sd below its mode."""
    shape = 5.0
    target = qtnvi.Target(
        lambda x: (shape * x - np.exp(x)).sum(-1), 3, score=lambda x: shape - np.exp(x), backend="numpy"
    )
    gaussian = score_models.laplace(score_models.Model(target, np.zeros(3)))
    np.testing.assert_allclose(gaussian.mean, math.log(shape), atol=1e-4)
    np.testing.assert_allclose(gaussian.factor, np.eye(3) / math.sqrt(shape), atol=1e-4)
    draws = score_models.hamiltonian_draws(target, gaussian)
    np.testing.assert_allclose(draws.mean(0), special.digamma(shape), atol=0.03)
    assert stats.kstest(draws.ravel(), stats.loggamma(shape).cdf).statistic < 0.02
