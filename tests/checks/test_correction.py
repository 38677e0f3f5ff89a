"""What the report says of the importance correction, against Gaussians for which it is known."""

import numpy as np
import pytest
from scipy.special import softmax

import qtnvi
from qtnvi.approximation import Approximation
from qtnvi.approximation.estimate import estimate, evidence_and_kl, mean_shift
from qtnvi.coordinates import Affine, Stretch, Whitening
from qtnvi.targets.view import View
from tests.density.files import VERSION_1, VERSION_2
from tests.gates import REPORT


def test_a_shifted_gaussian_has_its_share_and_its_shift():
    view = View.of(qtnvi.Target(lambda x: -((x[:, 0] - 0.5) ** 2 + x[:, 1] ** 2) / 2, dim=2))
    view.score(np.random.default_rng(0).normal(size=(50, 2)))  # the first batch also probes the function
    before = view.oracle.evaluations
    found, _ = estimate(view, Approximation.vacuum(view, "").state, 4000, np.random.default_rng(0))
    assert found.effective_share == pytest.approx(np.exp(-0.25), abs=0.02)
    assert 0.44 < found.mean_shift < 0.5
    assert view.oracle.evaluations - before == 4000


def test_reweighted_points_give_the_kl_and_never_pass_a_ruined_fit():
    even, odds = np.full(100, -np.log(100)), np.tile([0.5, 1.5], 50)
    assert evidence_and_kl(even, np.log(odds) + 3) == pytest.approx((3, (odds * np.log(odds)).mean()))
    assert evidence_and_kl(even, -1e20 * np.arange(1, 101))[1] == pytest.approx(np.log(100))
    assert evidence_and_kl(-1e3 * np.arange(100), -np.arange(100.0))[1] > 1


def test_among_thousands_of_variables_noise_is_no_shift_and_a_true_one_shows():
    rng, false = np.random.default_rng(0), 0
    for _ in range(20):
        x = rng.standard_normal((400, 2000))
        weights = softmax(0.011 * (x**2).sum(1))  # every variance is 2% too small, and every mean is right
        assert np.abs(weights @ x - x.mean(0)).max() > 0.1
        false += mean_shift(x, weights) > 0
    assert false <= 3
    assert 0.2 < mean_shift(x, softmax(0.6 * x[:, 7])) < 0.6


def test_a_shift_that_cannot_be_told_is_unknown():
    x = np.random.default_rng(0).standard_normal((400, 3))
    assert mean_shift(x, softmax(20 * x[:, 0])) is None
    x[0, 2] = np.inf
    assert mean_shift(x, np.full(400, 1 / 400)) is None


def test_a_fit_shows_both_and_saves_them(tmp_path):
    q = qtnvi.fit(qtnvi.Target(lambda x: -(x**2).sum(1) / 2, dim=2), seed=0)
    assert q.report.effective_share == pytest.approx(1.0, abs=1e-3)
    assert q.report.mean_shift == pytest.approx(0.0, abs=1e-3)
    for text in repr(q.report), q.report._repr_html_():
        assert "effective share" in text
        assert "error of the means" in text
    q.save(tmp_path / "fit.npz")
    assert qtnvi.load(tmp_path / "fit.npz").report == q.report


def test_they_are_unknown_in_older_files_and_with_a_score_alone():
    by_score = qtnvi.fit(qtnvi.Target(score=lambda x: -x, dim=2), seed=0)
    older = [qtnvi.load(file).report for file in (VERSION_1 / "chain.npz", VERSION_2 / "triangular.npz")]
    for report in REPORT, by_score.report, *older:
        assert (report.effective_share, report.mean_shift) == (None, None)
        assert "shift" not in repr(report)


def test_the_target_is_not_blamed_where_a_fits_own_maps_overflow():
    maps = (
        Whitening(np.zeros(2), np.array([[1.0, 0], [1, 1]])),
        Stretch(np.ones(2)),
        Affine(np.zeros(2), np.full(2, 1e3)),
    )
    view = View.of(qtnvi.Target(lambda x: -x.abs().sum(-1), dim=2)).through(*maps)
    with np.errstate(all="ignore"):
        found, _ = estimate(view, Approximation.vacuum(view, "").state, 400, np.random.default_rng(0))
    assert found.error > 1
