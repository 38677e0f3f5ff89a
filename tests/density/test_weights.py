import numpy as np
import pytest
import torch

import qtnvi
from qtnvi.density.weights import smoothed_log_weights
from tests.curved import normal_behind


@pytest.mark.parametrize("shape", [0.2, 0.5, 0.9])
def test_pareto_k_is_the_tails_shape(shape):
    log_weights = shape * np.random.default_rng(0).exponential(size=200_000)
    assert smoothed_log_weights(log_weights)[1] == pytest.approx(shape, abs=0.08)


def normal(mean, sd):
    return qtnvi.Target(lambda x: -(((x - mean) / sd) ** 2).sum(-1) / 2, dim=2)


@pytest.fixture(scope="module")
def q():
    return qtnvi.fit(normal(0.0, 1.0), seed=0)


def test_weights_correct_a_wrong_density(q):
    weighted = q.importance(normal(0.4, 0.8), 40_000, seed=0)
    assert weighted.log_evidence == pytest.approx(np.log(2 * np.pi * 0.64), abs=0.01)
    efficiency = 0.64 * 1.36 * np.exp(-2 * 0.16 / 1.36)  # 1 / E_p (p / q) for these Gaussians
    assert weighted.ess == pytest.approx(40_000 * efficiency, rel=0.03)
    squares = weighted.expectation(lambda x: x**2)
    assert (np.abs(squares.value - 0.8) < 4 * squares.standard_error).all()
    assert ((squares.standard_error < 0.01) & (squares.ess > 10_000)).all()
    resample = weighted.resample(20_000, seed=0)
    np.testing.assert_allclose([resample.draws.mean(0), resample.draws.std(0)], [[0.4, 0.4], [0.8, 0.8]], atol=0.02)
    assert 10_000 < resample.ess < 20_000


def test_hopeless_weights_are_not_silent(q):
    with pytest.warns(qtnvi.FitWarning, match="too uneven"):
        q.importance(normal(0.0, 5.0), seed=0)
    with pytest.raises(qtnvi.QtnviError, match="nan at"):
        q.importance(qtnvi.Target(lambda x: torch.log(x).sum(-1), dim=2), seed=0)
    with pytest.raises(qtnvi.QtnviError, match="only a score"):
        q.importance(qtnvi.Target(score=lambda x: -x, dim=2))


def test_pareto_smoothing_is_arvizs_at_every_length_of_tail():
    psislw = pytest.importorskip("arviz.stats", reason='pip install ".[arviz]", with ArviZ 0.23').psislw
    for count in [*range(25, 260, 3), 1000, 4000, 4100, 4200]:
        log_weights = 0.6 * np.random.default_rng(count).exponential(size=count)
        (smoothed, k), (wanted, wanted_k) = smoothed_log_weights(log_weights), psislw(log_weights.copy())
        assert k == pytest.approx(wanted_k, abs=1e-9)
        assert np.ptp(smoothed - wanted) < 1e-9


def test_a_target_with_the_names_in_another_order_is_refused():
    q = normal_behind(2)
    target = qtnvi.Target(lambda x: -(x**2).sum(-1) / 2, dim=2, names=["x1", "x0"])
    with pytest.raises(qtnvi.QtnviError, match="another order: 'x1' where the fit has 'x0'"):
        q.importance(target)
    assert q.marginal(target.names).importance(target, 100, seed=0).log_evidence == pytest.approx(np.log(2 * np.pi))
