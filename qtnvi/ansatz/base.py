"""What a topology is."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import networkx as nx
from quimb.tensor import TensorNetwork


class Ansatz(ABC):
    """A rule that lays out a circuit of isometries for any number of variables."""

    @abstractmethod
    def layout(self, sizes: Sequence[int], graph: nx.Graph) -> TensorNetwork:
        """Return the circuit, with its tensors in causal order. The values in its gates are not used.

        `sizes[d]` is the dimension of variable d's wire, and `graph` joins the variables that interact.
        """
