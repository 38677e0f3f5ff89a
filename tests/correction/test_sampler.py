"""`q.importance(target, ess=)` from a standard normal, on targets whose moments and evidence have closed forms."""

import numpy as np
import pytest
from scipy.stats import norm

import qtnvi

MEAN, COVARIANCE = np.array([2.5, -1.0, 1.0]), np.array([[4.0, 0.9, 0], [0.9, 0.25, 0], [0, 0, 1.0]])
PRECISION, LOG_EVIDENCE = np.linalg.inv(COVARIANCE), np.linalg.slogdet(2 * np.pi * COVARIANCE)[1] / 2


def standard(x):
    return -(x**2).sum(-1) / 2


def far(x):
    return -(((x - MEAN) @ PRECISION) * (x - MEAN)).sum(-1) / 2


def far_score(x):
    return (MEAN - x) @ PRECISION


def target_of(log_prob, score=None, **options):
    return qtnvi.Target(log_prob, dim=3, score=score, backend="numpy", **options)


@pytest.fixture(scope="module")
def q():
    return qtnvi.fit(target_of(standard, lambda x: -x), seed=0)


def assert_right(weighted, mean, log_evidence, function=None):
    estimate = weighted.expectation(function)
    assert (np.abs(estimate.value - mean) < 3.5 * estimate.standard_error).all()
    assert abs(weighted.log_evidence - log_evidence) < 3.5 * weighted.log_evidence_error < 0.25


def test_plain_weights_are_topped_up_when_they_will_do(q):
    weighted = q.importance(target_of(lambda x: standard((x - 0.4) / 0.8)), ess=2000, seed=0)
    assert 2000 <= weighted.ess < 3000
    assert len(weighted.draws) == pytest.approx(weighted.evaluations, abs=100)
    assert_right(weighted, 0.4, 1.5 * np.log(2 * np.pi * 0.64))


@pytest.mark.parametrize("score", [far_score, None])
def test_a_poor_fit_gets_chains_and_every_evaluation_is_counted(q, score):
    asked = []

    def counted(x):
        asked.append(len(x))
        return far(x)

    weighted = q.importance(target_of(counted, score), ess=1000, seed=0)
    assert weighted.ess >= 1000
    assert weighted.evaluations == sum(asked) < 150_000
    assert_right(weighted, MEAN, LOG_EVIDENCE)
    assert_right(weighted, COVARIANCE.diagonal(), LOG_EVIDENCE, lambda x: (x - MEAN) ** 2)
    assert 0.4 * weighted.ess < weighted.resample(round(weighted.ess), seed=0).ess < weighted.ess


def test_errors_are_honest_where_no_trajectory_crosses_between_modes(q):
    """Only the jumps to draws of q carry a chain between them, so its draws are correlated."""
    centres, log_masses = np.array([[1.5, 0, 0], [-1.5, 0, 0]]), np.log([0.8, 0.2])

    def parts(x):
        return log_masses + standard((x[:, None] - centres) / [0.2, 1, 1])

    def score(x):
        return (centres[parts(x).argmax(-1)] - x) / [0.04, 1, 1]

    target = target_of(lambda x: np.logaddexp(*parts(x).T), score)
    runs = [q.importance(target, ess=100, seed=seed) for seed in range(6)]
    assert all(run.ess < len(run.draws) / 4 for run in runs)
    estimates = [run.expectation(lambda x: x[:, 0] > 0) for run in runs]
    assert 0.5 < np.sqrt(np.mean([((e.value - 0.8) / e.standard_error) ** 2 for e in estimates])) < 1.5


def test_weights_with_a_heavy_tail_are_not_trusted_however_even_they_look(q):
    target = target_of(lambda x: standard(x[:, 1:]) - 3 * np.log1p(x[:, 0] ** 2 / 5))
    weighted = q.importance(target, ess=200, seed=0)
    assert weighted.pareto_k > 0.5
    assert np.abs(weighted.draws[:, 0]).max() > 5  # where q has no draws
    assert_right(weighted, 0.0, np.log(2 * np.pi * 3 * np.sqrt(5) * np.pi / 8))


@pytest.mark.parametrize("beyond", [-np.inf, np.nan])
def test_no_draw_crosses_a_wall_and_a_nan_beside_the_mass_is_reported(q, beyond, recwarn):
    def score(x):
        return np.where(x[:, :1] > 2, -x, np.nan)

    weighted = q.importance(target_of(lambda x: np.where(x[:, 0] > 2, standard(x), beyond), score), ess=300, seed=0)
    assert ["NaN or +inf beside the mass" in str(w.message) for w in recwarn] == [True] * int(np.isnan(beyond))
    assert weighted.draws[weighted.weights > 0, 0].min() > 2
    assert_right(weighted, [norm.pdf(2) / norm.sf(2), 0, 0], 1.5 * np.log(2 * np.pi) + norm.logsf(2))


def test_a_nan_far_from_the_mass_is_no_mass(q):
    target = target_of(lambda x: np.where(x[:, 0] > -1, standard((x - 1) / 0.3), np.nan), lambda x: (1 - x) / 0.09)
    assert_right(q.importance(target, ess=300, seed=0), 1.0, 1.5 * np.log(2 * np.pi * 0.09))


def test_a_marginal_in_another_order_is_matched_by_name(q):
    weighted = q.marginal([2, 0, 1]).importance(target_of(far, far_score), ess=300, seed=0)
    assert_right(weighted, MEAN[[2, 0, 1]], LOG_EVIDENCE)


@pytest.mark.parametrize("budget", [100, 1100, 2000, 6000])
def test_a_short_budget_is_kept_and_said(q, budget):
    with pytest.warns(qtnvi.FitWarning, match=f"failed within its budget of {budget:,} evaluations"):
        weighted = q.importance(target_of(far, far_score), ess=1000, max_evaluations=budget, seed=0)
    assert weighted.evaluations <= budget
    assert weighted.ess < 1000
    assert weighted.weights.sum() == pytest.approx(1)


def test_bad_input_is_refused(q):
    target = target_of(far)
    for given, options, message in [
        (qtnvi.Target(score=lambda x: -x, dim=3), {"ess": 10}, "only a score"),
        (target, {"ess": 10, "n": 100}, "not both"),
        (target, {"max_seconds": 1}, "go with ess="),
        (target, {"ess": 0}, "ess must be an integer"),
        (target, {"ess": 10, "max_evaluations": 5}, "did not allow 25 draws"),
        (target_of(lambda x: x[:, 0] * np.nan), {"ess": 10}, "is NaN at"),
    ]:
        with pytest.raises(qtnvi.QtnviError, match=message):
            q.importance(given, **options)
