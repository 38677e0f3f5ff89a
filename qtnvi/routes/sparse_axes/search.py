"""From Hessians to the hidden axes and their graph."""

from typing import NamedTuple

import networkx as nx
import numpy as np

from qtnvi.routes.sparse_axes.hessians import couplings, span_of
from qtnvi.routes.sparse_axes.pruning import pruned
from qtnvi.routes.sparse_axes.reweighting import sparsifying_axes


class Settings(NamedTuple):
    faint: float = 1e-5  # a coupling under this is no edge; those of one axis have squares that sum to about 1
    above_noise: float = 30.0  # nor is one under so many times the error of an entry
    most_edges: int = 6  # for each variable; pruning takes out a few, and far fewer than this are too many for grids


SETTINGS = Settings()


def hidden_axes(hessians: np.ndarray) -> tuple[np.ndarray, nx.Graph] | None:
    """Return V (D, D) for which the V^T H V are sparse, and their graph. None if they stay dense.

    The diagonals have a root mean square of 1, so a unit is about a conditional sd. The axes are in the reverse
    Cuthill-McKee order, which lays a chain out from end to end.
    """
    span = span_of(hessians)
    faint = max(SETTINGS.faint, SETTINGS.above_noise * span.noise)
    axes = sparsifying_axes(span.matrices)
    if _graph(span.matrices, axes, faint).number_of_edges() > SETTINGS.most_edges * len(axes):
        return None
    axes = pruned(span.matrices, axes, faint)
    axes = axes[:, list(nx.utils.reverse_cuthill_mckee_ordering(_graph(span.matrices, axes, faint)))]
    graph, axes = _graph(span.matrices, axes, faint), span.frame @ axes
    curvatures = couplings(axes.T @ hessians @ axes).diagonal() / np.sqrt(len(hessians))
    return axes / np.sqrt(curvatures), graph


def _graph(matrices: np.ndarray, axes: np.ndarray, faint: float) -> nx.Graph:
    graph = nx.empty_graph(len(axes))
    graph.add_edges_from(np.argwhere(np.triu(couplings(axes.T @ matrices @ axes), 1) > faint).tolist())
    return graph
