"""The default fit when everything depends on everything."""

import numpy as np
import pytest
import torch
from scipy.stats import multivariate_normal

import qtnvi
from qtnvi.bench.measures import bridged_kl
from qtnvi.fitting import policy
from qtnvi.network.isometry import isometry_defect
from qtnvi.routes.cross.route import Cross
from tests.models import chain, directed, kl, normal, rotated


def gaussian(mean, covariance):
    truth = torch.distributions.MultivariateNormal(torch.tensor(mean), torch.tensor(covariance), validate_args=False)
    return qtnvi.Target(truth.log_prob, dim=len(mean))


SD = np.array([1e-2, 1.0, 1e2, 3.0])
MEAN, COVARIANCE = SD * [300, -200, 100, 0], (0.01 * np.eye(4) + 0.99) * np.outer(SD, SD)


def test_a_hard_gaussian_in_the_users_coordinates():
    q = qtnvi.fit(gaussian(MEAN, COVARIANCE), seed=0)
    x = multivariate_normal(np.zeros(4), COVARIANCE / np.outer(SD, SD)).rvs(50, random_state=0) * SD + MEAN
    np.testing.assert_allclose(q.log_prob(x), gaussian(MEAN, COVARIANCE).log_prob(x), atol=1e-3)
    np.testing.assert_allclose(q.covariance(), COVARIANCE, rtol=1e-3)
    np.testing.assert_allclose((q.quantile([0.05])[0] - MEAN) / SD, -1.644854, atol=1e-3)


@pytest.fixture(scope="module")
def curved():
    return rotated(*directed(lambda d, before=None: normal(0.0 if d % 2 == 0 else 0.5 * before**2), chain(5)))


@pytest.mark.parametrize("score_only", [False, True])
def test_a_rotated_curved_density(curved, score_only):
    target, draws = curved
    q = qtnvi.fit(qtnvi.Target(score=target.score, dim=5) if score_only else target, seed=0)
    assert kl(target, q, draws) < 0.01
    assert max(map(isometry_defect, q.network)) < 1e-10
    assert score_only or abs(q.report.log_evidence) < 0.01


@pytest.mark.filterwarnings("ignore::qtnvi.FitWarning")
@pytest.mark.slow
def test_the_whole_objective_trains_from_random_gates_without_collapse():
    target, draws = rotated(*directed(lambda d, before=0.0: normal(0.2 * (before + 0 * d) ** 2), chain(3)))
    options = {"ansatz": qtnvi.Chain(3), "basis": qtnvi.Hermite(5), "standardize": "full", "start": "random"}
    q = qtnvi.fit(target, estimator="whole", dtype=complex, steps=120, seed=0, **options)
    assert kl(target, q, draws) < 0.05


@pytest.mark.parametrize(("name", "bound"), [("gp_regr", 2e-4), ("garch11", 0.02), ("eight_schools_noncentered", 0.1)])
def test_the_cross_against_reference_draws(posterior, name, bound, monkeypatch):
    monkeypatch.setattr(policy, "PLAN", policy.only(Cross))
    monkeypatch.setattr(policy, "SETTINGS", policy.SETTINGS._replace(cheap=(1_000_000, 3e-5)))
    target = posterior(name)
    q, draws = qtnvi.fit(target, seed=0), target.reference_draws()
    assert ((target.score(draws) - q.score(draws)) ** 2).sum(-1).mean() < bound
    assert (np.abs(q.mean() - draws.mean(0)) < 0.05 * draws.std(0)).all()
    np.testing.assert_allclose(q.sd(), draws.std(0), rtol=0.05)


@pytest.mark.parametrize(
    ("name", "bound", "evaluations"),
    [("gp_regr", 0.001, 2500), ("hmm_example", 0.001, 2500), ("garch11", 0.01, 20_000)],
)
def test_the_default_against_reference_draws(posterior, name, bound, evaluations):
    target = posterior(name)
    q, draws = qtnvi.fit(target, seed=0), target.reference_draws()
    assert bridged_kl(target, q, draws, target.log_prob(draws)) < bound and q.report.evaluations < evaluations
    assert (np.abs(q.mean() - draws.mean(0)) < 0.05 * draws.std(0)).all()
