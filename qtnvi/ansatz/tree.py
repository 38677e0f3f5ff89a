"""A tree of isometries that follows a graph."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import networkx as nx

from qtnvi.ansatz.branching import Branching
from qtnvi.ansatz.skeleton import Node, tree
from qtnvi.errors import InputError, check_integer, known_options


@known_options
@dataclass(frozen=True)
class Tree(Branching):
    """One isometry for each variable, branching as the target's dependency graph does, or as `graph` does.

            ┏━━G0━━┓          Loops are folded into the bonds. Where a variable has more than
            G1  │  G2━━G3     two branches, gates with no wire merge them in pairs.
            │   k0 │   │
            k1     k2  k3

    This is a tree tensor network: Shi, Duan and Vidal (2006), "Classical simulation of quantum many-body systems
    with a tree tensor network", https://arxiv.org/abs/quant-ph/0511070

    Args:
        bond: The largest dimension of a bond. With None, the fit chooses.
        graph: A networkx graph on the variables' indices, or a list of its edges. The default is the target's.
        rank: With r above 1, the state is maximally mixed on r orthonormal amplitudes.

    >>> max(tensor.ndim for tensor in Tree(bond=3).layout([5] * 9, nx.star_graph(8)))
    4
    """

    graph: nx.Graph | Iterable[tuple[int, int]] | None = field(default=None, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.graph is not None:
            try:
                edges = [(a, b) for a, b in (self.graph.edges if isinstance(self.graph, nx.Graph) else self.graph)]
            except (TypeError, ValueError) as error:
                raise InputError(f"graph must be a list of pairs of indices, not {self.graph!r}") from error
            checked = (tuple(check_integer("a variable's index in graph", d, 0) for d in edge) for edge in edges)
            object.__setattr__(self, "graph", tuple(checked))

    def __repr__(self) -> str:
        return f"Tree(bond={self.bond}, rank={self.rank}{'' if self.graph is None else ', graph=...'})"

    def _skeleton(self, graph: nx.Graph) -> Node:
        if self.graph is None:
            return tree(graph)
        given = nx.empty_graph(len(graph))
        given.add_edges_from((a, b) for a, b in self.graph if a != b)
        if len(given) > len(graph):
            raise InputError(f"graph has the index {max(given)}, which is out of range for {len(graph)} variables")
        return tree(given)
