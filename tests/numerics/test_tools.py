"""Each numerical tool alone, against a closed form."""

import numpy as np
import pytest
import torch
from scipy import stats

import qtnvi
from qtnvi.coordinates import Affine, Whitening
from qtnvi.numerics.bfgs import Covariance, climb_together
from qtnvi.numerics.gaussians import balanced_covariance, bam, gsm
from qtnvi.numerics.hessian import dense_precisions
from qtnvi.numerics.importance import Students, WeightedSample, plain_kl, weighted_kl
from qtnvi.numerics.rprop import Runaway, rprop
from qtnvi.targets.view import View

SD = np.array([1e-2, 1.0, 1e2, 3.0])
MEAN, COVARIANCE = SD * [3, -2, 1, 0], (0.01 * np.eye(4) + 0.99) * np.outer(SD, SD)
BOTH_WAYS = pytest.mark.parametrize("score_alone", [False, True])


def view_of(log_prob, dim, score_alone=False):
    target = qtnvi.Target(log_prob, dim=dim)
    return View.of(qtnvi.Target(score=target.score, dim=dim) if score_alone else target)


def tight(x):
    offsets = x - torch.tensor(MEAN)
    return -(offsets @ torch.tensor(np.linalg.inv(COVARIANCE)) * offsets).sum(-1) / 2


@BOTH_WAYS
def test_bfgs_climbs_rosenbrocks_ridge_and_backs_off_from_nans(score_alone):
    def ridge(x):
        return -100 * (x[:, 1] - x[:, 0] ** 2) ** 2 - (1 - x[:, 0]) ** 2 + 0 * (2 - x[:, 1]).sqrt()

    view = view_of(ridge, 2, score_alone)
    (peak,) = climb_together(view, np.array([[-1.2, 1.0]]), Covariance.of(np.ones(2)), lambda _: False)
    assert peak.converged and view.oracle.evaluations < 100
    np.testing.assert_allclose(peak.point, 1, atol=2e-3)


def test_the_factored_covariance_is_that_of_the_textbooks_update():
    rng = np.random.default_rng(0)
    dense, factored = np.diag(SD**2), Covariance.of(SD)
    for score in rng.standard_normal((6, 4)) / SD:
        move = 0.7 * dense @ score
        fall = np.linalg.solve(COVARIANCE, move)
        turn = np.eye(4) - np.outer(move, fall) / (move @ fall)
        dense = turn @ dense @ turn.T + np.outer(move, move) / (move @ fall)
        factored = factored.after_step(move, score, fall)
    np.testing.assert_allclose(factored.factor() @ factored.factor().T, dense, rtol=1e-7)
    np.testing.assert_allclose(factored.diagonal, dense.diagonal())
    assert factored.log_det == pytest.approx(np.linalg.slogdet(dense)[1])


def test_rprop_names_the_variable_that_runs_away():
    view, ones = view_of(lambda x: x[:, 1] - x[:, 0] ** 2, 2), np.ones(2)
    with np.errstate(all="ignore"), pytest.raises(Runaway, match="1"):
        rprop(view, ones, ones, np.inf * ones, np.random.default_rng(0))


def test_dense_hessians_are_those_of_a_quartic():
    points = np.array([[0.5, -1.0], [2.0, 0.0]])
    found = dense_precisions(view_of(lambda x: -(x**4).sum(-1) / 12 - x.prod(-1), 2), points, 1e-3)
    np.testing.assert_allclose(found, [np.diag(x**2) + 1 - np.eye(2) for x in points], atol=1e-6)


@pytest.mark.parametrize(("method", "tolerance"), [(gsm, 1e-2), (lambda *given: bam(*given)[0], 1e-3)])
def test_both_kinds_of_score_matching_recover_a_hard_gaussian(method, tolerance):
    found = method(view_of(tight, 4), Whitening(np.zeros(4), np.diag(SD / 10)), np.random.default_rng(0))
    np.testing.assert_allclose((found.mean - MEAN) / SD, 0, atol=tolerance)
    np.testing.assert_allclose(found.factor @ found.factor.T, COVARIANCE, rtol=tolerance)


def test_the_balanced_covariance_of_a_gaussian_is_exact_from_any_few_points():
    points, correlation = np.random.default_rng(0).uniform(size=(5, 4)), COVARIANCE / np.outer(SD, SD)
    found = balanced_covariance(np.cov(points.T), np.cov(np.linalg.solve(correlation, points.T)))
    np.testing.assert_allclose(found, correlation, rtol=1e-5)


def test_the_students_are_scipys():
    covariance = np.eye(4) + 0.8
    proposal = Students([Whitening(MEAN, np.linalg.cholesky(covariance)), Affine(-MEAN, np.sqrt(SD))], 4)
    laws = [stats.multivariate_t(*each, df=proposal.freedom) for each in ((MEAN, covariance), (-MEAN, np.diag(SD)))]
    points = proposal.draw(3000, np.random.default_rng(0))
    np.testing.assert_allclose(
        np.exp(proposal.log_density(points)), sum(law.pdf(points) for law in laws) / 2, rtol=1e-6
    )
    assert stats.kstest(points[:3000, 1], stats.t(proposal.freedom, MEAN[1], 1.8**0.5).cdf).statistic < 0.03


def test_weights_give_the_moments_the_evidence_and_the_kl_of_a_shifted_normal():
    points = stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000)[:, None]
    gaps = 7 + stats.norm.logpdf(points[:, 0], 0.3) - stats.norm.logpdf(points[:, 0])
    sample = WeightedSample(points, gaps)
    np.testing.assert_allclose([sample.gaussian().mean[0], abs(sample.gaussian().factor[0, 0])], [0.3, 1], atol=2e-3)
    assert weighted_kl(np.full(len(gaps), -np.log(len(gaps))), gaps) == pytest.approx((7, 0.3**2 / 2), abs=2e-4)
    assert plain_kl(sample.weights()) == pytest.approx(0.3**2 / 2, abs=2e-4)
