"""Fits with discrete and periodic variables, against exact answers."""

import itertools
import math
import warnings

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.special import logsumexp, softmax

import qtnvi
from qtnvi.bench.kinds import graphs, libraries, measure_latent, measure_solved
from qtnvi.bench.kinds.latent import latent
from qtnvi.grids import multiply
from qtnvi.numerics.sum_product import FactorGraph
from qtnvi.summing import networks

TURN = (0, 2 * math.pi)


def spins(log_prob, count, values=2):
    return qtnvi.Target(log_prob, count, discrete=dict.fromkeys(range(count), values))


def enumerated(target, values=(0, 1)):
    x = np.array(list(itertools.product(values, repeat=target.dim)), float)
    log_p = target.log_prob(x)
    return x, softmax(log_p), logsumexp(log_p)


@pytest.mark.parametrize(
    ("name", "sites", "source"),
    [
        ("change_point", None, "black box"),
        ("population", None, "black box"),
        ("occupancy", 60, "black box"),
        ("n_mixture", 20, "black box"),
        ("markov", 40, "black box"),
        ("markov", 30, "factors"),
    ],
)
def test_latent_models(name, sites, source):
    target = libraries.SOURCES[source](latent(name, sites))
    q = qtnvi.fit(target, seed=0)
    found = measure_latent(name, target, q, sites)
    assert q.report.reliable
    assert found["kl"] < 0.02
    assert found["marginal_error"] < 0.01
    assert found["evidence_error"] < 0.02


@pytest.mark.parametrize(
    "solve", [graphs.von_mises, lambda: graphs.von_mises(3000), lambda: graphs.orbit(0.3, 64), graphs.rotors]
)
def test_angles(solve):
    known = solve()
    q = qtnvi.fit(known.target, seed=0)
    found = measure_solved(known, q)
    assert found["kl"] < 0.01
    assert found["error"] < 0.02
    assert q.report.log_evidence == pytest.approx(known.log_evidence, abs=0.01)


def test_a_ridge_that_winds_round_two_angles_beside_a_line():
    def log_prob(x):
        return 8 * (x[:, 0] + x[:, 1] - 0.3 * x[:, 2]).cos() + 0.7 * x[:, 0].cos() - x[:, 2] ** 2 / 2

    target = qtnvi.Target(log_prob, 3, periodic={0: TURN, 1: TURN})
    known, q = (
        graphs.on_a_grid(target, [graphs.circle(48)] * 2 + [np.linspace(-5, 5, 31)], [0]),
        qtnvi.fit(target, seed=0),
    )
    found = measure_solved(known, q)
    assert found["kl"] < 0.02
    assert found["error"] < 0.03
    either_side = np.array([[1e-9, 0.3, 0], [2 * math.pi - 1e-9, 0.3, 0]])
    assert np.ptp(q.log_prob(either_side)) < 1e-6
    assert np.ptp(q.score(either_side), axis=0).max() < 1e-6


@pytest.mark.parametrize(("levels", "is_declared"), [(2, True), (2, False), (4, True)])
def test_a_bayesian_network_is_exact(levels, is_declared):
    target, marginals = graphs.bayesian_network(levels=levels, is_declared=is_declared)
    q = qtnvi.fit(target, seed=0)
    np.testing.assert_allclose(q.mean(), marginals @ np.arange(levels), atol=1e-8)
    np.testing.assert_allclose(np.exp(q.marginal(17).log_prob(np.arange(levels))), marginals[17], atol=1e-8)


def test_a_spin_glass_is_exact():
    known = graphs.spins(6, 1.0, is_glass=True)
    assert max(measure_solved(known, qtnvi.fit(known.target, seed=0)).values()) < 1e-8


@pytest.mark.parametrize("bond", [6, 64])
def test_multiplied_roots_lose_what_they_say(bond):
    rng, links = np.random.default_rng(0), [*map(tuple, np.sort(graphs.edges_of(3, True).T).tolist()), (0, 4, 8)]
    graph = FactorGraph([3] * 9, links)
    values, levels = 0.4 * rng.normal(size=graph.length), np.array(list(itertools.product(range(3), repeat=9)))
    values[graph.starts[12]] = -np.inf
    grids, order = [networks.level_grid(3)] * 9, list(range(9))
    product = multiply.multiply(
        networks.listed_tables(graph, values, order), grids, order, multiply.Truncation(1e-12, 1e-12, bond)
    )
    amplitudes = np.ones((1, 1))
    for array, leg in zip(product.arrays, product.legs, strict=True):
        amplitudes = np.einsum("pa,alb,nl->pnb", amplitudes, array, leg).reshape(-1, array.shape[2])
    missed = 1 - (amplitudes[:, 0] @ np.sqrt(softmax(graph.evaluate(values[None], levels)))) ** 2
    assert missed < 1.5 * product.lost + 1e-10
    assert missed < (0.2 if bond == 6 else 1e-3)


def test_phi4_in_its_broken_phase_has_both_signs_at_their_weights():
    target, draws = graphs.phi4(4, 1.0, 0.02, sweeps=60)
    q = qtnvi.fit(target, seed=0, tolerance=0.03)
    x, positive = q.sample(10_000, seed=0), (1 / (1 + np.exp(-0.04 * np.abs(draws.sum(1))))).mean()
    assert q.report.reliable
    assert (x.sum(1) > 0).mean() == pytest.approx(positive, abs=0.02)
    assert np.abs(x).mean() == pytest.approx(np.abs(draws).mean(), rel=0.01)


CONSTRAINED = {
    "no two neighbours": lambda z: torch.where((z[:, 1:] * z[:, :-1]).any(1), -math.inf, z.sum(1)),
    "a fixed sum": lambda z: torch.where(z.sum(1) == 4, z @ torch.linspace(0, 2, 12).double(), -math.inf),
    "never falling": lambda z: torch.where((z.diff() < 0).any(1), -math.inf, 0.1 * z.sum(1)),
    "a function of them all": lambda z: (z @ torch.linspace(-1, 2, 12).double()).sin(),
}


@pytest.mark.parametrize("name", CONSTRAINED)
def test_constraints_and_tangles_among_a_few_variables_are_exact(name):
    target = spins(CONSTRAINED[name], 12)
    (x, masses, log_evidence), q = enumerated(target), qtnvi.fit(target, seed=0)
    np.testing.assert_allclose(np.exp(q.log_prob(x)), masses, atol=1e-8)
    assert q.report.log_evidence == pytest.approx(log_evidence, abs=1e-8)


OUT_OF_REACH = {
    "a fixed sum": lambda z: torch.where(z.sum(1) == 20, z @ torch.linspace(0, 2, 40).double(), -math.inf),
    "never falling": lambda z: torch.where((z.diff() < 0).any(1), -math.inf, 0.1 * z.sum(1)),
    "a function of them all": lambda z: (z @ torch.linspace(-1, 2, 40).double()).sin(),
}


@pytest.mark.parametrize("name", OUT_OF_REACH)
@pytest.mark.slow
def test_the_same_among_many_are_refused_or_unreliable(name):
    with (
        warnings.catch_warnings(action="error", category=qtnvi.FitWarning),
        pytest.raises((qtnvi.QtnviError, qtnvi.FitWarning), match=r"do not match|too many ways"),
    ):
        qtnvi.fit(spins(OUT_OF_REACH[name], 40), seed=0)


def test_the_constraint_that_a_black_box_hides_is_exact_as_factors():
    rise = lambda a, b: torch.where(b < a, -math.inf, 0.1 * b)  # noqa: E731
    factors = [((0,), lambda a: 0.1 * a), *(((d, d + 1), rise) for d in range(39))]
    q = qtnvi.fit(qtnvi.Target.from_factors(factors, 40, discrete=dict.fromkeys(range(40), 2)), seed=0)
    np.testing.assert_allclose(q.mean(), softmax(0.1 * np.arange(40, -1, -1)).cumsum()[:-1], atol=1e-9)


def test_densely_coupled_indicators_beside_continuous_variables_are_refused():
    design = torch.tensor(np.random.default_rng(0).normal(size=(30, 25)))
    target = qtnvi.Target(
        lambda x: -(((x[:, :25] * x[:, 25:]) @ design.T - 1) ** 2).sum(1) / 2 - (x[:, 25:] ** 2).sum(1) / 2,
        50,
        discrete=dict.fromkeys(range(25), 2),
    )
    with pytest.raises(qtnvi.QtnviError, match="too densely"):
        qtnvi.fit(target, seed=0)


def test_three_ordered_change_points_from_a_black_box():
    y, times = torch.tensor(np.random.default_rng(0).normal(np.repeat([0, 3, 0, 3], 15))), torch.arange(60)

    def log_prob(x):
        steps = (times[:, None] >= x[:, None, :3]).sum(2) % 2
        return (
            torch.where((x[:, :3].diff() > 0).all(1), -((y - x[:, 3:] * steps) ** 2).sum(1) / 2, -math.inf)
            - (x[:, 3] - 3) ** 2 / 2
        )

    q = qtnvi.fit(qtnvi.Target(log_prob, 4, discrete=dict.fromkeys(range(3), range(1, 60))), seed=0)
    cuts = np.array(list(itertools.combinations(range(1, 60), 3)))
    steps = (np.arange(60)[:, None] >= cuts[:, None]).sum(2) % 2
    precisions = steps.sum(1) + 1
    masses = softmax((steps @ y.numpy() + 3) ** 2 / (2 * precisions) - np.log(precisions) / 2)
    assert q.report.reliable
    np.testing.assert_allclose(q.mean()[:3], masses @ cuts, atol=0.02)


def test_a_model_index_that_moves_the_rest_far_gets_every_value():
    centres, sds, weights = np.array([0.0, 40, -300]), np.array([1.0, 0.01, 5]), np.array([0.2, 0.5, 0.3])

    def log_prob(x):
        m = x[:, 0].astype(int)
        return np.log(weights[m]) + stats.norm.logpdf(x[:, 1:], centres[m, None], sds[m, None]).sum(1)

    q = qtnvi.fit(qtnvi.Target(log_prob, names=["m", "a", "b"], backend="numpy", discrete={"m": 3}), seed=0)
    np.testing.assert_allclose(np.exp(q.marginal("m").log_prob([0, 1, 2])), weights, atol=2e-3)
    np.testing.assert_allclose(q.condition({"m": 1}).sd(), 0.01, rtol=0.01)
    np.testing.assert_allclose(q.condition({"a": -299.0}).mean(), [2, -300], atol=0.02)
    assert q.probability({"a": (20, None)}) == pytest.approx(0.5, abs=2e-3)
    assert q.report.log_evidence == pytest.approx(0, abs=5e-3)


def test_a_support_that_depends_on_a_discrete_variable():
    def log_prob(x):
        return torch.where(x[:, 1] < x[:, 0], -(x[:, 1] ** 2) / 2, -math.inf)

    q = qtnvi.fit(qtnvi.Target(log_prob, 2, discrete={0: (-1, 0, 1.5)}), seed=0)
    masses = stats.norm.cdf([-1, 0, 1.5])
    np.testing.assert_allclose(np.exp(q.marginal(0).log_prob([-1, 0, 1.5])), masses / masses.sum(), atol=5e-3)
    assert (np.diff(q.sample(2000, seed=0)) < 0).all()


def test_the_target_is_asked_only_at_declared_values_and_each_time_counts():
    asked = []

    def log_prob(x):
        asked.append(x.copy())
        return 2 * np.cos(x[:, 1] / 24 * 2 * math.pi) - (x[:, 2] - 0.1 * x[:, 0]) ** 2 / 2

    target = qtnvi.Target(log_prob, 3, backend="numpy", discrete={0: (0.5, -3, 7)}, periodic={1: (0, 24)})
    q = qtnvi.fit(target, seed=0)
    x = np.vstack(asked)
    assert q.report.evaluations == len(x)
    assert target.log_prob([1.0, 0, 0]) == q.log_prob([1.0, 0, 0]) == -np.inf
    assert target.log_prob([7.0, 25, 0]) == pytest.approx(target.log_prob([7.0, 1, 0]))
    x = np.vstack([*asked, q.sample(100, seed=0)])
    assert set(x[:, 0]) == {0.5, -3, 7}
    assert ((x[:, 1] >= 0) & (x[:, 1] < 24)).all()


def test_budgets_checkpoints_and_starts(tmp_path):
    target = latent("change_point").target
    with pytest.raises(qtnvi.QtnviError, match="limit of 50 evaluations before"):
        qtnvi.fit(target, max_evaluations=50)
    with warnings.catch_warnings(action="ignore", category=qtnvi.FitWarning):
        short = qtnvi.fit(target, seed=0, max_evaluations=4000)
    assert short.report.evaluations <= 4000
    q = qtnvi.fit(target, seed=0, checkpoint=tmp_path / "fit", start=short)
    again = qtnvi.fit(target, seed=0, checkpoint=tmp_path / "fit", start=short)
    assert q.report.reliable
    assert again.report == q.report


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"discrete": {0: 0}}, "must be a count"),
        ({"discrete": {0: "ab"}}, "must be a count"),
        ({"discrete": {0: 2.5}}, "must be a count"),
        ({"discrete": {0: (1, 2, 1)}}, "repeated"),
        ({"discrete": [0]}, "must be a dict"),
        ({"discrete": {"y": 2}}, "unknown variable"),
        ({"periodic": {0: (1, 1)}}, "period of 'x0'"),
        ({"periodic": {0: (0, None)}}, "period of 'x0'"),
        ({"discrete": {0: 2}, "periodic": {0: (0, 1)}}, "both discrete and periodic"),
        ({"discrete": {0: 2}, "bounds": {0: (0, 1)}}, "bounds= does not apply"),
    ],
)
def test_bad_declarations(keywords, words):
    with pytest.raises(qtnvi.QtnviError, match=words):
        qtnvi.Target(lambda x: -(x[:, 1] ** 2), 2, **keywords)


def test_a_nan_at_a_declared_value_is_named_and_so_is_no_mass_at_all():
    with pytest.raises(qtnvi.QtnviError, match=r"nan at \(x0 = 0.*xlogy"):
        qtnvi.fit(qtnvi.Target(lambda x: x[:, 0] * x[:, 0].log() - x[:, 1] ** 2, 2, discrete={0: 3}), seed=0)
    with pytest.raises(qtnvi.QtnviError, match="-inf at every point"):
        qtnvi.fit(spins(lambda z: z[:, 0] - math.inf, 2), seed=0)
