"""What the contract test leaves: long circuits, coordinates, kinds of input, and bad input."""

import networkx as nx
import numpy as np
import pytest
import torch
from scipy.stats import kstest

import qtnvi
from qtnvi.coordinates import Affine, Bounds, Coordinates, Stretch
from tests import dense

MAPS = (
    Bounds(np.array([-np.inf, 1.0, -2.0]), np.array([np.inf, np.inf, 5.0])),
    Affine(np.array([1e3, 0.1, 0.0]), np.array([1e-2, 0.2, 2.0])),
    Stretch(np.ones(3)),
    Affine(np.zeros(3), np.full(3, 0.1)),
)


@pytest.fixture(scope="module")
def q():
    return dense.random_density(qtnvi.Chain(3), [4, 3, 4], maps=MAPS, names=["a", "b", "c"])


def test_a_thousand_wires_do_not_underflow():
    q = dense.random_density(qtnvi.Staircase(), [3] * 1000)
    x, gates = 2 * q.sample(3, seed=0), q.network.select_tensors("GATE")
    wanted = []
    for point in x:
        vector, total = np.eye(3)[0], 0.0
        for gate, z in zip(gates, point, strict=False):
            vector = dense.hermite(z, 3) @ (gate.data[..., 0] @ vector)
            vector, total = vector / np.linalg.norm(vector), total + 2 * np.log(np.linalg.norm(vector))
        wanted.append(total + 2 * np.log(abs(vector @ dense.hermite(point[-1], 3))))
    assert max(wanted) < -2000
    np.testing.assert_allclose(q.log_prob(x), wanted, rtol=1e-11)
    np.testing.assert_allclose(q.log_prob(torch.tensor(x, requires_grad=True)).detach(), wanted, rtol=1e-11)
    evens, odds = list(range(0, 1000, 2)), list(range(1, 1000, 2))
    with pytest.warns(qtnvi.FitWarning, match="far tail"):
        given = q.condition(dict(zip(evens, x[0, evens], strict=True)))
    assert q.marginal(evens).log_prob(x[0, evens]) + given.log_prob(x[0, odds]) == pytest.approx(wanted[0], rel=1e-11)


@pytest.mark.parametrize("seed", range(6))
def test_random_trees_obey_the_chain_rule_and_are_sampled_right(seed):
    rng, tree = np.random.default_rng(seed), nx.random_labeled_tree(9, seed=seed)
    q = dense.random_density(qtnvi.Tree(3, rank=1 + seed % 2), rng.integers(2, 4, 9).tolist(), seed=seed, graph=tree)
    fixed = rng.choice(9, 4, replace=False).tolist()
    kept, draws = sorted(set(range(9)) - set(fixed)), q.sample(40_000, seed=0)
    given, marginal = q.condition(dict(zip(fixed, draws[0, fixed], strict=True))), q.marginal(fixed)
    assert marginal.log_prob(draws[0, fixed]) + given.log_prob(draws[0, kept]) == pytest.approx(q.log_prob(draws[0]))
    wanted = dense.moments(dense.amplitudes(marginal.network, 4))[1]
    np.testing.assert_allclose(q.covariance()[np.ix_(fixed, fixed)], wanted, atol=1e-9)
    np.testing.assert_allclose(np.cov(draws.T), q.covariance(), atol=0.07)
    np.testing.assert_allclose(np.cov(marginal.sample(40_000, seed=0).T), marginal.covariance(), atol=0.07)


def test_answers_are_in_the_users_coordinates(q):
    psi, coordinates = dense.amplitudes(q.network, 3), Coordinates(MAPS)
    mean, covariance = dense.moments(psi, coordinates.to_user(np.tile(dense.NODES[:, None], 3)))
    np.testing.assert_allclose(q.mean(), mean, rtol=1e-10)
    np.testing.assert_allclose(q.covariance(), covariance, rtol=1e-7)
    draws, levels = q.sample(20_000, seed=0), np.linspace(0.001, 0.999, 200)
    for d, quantiles in enumerate(q.quantile(levels).T):
        assert kstest(np.interp(draws[:, d], quantiles, levels), "uniform").pvalue > 1e-3
        x = np.linspace(quantiles[0], quantiles[-1], 2001)
        assert np.trapezoid(np.exp(q.marginal(d).log_prob(x)), x) == pytest.approx(0.998, abs=1e-5)
    x = draws[0]
    assert q.condition({"b": x[1]}).log_prob(x[::2]) + q.marginal("b").log_prob(x[1]) == pytest.approx(q.log_prob(x))
    steps = np.diag(1e-5 * q.sd())
    np.testing.assert_allclose(
        q.score(x), (q.log_prob(x + steps) - q.log_prob(x - steps)) / (2 * steps.sum(0)), rtol=1e-3
    )


def test_outside_the_support_and_far_in_the_tails(q):
    outside = [[1e3, 1.0, 0.0], [1e3, 2.0, 7.0], [np.inf, 2.0, 0.0]]
    assert (q.log_prob(outside) == -np.inf).all()
    assert np.isnan(q.score(outside)).all()
    plain = dense.random_density(qtnvi.Chain(2), [4, 4])
    np.testing.assert_allclose(plain.log_prob([[1e6, 0.0], [0.0, -1e20]]), [-5e11, -5e39], rtol=1e-9)
    assert plain.score([1e6, 0.0])[0] == pytest.approx(-1e6)
    assert plain.log_prob([1e200, 0.0]) == -np.inf


def test_ordinary_input_just_works(q):
    x = np.array([[1000, 2, 1], [1000, 3, 0]])
    wanted = q.log_prob(x.astype(float))
    for same in (x, x.tolist(), x.astype(np.float32), x[::-1][::-1]):
        np.testing.assert_array_equal(q.log_prob(same), wanted)
    assert isinstance(q.log_prob(torch.tensor(x)), torch.Tensor)
    assert q.log_prob(x[0]) == pytest.approx(wanted[0])
    assert q.log_prob(np.empty((0, 3))).shape == (0,)
    assert q.score(np.empty((0, 3))).shape == q.sample(0).shape == (0, 3)
    assert q.quantile(0.5).shape == (3,)


def test_torch_points_are_differentiable_twice():
    q = dense.random_density(qtnvi.Staircase(2, 1), [3, 3])
    x = torch.tensor([[0.3, -0.8]], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(q.log_prob, x)
    assert torch.autograd.gradcheck(q.score, x)


def test_the_network_is_a_copy(q):
    before = q.mean()
    for tensor in q.network:
        tensor.data[...] = 0
    assert np.linalg.norm(dense.amplitudes(q.network, 3)) == pytest.approx(1)
    np.testing.assert_array_equal(q.mean(), before)


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda q: q.log_prob(np.zeros((4, 2))), r"shape \(n, 3\)"),
        (lambda q: q.log_prob([1.0, np.nan, 0.0]), "NaN for the variable 'b'"),
        (lambda q: q.marginal([0, "a"]), "'a' is repeated"),
        (lambda q: q.marginal([3]), "out of range"),
        (lambda q: q.marginal([]), "one variable at least"),
        (lambda q: q.marginal(["d"]), "unknown variable 'd'"),
        (lambda q: q.condition({"b": 0.5}), "density is zero there"),
        (lambda q: q.condition({0: 1, 1: 2, 2: 3}), "leaves none"),
        (lambda q: q.condition([0.5]), "takes a dict"),
        (lambda q: q.quantile([0.5, 1.0]), "strictly between 0 and 1"),
        (lambda q: q.sample(-1), "at least 0"),
        (lambda q: q.sample(3, seed=0.5), "seed must be an integer"),
        (lambda q: q.sample(10**13), "needs about .* GB"),
    ],
)
def test_bad_input_names_its_cause(q, action, message):
    with pytest.raises(qtnvi.QtnviError, match=message):
        action(q)
