"""A user's own quimb network, as a topology."""

from collections.abc import Sequence
from dataclasses import dataclass

import networkx as nx
from quimb.tensor import TensorNetwork

from qtnvi.ansatz.base import Ansatz


@dataclass(frozen=True, repr=False)
class Given(Ansatz):
    """The one circuit that the user built. It is checked as any layout is."""

    network: TensorNetwork

    def layout(self, sizes: Sequence[int], graph: nx.Graph) -> TensorNetwork:
        return self.network

    def __repr__(self) -> str:
        return f"a network of {self.network.num_tensors} tensors"
