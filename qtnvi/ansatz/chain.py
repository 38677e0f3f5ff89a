"""A line of isometries: a matrix product state."""

from dataclasses import dataclass

import networkx as nx

from qtnvi.ansatz.branching import Branching
from qtnvi.ansatz.skeleton import Node, line, line_order
from qtnvi.errors import known_options


@known_options
@dataclass(frozen=True)
class Chain(Branching):
    """One isometry for each variable, in an order that keeps neighbours close.

        G0━━G1━━G2━━G3        each bond has dimension `bond` at most,
        │   │   │   │         or what the tolerance needs if that is None
        k0  k1  k2  k3

    A matrix product state, or tensor train, in right-canonical form: psi[k0, k1, ...] = G0[k0] G1[k1] ...

    Reference: Schollwöck (2011), "The density-matrix renormalization group in the age of matrix product states",
    https://arxiv.org/abs/1008.3477

    Args:
        bond: The largest dimension of a bond. With None, the fit chooses.
        rank: With r above 1, the state is maximally mixed on r orthonormal amplitudes.

    >>> [tensor.shape for tensor in Chain(bond=3).layout([5, 6, 7], nx.path_graph(3))]
    [(5, 3), (6, 3, 3), (7, 3)]
    """

    def _skeleton(self, graph: nx.Graph) -> Node:
        return line(line_order(graph))
