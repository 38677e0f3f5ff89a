"""Walls and ridges, through whole fits of targets whose answers are in closed form."""

import math

import numpy as np
import pytest
import scipy.stats
import torch

import qtnvi


def test_a_wall_along_an_axis_becomes_a_bound_and_its_nan_score_is_no_error(tmp_path):
    def score(x):
        return np.where(x[:, :1] > 0.7, np.stack([-np.ones(len(x)), -x[:, 1]], 1), np.nan)

    def log_prob(x):
        return np.where(x[:, 0] > 0.7, -x[:, 0] - x[:, 1] ** 2 / 2, -np.inf)

    target = qtnvi.Target(log_prob, dim=2, score=score, backend="numpy")
    q = qtnvi.fit(target, seed=0)
    assert q._coordinates.bounds(2).tolist() == [[0.7, np.inf], [-np.inf, np.inf]]
    np.testing.assert_allclose([q.mean(), q.sd()], [[1.7, 0], [1, 1]], atol=2e-3)
    q.save(tmp_path / "fit.npz")
    again = qtnvi.fit(target, start=qtnvi.load(tmp_path / "fit.npz"), seed=1)
    assert again.report.log_evidence == pytest.approx(math.log(2 * math.pi) / 2 - 0.7, abs=2e-3)


def simplex(x):
    last = 1 - x.sum(-1)
    return torch.where((x > 0).all(-1) & (last > 0), 2 * x[:, 0].abs().log(), -torch.inf)


def test_no_draw_leaves_a_simplex_and_its_file_and_checkpoint_open(tmp_path):
    q, law = (
        qtnvi.fit(qtnvi.Target(simplex, dim=2), seed=0, checkpoint=tmp_path / "c"),
        scipy.stats.dirichlet([3, 1, 1]),
    )
    x = q.sample(20_000, seed=0)
    assert (x > 0).all() and (x.sum(1) < 1 + 1e-6).all()
    np.testing.assert_allclose(q.log_prob(x[:50]), law.logpdf(x[:50].T), atol=0.1)
    assert q.log_prob([0.6, 0.6]) == -np.inf
    assert np.array_equal(qtnvi.load(tmp_path / "c").log_prob(x[:50]), q.log_prob(x[:50]))


def test_a_gap_between_two_regions_is_no_bound():
    def log_prob(x):
        return torch.where(x[:, 0].abs() > 0.5, -((x[:, 0] - 0.3) ** 2) / 2, -torch.inf)

    q = qtnvi.fit(qtnvi.Target(log_prob, dim=1), seed=0)
    left, right = scipy.stats.norm.cdf([-0.8, -0.2])
    assert (q.sample(20_000, seed=0) < 0).mean() == pytest.approx(left / (left + right), abs=0.02)


def test_mass_far_from_the_origin_is_found_and_none_at_all_is_refused():
    low, high = np.array([4000.0, 0.01]), np.array([7000.0, 0.02])

    def log_prob(x):
        return np.where(((low < x) & (x < high)).all(1), 0.0, -np.inf)

    q = qtnvi.fit(qtnvi.Target(log_prob, dim=2, backend="numpy"), seed=0)
    np.testing.assert_allclose([q.mean(), q.sd()], [(low + high) / 2, (high - low) / math.sqrt(12)], rtol=2e-3)
    with pytest.raises(qtnvi.QtnviError, match="not finite at any of 100,000 points"):
        qtnvi.fit(qtnvi.Target(lambda x: np.full(len(x), -np.inf), dim=2, backend="numpy"), seed=0)


def test_a_ridge_between_two_positive_variables_stays_straight():
    def log_prob(x):
        return x[:, 0].log() + 2 * x[:, 1].log() - ((x.sum(-1) - 2) / 1e-3) ** 2 / 2

    q = qtnvi.fit(qtnvi.Target(log_prob, dim=2, bounds={0: (0, None), 1: (0, None)}), seed=0, max_evaluations=60_000)
    np.testing.assert_allclose([q.mean(), q.sd()], [[0.8, 1.2], [0.4, 0.4]], atol=5e-3)  # twice a Beta(2, 3)
