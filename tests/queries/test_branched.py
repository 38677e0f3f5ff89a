"""Branches against quadrature of their own density, which is itself held to the sum of its parts."""

import numpy as np
import pytest
import torch
from scipy import stats

import qtnvi
from qtnvi.coordinates import Affine, Bounds, Coordinates, Stretch, Whitening
from qtnvi.density import archive
from qtnvi.density.branches import join_branches
from qtnvi.density.state import State
from qtnvi.network.sites import Site, canonical, network_of
from qtnvi.variables import Variables
from tests import dense

WEIGHTS, NAMES = np.array([0.65, 0.35]), Variables(("a", "b", "c"))
OUTER = Coordinates((Bounds(np.array([-np.inf, 0, -np.inf]), np.full(3, np.inf)), Stretch(np.array([9.0, 30, 9]))))
AXES = np.linspace(-9, 9, 91), np.exp(np.linspace(-4, 4, 101)), np.linspace(-9, 9, 91)


def random_tree(root, leaves, size, rng):
    children = [Site(d, rng.standard_normal((2, size))) for d in leaves]
    return State.of(
        network_of(canonical(Site(root, rng.standard_normal((1, size, 2, 2)), children))), [qtnvi.Hermite(size)] * 3
    )


def parts_of(kind):
    rng, scale = np.random.default_rng(0), np.array([0.1, 0.012, 0.1])
    if kind == "gaussians":
        frames = [
            Whitening(
                scale * rng.normal(size=3), scale[:, None] * (np.eye(3) + np.tril(rng.uniform(-0.6, 0.6, (3, 3)), -1))
            )
            for _ in WEIGHTS
        ]
        return [(State.vacuum(range(3)), Coordinates((frame,))) for frame in frames]
    trees = random_tree(0, [1, 2], 3, rng), random_tree(2, [0, 1], 2, rng)
    return [(tree, Coordinates((Affine(scale * rng.normal(size=3), scale),))) for tree in trees]


@pytest.fixture(scope="module", params=["gaussians", "trees"])
def case(request):
    parts = parts_of(request.param)
    q = qtnvi.Density(*join_branches(np.log(WEIGHTS), parts, OUTER), NAMES, dense.REPORT)
    x = np.stack(np.meshgrid(*AXES, indexing="ij"), -1)
    masses = np.exp(q.log_prob(x.reshape(-1, 3))).reshape(x.shape[:3]) * 0.2**2 * 0.08 * x[..., 1]
    return q, [qtnvi.Density(state, OUTER.then(*maps.maps), NAMES, dense.REPORT) for state, maps in parts], x, masses


def test_it_is_the_weighted_sum_of_its_branches_with_mass_one(case):
    q, parts, _, masses = case
    x = q.sample(40, seed=0)
    np.testing.assert_allclose(np.exp(q.log_prob(x)), WEIGHTS @ np.exp([part.log_prob(x) for part in parts]))
    assert masses.sum() == pytest.approx(1, abs=1e-5)
    tracked = torch.tensor(x, requires_grad=True)
    np.testing.assert_allclose(q.score(x), torch.autograd.grad(q.log_prob(tracked).sum(), tracked)[0], rtol=1e-6)


def test_moments_and_draws_match_quadrature(case):
    q, _, x, masses = case
    points, weights = x.reshape(-1, 3), masses.ravel()
    np.testing.assert_allclose(q.mean(), weights @ points, atol=2e-4)
    np.testing.assert_allclose(q.covariance(), np.cov(points.T, aweights=weights, ddof=0), atol=2e-3)
    draws = q.sample(20_000, seed=0)
    np.testing.assert_allclose((draws < q.quantile([0.1, 0.5])[:, None]).mean(1).T, [[0.1, 0.5]] * 3, atol=0.012)
    low, high = q.hdi(0.8)
    assert q.probability({"b": (low[1], high[1])}) == pytest.approx(0.8, abs=0.003)
    box = q.probability({"a": (0.1, None), "c": (None, 0.3)})
    assert box == pytest.approx(((draws[:, 0] > 0.1) & (draws[:, 2] < 0.3)).mean(), abs=0.012)


def test_marginals_and_conditionals_are_exact(case):
    q, _, x, masses = case
    pair, given = q.marginal(["c", "a"]), q.condition({"a": AXES[0][50]})
    assert pair.report.stages[-1].note == given.report.stages[-1].note == "exact"
    found = np.exp(pair.log_prob(x[:, 0, :, ::-2].reshape(-1, 2))) * 0.2**2
    np.testing.assert_allclose(found, masses.sum(1).ravel(), atol=1e-7)
    found = np.exp(given.log_prob(x[50, ..., 1:].reshape(-1, 2))) * 0.2 * 0.08 * x[50, ..., 1].ravel()
    np.testing.assert_allclose(found, masses[50].ravel() / masses[50].sum(), atol=1e-6)
    assert q.marginal_network({"a": 0.4}).contract() == pytest.approx(np.exp(q.marginal("a").log_prob([[0.4]]))[0])


def test_its_network_holds_each_branch_behind_one_value_of_the_ancilla(case):
    q, parts, *_ = case
    whole = q.network.contract(output_inds=["a0", "k0", "k1", "k2"]).data
    for weight, own, part in zip(WEIGHTS, whole, parts, strict=True):
        amplitude = part.network.contract(all, output_inds=["k0", "k1", "k2"]).data
        overlap = (own[tuple(map(slice, amplitude.shape))] * amplitude).sum()
        assert overlap**2 == pytest.approx(weight)


def test_the_purity_of_two_gaussians_has_a_closed_form():
    parts = [(State.vacuum([0]), Coordinates((Affine(np.array([mean]), np.ones(1)),))) for mean in (0.0, 2.0)]
    q = qtnvi.Density(*join_branches(np.log(WEIGHTS), parts, Coordinates()), Variables(("a",)), dense.REPORT)
    assert q.purity() == pytest.approx(WEIGHTS @ WEIGHTS + 2 * WEIGHTS.prod() * np.exp(-1), abs=0.01)
    assert q.probability({"a": (9, None)}) == pytest.approx(WEIGHTS @ stats.norm.sf([9, 7]), rel=1e-9)


def test_it_is_saved_whole_and_serves_as_a_prior_and_a_page(case, tmp_path):
    q, path = case[0], tmp_path / "fit.npz"
    q.save(path)
    np.testing.assert_array_equal(qtnvi.load(path).sample(50, seed=1), q.sample(50, seed=1))
    x = q.sample(5, seed=0)
    np.testing.assert_allclose(qtnvi.Target(lambda x: x[:, 0], prior=q).log_prob(x), q.log_prob(x) + x[:, 0])
    assert "controlled by the ancilla" in q.explore()._html


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda saved: saved["branches"][0].update(log_weight=0.0), "do not add up to 1"),
        (lambda saved: saved["branches"][0].update(network=7), "has not listed"),
        (lambda saved: saved["maps"].pop(), "switch must be the last"),
        (lambda saved: saved["branches"][1]["maps"].append({"kind": "switch"}), "its own opened variables"),
    ],
)
def test_a_damaged_file_is_refused(case, tmp_path, damage, message):
    case[0].save(tmp_path / "fit.npz")
    saved = archive.read(tmp_path / "fit.npz")
    damage(saved)
    archive.write(tmp_path / "fit.npz", saved)
    with pytest.raises(qtnvi.QtnviError, match=message):
        qtnvi.load(tmp_path / "fit.npz")
