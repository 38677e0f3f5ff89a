"""Targets and options that are wrong, or only look it. None may give a wrong answer in silence."""

import functools
import warnings

import numpy as np
import pytest
import torch

import qtnvi
from qtnvi import QtnviError, Target
from qtnvi.bench import random_models
from qtnvi.numerics.importance import WeightedSample
from tests.models import directed, kl, normal


def bowl(x, coupling):
    return -(x**2).sum(-1) / 2 - coupling * x.sum(-1) ** 2 / 2


BOTH_ROUTES = pytest.mark.parametrize("coupling", [0.0, 0.5], ids=["sparse", "dense"])


@BOTH_ROUTES
@pytest.mark.parametrize("filler", [-torch.inf, torch.nan])
def test_trouble_far_in_the_tails_is_ordinary(coupling, filler):
    target = Target(lambda x: torch.where(x.abs().amax(-1) > 5.5, filler, bowl(x, coupling)), dim=4)
    np.testing.assert_allclose(qtnvi.fit(target, seed=0).covariance(), np.linalg.inv(np.eye(4) + coupling), atol=2e-3)


def test_an_overflow_at_the_origin_is_ordinary():
    q = qtnvi.fit(Target(lambda x: -torch.cosh(x - 900).sum(-1), dim=2), seed=0)
    np.testing.assert_allclose(q.mean(), 900, atol=1e-3)


@BOTH_ROUTES
def test_a_nan_where_the_mass_is_names_the_point(coupling):
    target = Target(lambda x: torch.where(x[:, 1] > 1.5, torch.nan, bowl(x, coupling)), dim=4, names=list("abcd"))
    with pytest.raises(QtnviError, match=r"log density is NaN at \(a = .*, b = [1-9]"):
        qtnvi.fit(target, seed=0)


@BOTH_ROUTES
def test_a_nan_score_under_a_finite_log_density_names_the_variable(coupling):
    def log_prob(x):
        return bowl(x, coupling) + torch.where(x[:, 1] < 1.5, 0.01 * torch.sqrt(1.5 - x[:, 1]), 0.0)

    with pytest.raises(QtnviError, match=r"score of 'b' is NaN at \(a = .*, b = [1-9]"):
        qtnvi.fit(Target(log_prob, dim=4, names=list("abcd")), seed=0)


IMPROPER = {
    "flat": lambda x: -(x[:, :2] ** 2).sum(-1) + 0 * x[:, 2],
    "rising": lambda x: (x**2).sum(-1),
    "linear": lambda x: x[:, 0] - (x[:, 1:] ** 2).sum(-1),
    "ridge": lambda x: -((x[:, 1:] - x[:, :-1]) ** 2).sum(-1),
    "dense ridge": lambda x: -((x - x.mean(-1, keepdim=True)) ** 2).sum(-1),
    "plateau": lambda x: torch.nn.functional.logsigmoid(x[:, 0]) - (x[:, 1:] ** 2).sum(-1),
    "slow tail": lambda x: -torch.log1p(x**2).sum(-1) / 2,
    "pole": lambda x: -2 * (x**2).sum(-1).log() - (x**2).sum(-1),
}


@pytest.mark.parametrize("name", IMPROPER)
@pytest.mark.slow
def test_an_improper_target_is_refused_or_unreliable(name):
    with pytest.raises((QtnviError, qtnvi.FitWarning), match=r"improper|not reliable"):
        qtnvi.fit(Target(IMPROPER[name], dim=3), seed=0)


@pytest.mark.parametrize("wrong", [[1, 1, 1.3, 1], [1, 1, -1, 1]])
def test_a_wrong_score_is_refused(wrong):
    with pytest.raises(QtnviError, match="score of 'x2' disagrees"):
        qtnvi.fit(Target(lambda x: bowl(x, 0), dim=4, score=lambda x: -x * torch.tensor(wrong)), seed=0)


def test_a_log_density_in_single_precision_is_not_mistaken_for_a_wrong_one():
    q = qtnvi.fit(Target(lambda x: bowl(x.float(), 0.5) - 1000, dim=3), seed=0)
    np.testing.assert_allclose(q.covariance(), np.linalg.inv(np.eye(3) + 0.5), atol=5e-3)


def test_a_deep_funnel_is_accurate_or_says_that_it_is_not():
    target, draws = directed(lambda d, v=None: normal(0.0, (v / 2).exp() if d else 3.0), [(), *[(0,)] * 5])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", qtnvi.FitWarning)
        q = qtnvi.fit(target, seed=0)
    assert kl(target, q, draws) < 0.05 or (caught and not q.report.reliable)


def test_an_exception_in_the_target_is_the_users_own():
    with pytest.raises(ZeroDivisionError):
        qtnvi.fit(Target(lambda x: 1 / 0, dim=2))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tolerence": 0.1}, "unknown option 'tolerence'; did you mean 'tolerance'"),
        ({"tolerance": 0}, "positive number"),
        ({"preset": "fast"}, "unknown preset"),
        ({"standardize": True}, "unknown standardize"),
        ({"dtype": "float32"}, "double precision"),
        ({"steps": 1.5}, "steps must be an integer"),
        ({"ansatz": qtnvi.Chain}, "ansatz must be a topology"),
        ({"basis": [qtnvi.Hermite(3)]}, "need one basis or 3"),
        ({"preset": "paper", "ansatz": qtnvi.Staircase(window=4)}, "wider than the 3 variables"),
        ({"preset": "paper", "ansatz": qtnvi.Staircase(3), "basis": qtnvi.Hermite(200)}, "needs about .* GB.*lower"),
        ({"preset": "paper", "ansatz": qtnvi.Chain(1, rank=9)}, "rank=9 is more than"),
    ],
)
def test_a_bad_option_names_its_cause(options, message):
    with pytest.raises(QtnviError, match=message):
        qtnvi.fit(qtnvi.targets.synthetic("gaussian", 3), **options)


@pytest.mark.parametrize("method", [qtnvi.eigenvi, functools.partial(qtnvi.fit, preset="paper", steps=200)])
def test_a_method_that_cannot_reach_a_second_mode_says_so(method):
    target = qtnvi.Target(lambda x: torch.logaddexp(-(x**2).sum(-1) / 2, -((x + 15) ** 2).sum(-1) / 2), dim=2)
    with pytest.warns(qtnvi.FitWarning, match="the search found mass that it lacks"):
        assert not method(target, seed=0).report.reliable


def test_a_narrow_mode_in_ten_variables_is_found():
    known = random_models.modes(10, np.random.default_rng([0, 5, 0]))
    q = qtnvi.fit(known.target, seed=0)
    assert np.mean(known.target.log_prob(known.draws) - q.log_prob(known.draws)) < 0.01


def test_a_narrow_mode_is_found_beside_two_that_the_fit_already_holds():
    known = random_models.modes(7, np.random.default_rng([3, 5, 6]))
    q = qtnvi.fit(known.target, seed=0)
    assert np.mean(known.target.log_prob(known.draws) - q.log_prob(known.draws)) < 0.01


def test_with_a_score_alone_a_mode_under_the_fits_own_tail_is_found():
    known = random_models.modes(4, np.random.default_rng([0, 5, 19]))
    with pytest.warns(qtnvi.FitWarning, match="separated modes"):
        qtnvi.fit(Target(score=known.target.score, dim=4), max_evaluations=8_000_000, seed=0)


@pytest.mark.slow
def test_mass_in_far_polynomial_tails_counts_against_a_fit():
    known = random_models.heavy_tails(7, np.random.default_rng([2, 3, 26]))
    with warnings.catch_warnings(action="ignore", category=qtnvi.FitWarning):
        q = qtnvi.fit(known.target, estimator="whole", seed=0)
    true_kl = np.mean(known.target.log_prob(known.draws) - q.log_prob(known.draws))
    assert q.report.kl == pytest.approx(true_kl, rel=0.5)


def test_one_absurd_weight_does_not_collapse_a_pool():
    points = np.random.default_rng(0).standard_normal((1000, 2))
    pool = WeightedSample(points, np.r_[1e30, np.zeros(999)])
    np.testing.assert_allclose(pool.typical(4000, np.random.default_rng(0)).std(0), 1, atol=0.1)
