import numpy as np
import pytest
from scipy import stats

from qtnvi.coordinates import Coordinates, Stretch, Whitening
from qtnvi.numerics.mixture import Mixture, Proposal, expectation_maximisation
from qtnvi.numerics.regression import Values, bridge, regress

WEIGHTS, MEANS = np.array([0.7, 0.3]), np.array([[0.0, 1.0], [2.0, -1.0]])
FACTORS = np.array([[[1.0, 0], [0.8, 0.5]], [[0.5, 0], [-0.3, 1.0]]])
TRUTH = Mixture.of(np.log(WEIGHTS), list(map(Whitening, MEANS, FACTORS)))
ROUGH = Mixture.of([0.0, 0.0], list(map(Whitening, MEANS + 0.2, 1.2 * FACTORS)))


def kl_from_truth(found):
    x = TRUTH.draw(20_000, np.random.default_rng(9))
    gaps = TRUTH.log_density(x) - found.log_density(x)
    return (gaps + np.expm1(-gaps)).mean()


def test_a_mixture_and_its_score_are_scipys():
    x = TRUTH.draw(50, np.random.default_rng(0))

    def exact(at):
        return np.log(
            WEIGHTS @ [stats.multivariate_normal(m, f @ f.T).pdf(at) for m, f in zip(MEANS, FACTORS, strict=True)]
        )

    log_q, score = TRUTH.log_density_and_score(x)
    np.testing.assert_allclose(log_q, exact(x))
    np.testing.assert_allclose(score.T, [(exact(x + h) - exact(x - h)) / 2e-6 for h in 1e-6 * np.eye(2)], atol=1e-6)


def test_a_proposals_density_is_that_of_its_draws():
    proposal = Proposal.around(ROUGH, Coordinates((Stretch(np.ones(2)),)))
    x = proposal.draw(100_000, np.random.default_rng(0))
    assert np.exp(TRUTH.log_density(x) - proposal.log_density(x)).mean() == pytest.approx(1, abs=0.02)


def test_known_values_and_scores_beat_the_likelihood_of_the_same_draws():
    x = TRUTH.draw(300, np.random.default_rng(0))
    log_p, scores = TRUTH.log_density_and_score(x)
    values = Values(x, log_p, log_p + np.log(300))
    by_likelihood = kl_from_truth(expectation_maximisation(ROUGH, x, np.ones(300), 50))
    assert by_likelihood < 0.05
    assert kl_from_truth(regress(ROUGH, values, 200, 1.0)) < by_likelihood / 30
    assert kl_from_truth(regress(ROUGH, values, 200, 0.0, scores)) < by_likelihood / 1.3


def test_a_bridge_finds_the_evidence_past_a_point_of_no_mass():
    rng = np.random.default_rng(0)
    x = np.vstack([ROUGH.draw(2000, rng), TRUTH.draw(3000, rng)])
    log_p = np.append(-1e30, TRUTH.log_density(x)[1:] + 1234.0)
    assert bridge(log_p, np.log(2000) + ROUGH.log_density(x), 3000)[0] == pytest.approx(1234, abs=0.03)
