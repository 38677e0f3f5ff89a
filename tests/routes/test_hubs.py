"""The default fit of hierarchical models, against closed forms and quadrature."""

import functools
import warnings

import networkx as nx
import numpy as np
import pytest
import torch
from scipy import stats
from scipy.special import logsumexp, softmax

import qtnvi
from qtnvi.bench.panel.suites import random_case
from qtnvi.density.evaluate import log_density, log_density_and_score
from qtnvi.density.state import State
from qtnvi.explore.rays import along_hubs
from qtnvi.network.isometry import isometry_defect
from qtnvi.network.sites import Site, join_trees, network_of
from qtnvi.numerics.laplace import laplace
from qtnvi.numerics.sparse import Pattern
from qtnvi.routes.hubs.bonds import add_bonds
from qtnvi.routes.hubs.couplings import regress_couplings, relays
from qtnvi.routes.hubs.product import Product
from qtnvi.targets.view import View
from tests import dense

RNG = np.random.default_rng(0)
Y, ERRORS = RNG.normal(3, 1.2, 10), RNG.uniform(0.7, 1.5, 10)
NAMES = ["mu", "tau", *(f"theta[{j}]" for j in range(10))]


def schools(centred):
    """mu is flat, tau is half normal, and each theta is seen once."""

    def log_prob(x):
        mu, tau, own = x[:, :1], x[:, 1:2], x[:, 2:]
        theta, prior = (own, -(((own - mu) / tau) ** 2) / 2 - tau.log()) if centred else (mu + tau * own, -(own**2) / 2)
        return (prior - ((theta - torch.tensor(Y)) / torch.tensor(ERRORS)) ** 2 / 2).sum(-1) - tau[:, 0] ** 2 / 2

    return qtnvi.Target(log_prob, names=NAMES, bounds={"tau": (0, None)})


def exact_schools(tau):
    """Return draws at these values of tau, and its log density up to a constant."""
    rng, weights = np.random.default_rng(1), 1 / (tau[:, None] ** 2 + ERRORS**2)
    centre = weights @ Y / weights.sum(1)
    squares = (weights * (Y - centre[:, None]) ** 2).sum(1) + tau**2
    mu = rng.normal(centre, weights.sum(1) ** -0.5)[:, None]
    share = tau[:, None] ** 2 * weights
    theta = rng.normal(mu + share * (Y - mu), np.sqrt(share) * ERRORS)
    return np.column_stack([mu, tau, theta]), (np.log(weights).sum(1) - np.log(weights.sum(1)) - squares) / 2


@functools.cache
def fitted(centred):
    return qtnvi.fit(schools(centred), seed=0)


@pytest.mark.parametrize("centred", [True, False])
def test_a_two_level_model_in_a_few_thousand_evaluations(centred):
    grid, q = (np.arange(100_000) + 0.5) * 6e-5, fitted(centred)
    heights = exact_schools(grid)[1]
    draws = exact_schools(np.random.default_rng(2).choice(grid, 10_000, p=softmax(heights)))[0]
    log_evidence = logsumexp(heights) + np.log(6e-5 * ERRORS.prod()) + 11 * np.log(2 * np.pi) / 2
    if not centred:
        draws[:, 2:] = (draws[:, 2:] - draws[:, :1]) / draws[:, 1:2]
    gaps = schools(centred).log_prob(draws) - log_evidence - q.log_prob(draws)
    assert np.mean(gaps + np.expm1(-gaps)) < 0.003
    assert q.report.log_evidence == pytest.approx(log_evidence, abs=0.01)
    assert q.report.evaluations < 5000
    assert max(map(isometry_defect, q.network)) < 1e-10


def test_the_gate_is_right_far_down_the_neck():
    """Given tau, log p - log q would be constant."""
    draws = exact_schools(np.full(500, 1e-4))[0]
    assert (schools(True).log_prob(draws) - fitted(True).log_prob(draws)).std() < 0.3


@pytest.mark.parametrize(
    ("groups", "unit", "offset"), [(12, 1e5, 0.0), (12, 1e-4, 0.0), (12, 1.0, -30.0), (3, 1.0, 0.0), (3, 1e3, 0.0)]
)
def test_the_scales_are_found_in_any_units(groups, unit, offset):
    """Each group is seen four times. With the offset, the effects' prior underflows near the origin."""
    rng = np.random.default_rng(0)
    seen = unit * (5 + 3 * rng.normal(size=(groups, 1)) + rng.normal(size=(groups, 4)))

    def log_prob(x):
        mu, log_tau, log_sigma, effects = x[:, :1], x[:, 1:2] - offset, x[:, 2:3], x[:, 3:]
        squares = ((effects[:, :, None] - torch.tensor(seen)) ** 2).sum(-1)
        terms = ((effects - mu) ** 2 * (-2 * log_tau).exp() + squares * (-2 * log_sigma).exp()) / 2
        return -(terms + log_tau + 4 * log_sigma).sum(-1) + log_tau[:, 0] - (log_tau[:, 0] - np.log(unit)).exp() / 3

    q = qtnvi.fit(qtnvi.Target(log_prob, dim=groups + 3), seed=0)
    grid = np.array(np.meshgrid(*[np.linspace(-12, 5, 400)] * 2)).reshape(2, -1)  # both log scales, in the unit
    means, spread = seen.mean(1) / unit, np.exp(2 * grid[0]) + np.exp(2 * grid[1]) / 4
    log_p = -((groups - 1) * np.log(spread) + groups * means.var() / spread) / 2 + grid[0] - np.exp(grid[0]) / 3
    log_p -= groups * (3 * grid[1] + 2 * seen.var(1).mean() / unit**2 * np.exp(-2 * grid[1]))
    weights = np.exp(log_p - log_p.max())
    wanted = grid @ weights / weights.sum() + np.log(unit) + [offset, 0]
    np.testing.assert_allclose(q.mean()[1:3], wanted, atol=0.05)
    assert q.report.evaluations < 10_000


def test_neals_funnel():
    def log_prob(x):
        return -(x[:, 0] ** 2) / 18 - (x[:, 1:] ** 2).sum(-1) * (-x[:, 0]).exp() / 2 - 29 * x[:, 0] / 2

    q = qtnvi.fit(qtnvi.Target(log_prob, dim=30), seed=0)
    assert q.report.log_evidence == pytest.approx(np.log(3) + 15 * np.log(2 * np.pi), abs=0.005)
    assert stats.kstest(q.sample(5000, seed=0)[:, 0] / 3, "norm").pvalue > 0.01


def test_skewed_effects_where_laplace_is_biased():
    """Thirty groups of three binary trials. The sd's marginal follows from quadrature in each group."""
    wins = np.random.default_rng(0).binomial(3, stats.logistic.cdf(np.random.default_rng(1).normal(0, 2.5, 30)))

    def log_prob(x):
        log_sd, b = x[:, :1], x[:, 1:]
        seen = torch.tensor(wins) * b - 3 * torch.nn.functional.softplus(b)
        return (seen - (b * (-log_sd).exp()) ** 2 / 2 - log_sd).sum(-1) - 2 * (log_sd[:, 0] - 1) ** 2

    q, log_sd, z = qtnvi.fit(qtnvi.Target(log_prob, dim=31), seed=0), np.linspace(-1, 3, 201), np.linspace(-7, 7, 701)
    b = np.exp(log_sd)[:, None, None] * z
    heights = logsumexp(wins[:, None] * b - 3 * np.logaddexp(0, b) - z**2 / 2, axis=2, b=0.02).sum(1)
    heights -= 2 * (log_sd - 1) ** 2
    mean = softmax(heights) @ log_sd
    assert abs(q.mean()[0] - mean) < 0.05 * np.sqrt(softmax(heights) @ (log_sd - mean) ** 2)
    assert q.report.log_evidence == pytest.approx(logsumexp(heights, b=0.02), abs=0.03)
    assert q.report.kl < 0.05


def test_a_scale_of_either_sign_has_half_its_mass_on_each():
    seen = torch.tensor(np.random.default_rng(0).normal(0, 3, 40))
    target = qtnvi.Target(lambda x: -((x[:, :1] * x[:, 1:] - seen) ** 2).sum(-1) / 2 - (x**2).sum(-1) / 2, dim=41)
    assert qtnvi.fit(target, seed=0).probability({0: (0, None)}) == pytest.approx(0.5, abs=0.02)


def bumps(value, *components):
    """Return the log density of a mixture of normals, given the weight, mean and sd of each."""
    terms = [np.log(weight / sd) - ((value - mean) / sd) ** 2 / 2 for weight, mean, sd in components]
    return torch.stack(terms).logsumexp(0)


def with_priors(of_mu, of_log_tau):
    """Return 32 centred groups under such mixtures, and a grid of mu and log tau with its exact probabilities."""
    seen = torch.tensor(np.random.default_rng(4).normal(0, 1.2, 32))

    def log_prior(mu, log_tau):
        return bumps(mu, *of_mu) + bumps(log_tau, *of_log_tau)

    def log_prob(x):
        mu, log_tau, theta = x[:, :1], x[:, 1:2], x[:, 2:]
        groups = ((theta - mu) ** 2 * (-2 * log_tau).exp() + (theta - seen) ** 2) / 2 + log_tau
        return log_prior(mu, log_tau)[:, 0] - groups.sum(-1)

    grid = torch.cartesian_prod(torch.linspace(-2, 2, 201), torch.linspace(-9, 2, 441)).double()
    variances = 1 + (2 * grid[:, 1:]).exp()
    heights = log_prior(*grid.T) - ((seen - grid[:, :1]) ** 2 / variances + variances.log()).sum(-1) / 2
    return qtnvi.Target(log_prob, dim=34), grid.numpy(), heights.softmax(0).numpy()


@pytest.mark.slow
def test_a_spike_in_the_prior_of_a_scale_is_fitted_and_queried(tmp_path):
    target, grid, weights = with_priors([(1, 0, 5)], [(1, -5.5, 0.2), (1, 0, 0.4)])
    qtnvi.fit(target, seed=0).save(tmp_path / "fit.npz")
    q, mean = qtnvi.load(tmp_path / "fit.npz"), weights @ grid
    assert q.probability({1: (None, -3)}) == pytest.approx(weights[grid[:, 1] < -3].sum(), abs=0.005)
    np.testing.assert_allclose(q.mean()[:2], mean, atol=0.02)
    np.testing.assert_allclose(q.sd()[:2], np.sqrt(weights @ (grid - mean) ** 2), rtol=0.02)
    assert q.condition({1: -5.5}).sd()[0] == pytest.approx((32 + 1 / 25) ** -0.5, rel=0.02)
    assert max(map(isometry_defect, q.network)) < 1e-10


@pytest.mark.slow
def test_a_slab_is_found_from_a_spike_in_which_the_scale_hardly_matters():
    known = random_case("two_modes_of_a_hub", 6, series=8).build()
    q, truth = qtnvi.fit(known.target, seed=0), known.answer().truth
    np.testing.assert_allclose([(q.mean() - truth.mean) / truth.sd, q.sd() / truth.sd - 1], 0, atol=0.1)


def test_a_second_mode_of_the_groups_mean_is_fitted():
    """Near either mode the mean is Gaussian, so nothing there marks it as a hub."""
    target, grid, weights = with_priors([(1, -0.3, 0.04), (1, 0.3, 0.04)], [(1, 0, 0.3)])
    assert qtnvi.fit(target, seed=0).probability({0: (None, 0)}) == pytest.approx(
        weights[grid[:, 0] < 0].sum(), abs=0.01
    )


def test_a_second_mode_that_no_hub_tells_apart_is_warned_of():
    """One group's effect is seen only by its square, and no hub tells its two signs apart."""
    seen = torch.tensor(np.random.default_rng(4).normal(0, 2, 32))

    def log_prob(x):
        log_tau, theta = x[:, :1], x[:, 1:]
        errors = torch.column_stack([theta[:, 1:] - seen[1:], theta[:, 0] ** 2 - 9])
        return -(theta**2 * (-2 * log_tau).exp() / 2 + log_tau + errors**2 / 2).sum(-1) - log_tau[:, 0] ** 2

    with warnings.catch_warnings(action="ignore", category=qtnvi.FitWarning):
        q = qtnvi.fit(qtnvi.Target(log_prob, dim=33), seed=0, search="wide")
    assert not q.report.reliable or q.probability({1: (0, None)}) == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize("centred", [True, False])
def test_a_ray_follows_the_exact_marginal(centred):
    """Laplace's approximation is exact here, so the error is that of interpolating between the knots."""
    view, rng = View.of(schools(centred)), np.random.default_rng(0)
    graph = nx.complete_multipartite_graph(1, 1, 10)
    pattern, step = Pattern.of(graph, [1]), -0.3 * np.eye(12)[1]
    home = laplace(view, pattern, np.zeros((1, 12)), pattern.diagonal_factor(np.ones(12)))
    points = along_hubs(view, pattern, home, step, rng).points
    log_tau = np.append(0.0, points.modes[:, 1])
    exact = exact_schools(np.exp(log_tau))[1] + log_tau
    np.testing.assert_allclose(points.log_masses - home.log_masses, exact[1:] - exact[0], atol=1.0)
    assert log_tau.min() < -8 and view.oracle.evaluations < 120


@pytest.mark.parametrize("step", [1, 2])
def test_a_stopped_fit_resumes_to_the_same_bits(step, tmp_path):
    options = {"seed": 0, "checkpoint": tmp_path / "fit.npz"}
    with warnings.catch_warnings(action="ignore", category=qtnvi.FitWarning):
        qtnvi.fit(schools(True), callback=lambda progress: progress.step == step, **options)
    draws = fitted(True).sample(50, seed=0)
    np.testing.assert_array_equal(qtnvi.fit(schools(True), **options).log_prob(draws), fitted(True).log_prob(draws))


def test_independent_wires_are_their_state():
    vectors = np.random.default_rng(0).normal(size=(3, 4))
    product = Product(vectors / np.linalg.norm(vectors, axis=1, keepdims=True))
    first, z = dense.random_state(qtnvi.Chain(2), [2, 2]), np.random.default_rng(1).normal(size=(20, 5))
    (whole, score), (own, own_score) = (
        log_density_and_score(product.after(first), z),
        product.log_density_and_score(z[:, 2:]),
    )
    np.testing.assert_allclose(whole, log_density_and_score(first, z[:, :2])[0] + own)
    np.testing.assert_allclose(score[:, 2:], own_score)
    grid, draws = np.linspace(-9, 9, 3601), product.draw(4000, np.random.default_rng(2))
    mass = np.exp(Product(product.vectors[1:2]).log_density_and_score(grid[:, None])[0]).cumsum() * 0.005
    assert stats.kstest(np.interp(draws[:, 1], grid, mass), "uniform").pvalue > 0.01


def test_bonds_give_the_amplitude_to_first_order_in_the_hubs():
    """The hubs' highest functions are empty, so that multiplying by z loses nothing."""
    rng, first = np.random.default_rng(0), [np.array([[0.8, 0.6, 0.0]]), np.array([[0.6, -0.8, 0.0]])]
    hubs = State.of(network_of(join_trees([Site(d, array) for d, array in enumerate(first)])), [qtnvi.Hermite(3)] * 2)
    vectors, slopes, centre = rng.normal(size=(3, 4)), 0.2 * rng.normal(size=(2, 3, 4)), np.array([0.3, -0.1])
    state, z = add_bonds(hubs, vectors, slopes, centre, 0.0), rng.normal(size=(20, 5))
    tables = np.array([qtnvi.Hermite(4).table(column) for column in z[:, 2:].T])
    plain = np.einsum("wnk,wk->nw", tables, vectors)
    change = np.einsum("nh,hwk,wnk->nw", z[:, :2] - centre, slopes, tables)
    wanted = log_density(hubs, z[:, :2]) + np.log((plain.prod(1) * (1 + (change / plain).sum(1))) ** 2)
    assert np.ptp(log_density(state, z) - wanted) < 1e-8
    assert max(map(isometry_defect, state.circuit.network)) < 1e-10
    assert add_bonds(hubs, vectors, slopes, centre, 10.0) is None


def cubic_terms(pattern, couplings, y):
    """Return the sum of the couplings' terms at points (n, N)."""
    own, parent = y[:, pattern.rows], y[:, pattern.columns]
    return ((own**2 - 1) * parent @ couplings[:, 0] + own * (parent**2 - 1) @ couplings[:, 1]) / np.sqrt(2)


def coupled_wires(size):
    pattern = Pattern.of(nx.disjoint_union(nx.path_graph(9), nx.star_graph(2)))
    is_link = (pattern.rows != pattern.columns)[:, None]
    return pattern, size * is_link * np.random.default_rng(0).choice([-1.0, 1.0], (len(is_link), 2))


def test_couplings_are_recovered_from_scores():
    pattern, couplings = coupled_wires(0.1)
    y = torch.tensor(np.random.default_rng(1).normal(size=(20_000, 12)), requires_grad=True)
    errors = torch.autograd.grad(cubic_terms(pattern, torch.tensor(couplings), y).sum(), y)[0].numpy()
    found, variances = regress_couplings(pattern, y.detach().numpy().T, errors.T, np.ones(len(y)))
    assert (np.abs(found - couplings) <= 4 * np.sqrt(variances)).all() and variances.max() < 1e-4


def test_bonds_carry_the_couplings_to_first_order():
    (pattern, couplings), z = coupled_wires(1e-5), np.random.default_rng(1).normal(size=(50, 13))
    hub = State.of(network_of(Site(0, np.array([[1.0, 0.0]]))), [qtnvi.Hermite(2)])
    state = add_bonds(hub, np.ones((12, 1)), np.zeros((1, 12, 1)), np.zeros(1), 0.01, relays(pattern, couplings))
    gaps = log_density(state, z) - stats.norm.logpdf(z).sum(1)
    np.testing.assert_allclose(gaps, cubic_terms(pattern, couplings, z[:, 1:]), atol=1e-7)
    assert max(map(isometry_defect, state.circuit.network)) < 1e-10


def test_rounding_noise_far_along_a_hub_is_no_mode():
    problem = random_case("rounding_noise", 2, 7).build()
    q, truth = qtnvi.fit(problem.target, seed=2), problem.answer().truth
    mean, sd = truth.mean, truth.sd
    assert q.report.reliable
    np.testing.assert_allclose([(q.mean() - mean) / sd, q.sd() / sd - 1], 0, atol=0.1)
