"""What a fit infers about its support, and the mass that lies nearer a bound than floats can tell."""

import math

import numpy as np
import pytest
import scipy.stats
import torch
from scipy.special import betaln, gammaln, softmax

import qtnvi
from qtnvi.coordinates import Bounds
from qtnvi.explore.chart import Chart, short_of_noise
from qtnvi.explore.opening import opening
from qtnvi.targets.view import View


def test_a_point_right_on_a_jump_gets_no_bound():
    view = View.of(qtnvi.Target(lambda x: 30.0 * (x[:, 0] >= 3) - (x**2).sum(-1) / 2, dim=2))
    assert short_of_noise(view, Chart.of(view.coordinates, 2), np.ones(2), np.array([3.0, 1.0])) is None


def test_a_change_point_has_its_exact_probabilities():
    """The level is 0 before the change, and unknown with a flat prior after it."""
    y = np.random.default_rng(5).normal(size=12) + 3.0 * (np.arange(12) >= 3)
    sums, left = y[::-1].cumsum()[::-1].copy(), np.arange(12.0, 0, -1)

    def log_prob(x):
        k = x[:, 0].detach().long().clamp(0, 11)
        return x[:, 1] * torch.tensor(sums)[k] - torch.tensor(left)[k] * x[:, 1] ** 2 / 2

    q = qtnvi.fit(qtnvi.Target(log_prob, dim=2, bounds={0: (0, 12)}), seed=0)
    found = [q.probability({0: (k, k + 1)}) for k in range(12)]
    np.testing.assert_allclose(found, softmax(sums**2 / left / 2 - np.log(left) / 2), atol=0.01)


def test_the_report_names_the_walls_that_were_not_declared(tmp_path):
    def log_prob(x):
        return torch.where((x[:, 1] > 0.25) & (x[:, 0] + 2 * x[:, 1] < 3), x[:, 0].log(), -torch.inf)

    qtnvi.fit(qtnvi.Target(log_prob, names=["a", "b"], bounds={"a": (0, None)}), seed=0).save(tmp_path / "fit.npz")
    (row,) = [line for line in str(qtnvi.load(tmp_path / "fit.npz").report).splitlines() if "inferred support" in line]
    assert set(row.removeprefix("inferred support").strip().split(", ")) == {"a + 2 b < 3", "b > 0.25"}


@pytest.mark.filterwarnings("ignore::qtnvi.FitWarning")
def test_a_narrow_island_far_behind_a_wall_is_never_missed_in_silence():
    def log_prob(x):
        return torch.where(x[:, 0] > 0, -x[:, 0], torch.where((x[:, 0] + 15).abs() < 0.5, 0.0, -torch.inf))

    q = qtnvi.fit(qtnvi.Target(log_prob, dim=1), seed=0)
    assert not q.report.reliable or q.probability({0: (-16, -14)}) == pytest.approx(0.5, abs=0.02)


@pytest.mark.filterwarnings("ignore::qtnvi.FitWarning")
def test_a_wall_that_ends_part_way_loses_no_mass_in_silence():
    def log_prob(x):
        return torch.where((x[:, 0] > 0) | (x[:, 1] > 1.5), -(x**2).sum(-1) / 2, -torch.inf)

    q, corner = qtnvi.fit(qtnvi.Target(log_prob, dim=2), seed=0), scipy.stats.norm.sf(1.5)
    share = (q.sample(10_000, seed=0)[:, 0] < 0).mean()
    assert not q.report.reliable or share == pytest.approx(corner / (1 + corner), abs=0.015)


def beta(a, b, lower=0.0, upper=1.0):
    return lambda x: (a - 1) * (x - lower).log() + (b - 1) * (upper - x).log()


def test_a_power_law_is_continued_to_where_no_float_is():
    a, b = 0.003, 0.02
    view = View.of(qtnvi.Target(lambda x: beta(a, b, 0.0, 4.0)(x[:, 0]), dim=1, bounds={0: (0, 4)}))
    u = np.array([[-5000.0], [-730.0], [-3.0], [30.0], [400.0]])
    log_p, score = view.log_prob_and_score(u)
    exact = (a + b - 1) * math.log(4) - a * np.logaddexp(0, -u) - b * np.logaddexp(0, u)
    np.testing.assert_allclose([log_p, view.log_prob(u)], [exact[:, 0]] * 2, atol=1e-4)
    np.testing.assert_allclose(score, a - (a + b) / (1 + np.exp(-u.clip(-50))), atol=1e-6)


def dirichlet(alpha):
    def log_prob(x):
        shares = torch.cat([x, 1 - x.sum(-1, keepdim=True)], -1)
        terms = (torch.tensor(alpha) - 1) * shares.abs().log()
        return torch.where((shares > 0).all(-1), terms.sum(-1), -torch.inf)

    return qtnvi.Target(log_prob, dim=len(alpha) - 1, bounds=dict.fromkeys(range(len(alpha) - 1), (0, 1)))


def test_underflow_behind_a_polytope_makes_no_mass():
    target, box = dirichlet(np.array([0.01, 3.0, 4.0])), Bounds(np.zeros(2), np.ones(2))
    maps = opening(box, np.array([[-1.0, -1.0, 1.0]]), np.empty((0, 2)), np.array([0.07, 0.4]), np.array([0.3, 0.1]))
    u = np.tile(maps.to_wires(np.array([[1e-4, 0.4]])), (4, 1))
    u[:, 0] = [-15, -40, -300, -2000]
    log_p = View.of(target).at(maps).log_prob(u)
    np.testing.assert_allclose(log_p - log_p[0], 0.01 * (u[:, 0] + 15), atol=1e-3)


def test_a_wall_through_the_origin_stays_exactly_there():
    rng, box = np.random.default_rng(0), Bounds(np.zeros(3), np.ones(3))
    for _ in range(10):
        centre, scale = rng.uniform(0.001, 0.05, 3), rng.uniform(0.01, 0.2, 3)
        maps = opening(box, np.array([[-1.0, -1, -1, 1]]), np.empty((0, 3)), centre, scale)
        x = np.array([[1e-200, 1e-30, 1e-100]])
        np.testing.assert_allclose(maps.to_user(maps.to_wires(x)), x, rtol=1e-9)


def assert_right(q, mean, sd, log_evidence):
    np.testing.assert_allclose([(q.mean() - mean) / sd, q.sd() / sd - 1], 0, atol=0.1)
    assert q.report.log_evidence == pytest.approx(log_evidence, abs=0.005)


@pytest.mark.slow
def test_empty_categories_at_a_bound_and_at_a_slanted_wall():
    alpha = np.array([0.03, 6.03, 0.03])
    target, law, log_evidence = dirichlet(alpha), scipy.stats.dirichlet(alpha), gammaln(alpha).sum() - gammaln(6.09)
    q = qtnvi.fit(target, tolerance=1e-3, seed=0)  # a thirtieth of the mass makes nearly all of an sd
    assert_right(q, law.mean()[:2], np.sqrt(law.var()[:2]), log_evidence)
    assert q.importance(target, n=500, seed=0).log_evidence == pytest.approx(log_evidence, abs=0.005)
    assert_right(q.marginal(0), law.mean()[0], np.sqrt(law.var()[0]), log_evidence)


def test_factors_whose_mass_rounds_on_to_their_bounds():
    a, b = np.array([0.02, 4.0]), np.array([3.0, 0.02])
    factors = [((d,), beta(a[d], b[d])) for d in range(2)]
    q = qtnvi.fit(qtnvi.Target.from_factors(factors, dim=2, bounds={0: (0, 1), 1: (0, 1)}), seed=0)
    assert_right(q, scipy.stats.beta.mean(a, b), scipy.stats.beta.std(a, b), betaln(a, b).sum())


def test_mass_beyond_the_floats_that_follows_no_power_law_is_not_called_reliable():
    def log_prob(x):
        return -((x[:, 0].logit() / 25) ** 2) / 2 + beta(0, 0)(x[:, 0])

    with pytest.warns(qtnvi.FitWarning, match="double precision"):
        assert not qtnvi.fit(qtnvi.Target(log_prob, dim=1, bounds={0: (0, 1)}), seed=0).report.reliable
