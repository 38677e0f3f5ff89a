"""The route for dense targets, and its parts, against closed forms."""

import numpy as np
import pytest
import torch
from scipy import stats

import qtnvi
from qtnvi.coordinates import Coordinates, Whitening
from qtnvi.density.evaluate import log_density, log_density_and_score
from qtnvi.network.isometry import isometry_defect
from qtnvi.numerics.pool import Pool
from qtnvi.optimize.pooled import VALUE_WEIGHT, pooled_loss
from qtnvi.routes.scores import growth, monomials, objective, wires
from qtnvi.routes.scores.proposal import propose_points
from qtnvi.routes.scores.transport import Transport
from tests import dense

RNG = np.random.default_rng(0)
X = np.column_stack([np.ones(25), 50 + RNG.normal(size=(25, 3))])
Y = X @ [3.0, 1.0, -2.0, 0.5] + 40 * RNG.normal(size=25)


def regression(u):
    """Flat in the coefficients, and in the log of the noise's sd, which is last."""
    return (
        -len(Y) * u[:, -1]
        - ((torch.tensor(Y) - u[:, :-1] @ torch.tensor(X.T)) ** 2).sum(-1) * (-2 * u[:, -1]).exp() / 2
    )


def exact_posterior():
    """The variance is inverse gamma, and the coefficients are normal given it."""
    best, (squares,), *_ = np.linalg.lstsq(X, Y)
    precision = stats.gamma((len(Y) - 4) / 2, scale=2 / squares)
    normal = stats.multivariate_normal(np.zeros(4), np.linalg.inv(X.T @ X))
    sd, steps = precision.rvs(20_000, random_state=0) ** -0.5, normal.rvs(20_000, random_state=1)
    log_p = precision.logpdf(sd**-2) + np.log(2 * sd**-2) + normal.logpdf(steps) - 4 * np.log(sd)
    return np.column_stack([best + sd[:, None] * steps, np.log(sd)]), log_p


TARGET, (DRAWS, LOG_P) = qtnvi.Target(regression, dim=5), exact_posterior()


def kl(q):
    gaps = LOG_P - q.log_prob(DRAWS)
    return np.mean(gaps + np.expm1(-gaps))


@pytest.mark.parametrize("score_alone", [False, True])
def test_a_regression_on_little_data_in_a_few_thousand_evaluations(score_alone):
    q = qtnvi.fit(qtnvi.Target(score=TARGET.score, dim=5) if score_alone else TARGET, seed=0)
    assert kl(q) < 0.004 and q.report.evaluations < 3500
    assert max(map(isometry_defect, q.network)) < 1e-10
    assert score_alone or q.report.log_evidence == pytest.approx(TARGET.log_prob(DRAWS[0]) - LOG_P[0], abs=0.02)
    assert all(stage.losses[-1] < stage.losses[0] for stage in q.report.stages if stage.losses)


@pytest.mark.filterwarnings("ignore::qtnvi.FitWarning")  # the first fit is rough
@pytest.mark.slow
def test_a_tight_tolerance_and_going_on_to_it():
    first = qtnvi.fit(TARGET, tolerance=5, seed=0)
    q = qtnvi.fit(TARGET, start=first, tolerance=3e-4, seed=1)
    assert kl(q) < 3e-4 < kl(first) and q.report.reliable
    same = qtnvi.fit(TARGET, start=q, seed=1)
    assert kl(same) == kl(q) and same.report.evaluations < 3500


@pytest.mark.parametrize("ansatz", [qtnvi.Tree(2), qtnvi.Staircase(2, 1), qtnvi.Brickwall(2)], ids=repr)
def test_any_ansatz_is_trained_on_the_pool(ansatz):
    q = qtnvi.fit(TARGET, ansatz=ansatz, dtype=complex, seed=0)
    assert kl(q) < 0.005 and q.report.topology.startswith(repr(ansatz)) and q.report.evaluations < 4000
    assert max(map(isometry_defect, q.network)) < 1e-10


def test_a_gaussian_has_exact_moments_and_intervals():
    mixing = torch.tensor(np.eye(3) + 0.3)
    q = qtnvi.fit(qtnvi.Target(lambda x: -((x @ mixing) ** 2).sum(-1) / 2, dim=3), seed=0)
    assert not q.hdi().error.any()  # behind a curved map they would be from draws
    np.testing.assert_allclose(q.covariance(), np.linalg.inv(mixing @ mixing.T), atol=1e-3)


def test_a_minor_peak_at_the_origin_is_left_for_the_major():
    mixing = torch.tensor(np.eye(3) + 0.3)

    def log_prob(x):
        return torch.logaddexp(-((x @ mixing) ** 2).sum(-1) / 2, 30 - (((x - 12) @ mixing) ** 2).sum(-1) / 2)

    q = qtnvi.fit(qtnvi.Target(log_prob, dim=3), seed=0)
    np.testing.assert_allclose(q.mean(), 12, atol=0.01)
    assert q.report.evaluations < 8000


def pool_of(points):
    return Pool(points, TARGET.log_prob(points), TARGET.score(points))


def test_the_scale_goes_first():
    gaussian = Whitening(DRAWS.mean(0), np.linalg.cholesky(np.cov(DRAWS.T)))
    factor = growth.order_variables(pool_of(DRAWS[:200]), np.ones(200), gaussian, 0).factor
    np.testing.assert_allclose(factor[-1, 1:], 0, atol=1e-12)
    np.testing.assert_allclose(factor @ factor.T, np.cov(DRAWS.T), rtol=1e-8)


def test_the_maps_loss_and_gradient_are_those_of_autograd_through_the_saved_map():
    pool, weights, rng = pool_of(DRAWS[:40]), np.linspace(1, 2, 40), np.random.default_rng(1)
    start = Transport.gaussian(Whitening(DRAWS.mean(0), np.linalg.cholesky(np.cov(DRAWS.T)))).with_parents((4, 3, 2))
    loss = objective.Objective.of(start, pool, weights, True)
    x, step = 0.1 * rng.normal(size=loss.size), 1e-6 * rng.normal(size=loss.size)
    assert loss(x)[1] @ step == pytest.approx((loss(x + step)[0] - loss(x - step)[0]) / 2, rel=1e-6)

    shifts, log_scales, skews = loss.coefficients(x[:-1])
    maps = Coordinates(Transport(start.whitening, start.parents, shifts, log_scales, skews).maps())
    z, log_det = (part.numpy() for part in maps.forward(torch.tensor(pool.points)))
    heights, pulls, _ = np.einsum("dk,adkn->and", skews, wires.shapes(z.T.copy()))
    errors = (maps.pull_back(pool.points, lambda _: pulls - z) - pool.scores) @ start.whitening.factor
    gaps = (heights - z**2 / 2).sum(1) + log_det + np.linalg.slogdet(start.whitening.factor)[1] + x[-1] - loss.log_p
    wanted = np.average(np.log1p((errors**2).sum(1) + VALUE_WEIGHT * gaps**2), weights=weights)
    assert loss(x)[0] == pytest.approx(wanted + objective.SETTINGS.ridge / 40 * (skews**2).sum())


def test_the_maps_terms_stay_affordable():
    parents = growth.affordable_parents(200, 1e6)
    shifts, log_scales = Transport.gaussian(Whitening(np.zeros(200), np.eye(200))).with_parents(parents).monomials
    assert (
        parents[1] > 40 and shifts.allowed.sum() + log_scales.allowed.sum() < 1.01 * growth.SETTINGS.most_coefficients
    )


@pytest.mark.parametrize("ansatz", [qtnvi.Chain(2), qtnvi.Staircase(2, 1, rank=2)], ids=repr)
def test_the_networks_loss_is_the_sweeps(ansatz):
    state, rng = dense.random_state(ansatz, [3] * 4), np.random.default_rng(0)
    pool, weights = Pool(rng.normal(size=(30, 4)), rng.normal(size=30), rng.normal(size=(30, 4))), rng.random(30)
    log_q, score = log_density_and_score(state, pool.points)
    gaps = log_q - pool.log_p - np.average(log_q - pool.log_p, weights=weights)
    wanted = np.average(np.log1p(((score - pool.scores) ** 2).sum(1) + VALUE_WEIGHT * gaps**2), weights=weights)
    loss = pooled_loss(state, pool, weights, True)([torch.tensor(t.data) for t in state.circuit.tensors])
    assert loss.item() == pytest.approx(wanted)


def test_the_proposals_density_is_that_of_its_draws():
    state, rng = dense.random_state(qtnvi.Chain(2), [2] * 3), np.random.default_rng(0)
    z, log_proposal = propose_points(state, np.array([[3.0, 0.0, -2.0]]), 40_000, rng)
    assert np.exp(log_density(state, z) - log_proposal).sum() / 40_000 == pytest.approx(1, abs=0.015)
    assert np.exp(stats.norm.logpdf(z, [2, 0, -1]).sum(1) - log_proposal).sum() / 40_000 == pytest.approx(1, abs=0.03)


def test_many_monomials_in_blocks_and_single_precision_give_the_same_loss(monkeypatch):
    rng = np.random.default_rng(0)
    pool = Pool(rng.normal(size=(50, 8)), rng.normal(size=50), rng.normal(size=(50, 8)))

    def loss():
        start = Transport.gaussian(Whitening(np.zeros(8), np.eye(8))).with_parents((7, 7))
        found = objective.Objective.of(start, pool, np.ones(50), True)
        return found(0.1 * np.random.default_rng(1).normal(size=found.size))

    plain = loss()
    monkeypatch.setattr(monomials, "_MANY", 6)
    np.testing.assert_allclose(np.hstack(loss()), np.hstack(plain), atol=2e-5)
