"""The public networks and spectra, against whole state vectors."""

import functools
import itertools
import multiprocessing
from html.parser import HTMLParser

import cotengra
import networkx as nx
import numpy as np
import pytest
import quimb.tensor as qtn
import torch
from scipy.stats import norm

import qtnvi
from qtnvi.coordinates import Affine, Bounds, Whitening
from qtnvi.density.report import Report, Stage
from qtnvi.errors import InputError, UnsupportedError
from tests import dense
from tests.curved import Funnel, normal_behind

SIZES = [3, 4, 3, 3, 2]
STAR = nx.Graph([(0, 1), (1, 2), (1, 3), (1, 4)])
ANSATZES = [
    qtnvi.Staircase(window=2, ancillas=1),
    qtnvi.Staircase(window=3, ancillas=2, rank=2),
    qtnvi.Chain(bond=3),
    qtnvi.Tree(bond=3, graph=STAR),
    qtnvi.Tree(bond=3, graph=STAR, rank=3),
    qtnvi.Brickwall(depth=2),
    qtnvi.Brickwall(depth=3, rank=2),
]
LOCATION, SCALE = np.linspace(-1, 1, 5), np.linspace(0.5, 3, 5)
POSITIVE = Bounds(np.array([-np.inf, 0, -np.inf, -np.inf, -np.inf]), np.full(5, np.inf))
NAMES = ["a", "sigma", "KET", "k0=d", "e"]


@pytest.fixture(scope="module", params=ANSATZES, ids=repr)
def q(request):
    return dense.random_density(request.param, SIZES, maps=[POSITIVE, Affine(LOCATION, SCALE)], names=NAMES)


def contracted(network):
    return network.contract(optimize=cotengra.GreedyOptimizer())


def dense_marginal(psi, values):
    z = [((np.log(x) if d == 1 else x) - LOCATION[d]) / SCALE[d] for d, x in values.items()]
    return dense.density(psi, list(values), [z])[0] / SCALE[list(values)].prod() / values.get(1, 1.0)


def reduced(psi, kept):
    matrix = np.moveaxis(psi, kept, range(len(kept))).reshape(np.prod([psi.shape[d] for d in kept]), -1)
    return matrix @ matrix.conj().T


@pytest.mark.parametrize("values", [{0: 0.3}, {3: -0.4, 1: 0.7}, {0: 0.1, 1: 2.0, 2: 0.3, 3: 1.0, 4: -2.0}])
def test_a_marginal_network_contracts_to_the_density_in_the_users_coordinates(q, values):
    network = q.marginal_network({NAMES[d]: x for d, x in values.items()})
    assert contracted(network) == pytest.approx(dense_marginal(dense.amplitudes(q.network, 5), values), rel=1e-9)


def test_a_conditional_network_contracts_to_the_ratio(q):
    psi, given, asked = dense.amplitudes(q.network, 5), {1: 0.7, 4: 0.2}, {2: -0.5}
    expected = dense_marginal(psi, asked | given) / dense_marginal(psi, given)
    assert contracted(q.conditional_network(asked, given)) == pytest.approx(expected, rel=1e-9)
    assert contracted(q.conditional_network(asked, {})) == pytest.approx(dense_marginal(psi, asked), rel=1e-9)


def test_open_wires_give_density_matrices(q):
    psi, sides = dense.amplitudes(q.network, 5), (["k3", "k0"], ["k3*", "k0*"])
    found = q.marginal_network([3, 0]).to_dense(*sides, optimize="greedy")
    np.testing.assert_allclose(found, reduced(psi, [3, 0]), atol=1e-12)
    found = q.conditional_network([3, 0], {4: 0.2}).to_dense(*sides, optimize="greedy")
    expected = reduced(dense.closed(psi, {4: (0.2 - LOCATION[4]) / SCALE[4]}), [3, 0])
    np.testing.assert_allclose(found, expected / expected.trace(), atol=1e-12)


def test_networks_are_tagged_copies(q):
    network, before = q.marginal_network({"sigma": 1.0}), q.log_prob(np.ones(5))
    assert len(network.select_tensors(["POINT", "k1=sigma"])) == 2
    assert len(network.select_tensors("KET")) == len(network.select_tensors("BRA")) == network.num_tensors / 2
    for tensor in network:
        tensor.data[...] = 0
    assert q.log_prob(np.ones(5)) == before


def test_evidence_far_in_the_tails_is_still_normalised():
    q = dense.random_density(qtnvi.Chain(bond=3), [3] * 4)
    assert q.marginal([0, 3]).log_prob([60.0, -50.0]) < -1000
    with pytest.warns(qtnvi.FitWarning, match="far tail"):
        expected = np.exp(q.condition({0: 60.0, 3: -50.0}).marginal([0]).log_prob([0.5]))
    assert contracted(q.conditional_network({1: 0.5}, {0: 60.0, 3: -50.0})) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("declared", [True, False])
@pytest.mark.parametrize("ansatz", [qtnvi.Staircase(ancillas=1), qtnvi.Tree(bond=3, rank=2)], ids=repr)
def test_each_loss_network_is_a_term_of_the_fisher_divergence(ansatz, declared):
    # A triangle with a tail: variable 0 has a group of two neighbours, and a lone one.
    factors = [((d,), lambda a: -(a**2) / 2) for d in range(4)]
    factors += [((0, 1, 3), lambda a, b, c: 0.1 * a * b * c), ((0, 2), lambda a, b: -((b - a**2 / 3) ** 2) / 4)]
    target = qtnvi.Target.from_factors(factors, dim=4)
    target = target if declared else qtnvi.Target(target.log_prob, dim=4)
    q = dense.random_density(ansatz, [3] * 4, maps=[Affine(LOCATION[:4], SCALE[:4])])

    nodes, weights = np.polynomial.hermite_e.hermegauss(9)
    z = np.array(list(itertools.product(nodes, repeat=4)))
    score = target.score(LOCATION[:4] + SCALE[:4] * z) * SCALE[:4]
    roots = np.sqrt(weights * np.exp(nodes**2 / 2))[:, None]
    phi, slope = dense.hermite(nodes, 3) * roots, dense.hermite_slopes(nodes, 3) * roots
    psi = dense.amplitudes(q.network, 4).reshape(81, -1)
    for d in range(4):
        values, slopes = (functools.reduce(np.kron, [*[phi] * d, own, *[phi] * (3 - d)]) for own in (phi, slope))
        expected = np.linalg.norm((2 * slopes - score[:, d, None] * values) @ psi) ** 2
        assert contracted(q.loss_network(target, d)) == pytest.approx(expected, rel=1e-8)


def test_the_loss_network_of_a_lone_variable():
    q = dense.random_density(qtnvi.Chain(), [4])
    excitation = np.arange(4) @ np.abs(dense.amplitudes(q.network, 1)[:, 0]) ** 2
    network = q.loss_network(qtnvi.Target(score=torch.neg, dim=1), "x0")
    assert contracted(network) == pytest.approx(4 * excitation, rel=1e-8)


def test_bond_spectra_are_schmidt_spectra(q):
    whole, spectra, entropies = qtn.tensor_contract(*q.network, optimize="greedy"), q.bond_spectra(), q.entropies()
    last_ancillas = [index for index in q.network.select("GATE").outer_inds() if index in whole.inds and "a" in index]
    assert len(spectra) >= 4
    for side, weights in spectra.items():
        legs = [f"k{NAMES.index(name)}" for name in side]
        legs += last_ancillas if "e" in side else []
        matrix = whole.to_dense(legs, [index for index in whole.inds if index not in legs])
        expected = np.linalg.svd(matrix, compute_uv=False) ** 2
        np.testing.assert_allclose(weights[weights > 1e-12], expected[expected > 1e-12], atol=1e-12)
        assert entropies[side] == pytest.approx(-sum(w * np.log(w) for w in expected if w > 0), abs=1e-9)


@pytest.mark.parametrize("kept", [[0, 1, 2, 3, 4], [0], [4], [1, 3], [4, 0, 2]])
def test_purity(q, kept):
    rho = reduced(dense.amplitudes(q.network, 5), kept)
    assert q.marginal(kept).purity() == pytest.approx(np.trace(rho @ rho).real, rel=1e-9)


def test_a_long_maximally_mixed_chain():
    q = dense.random_density(qtnvi.Chain(bond=6, rank=3), [3] * 100, float)
    assert q.purity() == pytest.approx(1 / 3)
    assert q.entropies()[tuple(q.names)] == pytest.approx(np.log(3))
    assert 0 < q.marginal(range(0, 100, 2)).purity() < 1e-3


@pytest.mark.parametrize("optimize", ["greedy", "random-greedy", "auto", "auto-hq", cotengra.OptimalOptimizer()])
def test_cost_starts_no_process(optimize):
    network = dense.random_density(qtnvi.Chain(bond=3), SIZES).marginal_network({3: 0.0})
    before = multiprocessing.active_children()
    assert qtnvi.cost(network, optimize).flops > 0
    assert multiprocessing.active_children() == before


def test_cost_follows_a_given_path():
    network = qtn.TensorNetwork([qtn.rand_tensor(*each) for each in [((2, 8), "ij"), ((8, 4), "jk"), ((4, 16), "kl")]])
    assert qtnvi.cost(network, [(0, 1), (0, 1)]).flops == 2 * 8 * 4 + 2 * 4 * 16
    other = qtnvi.cost(network, [(1, 2), (0, 1)])
    assert (other.flops, other.width) == (8 * 4 * 16 + 2 * 8 * 16, 7)
    assert other.peak_memory == 8 * (16 + 32 + 64 + 128)


def test_bad_input_is_named():
    q = dense.random_density(qtnvi.Chain(bond=2), SIZES, maps=[POSITIVE], names=NAMES)
    assert contracted(q.marginal_network({"sigma": -1.0})) == 0
    for call, message in [
        (lambda: q.marginal_network({}), "one variable at least"),
        (lambda: q.marginal_network({"sigm": 1.0}), "did you mean 'sigma'"),
        (lambda: q.marginal_network({0: np.nan}), "'a' must be one number"),
        (lambda: q.marginal_network({0: [1.0, 2.0]}), "'a' must be one number"),
        (lambda: q.conditional_network([0], [1]), "must be a dict"),
        (lambda: q.conditional_network([0], {"a": 1.0}), "both asked about and given"),
        (lambda: q.conditional_network([0], {"sigma": -1.0}), "density is zero"),
        (lambda: q.loss_network(len, 0), "takes the Target"),
        (lambda: q.loss_network(qtnvi.Target(score=torch.neg, dim=2), 0), "the target is on x0, x1"),
        (lambda: qtnvi.cost(q), "TensorNetwork"),
        (lambda: qtnvi.cost(q.network, "gredy"), "did you mean 'greedy'"),
        (lambda: qtnvi.cost(q.network, 3), "optimize must be"),
        (lambda: qtnvi.cost(q.network, optimise="auto"), "did you mean 'optimize'"),
    ]:
        with pytest.raises(InputError, match=message):
            call()


def test_a_dense_neighbourhood_has_no_loss_network():
    target = qtnvi.Target(lambda x: -(x**2).sum(-1) - x.sum(-1) ** 2, dim=12)
    with pytest.raises(UnsupportedError, match="reads 11 other variables"):
        dense.random_density(qtnvi.Chain(bond=2), [3] * 12).loss_network(target, 0)


def test_whitened_wires_are_not_variables():
    q = dense.random_density(qtnvi.Chain(bond=2), [3, 3], maps=[Whitening(np.zeros(2), np.tri(2))])
    assert list(q.bond_spectra()) == [("z1",)]
    assert q.entropies()["x1",] == q.entropies()["z1",]
    with pytest.raises(KeyError):
        q.entropies()["x0",]


def test_the_networks_of_a_funnel_against_closed_forms():
    q = normal_behind(3, Funnel(0.5))
    (x,), (log_p,) = Funnel(0.5).leaves(1, 2)
    assert contracted(q.marginal_network({2: x[0], 1: x[1]})) == pytest.approx(np.exp(log_p), rel=0.01)
    found = contracted(q.conditional_network({2: 0.4}, {0: 1.0}))
    assert found == pytest.approx(norm.pdf(0.4, scale=np.exp(0.5)), rel=1e-3)
    for network in (q.marginal_network([2]), q.conditional_network([2], {0: 1.0, 1: 0.0})):
        rho = network.to_dense(["k2"], ["k2*"], optimize="greedy")
        assert rho.trace() == pytest.approx(1)
        assert network.select_tensors("k2=x2")


def test_a_mixed_marginal_network_is_zero_outside_the_bounds():
    q = normal_behind(5, POSITIVE, Whitening(LOCATION, np.tri(5)))
    assert contracted(q.marginal_network({0: 0.0, 1: -1.0})) == 0


def test_the_loss_network_of_a_whitened_gaussian():
    factor = np.array([[2.0, 0.0], [1.0, 0.5]])
    q, covariance = normal_behind(2, Whitening(np.zeros(2), factor)), factor @ factor.T
    slopes = np.eye(2) - np.linalg.inv(covariance)
    for d, expected in enumerate(covariance.diagonal() * (slopes @ covariance @ slopes).diagonal()):
        assert contracted(q.loss_network(qtnvi.Target(score=torch.neg, dim=2), d)) == pytest.approx(expected, rel=0.1)


class Page(HTMLParser):
    def __init__(self, shown):
        super().__init__()
        self.tags, self.text = set(), ""
        self.feed(shown._repr_html_())

    def handle_starttag(self, tag, _):
        self.tags.add(tag)

    def handle_data(self, data):
        self.text += data


def test_notebook_displays_keep_names_as_text():
    names = ["<script>alert(1)</script>", '<b>"$x$"</b>', "μ & 日本"]
    report = Report(False, names[0], 0.1, None, None, None, None, (names[1],), "", 0, (Stage(names[2], 1.0),))
    target = qtnvi.Target(score=torch.neg, dim=3, names=names, bounds={0: (0, None)})
    for shown in (dense.random_density(qtnvi.Chain(bond=2), [3] * 3, names=names), report, target):
        page = Page(shown)
        assert not page.tags & {"script", "b"}
        assert all(name in page.text for name in names)
    assert "(0, inf)" in Page(target).text
    assert "window=3" in Page(qtnvi.Staircase(window=3)).text
    assert "and 88 more" in Page(dense.random_density(qtnvi.Chain(bond=2), [2] * 100)).text
