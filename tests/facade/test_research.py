"""Out to quimb and back, other shapes, the Hamiltonian and the open optimizer, against dense vectors and draws."""

import functools
from dataclasses import dataclass

import cotengra
import networkx as nx
import numpy as np
import pytest
import quimb.tensor as qtn
import torch

import qtnvi
from qtnvi.basis.cells import Cells
from qtnvi.coordinates import Affine, Coordinates, Stretch, Whitening
from qtnvi.density.branches import join_branches
from qtnvi.density.state import State
from qtnvi.network.isometry import isometry_defect
from tests import dense
from tests.models import directed, kl, normal

EXACT = {"rtol": 0, "atol": 1e-9}
SIZES = [3, 2, 4, 3]
POINTS = np.random.default_rng(0).normal(0, 1.2, (7, 4))
pytestmark = pytest.mark.filterwarnings("ignore::qtnvi.FitWarning")


def schools(x):
    seen, sds = torch.tensor([[28.0, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18]]).double()
    mu, tau, theta = x[:, :1], x[:, 1:2], x[:, 2:]
    groups = (normal(mu, tau).log_prob(theta) + normal(theta, sds).log_prob(seen)).sum(1)
    return groups - x[:, 0] ** 2 / 50 - (x[:, 1] ** 2 / 25).log1p()


def two_modes(x):
    return torch.logaddexp(-((x - 4) ** 2).sum(-1) / 2 + 1, (-x - 3 - (-x - 3).exp()).sum(-1))


def regression(x):
    rng = np.random.default_rng(0)
    design = rng.normal(size=(40, 5)) * 0.3**0.5 + 0.7**0.5 * rng.normal(size=(40, 1))
    seen = torch.tensor(design @ rng.normal(size=5) + rng.normal(size=40))
    return normal(x[:, :5] @ torch.tensor(design).T, x[:, 5:]).log_prob(seen).sum(1) - (x**2).sum(1) / 50


TARGETS = {
    "chain": qtnvi.targets.synthetic("xshape", 5),
    "regression": qtnvi.Target(regression, dim=6, bounds={5: (0, None)}),
    "schools": qtnvi.Target(schools, dim=10, bounds={1: (0, None)}),
    "modes": qtnvi.Target(two_modes, dim=2),
    "wide modes": qtnvi.Target(two_modes, dim=9),
    "wall": qtnvi.Target(lambda x: torch.where(x.sum(1) < 1, -(x**2).sum(1) / 2, -torch.inf), dim=2),
}


@functools.cache
def fitted(name):
    return qtnvi.fit(TARGETS[name], seed=0)


def true_kl(name, q):
    """By importance sampling from the default fit, unless there are exact draws."""
    target = TARGETS[name]
    if name == "chain":
        return kl(target, q, target.sample(100_000, seed=1))
    x = fitted(name).sample(10_000, seed=1)
    weights = np.exp(target.log_prob(x) - fitted(name).log_prob(x) - fitted(name).report.log_evidence)
    gaps = target.log_prob(x) - np.log(weights.mean()) - fitted(name).report.log_evidence - q.log_prob(x)
    return weights @ gaps / weights.sum()


def log_density(network, dim=4):
    psi = dense.amplitudes(network, dim)
    return np.log(dense.density(psi / np.linalg.norm(psi), range(dim), POINTS))


@pytest.mark.parametrize("name", TARGETS)
def test_every_kind_of_fit_goes_out_and_comes_back_the_same(name, tmp_path):
    q = fitted(name)
    x, scrambled = q.sample(200, seed=0), q.network
    for tensor in scrambled:
        tensor.modify(data=3 * tensor.data, tags=())
    q.with_network(scrambled).save(tmp_path / "back.npz")
    for back in q.with_network(q.network), qtnvi.load(tmp_path / "back.npz"):
        np.testing.assert_allclose(back.log_prob(x), q.log_prob(x), **EXACT)
        assert not back.report.reliable and back.report.kl is None
    np.testing.assert_allclose(q.from_wires(q.to_wires(x)), x, rtol=1e-8, atol=1e-8)
    assert [basis.size for basis in q.bases] == [q.network.ind_size(f"k{d}") for d in range(q.dim)]


@pytest.mark.parametrize("name", ["chain", "regression", "schools", "wall"])
def test_the_network_its_bases_and_the_wires_make_up_the_density(name):
    q = fitted(name)
    x = torch.tensor(q.sample(1, seed=0)[0])
    z, log_det = q.to_wires(x), torch.autograd.functional.jacobian(q.to_wires, x).slogdet()[1]
    closings = (qtn.Tensor(basis.values(z[d]).numpy(), [f"k{d}"]) for d, basis in enumerate(q.bases))
    psi = qtn.TensorNetwork([*q.network, *closings]).contract(optimize="greedy")
    assert 2 * np.log(abs(psi)) + float(log_det) == pytest.approx(float(q.log_prob(x)), abs=1e-8)
    assert qtnvi.from_network(q.network, q.bases).log_prob(z.numpy()) == pytest.approx(2 * np.log(abs(psi)))


@pytest.mark.parametrize("kind", ["hermite", "cells", "circuits"])
def test_the_ancilla_picks_each_branchs_own_network(kind):
    ansatz = qtnvi.Staircase(2, 1) if kind == "circuits" else qtnvi.Chain(2)
    states = [dense.random_state(ansatz, [3, 3], float, seed) for seed in (0, 1)]
    if kind == "cells":
        states[1] = State(states[1].circuit, (Cells.between(np.array([-2.0, 2.5]), (-2, 2)),) * 2)
    parts = [
        (state, Coordinates((Affine(np.full(2, shift), np.ones(2)),)))
        for state, shift in zip(states, (0.0, 1.0), strict=True)
    ]
    q = dense.random_density(ansatz, [3, 3])
    q = q._remade(*join_branches(np.log([0.3, 0.7]), parts, Coordinates()), q.report)
    x = POINTS[:, :2]
    own = [qtnvi.from_network(q.network.isel({"a0": k}), q.bases).log_prob(x - k) for k in (0, 1)]
    np.testing.assert_allclose(np.exp(q.log_prob(x)), [0.3, 0.7] @ np.exp(own), **EXACT)
    np.testing.assert_allclose(q.with_network(q.network).log_prob(x), q.log_prob(x), atol=1e-8)


def gated():
    mps = qtn.MPS_rand_state(4, 3, phys_dim=SIZES, seed=0)
    rng = np.random.default_rng(0)
    for a, b in (0, 1), (1, 3), (2, 3):
        mps = mps.gate_inds(rng.normal(size=(SIZES[a], SIZES[b]) * 2), [f"k{a}", f"k{b}"])
    return mps


def joined(*indices, seed=0):
    sizes = {f"k{d}": size for d, size in enumerate(SIZES)}
    return qtn.TensorNetwork(
        [
            qtn.rand_tensor([sizes.get(i, 2) for i in each.split()], each.split(), seed=seed + n)
            for n, each in enumerate(indices)
        ]
    )


NETWORKS = {
    "mps": lambda: qtn.MPS_rand_state(4, 3, phys_dim=SIZES, dtype="complex128", normalize=False, seed=0),
    "single precision": lambda: qtn.MPS_rand_state(4, 3, phys_dim=SIZES, dtype="float32", seed=0),
    "gated": gated,
    "ring": lambda: joined("k0 a b", "k2 b c", "k1 c d", "k3 d a"),
    "one tensor": lambda: joined("k2 k0 k3 k1"),
    "double bonds and a bare hub": lambda: joined("a b c d", "k0 a b", "k1 c", "k2 k3 d"),
    "apart, and traced": lambda: joined("k0 k1 batch", "k2 x*", "k3 x* k9x"),
    "a loop and a traced leg": lambda: joined("k0 a b t", "k2 b c", "k1 k3 c a"),
}


@pytest.mark.parametrize("name", NETWORKS)
def test_any_network_on_the_wires_is_a_density(name):
    network = NETWORKS[name]()
    q = qtnvi.from_network(network, [qtnvi.Hermite(size) for size in SIZES], names=list("abcd"))
    np.testing.assert_allclose(q.log_prob(POINTS), log_density(network.astype(complex)), **EXACT)
    assert max(map(isometry_defect, q.network)) < 1e-12 and q.names == list("abcd")


def test_a_hyperindex_is_summed_over():
    network = joined("k0 h", "k1 h", "k2 k3 h")
    whole = qtn.TensorNetwork([network.contract(output_inds=network.outer_inds())])
    q = qtnvi.from_network(network, [qtnvi.Hermite(size) for size in SIZES])
    np.testing.assert_allclose(q.log_prob(POINTS), log_density(whole), **EXACT)


def test_a_circuit_keeps_its_gates():
    q = dense.random_density(qtnvi.Brickwall(2, rank=2), SIZES)
    assert [t.shape for t in q.with_network(q.network).network] == [t.shape for t in q.network]


@pytest.mark.parametrize("ansatz", [qtnvi.MERA(3), qtnvi.Brickwall(5), qtnvi.MERA(4, (2, 4), rank=2)], ids=repr)
def test_a_wide_circuit_is_swept_exactly(ansatz):
    q, x = dense.random_density(ansatz, [4, 4, 3, 4] * 2), np.hstack([POINTS, POINTS[::-1]])
    np.testing.assert_allclose(
        np.exp(q.log_prob(x)), dense.density(dense.amplitudes(q.network, 8), range(8), x), rtol=1e-9
    )


@pytest.mark.parametrize(
    ("network", "message"),
    [
        (np.eye(2), "takes a quimb TensorNetwork"),
        (joined("k0 k1 k2"), "no open index 'k3'"),
        (joined("k0 k1 k2 k3 k4"), "only 4 variables"),
        (joined("k0 k1 k2 k3").reindex({"k0": "k1", "k1": "k0"}), "'k0' has size 2, and its basis has 3"),
        (qtn.TensorNetwork([qtn.Tensor(np.zeros(SIZES), ["k0", "k1", "k2", "k3"])]), "is zero"),
        (qtn.TensorNetwork([qtn.Tensor(np.full(SIZES, np.nan), ["k0", "k1", "k2", "k3"])]), "not finite"),
    ],
)
def test_a_wrong_network_is_refused(network, message):
    with pytest.raises(qtnvi.QtnviError, match=message):
        dense.random_density(qtnvi.Chain(2), SIZES).with_network(network)


def test_wrong_points_are_refused():
    with pytest.raises(qtnvi.QtnviError, match="outside the density's support"):
        fitted("schools").to_wires(-np.ones(10))
    with pytest.raises(qtnvi.QtnviError, match="a branch's number"):
        fitted("modes").from_wires([[0.0, 0.0, 0.5]])


@pytest.mark.parametrize("graph", [nx.star_graph(3), nx.path_graph([2, 0, 3, 1])])
def test_another_tree_holds_the_same_state(graph):
    q = dense.random_density(qtnvi.Chain(6), SIZES)
    moved = q.to(qtnvi.Tree(graph=graph))
    np.testing.assert_allclose(moved.log_prob(POINTS), q.log_prob(POINTS), atol=1e-8)
    assert set(moved.bond_spectra()) != set(q.bond_spectra())


def test_a_bond_is_cut_as_the_dense_svd_cuts_it():
    q = dense.random_density(qtnvi.Chain(4), [5, 4], float)
    u, values, v = np.linalg.svd(dense.amplitudes(q.network, 2)[..., 0])
    best = (u[:, :2] * values[:2]) @ v[:2] / np.linalg.norm(values[:2])
    np.testing.assert_allclose(abs(np.vdot(dense.amplitudes(q.to(qtnvi.Chain(2)).network, 2), best)), 1, **EXACT)


def test_a_tree_finds_the_shape_that_a_chain_hides():
    parents = [(), (0,), (0,), (0,), (1,), (2,), (3,)]
    target, _ = directed(lambda d, parent=0.0: normal(torch.tanh(parent + torch.zeros(()))), parents)
    line = qtnvi.fit(target, seed=0).to(qtnvi.Tree(graph=nx.path_graph(7)))
    assert line.to(qtnvi.Tree(3)).report.kl < line.to(qtnvi.Chain(3)).report.kl / 5


@pytest.mark.parametrize("ansatz", [qtnvi.Chain(1), qtnvi.Chain(2), qtnvi.Brickwall(1)], ids=repr)
@pytest.mark.slow
def test_the_kl_after_to_and_after_check_is_the_true_one(ansatz):
    q = fitted("chain").to(ansatz)
    checked, wanted = q.check(TARGETS["chain"], seed=0), true_kl("chain", q)
    assert (q.report.kl, checked.report.kl) == pytest.approx((wanted, wanted), rel=0.15)
    assert q.report.reliable == checked.report.reliable == (wanted < 0.2)
    np.testing.assert_array_equal(checked.log_prob(np.ones(5)), q.log_prob(np.ones(5)))


def test_a_loss_that_matters_is_warned_of():
    with pytest.warns(qtnvi.FitWarning, match="far from the target"):
        fitted("chain").to(qtnvi.Chain(1))


@pytest.mark.slow
def test_a_check_finds_a_mode_that_is_missing_and_clears_a_density_that_has_both():
    half = qtnvi.fit(qtnvi.Target(lambda x: -((x - 4) ** 2).sum(-1) / 2, dim=2), seed=0)
    with pytest.warns(qtnvi.FitWarning, match="mass that it lacks"):
        half.check(TARGETS["modes"], seed=0)
    for name in "modes", "schools", "wall":
        assert fitted(name).with_network(fitted(name).network).check(TARGETS[name], seed=0).report.reliable


def test_a_regression_goes_on_to_its_own_variables():
    q = fitted("regression").to(qtnvi.Chain(), standardize="diagonal")
    assert true_kl("regression", q) < 0.01 and q.report.evaluations == fitted("regression").report.evaluations
    assert set().union(*q.entropies()) < set(q.names)
    wanted = -np.linalg.slogdet(np.corrcoef(q.sample(20_000, seed=0).T))[1] / 2
    shares = [
        qtnvi.density.dependence.dependence_of(each._state, each._coordinates) for each in (q, fitted("regression"))
    ]
    assert (shares[0].network, shares[1].maps) == pytest.approx((wanted, wanted), abs=0.3)
    assert shares[0].maps is None and shares[1].network < 0.01


def test_a_marginal_becomes_a_pure_chain():
    marginal = fitted("chain").marginal([0, 2, 4])
    q, x = marginal.to(qtnvi.Chain()), marginal.sample(5000, seed=0)
    assert q.purity() == 1 and np.mean(marginal.log_prob(x) - q.log_prob(x)) < 0.005


ANSATZES = [qtnvi.Chain(), qtnvi.Tree(8, graph=[(0, 1)]), qtnvi.Staircase(), qtnvi.Brickwall(), qtnvi.MERA(4)]


@pytest.mark.parametrize("name", ["regression", "schools", "modes"])
def test_any_ansatz_fits_any_target_for_what_the_default_spends(name):
    for ansatz in ANSATZES:
        q = fitted(name).to(ansatz) if ansatz != ANSATZES[2] else qtnvi.fit(TARGETS[name], ansatz=ansatz, seed=0)
        assert true_kl(name, q) < 0.015 and q.report.evaluations < 1.5 * fitted(name).report.evaluations
        gates = len(ansatz.layout([4] * q.dim, nx.path_graph(q.dim)).select_tensors("GATE"))
        assert len(q.network.select_tensors("GATE")) == gates + (name == "modes")


@pytest.mark.parametrize(
    "options", [{"basis": qtnvi.Hermite(12)}, {"ansatz": qtnvi.Chain(rank=2)}, {"dtype": complex}], ids=str
)
def test_other_options_keep_the_hubs(options):
    q = qtnvi.fit(TARGETS["schools"], seed=0, **options)
    assert true_kl("schools", q) < 0.02 and q.report.evaluations < 3 * fitted("schools").report.evaluations
    assert q.bases == [options["basis"]] * 10 if "basis" in options else True
    assert q.purity() == pytest.approx(0.5 if "ansatz" in options else 1)


def test_a_fit_that_runs_out_of_evaluations_still_gets_its_shape():
    q = qtnvi.fit(TARGETS["schools"], ansatz=qtnvi.Staircase(), max_evaluations=1200, seed=0)
    assert "limit" in q.report.stop_reason and "BOUNDARY" in q.network.tag_map


@dataclass(frozen=True)
class Fixed(qtnvi.Ansatz):
    """It asks for wires of its own size, whatever it is offered."""

    size: int
    forgets: bool = False

    def layout(self, sizes, graph):
        network = qtnvi.Staircase().layout([self.size] * len(sizes), graph)
        if self.forgets:
            network.tensors[-1].modify(left_inds=None)
        return network


def test_a_layout_gets_the_wires_that_it_lays_out():
    for name, size in ("regression", 7), ("chain", 6):
        assert [basis.size for basis in fitted(name).to(Fixed(size)).bases] == [size] * TARGETS[name].dim


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ansatz": Fixed(5), "basis": qtnvi.Hermite(6)}, "'k0' the network should have size 6, and has size 5"),
        ({"ansatz": Fixed(5, forgets=True)}, "has no left_inds"),
        ({"ansatz": qtnvi.MERA(2, (3, 3))}, "9 sites, and there are 64 variables"),
        ({"ansatz": qtnvi.MERA(16, (8, 8))}, "lower its bond"),
        ({"ansatz": qtnvi.Tree(graph=[(0, 64)])}, "out of range"),
    ],
)
def test_a_layout_is_refused_before_the_target_is_asked(options, message):
    with pytest.raises(qtnvi.QtnviError, match=message):
        qtnvi.fit(qtnvi.Target(lambda x: pytest.fail("it was asked"), dim=64), **options)


def polynomial(edges):
    def log_prob(x):
        return -(x**2).sum(-1) / 2 - sum((x[:, b] - 0.1 * x[:, a] ** 2 - 0.3 * x[:, a]) ** 2 for a, b in edges) / 4

    return qtnvi.Target(log_prob, dim=4)


def fisher_matrix(score):
    nodes, weights = np.polynomial.hermite_e.hermegauss(9)
    return dense.fisher_matrix(score, SIZES, nodes, weights * np.exp(nodes**2 / 2))


@pytest.mark.parametrize("edges", [[(0, 1), (1, 2), (2, 3)], [(2, 0), (0, 3)], [(0, 1), (1, 2), (0, 2), (2, 3)], []])
@pytest.mark.parametrize("ansatz", [qtnvi.Chain(2), qtnvi.Tree(2, graph=nx.star_graph(3))], ids=["mpo", "tree"])
def test_the_hamiltonian_is_the_dense_one(edges, ansatz):
    target = polynomial(edges)
    found = dense.random_density(ansatz, SIZES).hamiltonian(target)
    assert isinstance(found, qtn.MatrixProductOperator) == isinstance(ansatz, qtnvi.Chain)
    np.testing.assert_allclose(found.to_dense(), fisher_matrix(target.score), atol=1e-6)


def test_the_hamiltonians_energy_is_the_fisher_divergence_in_the_users_variables():
    maps = (
        Affine(np.arange(4.0) / 5, np.array([5.0, 4, 8, 6])),
        Stretch(np.ones(4)),
        Affine(np.zeros(4), np.full(4, 0.12)),
    )
    q, target = dense.random_density(qtnvi.Chain(2), SIZES, float, maps=maps), polynomial([(0, 1), (1, 2), (2, 3)])
    psi, x = dense.amplitudes(q.network, 4).ravel(), q.sample(100_000, seed=0)
    energy = np.vdot(psi, q.hamiltonian(target).to_dense() @ psi).real
    assert energy == pytest.approx(((q.score(x) - target.score(x)) ** 2).sum(1).mean(), rel=0.05)


@pytest.mark.slow
def test_dmrg_comes_back_as_a_density_whose_fisher_divergence_is_its_energy():
    target = TARGETS["chain"]
    q = qtnvi.fit(target, basis=qtnvi.Hermite(7), seed=0)
    operator = q.hamiltonian(target)
    dmrg = qtn.DMRG1(operator, bond_dims=[4], p0=qtn.MPS_rand_state(5, 4, phys_dim=7, seed=0))
    dmrg.solve(max_sweeps=4)
    assert q.with_network(dmrg.state).check(target, seed=0).report.fisher == pytest.approx(dmrg.energy, rel=0.15)
    assert dmrg.energy < q.check(target, seed=0).report.fisher


def test_the_reported_fisher_divergence_is_the_sum_of_the_loss_networks():
    target = qtnvi.targets.synthetic("ring", 4)
    q = qtnvi.fit(target, standardize="none", seed=0)
    assert q.report.fisher == pytest.approx(sum(q.loss_network(target, d) ^ all for d in range(4)), rel=0.3)


@pytest.mark.parametrize("call", ["hamiltonian", "optimizer"])
def test_what_has_no_local_terms_says_the_way_out(call):
    with pytest.raises(qtnvi.QtnviError, match='standardize="diagonal"'):
        getattr(fitted("modes"), call)(TARGETS["modes"])


class Counting(cotengra.GreedyOptimizer):
    calls = 0

    def search(self, *arguments, **keywords):
        Counting.calls += 1
        return super().search(*arguments, **keywords)

    def __call__(self, *arguments, **keywords):
        Counting.calls += 1
        return super().__call__(*arguments, **keywords)


@pytest.mark.parametrize(("ansatz", "dtype"), [(qtnvi.Chain(6), float), (qtnvi.Staircase(4), complex)])
def test_the_open_optimizer_reaches_the_lowest_eigenvalue(ansatz, dtype):
    q, target, before = dense.random_density(ansatz, SIZES, dtype), polynomial([(0, 1), (1, 2), (2, 3)]), Counting.calls
    optimizer = q.optimizer(target, optimize=Counting())
    network = optimizer.optimize(150)
    assert isinstance(optimizer, qtn.TNOptimizer) and Counting.calls > before
    assert optimizer.loss == pytest.approx(np.linalg.eigvalsh(fisher_matrix(target.score))[0], abs=2e-3)
    assert max(map(isometry_defect, network)) < 1e-12
    assert [t.shape for t in q.with_network(network).network] == [t.shape for t in q.network]


@pytest.mark.parametrize(
    ("options", "steps"), [({}, 40), ({"optimizer": "L-BFGS-B"}, 150), ({"optimizer": "adam"}, 400)]
)
def test_a_users_own_loss(options, steps):
    q, wanted = (dense.random_density(qtnvi.Chain(2), SIZES, float, seed) for seed in (0, 1))
    other = qtn.TensorNetwork([wanted.network.contract()])

    def infidelity(network, other):
        return 1 - ((network & other) ^ all) ** 2

    optimizer = q.optimizer(loss=infidelity, loss_constants={"other": other}, optimize="greedy", **options)
    network = optimizer.optimize(steps, **({"learning_rate": 0.03} if options.get("optimizer") == "adam" else {}))
    assert max(map(isometry_defect, network)) < 1e-12
    assert abs((network & other) ^ all) == pytest.approx(1, abs=1e-3)


def test_tags_choose_the_gates_that_move():
    q = dense.random_density(qtnvi.Staircase(), SIZES, float)
    network = q.optimizer(polynomial([(0, 1)]), tags="G1").optimize(3)
    moved = [not np.allclose(a.data, b.data) for a, b in zip(network, q.network, strict=True)]
    assert moved == ["G1" in tensor.tags for tensor in q.network]


def test_training_behind_a_mixing_map_mends_a_damaged_network():
    q, rng = fitted("regression").to(Fixed(4)), np.random.default_rng(0)
    network = q.network
    for tensor in network.select_tensors("GATE"):
        tensor.modify(data=tensor.data + 0.03 * rng.normal(size=tensor.shape))
    damaged = q.with_network(network)
    mended = damaged.with_network(damaged.optimizer(TARGETS["regression"]).optimize(30))
    assert true_kl("regression", mended) < true_kl("regression", damaged) / 10


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({}, "either a target"),
        ({"target": polynomial([]), "loss": sum}, "either a target"),
        ({"target": polynomial([]), "lr": 1}, "no option 'lr'"),
        ({"target": polynomial([]), "tags": "G9"}, "no tensor has the tag 'G9'"),
        ({"target": TARGETS["chain"]}, "has 4 variables, and the target has 5"),
        ({"loss": lambda network: 1.0}, "one real number as a torch tensor"),
        ({"loss": lambda network: network.arrays[0].abs().sum() * torch.nan}, "the loss is nan"),
    ],
)
def test_a_wrong_optimizer_is_refused(keywords, message):
    with pytest.raises(qtnvi.QtnviError, match=message):
        dense.random_density(qtnvi.Chain(2), SIZES).optimizer(**keywords).optimize(1)


def test_a_check_by_the_score_alone_does_not_vouch_for_the_weights_of_modes():
    target = qtnvi.Target(score=TARGETS["modes"].score, dim=2)
    q = qtnvi.fit(target, seed=0)
    assert "does not fix their weights" in q.check(target, seed=0).report.problems[0]
    assert not any("does not fix" in problem for problem in q.check(TARGETS["modes"], seed=0).report.problems)


@pytest.mark.filterwarnings("ignore:Couldn't import")
@pytest.mark.parametrize("kind", [cotengra.HyperOptimizer, cotengra.RandomGreedyOptimizer])
def test_the_pooled_loss_takes_unequal_wires_and_an_optimizer_that_keeps_its_trials(kind):
    turn = Whitening(np.zeros(4), np.eye(4) + 0.1)
    q, target = dense.random_density(qtnvi.Chain(2), SIZES, float, maps=[turn]), polynomial([(0, 1)])
    ours, theirs = q.optimizer(target), q.optimizer(target, optimize=kind(max_repeats=2, parallel=False))
    ours.optimize(2), theirs.optimize(2)
    assert ours.losses[-1] < ours.losses[0]
    np.testing.assert_allclose(theirs.losses, ours.losses, rtol=1e-8)


def test_gaussian_branches_on_wide_wires_have_marginals_and_conditionals():
    target = qtnvi.Target(lambda x: torch.logaddexp(-((x - 3) ** 2).sum(-1) / 2, -((x + 3) ** 2).sum(-1) / 2), dim=3)
    q = qtnvi.fit(target, basis=qtnvi.Hermite(8), seed=0)
    assert q.marginal(1).sd() == pytest.approx(10**0.5, rel=0.02)
    np.testing.assert_allclose(q.condition({0: 3.0}).mean(), 3, atol=0.05)


def test_a_network_of_any_norm_is_the_same_density():
    network, basis = qtn.MPS_rand_state(4, 2, phys_dim=3, seed=0), qtnvi.Hermite(3)
    plain, faint = (qtnvi.from_network(each, basis) for each in (network, network.multiply_each(1e-170)))
    np.testing.assert_allclose(faint.log_prob(POINTS), plain.log_prob(POINTS), **EXACT)
