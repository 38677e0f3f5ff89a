"""Laws of probability, on random topologies, sizes, bases, coordinates and subsets."""

import networkx as nx
import numpy as np
import pytest
import quimb.tensor as qtn
import torch

import qtnvi
from qtnvi.ansatz.given import Given
from qtnvi.basis.narrowed import Narrowed
from qtnvi.coordinates import Affine, Bounds, Coordinates, Stretch, Whitening
from qtnvi.density.state import State
from qtnvi.variables import Variables
from tests import dense
from tests.ansatz.documented import Pyramid


def tangle(sizes, rng):
    """Return a user's circuit with loops: gates on random lines. Its bonds are named as a marginal's ancillas are."""
    spans = [[d] for d in range(len(sizes))] + [rng.choice(len(sizes), 2, replace=False) for _ in range(len(sizes))]
    current, tensors = {}, []
    for number, span in enumerate(spans):
        inputs, shape = [current[d] for d in span if d in current], [sizes[d] for d in span]
        current |= {d: f"a{2 * number + n}" for n, d in enumerate(span)}
        data = np.eye(np.prod(shape), np.prod(shape) if inputs else 1).reshape(shape * (1 + bool(inputs)))
        outputs = [current[d] for d in span]
        tensors.append(qtn.Tensor(data, outputs + inputs, tags="ISOMETRIC", left_inds=outputs))
    return Given(qtn.TensorNetwork(tensors).reindex({index: f"k{d}" for d, index in current.items()}))


def random_density(seed, whitened=False):
    rng = np.random.default_rng(seed)
    dim, rank, bond = rng.integers([3, 1, 2], [7, 3, 5]).tolist()
    sizes = rng.integers(2, 5, dim).tolist()
    ansatz = [
        qtnvi.Chain(bond, rank=rank),
        qtnvi.Tree(bond, rank=rank),
        qtnvi.Staircase(*rng.integers([1, 0], [4, 3]).tolist(), rank=rank),
        qtnvi.Brickwall(bond - 1, rank=rank),
        Pyramid(bond, rank),
        tangle(sizes, rng),
    ][seed % 6]
    graph = nx.gnp_random_graph(dim, 0.4, seed=seed)
    circuit = dense.random_state(ansatz, sizes, [float, complex][rng.integers(2)], seed, graph).circuit
    narrowed = [Narrowed(qtnvi.Hermite(6), np.linalg.qr(rng.normal(size=(6, size)))[0]) for size in sizes]
    bases = tuple(basis if rng.random() < 0.5 else qtnvi.Hermite(basis.size) for basis in narrowed)
    maps = [
        Bounds(rng.choice([-np.inf, -1.0], dim), rng.choice([np.inf, 3.0], dim)),
        *[Whitening(rng.normal(size=dim), np.eye(dim) + 0.2 * rng.normal(size=(dim, dim)))] * whitened,
        Affine(rng.normal(size=dim), rng.uniform(0.2, 0.5, dim)),
        *[Stretch(rng.uniform(1, 2, dim)), Affine(np.zeros(dim), np.full(dim, 0.2))] * rng.integers(2),
    ]
    coordinates = Coordinates(tuple(maps[rng.integers(2) :]))
    return qtnvi.Density(State(circuit, bases), coordinates, Variables.of(dim), dense.REPORT)


@pytest.fixture(scope="module", params=range(18))
def case(request):
    """A density, some of its draws, and its variables in a random order, cut in two at a random place."""
    q, rng = random_density(request.param), np.random.default_rng([1, request.param])
    order, cut = rng.permutation(q.dim).tolist(), rng.integers(2, q.dim)
    return q, q.sample(3, seed=rng), order[:cut], order[cut:]


def nodes_and_weights(q, d):
    """A rule for one variable: Gauss-Legendre between the points to which even steps of its wire map."""
    edges = q._coordinates.select([d]).to_user(np.linspace(-10, 10, 41)[:, None])
    nodes, weights = np.polynomial.legendre.leggauss(6)
    half = np.diff(edges, axis=0) / 2
    return (edges[:-1] + half * (nodes + 1)).ravel(), (half * weights).ravel()


def test_marginals_and_conditionals_have_mass_one(case):
    q, x, first, rest = case
    nodes, weights = nodes_and_weights(q, d := first[0])
    for line in (q.marginal(d), q.condition({v: x[0, v] for v in first[1:] + rest})):
        assert np.exp(line.log_prob(nodes)) @ weights == pytest.approx(1, abs=1e-7)


def test_integrating_a_variable_out_gives_the_marginal_of_the_others(case):
    q, x, first, rest = case
    (nodes, weights), others = nodes_and_weights(q, first[0]), first[1:] + rest
    points = np.tile(x[0], (len(nodes), 1))
    points[:, first[0]] = nodes
    integral = np.exp(q.log_prob(points)) @ weights
    assert np.log(integral) == pytest.approx(q.marginal(others).log_prob(x[0, others]), abs=1e-7)


def test_the_chain_rule(case):
    q, x, first, rest = case
    given = q.condition({d: x[0, d] for d in first})
    total = q.marginal(first).log_prob(x[0, first]) + given.log_prob(x[0, sorted(rest)])
    assert total == pytest.approx(q.log_prob(x[0]), abs=1e-9)
    left, total = q, 0.0
    for d in first + rest[:-1]:
        total, left = total + left.marginal(f"x{d}").log_prob(x[0, d]), left.condition({f"x{d}": x[0, d]})
    assert total + left.log_prob(x[0, rest[-1]]) == pytest.approx(q.log_prob(x[0]), abs=1e-9)


def test_a_marginal_of_a_marginal_is_the_marginal(case):
    q, x, first, _ = case
    inner = first[:0:-1]
    twice = q.marginal(first).marginal([f"x{d}" for d in inner])
    np.testing.assert_allclose(twice.log_prob(x[:, inner]), q.marginal(inner).log_prob(x[:, inner]), atol=1e-9)
    np.testing.assert_allclose(twice.quantile(0.3), q.quantile(0.3)[inner], atol=1e-8)


def require_gradient(q, x):
    points = torch.tensor(x, requires_grad=True)
    np.testing.assert_allclose(q.score(x), torch.autograd.grad(q.log_prob(points).sum(), points)[0], 1e-8, 1e-8)
    steps = 1e-6 * np.eye(q.dim)
    slopes = (q.log_prob(x[:, None] + steps) - q.log_prob(x[:, None] - steps)) / 2e-6
    np.testing.assert_allclose(q.score(x), slopes, rtol=1e-5, atol=1e-6)


def require_round_trip(q, path):
    q.save(path)
    loaded, x = qtnvi.load(path), q.sample(3, seed=0)
    assert (loaded.names, loaded.report) == (q.names, q.report)
    np.testing.assert_array_equal(loaded.sample(3, seed=0), x)
    for query in ("log_prob", "score"):
        np.testing.assert_array_equal(getattr(loaded, query)(x), getattr(q, query)(x))
    np.testing.assert_array_equal(loaded.marginal(0).quantile(0.3), q.marginal(0).quantile(0.3))


def test_the_score_is_the_gradient(case):
    q, x, first, _ = case
    require_gradient(q, x)
    require_gradient(q.marginal(first), x[:, first])


def test_save_and_load(case, tmp_path):
    q, x, first, rest = case
    for density in (q, q.marginal(first), q.condition({d: x[0, d] for d in rest})):
        require_round_trip(density, tmp_path / "fit.npz")


@pytest.mark.parametrize("seed", [0, 1])
def test_a_whitened_density_and_those_derived_from_it(seed, tmp_path):
    q = random_density(seed, whitened=True)
    require_gradient(q, q.sample(3, seed=0))
    for density in (q, q.marginal(1), q.marginal(range(q.dim)[::-1])):
        require_round_trip(density, tmp_path / "fit.npz")
