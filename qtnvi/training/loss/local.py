"""The Fisher divergence as a sum of local terms, sum_d tr(rho M_d)."""

from collections.abc import Sequence

import networkx as nx
import numpy as np
import torch

from qtnvi.density.state import State
from qtnvi.network.environments import Expectation
from qtnvi.targets.view import View
from qtnvi.training.loss.objective import Objective
from qtnvi.training.loss.operators import quadrature_terms
from qtnvi.training.loss.uniform import UniformTerms


def quadrature_objective(view: View, graph: nx.Graph, state: State) -> Objective:
    """Return the loss with its operators integrated once."""
    return Objective(Expectation(state.circuit, quadrature_terms(view, graph, state.bases)))


def uniform_objective(view: View, graph: nx.Graph, state: State, points: int, rng: np.random.Generator) -> Objective:
    """Return the loss with its operators estimated from fresh points at every call, as in the paper."""
    terms = UniformTerms(view, graph, state.bases, points)
    expectation = Expectation(state.circuit, terms(rng))

    def loss(arrays: Sequence[torch.Tensor]) -> torch.Tensor:
        expectation.update(terms(rng))
        return expectation(arrays)

    return Objective(loss, noisy=True)
