import networkx as nx
import numpy as np
import pytest
import torch

import qtnvi
from qtnvi.targets.graph import dependency_graph, mend_graph
from qtnvi.targets.view import View


@pytest.mark.parametrize("kind", ["torch", "score", "numpy"])
@pytest.mark.parametrize("seed", range(3))
def test_probing_recovers_a_random_graph(kind, seed):
    truth, rng = nx.gnm_random_graph(23, 30, seed=seed), np.random.default_rng(seed)
    a, b = np.array(truth.edges).T
    target = qtnvi.Target(lambda x: -(x**2).sum(-1) - (x[:, a] * torch.tanh(4 * x[:, b])).sum(-1), dim=23)
    if kind != "torch":
        given = {"score": target.score} if kind == "score" else {"log_prob": target.log_prob}
        target = qtnvi.Target(dim=23, backend="numpy", **given)
    found = dependency_graph(View.of(target), rng.normal(size=(4, 23)), np.ones(23), rng)
    assert nx.utils.edges_equal(found.edges, truth.edges)


def test_a_dependence_that_is_mostly_silent_is_found_on_fresh_points():
    target = qtnvi.Target(lambda x: -(x**2).sum(-1) - (torch.relu(x[:, :-1] - 1.2) * x[:, 1:]).sum(-1), dim=12)
    view, graph, rng = View.of(target), nx.empty_graph(12), np.random.default_rng(0)
    mended = mend_graph(view, graph, rng.normal(size=(256, 12)), rng)
    assert nx.utils.edges_equal(mended.edges, nx.path_graph(12).edges) and not graph.edges
    assert mend_graph(view, mended, rng.normal(size=(256, 12)), rng) is mended
