"""The default fit on chains."""

import numpy as np
import pytest
import torch
import torch.distributions as td

import qtnvi
from qtnvi.network.isometry import isometry_defect
from qtnvi.targets.toys import NAMES
from tests.models import chain, directed, kl, normal, scalar


@pytest.mark.parametrize("name", NAMES)
def test_synthetic_targets_as_black_boxes(name):
    truth = qtnvi.targets.synthetic(name, 45)
    q = qtnvi.fit(qtnvi.Target(truth.log_prob, dim=45), seed=0)
    assert kl(truth, q, truth.sample(10_000, seed=1)) < 0.01
    assert (q.report.reliable, q.report.stop_reason) == (True, "reached the tolerance")
    assert abs(q.report.log_evidence) < 0.01
    assert max(map(isometry_defect, q.network)) < 1e-10


@pytest.mark.parametrize("kind", ["score", "numpy", "factors"])
def test_other_ways_to_give_a_target(kind):
    truth = qtnvi.targets.synthetic("funnel", 22)
    given = {
        "score": qtnvi.Target(score=truth.score, dim=22),
        "numpy": qtnvi.Target(truth.log_prob, dim=22, backend="numpy"),
        "factors": truth.factored(),
    }
    q = qtnvi.fit(given[kind], seed=0)
    assert kl(truth, q, truth.sample(10_000, seed=1)) < 0.01
    draws = truth.sample(10_000, seed=1)
    assert np.median(((q.score(draws) - truth.score(draws)) ** 2).sum(1)) < 0.1 and q.report.fisher < np.inf
    assert {q.report.elbo is None, q.report.log_evidence is None, q.report.pareto_k is None} == {kind == "score"}


KERNELS = {
    "heavy": lambda d, before=0.0: td.StudentT(scalar(5.0), 0.6 * before + scalar(0.0), 1.0, validate_args=False),
    "skewed": lambda d, before=0.0: td.Gumbel(0.5 * before + scalar(0.0), scalar(1.0), validate_args=False),
    "tight": lambda d, before=0.0: normal(0.95 * before, 0.3 if d else 1.0),
}


@pytest.mark.parametrize("name", KERNELS)
def test_shuffled_rescaled_and_displaced_chains(name):
    target, draws = directed(KERNELS[name], chain(10), disguised=True)
    q = qtnvi.fit(target, seed=0)
    assert kl(target, q, draws) < 0.01


def test_bounded_chains():
    def kernel(d, before=1.0):
        if d % 2:
            return td.Beta(1 + before + scalar(0.0), scalar(2.0), validate_args=False)
        return td.Gamma(scalar(1.0), 1 / (0.5 + before + scalar(0.0)), validate_args=False)

    target, draws = directed(kernel, chain(6), bounds={d: (0, 1 if d % 2 else None) for d in range(6)})
    q = qtnvi.fit(target, seed=0)
    assert kl(target, q, draws) < 0.005
    assert (q.mean()[0], q.sd()[0]) == pytest.approx((1.5, 1.5), rel=2e-3)


def test_bounds_on_declared_factors():
    factors = [(["rate"], lambda a: -a), (["rate", "wait"], lambda a, b: 3 * a.log() - a * b)]
    q = qtnvi.fit(
        qtnvi.Target.from_factors(factors, 2, names=["rate", "wait"], bounds={0: (0, None), 1: (0, None)}), seed=0
    )
    assert q.mean()[0] == pytest.approx(3, rel=1e-3)
    assert q.report.log_evidence == pytest.approx(np.log(2), abs=2e-3)


def test_one_variable():
    q = qtnvi.fit(qtnvi.Target(lambda x: -torch.log1p(x[:, 0] ** 2), dim=1), tolerance=1e-5, seed=0)
    np.testing.assert_allclose(q.quantile([0.05, 0.75])[:, 0], np.tan(np.pi * np.array([-0.45, 0.25])), rtol=5e-3)


def test_a_jump_in_the_log_density_is_caught_though_the_score_misses_it():
    smooth, _ = directed(lambda d, before=0.0: normal(0.5 * before), chain(45))
    target = qtnvi.Target(lambda x: smooth.log_prob(x) + 1.5 * (x[:, 0] > 0), dim=45)
    q = qtnvi.fit(target, tolerance=0.05, seed=0)
    assert (q.sample(4000, seed=0)[:, 0] > 0).mean() == pytest.approx(1 / (1 + np.exp(-1.5)), abs=0.03)
    assert q.report.log_evidence == pytest.approx(np.log((1 + np.exp(1.5)) / 2), abs=0.03)


def test_a_tighter_tolerance_is_met():
    target = qtnvi.targets.synthetic("xshape", 20)
    draws = target.sample(20_000, seed=1)
    d = target.log_prob(draws) - qtnvi.fit(target, tolerance=1e-4, seed=0).log_prob(draws)
    assert np.mean(d + np.expm1(-d)) < 1e-4


@pytest.mark.parametrize(
    ("options", "limit"),
    [
        ({"ansatz": qtnvi.Chain(bond=1)}, "the bond is limited to 1"),
        ({"basis": qtnvi.Hermite(3)}, "limited to 3 functions"),
    ],
)
def test_a_limit_is_named_and_a_poor_fit_warns(options, limit):
    with pytest.warns(qtnvi.FitWarning, match="far from the target"):
        q = qtnvi.fit(qtnvi.targets.synthetic("xshape", 6), seed=0, **options)
    assert not q.report.reliable
    assert limit in q.report.stop_reason


def test_training_never_returns_worse_than_its_start():
    target = qtnvi.targets.synthetic("xshape", 6)
    draws, options = target.sample(10_000, seed=1), {"basis": qtnvi.Hermite(10), "seed": 0}
    start, trained = (qtnvi.fit(target, steps=steps, **options) for steps in (0, 60))
    stage = next(stage for stage in trained.report.stages if stage.name == "train")
    assert stage.losses[-1] < stage.losses[0]
    assert kl(target, trained, draws) <= kl(target, start, draws) + 1e-3


def test_training_that_betters_its_start_is_kept():
    near, _ = directed(lambda d, before=0.0: normal(0.35 * before), chain(3))
    target, draws = directed(lambda d, before=0.0: normal(0.5 * before), chain(3))
    start = qtnvi.fit(near, ansatz=qtnvi.Chain(4), basis=qtnvi.Hermite(8), standardize="none", seed=0)
    trained = qtnvi.fit(target, start=start, steps=30, seed=0)
    assert kl(target, trained, draws) < kl(target, start, draws) / 5


@pytest.mark.slow
def test_a_random_start_still_gets_there():
    target, draws = directed(lambda d, before=0.0: normal(0.5 * before), chain(3), disguised=True)
    q = qtnvi.fit(target, start="random", ansatz=qtnvi.Chain(4), basis=qtnvi.Hermite(8), seed=0)
    assert kl(target, q, draws) < 0.01


def test_no_standardisation_leaves_the_wires_as_the_variables():
    target = qtnvi.targets.synthetic("gmm3", 3)
    q = qtnvi.fit(target, standardize="none", seed=0)
    assert not q._coordinates.maps
    assert kl(target, q, target.sample(10_000, seed=1)) < 0.01


def test_far_dips_of_a_long_chain_are_not_taken_for_modes():
    truth = qtnvi.targets.synthetic("xshape", 100)
    q = qtnvi.fit(qtnvi.Target(score=truth.score, dim=100), seed=0)
    assert kl(truth, q, truth.sample(10_000, seed=1)) < 0.01


def test_the_score_is_integrated_across_a_cusp():
    truth = qtnvi.targets.synthetic("ring", 3)
    assert kl(truth, qtnvi.fit(qtnvi.Target(score=truth.score, dim=3), seed=1), truth.sample(10_000, seed=1)) < 0.003


def test_a_flat_density_on_a_box():
    q = qtnvi.fit(qtnvi.Target(lambda x: torch.zeros(len(x)), dim=2, bounds={0: (0, 1), 1: (-3, 3)}), seed=0)
    np.testing.assert_allclose(q.covariance(), np.diag([1, 36]) / 12, rtol=5e-3, atol=1e-6)


def test_a_long_chain_of_low_rank_links_takes_few_evaluations():
    target = qtnvi.targets.synthetic("xshape", 60)
    q, draws = qtnvi.fit(target, seed=0), target.sample(2000, seed=1)
    assert np.mean(target.log_prob(draws) - q.log_prob(draws)) < 0.003
    assert q.report.evaluations < 45_000  # whole tables alone take 70,000
