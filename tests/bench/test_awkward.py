"""The awkward models' truths, each against a second way to integrate it, and the benchmark's rows and table."""

import math
from functools import partial

import numpy as np
import pytest
import scipy.stats
from scipy.special import expit

from qtnvi.bench import awkward
from qtnvi.bench.awkward.models import MODELS
from qtnvi.bench.awkward.solved import Masses, importance, quadrature
from qtnvi.bench.results import Results
from qtnvi.bench.runner import Run, run_cases
from qtnvi.cli import main
from qtnvi.errors import TargetError


def assert_agrees(solved, masses, within=0.003):
    other = masses.solved(solved.kind, solved.target)
    assert (other.mean - solved.mean) / solved.sd == pytest.approx(0, abs=within)
    assert other.sd == pytest.approx(solved.sd, rel=within)
    assert other.log_evidence == pytest.approx(solved.log_evidence, abs=within)


@pytest.mark.parametrize("name", ["pareto", "stationary_ar2", "calibration", "known_total", "lkj_prior"])
def test_importance_sampling_agrees_with_quadrature_and_closed_forms(name):
    solved = MODELS[name]()
    assert_agrees(solved, importance(solved.target.log_prob, solved.mean, solved.sd))


@pytest.mark.parametrize(
    ("name", "axes", "order"),
    [
        ("vague_change", [np.arange(50), [0, 2, 3, 4, 7, 14], [0, 2, 3.4, 4.6, 8, 20]], 6),
        ("outlier_clusters", [[-60, -5, 5, 12, 14, 15, 17, 30, 80], [-60, -15, -5, 5, 8, 9, 10, 12, 60]], 10),
        ("lkj_data_walled", [[-1, 0.3, 0.75, 1]] * 3, 14),
    ],
)
def test_a_truth_agrees_with_brute_force_over_the_whole_target(name, axes, order):
    solved = MODELS[name]()
    assert_agrees(solved, quadrature(solved.target.log_prob, *axes, order=order))


@pytest.mark.parametrize(("name", "low", "high"), [("broken_stick", 1, 11), ("aliased_sinusoid", 1.2, 10)])
def test_a_conjugate_truth_agrees_with_the_targets_own_score(name, low, high):
    """Given the last variable, log p is quadratic, so differences of the score are its exact curvature."""
    solved, count = MODELS[name](), 4000
    x = np.zeros((count, 4))
    x[:, 3] = low + (high - low) * (np.arange(count) + 0.5) / count
    slope = solved.target.score(x)[:, :3]
    covariance = np.linalg.inv(np.stack([slope - solved.target.score(x + step)[:, :3] for step in np.eye(3, 4)], -1))
    x[:, :3] = np.einsum("nij,nj->ni", covariance, slope)
    log_mass = solved.target.log_prob(x) + np.linalg.slogdet(2 * np.pi * covariance)[1] / 2
    variances = np.pad(np.einsum("nii->ni", covariance), ((0, 0), (0, 1)))
    assert_agrees(solved, Masses(x, log_mass + math.log((high - low) / count), variances))


def test_the_beta_binomial_agrees_with_rising_factorials_which_have_no_noise():
    rng = np.random.default_rng(103)
    trials = rng.integers(20, 60, 16)
    hits = rng.binomial(trials, rng.beta(30, 70, 16))

    def rising(a, counts):
        steps = np.arange(counts.max())
        return np.log(a[:, None] + steps) @ (counts[:, None] > steps).sum(0)

    def log_prob(x):
        mean, c = expit(x[:, 0]), np.exp(x[:, 1])
        likelihood = rising(mean * c, hits) + rising((1 - mean) * c, trials - hits) - rising(c, trials)
        return likelihood - x[:, 0] ** 2 / 8 + x[:, 1] - 1.5 * np.log1p(c)

    assert_agrees(MODELS["beta_binomial"](), quadrature(log_prob, np.linspace(-3, 1, 21), np.linspace(-2, 60, 32)))


def test_a_curved_ridge_agrees_with_its_limit_of_no_width():
    ill = (np.arange(10_000) + 0.5) / 30_000
    false_rate = (0.3 - 0.9 * ill) / (1 - ill)
    solved = MODELS["prevalence"]()
    limit = Masses(np.column_stack([ill, false_rate]), 4 * np.log1p(-false_rate) - np.log1p(-ill))
    other = limit.solved(solved.kind, solved.target)
    assert np.append(other.mean, other.sd) == pytest.approx(np.append(solved.mean, solved.sd), rel=1e-3)


@pytest.mark.parametrize("name", ["uniform_ends", "positive_signals", "simplex", "two_changes", "lkj_prior_walled"])
def test_exact_draws_have_the_true_moments_and_lie_inside_the_walls(name):
    solved = MODELS[name]()
    assert (solved.draws.mean(0) - solved.mean) / solved.sd == pytest.approx(0, abs=0.03)
    assert solved.draws.std(0) == pytest.approx(solved.sd, rel=0.04)
    assert np.isfinite(solved.target.log_prob(solved.draws[:500])).all()
    assert MODELS[name]() is solved


def test_importance_sampling_refuses_a_shape_that_it_cannot_cover():
    def ring(x):
        return scipy.stats.norm.logpdf(np.hypot(*x.T), 1, 0.002)

    with pytest.raises(ArithmeticError, match="effective points"):
        importance(ring, [0, 0], 1.0)


def test_a_refusal_is_a_row(monkeypatch):
    def refuse(*_):
        raise TargetError("nothing is finite")

    monkeypatch.setattr(awkward, "measured", refuse)
    row = awkward._case(Run("qtnvi", "pareto", 2, 0))
    assert row == {"status": "refused", "kind": "axis walls", "note": "nothing is finite"}


def test_the_table_counts_right_wrong_and_refused_seeds(tmp_path, capsys):
    fits = [(0.01, 0.04, True), (0.01, 0.1, True), (0.3, 0.0, True), (0.0, math.nan, True), (0.0, 0.0, False)]
    rows = [
        {"mean_error": mean, "sd_error": sd, "reliable": reliable, "evaluations": 1000 * n, "cpu_seconds": float(n)}
        for n, (mean, sd, reliable) in enumerate(fits, 1)
    ]
    rows += [{"status": "refused", "kind": "axis walls"}, {"status": "failed"}]
    cases = {Run("qtnvi", "pareto", 2, seed): partial(dict, row) for seed, row in enumerate(rows)}
    run_cases("awkward", cases, Results(tmp_path))
    assert main(["bench", "awkward", "--report", "--out", str(tmp_path)]) == 0
    line = "| pareto | axis walls | 2 | 1 of 7 | 2 | 1, and 1 crashed | 3,000 | 5,000 | 5 | 3 |"
    assert line in capsys.readouterr().out
