"""Trees, loops, shared parameters, chosen topologies, and separated modes."""

from dataclasses import replace

import networkx as nx
import numpy as np
import pytest
import quimb.tensor as qtn
import torch

import qtnvi
from qtnvi.explore.survey import Survey
from qtnvi.fitting import policy
from qtnvi.routes.base import Options
from qtnvi.routes.elimination.route import Elimination
from qtnvi.targets.view import View
from tests import dense
from tests.ansatz.documented import Pyramid
from tests.models import chain, directed, kl, normal


def bent(d, *parents):
    return normal(sum(torch.tanh(parent) for parent in parents) / max(len(parents), 1) ** 0.5)


GRAPHS = {
    "form a tree": [(), *(((d - 1) // 4,) for d in range(1, 14))],
    "are independent": [()] * 4,
    "carries up to 2": chain(8, order=2),
    "the graph has loops": [*chain(7), (0, 6)],
    "carry 'x0'": [(), (0,), *((0, d - 1) for d in range(2, 9))],
}


@pytest.mark.parametrize("reason", GRAPHS)
def test_each_kind_of_graph_is_fitted(reason):
    """A shared variable is dear on grids, so by default it gets a rougher fit that is not."""
    target, draws = directed(bent, GRAPHS[reason])
    q = qtnvi.fit(target, seed=0, standardize="diagonal" if reason == "carry 'x0'" else None)
    assert kl(target, q, draws) < 0.01


@pytest.mark.parametrize("reason", GRAPHS)
def test_the_topology_is_explained_by_the_graph(reason):
    target, _ = directed(bent, GRAPHS[reason])
    graph = nx.moral_graph(nx.DiGraph(dict(enumerate(GRAPHS[reason]))).reverse())
    route = Elimination(View.of(target), Options(), replace(Survey.blank(target.dim), graph=graph))
    assert reason in route._topology()


ANSATZES = [
    qtnvi.Chain(8),
    qtnvi.Tree(8, graph=[(0, 1), (0, 2), (0, 3)]),
    qtnvi.Staircase(2, 1),
    qtnvi.Brickwall(2),
    Pyramid(6),
]


@pytest.mark.filterwarnings("ignore::qtnvi.FitWarning")
@pytest.mark.parametrize("ansatz", ANSATZES, ids=repr)
def test_any_ansatz_fits(ansatz):
    target = qtnvi.targets.synthetic("gmm3", 4)
    q = qtnvi.fit(target, ansatz=ansatz, basis=qtnvi.Hermite(8), steps=10, seed=0)
    assert kl(target, q, target.sample(10_000, seed=1)) < 0.15
    assert repr(ansatz) in q.report.topology


@pytest.mark.parametrize("ansatz", [qtnvi.Chain(rank=3), qtnvi.Tree(rank=2), qtnvi.Staircase(rank=2)], ids=repr)
def test_a_maximally_mixed_state_fits_and_has_a_flat_spectrum(ansatz):
    target = qtnvi.targets.synthetic("gaussian", 3)
    q = qtnvi.fit(target, ansatz=ansatz, seed=0)
    assert kl(target, q, target.sample(10_000, seed=1)) < 0.02
    spectrum = np.linalg.svd(dense.amplitudes(q.network, 3).reshape(-1, ansatz.rank), compute_uv=False) ** 2
    np.testing.assert_allclose(spectrum, np.full(ansatz.rank, 1 / ansatz.rank), atol=1e-10)


def test_a_quimb_network_is_an_ansatz():
    target = qtnvi.targets.synthetic("gaussian", 3)
    network = dense.random_density(qtnvi.Chain(3), [6, 7, 6], float).network
    q = qtnvi.fit(target, ansatz=qtn.TensorNetwork(network.tensors[::-1]), seed=0)
    assert [tensor.shape for tensor in q.network] == [tensor.shape for tensor in network]
    assert kl(target, q, target.sample(10_000, seed=1)) < 0.01


def test_with_no_steps_a_network_still_gives_only_its_shape_and_the_report_says_so():
    target, network = (
        qtnvi.targets.synthetic("gaussian", 2),
        dense.random_density(qtnvi.Chain(3), [6, 6], float).network,
    )
    q = qtnvi.fit(target, ansatz=network, steps=0, seed=0)
    assert kl(target, q, target.sample(10_000, seed=1)) < 0.01
    assert "fitted anew" in q.report.topology and "as asked" not in q.report.topology


def tensor(data, inds, outputs, tags="ISOMETRIC"):
    return qtn.Tensor(np.array(data, dtype=float), inds, tags=tags, left_inds=outputs)


@pytest.mark.parametrize(
    ("tensors", "message"),
    [
        ([tensor(np.eye(2), ["k0", "k1"], ["k0", "k1"])], "not an isometry"),
        ([tensor([[1, 0], [0, 0]], ["k0", "k1"], ["k0", "k1"], tags=())], "must be tagged ISOMETRIC"),
        ([tensor([1, 0], ["k0"], ["k0"])], "'k1' the network should have size 1, and has no such index"),
        ([tensor(np.eye(2), ["k0", "k1"], ["k0"])], "no output to feed it"),
        ([tensor(np.eye(2), ["a", "b"], ["a"]), tensor(np.eye(2), ["a", "b"], ["b"])], "in a loop"),
    ],
)
def test_a_wrong_network_is_refused(tensors, message):
    with pytest.raises(qtnvi.QtnviError, match=message):
        qtnvi.fit(qtnvi.targets.synthetic("gaussian", 2), ansatz=qtn.TensorNetwork(tensors), seed=0)


def two_modes(x):
    heavy, light = -((x - 4) ** 2).sum(-1) / 2, -(((x + 3) / 0.7) ** 2).sum(-1) / 2 - x.shape[1] * np.log(0.7)
    return torch.logaddexp(heavy + np.log(0.8), light + np.log(0.2))


@pytest.mark.parametrize(("dim", "rank"), [(1, 1), (4, 1), (4, 2)])
def test_separated_modes_get_their_true_weights(dim, rank):
    q = qtnvi.fit(qtnvi.Target(two_modes, dim=dim), ansatz=qtnvi.Chain(rank=rank) if rank > 1 else None, seed=0)
    assert (q.sample(40_000, seed=0).sum(-1) > 0).mean() == pytest.approx(0.8, abs=0.01)
    assert q.report.log_evidence == pytest.approx(dim / 2 * np.log(2 * np.pi), abs=0.01)


def test_a_score_alone_warns_of_modes_and_rank_two_keeps_both():
    target = qtnvi.Target(score=qtnvi.Target(two_modes, dim=3).score, dim=3)
    with pytest.warns(qtnvi.FitWarning, match="ground space is degenerate"):
        q = qtnvi.fit(target, ansatz=qtnvi.Chain(rank=2), seed=0)
    assert (q.sample(20_000, seed=0).sum(-1) > 0).mean() == pytest.approx(0.5, abs=0.02)
    assert q.report.fisher < 0.1


@pytest.mark.parametrize(
    ("centres", "rank"),
    [
        ([[3, 3, 3], [-3, -3, -3]], 2),  # the first climb ends on the saddle between them
        ([[0, 0, 12], [0, 0, -12]], 2),  # one variable tells them apart
        ([[0, 0, 12], [0, 0, -12]], 4),
        ([[12, 0], [-6, 10], [-6, -10]], 3),  # no one variable does
        ([[12, 12], [-12, 12], [-12, -12], [12, -12]], 4),  # a product, in which each amplitude cancels at three modes
    ],
)
def test_a_mixed_state_holds_each_mode_of_a_score_and_counts_them(centres, rank):
    centres = torch.tensor(centres, dtype=torch.float64)

    def score(x):
        return (-((x[:, None] - centres) ** 2).sum(-1) / 2).softmax(1) @ centres - x

    with pytest.warns(qtnvi.FitWarning, match=f"has {len(centres)} separated modes"):
        q = qtnvi.fit(qtnvi.Target(score=score, dim=centres.shape[1]), ansatz=qtnvi.Chain(rank=rank), seed=0)
    offsets = q.sample(20_000, seed=0)[:, None] - centres.numpy()
    nearest = (offsets**2).sum(-1).argmin(1)
    np.testing.assert_allclose(np.bincount(nearest) / len(nearest), 1 / len(centres), atol=0.02)
    np.testing.assert_allclose(offsets[np.arange(len(nearest)), nearest].std(0), 1, atol=0.04)
    assert q.purity() == pytest.approx(1 / rank)
    assert q.report.fisher < 0.05


@pytest.mark.parametrize("score_only", [False, True])
def test_a_circuit_that_drops_a_known_mode_is_not_reliable(score_only):
    target = qtnvi.Target(two_modes, dim=3)
    target = qtnvi.Target(score=target.score, dim=3) if score_only else target
    with pytest.warns(qtnvi.FitWarning, match="not reliable"):
        q = qtnvi.fit(target, ansatz=qtnvi.Staircase(window=1), standardize="diagonal", steps=0, seed=0)
    assert not q.report.reliable


@pytest.mark.filterwarnings("ignore::qtnvi.FitWarning")
@pytest.mark.slow
def test_training_on_a_score_alone_does_not_collapse():
    target, draws = directed(lambda d, before=0.0: normal(2 * torch.sin(before + torch.zeros(()))), chain(4))
    options = {"ansatz": qtnvi.Chain(3), "basis": qtnvi.Hermite(6), "standardize": "none", "start": "random", "seed": 0}
    start, trained = (qtnvi.fit(qtnvi.Target(score=target.score, dim=4), steps=steps, **options) for steps in (0, 40))
    assert kl(target, trained, draws) < kl(target, start, draws) - 1
    assert not trained.report.reliable


@pytest.mark.parametrize(("dim", "sd", "seed"), [(2, 0.01, 0), (2, 0.01, 1), (5, 0.1, 0), (5, 0.1, 5)])
def test_a_spike_and_its_slab_are_both_found(dim, sd, seed):
    def log_prob(x):
        return torch.logaddexp(-(x**2).sum(-1) / 2, -((x / sd) ** 2).sum(-1) / 2 - dim * np.log(sd))

    q = qtnvi.fit(qtnvi.Target(log_prob, dim=dim), seed=seed)
    assert q.report.log_evidence == pytest.approx(np.log(2) + dim / 2 * np.log(2 * np.pi), abs=0.03)


def test_a_search_that_is_too_dear_says_that_it_was_skipped(monkeypatch):
    monkeypatch.setattr(policy, "SETTINGS", policy.Settings(most_searched=0))
    q = qtnvi.fit(qtnvi.Target(lambda x: -(x**2).sum(-1), dim=2), seed=0)
    assert [stage.note for stage in q.report.stages if stage.name == "search"] == ["skipped: too many variables"]
