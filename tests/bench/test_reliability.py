"""The random targets' truths, and how the benchmark judges a fit's moments by them."""

import math
import warnings
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.stats
import torch

import qtnvi
from qtnvi.bench import random_conjugates, random_models, random_positives, random_scales
from qtnvi.bench.measures import bridge_log_evidence
from qtnvi.bench.moments import Truth, judge_moments, marginals_to_judge
from qtnvi.bench.random_awkward import rounding_noise
from qtnvi.errors import UnsupportedError

LEVELS = [(random_scales.one_scale, 8), (random_scales.two_scales, 11), (random_scales.two_modes_of_a_hub, 12)]
CONJUGATE = [(random_conjugates.change_points, 3), (random_conjugates.change_points, 4)]
CONJUGATE += [(random_conjugates.conflicting_updates, 4)]
POSITIVE = [(random_positives.vague_gammas, 3), (random_positives.power_tails, 3), (random_positives.lognormals, 3)]
POSITIVE += [(random_positives.empty_categories, 3), (random_scales.gaussian_processes, 2)]
HEAVY = [(random_models.heavy_tails, 3), (random_models.funnels, 3), (rounding_noise, 3)]


@pytest.mark.parametrize(("family", "dim"), LEVELS + CONJUGATE + POSITIVE + HEAVY)
@pytest.mark.parametrize("seed", range(3))
def test_stated_moments_are_those_of_the_draws(family, dim, seed):
    """Each is within five standard errors, where the draws see enough of the tail to have one."""
    known = family(dim, np.random.default_rng(seed))
    mean, sd = known.moments
    assert (sd > 0).all()
    for x, centre, spread in zip(known.draws.T, mean, sd, strict=True):
        if math.isfinite(spread):
            assert x.mean() == pytest.approx(centre, abs=5 * spread / math.sqrt(len(x)))
        if scipy.stats.kurtosis(x) < 100:
            squares = (x - centre) ** 2
            assert squares.mean() == pytest.approx(spread**2, abs=5 * scipy.stats.sem(squares))


@pytest.mark.parametrize(("family", "dim"), LEVELS + CONJUGATE + POSITIVE)
@pytest.mark.parametrize("seed", range(2))
def test_a_density_is_that_of_its_draws_and_is_normalised(family, dim, seed):
    """Bridge sampling against a normal, in the logs of positive variables. In a hierarchy it avoids the neck."""
    known = family(dim, np.random.default_rng(seed))
    positive = known.target._bounds.lower >= 0
    z = np.where(positive, np.log(np.abs(known.draws)), known.draws)
    log_p = known.target.log_prob(known.draws) + z[:, positive].sum(-1)
    rng = np.random.default_rng(0)
    near = z[z[:, 0] > np.quantile(z[:, 0], 0.9)] if (family, dim) in LEVELS else z
    g = scipy.stats.multivariate_normal(near.mean(0), np.cov(near.T))
    own = g.rvs(20_000, rng)
    own_log_p = known.target.log_prob(np.where(positive, np.exp(own), own)) + own[:, positive].sum(-1)
    assert bridge_log_evidence(log_p - g.logpdf(z), own_log_p - g.logpdf(own)) == pytest.approx(0, abs=0.1)


def test_a_moment_is_infinite_just_where_an_inverse_gamma_has_none():
    shapes = np.array([0.8, 1.5, 3.0])
    mean, sd = random_positives._gamma_products(shapes, -np.eye(3), np.random.default_rng(0)).moments
    assert np.isinf(mean).tolist() == [True, False, False]
    assert np.isinf(sd).tolist() == [True, True, False]
    assert sd[2] == pytest.approx(mean[2])  # sd = mean / sqrt(shape - 2)


def test_the_batches_of_an_update_multiply_to_its_posterior():
    known = random_conjugates.agreeing_updates(3, np.random.default_rng(1))
    x = torch.from_numpy(known.draws[:20])
    product = known.first.log_prob(x) + sum(likelihood(x) for likelihood in known.likelihoods)
    assert np.ptp((product - known.target.log_prob(x)).numpy()) < 1e-9


def stub(mean, sd, undetermined=(), names=("a", "b"), reliable=True, marginal=None):
    def sds():
        warning = qtnvi.FitWarning("not determined")
        warning.names = undetermined
        warnings.warn(warning, stacklevel=1)
        return np.array(sd)

    report = SimpleNamespace(reliable=reliable)
    return SimpleNamespace(
        dim=len(names), names=names, mean=lambda: np.array(mean), sd=sds, report=report, marginal=marginal
    )


TRUTH = Truth(np.array([1.0, 0.0]), np.array([2.0, math.inf]), np.array([2.0, 0.5]))


@pytest.mark.parametrize(
    ("sd", "undetermined", "error", "excused", "needless"),
    [
        ([2.2, 7.0], (), math.inf, 0, 0),
        ([2.2, math.inf], (), 0.1, 0, 0),
        ([2.2, 7.0], ("b",), 0.1, 1, 0),
        ([2.2, 7.0], ("a", "b"), 0.0, 2, 1),
        ([math.nan, 7.0], ("b",), math.inf, 1, 0),
    ],
)
def test_only_a_named_moment_is_excused(sd, undetermined, error, excused, needless):
    row = judge_moments(stub([1.0, 0.2], sd, undetermined), TRUTH, [])
    assert (row["mean_error"], row["sd_error"]) == pytest.approx((0.4, error))
    assert (row["excused"], row["needless"]) == (excused, needless)


def test_a_marginal_is_judged_unless_it_is_doubted_or_refused():
    def row(marginal):
        return judge_moments(stub([1.0, 0.0], [2.0, math.inf], marginal=marginal), TRUTH, [0])

    def refuse(_):
        raise UnsupportedError("too wide")

    wrong = row(lambda d: stub([5.0], [2.0], names=["ab"[d]]))
    assert (wrong["mean_error"], wrong["marginal_mean_error"], wrong["worst"]) == (0, 2, "marginal mean of a: 5 for 1")
    doubted = row(lambda d: stub([5.0], [2.0], names=["ab"[d]], reliable=False))
    assert (doubted["marginal_mean_error"], doubted["excused"], doubted["needless"]) == (0, 2, 1)
    assert row(refuse)["excused"] == 2


def test_a_bounded_variable_is_among_the_marginals():
    target = qtnvi.Target(lambda x: -x.sum(-1), dim=9, bounds={4: (0, None)})
    bounded, free = marginals_to_judge(target, np.random.default_rng(0))
    assert bounded == 4 != free
