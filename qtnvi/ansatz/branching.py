"""Topologies with no loops, whose bonds are free of the basis size."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field

import networkx as nx
import numpy as np
from quimb.tensor import TensorNetwork

from qtnvi.ansatz.base import Ansatz
from qtnvi.ansatz.skeleton import Node
from qtnvi.errors import check_integer
from qtnvi.network.sites import Site, network_of
from qtnvi.resources import require_memory

_RANDOM_START_BOND = 8


@dataclass(frozen=True)
class Branching(Ansatz):
    """One isometry for each node of a tree, from the bond above it to its wire and the bonds below.

    `bond` is the largest dimension of a bond. With None, each is as large as the tolerance needs.
    """

    bond: int | None = None
    rank: int = field(default=1, kw_only=True)

    def __post_init__(self) -> None:
        check_integer("rank", self.rank, 1)
        if self.bond is not None:
            check_integer("bond", self.bond, 1)

    @abstractmethod
    def _skeleton(self, graph: nx.Graph) -> Node:
        """Return the root of the tree."""

    def layout(self, sizes: Sequence[int], graph: nx.Graph) -> TensorNetwork:
        root, bond = self._skeleton(graph), self.bond or _RANDOM_START_BOND
        nodes = root.ascend()
        legs = {node: 1 if node.variable is None else sizes[node.variable] for node in nodes}
        above: dict[Node, int] = {}
        for node in nodes:
            above[node] = min(bond, legs[node] * math.prod(above[child] for child in node.children))
        above[root] = self.rank
        for node in reversed(nodes):  # a bond can use no more than the rest of its upper site offers
            for child in node.children:
                others = math.prod(above[other] for other in node.children if other is not child)
                above[child] = min(above[child], above[node] * legs[node] * others)
        above[root] = 1  # the input for the rank is added to any layout in the same way
        shapes = {node: (above[node], legs[node], *(above[child] for child in node.children)) for node in nodes}
        require_memory(400 * sum(map(math.prod, shapes.values())), "training these gates", "lower the bond")
        sites: dict[Node, Site] = {}
        for node, shape in shapes.items():
            array = np.eye(shape[0], math.prod(shape[1:])).reshape(shape)
            sites[node] = Site(node.variable, array, [sites[child] for child in node.children])
        return network_of(sites[root])
