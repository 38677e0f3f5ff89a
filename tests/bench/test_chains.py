"""The benchmarks' oracles against closed forms, and the default fit against them."""

import numpy as np
import pytest
import scipy.stats
import torch
from torch.distributions import Normal

import qtnvi
from qtnvi.bench.chain_models import LATENT, MARKOV, MarkovChain
from qtnvi.bench.forward_backward import LatentChain, forward_backward
from qtnvi.bench.measures import forward_kl

DATA = np.random.default_rng(0).normal(1.0, 1.5, 25)
MEMORY, STEP_SD, NOISE_SD = 0.75, 0.5, 0.875
LINEAR = LatentChain(
    len(DATA),
    first=Normal(torch.tensor(0.0, dtype=torch.float64), 1.0).log_prob,
    step=lambda before, after: Normal(MEMORY * before, STEP_SD).log_prob(after),
    observe=lambda x: Normal(x, NOISE_SD).log_prob(torch.from_numpy(DATA)),
)


def test_forward_backward_gives_the_kalman_smoother():
    lags = np.subtract.outer(*[np.arange(len(DATA))] * 2)
    loadings = np.tril(MEMORY**lags) * np.r_[1.0, np.full(len(DATA) - 1, STEP_SD)]
    prior = loadings @ loadings.T
    observed = prior + NOISE_SD**2 * np.eye(len(DATA))
    gain = prior @ np.linalg.inv(observed)

    found = forward_backward(LINEAR, -8, 8, points=400)

    np.testing.assert_allclose(found.mean, gain @ DATA, atol=1e-9)
    np.testing.assert_allclose(found.sd**2, np.diag(prior - gain @ prior), atol=1e-9)
    assert found.log_evidence == pytest.approx(scipy.stats.multivariate_normal(cov=observed).logpdf(DATA), abs=1e-9)


def test_a_grid_that_cuts_off_mass_is_refused():
    with pytest.raises(qtnvi.QtnviError, match="widen it"):
        forward_backward(LINEAR, -1, 1)


@pytest.mark.parametrize("name", LATENT)
def test_the_default_fit_agrees_with_forward_backward(name):
    model, low, high = LATENT[name]
    chain = model(30)
    q = qtnvi.fit(qtnvi.Target(chain.log_prob, dim=chain.steps), seed=0)
    errors = forward_backward(chain, low, high).errors(q)
    assert errors["mean_error"] < 0.03
    assert errors["log_evidence_error"] < 0.03


@pytest.mark.parametrize("name", MARKOV)
def test_a_markov_chain_is_normalised_and_its_draws_follow_it(name):
    """For any density r inside p's support, the mean of r / p over draws of p is 1. Here r is flat on a box."""
    links, disguised = MARKOV[name]
    chain = MarkovChain(links, max(len(links), 2), disguised)
    draws = chain.sample(100_000, seed=0)
    low, high = np.quantile(draws, [0.15, 0.85], axis=0)
    inside = ((low < draws) & (draws < high)).all(-1)
    ratios = inside * np.exp(-chain.target().log_prob(draws)) / np.prod(high - low)
    assert ratios.mean() == pytest.approx(1, abs=min(5 * scipy.stats.sem(ratios), 0.15))


def test_the_default_fit_sees_through_a_disguise():
    links, disguised = MARKOV["every kind, disguised"]
    chain = MarkovChain(links, 8, disguised)
    target, draws = chain.target(), chain.sample(4000, seed=1)
    assert forward_kl(target.log_prob(draws), qtnvi.fit(target, seed=0).log_prob(draws)) < 0.05
