"""Layers of two-wire gates."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import networkx as nx
from quimb.tensor import TensorNetwork

from qtnvi.ansatz.base import Ansatz
from qtnvi.ansatz.lines import require_gates, unitary_circuit
from qtnvi.ansatz.skeleton import line_order
from qtnvi.errors import check_integer, known_options
from qtnvi.network.labels import wire


@known_options
@dataclass(frozen=True)
class Brickwall(Ansatz):
    """`depth` layers of unitary gates, on even and odd pairs of lines in turn.

        |0>━┫G┣━━━━ k0
        |0>━┫0┣┫G┣━ k1        Variables more than 2 depth - 1 lines apart are independent,
        |0>━┫G┣┫2┣━ k2        and a query costs about K^(2 depth) for each wire.
        |0>━┫1┣━━━━ k3

    This is a brickwork circuit: Fisher et al. (2023), "Random quantum circuits", https://arxiv.org/abs/2207.14280

    Args:
        depth: The number of layers.
        rank: With r above 1, the state is maximally mixed on r orthonormal amplitudes.

    >>> len(Brickwall(depth=2).layout([5] * 4, nx.path_graph(4)).select_tensors("GATE"))
    3
    """

    depth: int = 2
    rank: int = field(default=1, kw_only=True)

    def __post_init__(self) -> None:
        check_integer("depth", self.depth, 1)
        check_integer("rank", self.rank, 1)

    def layout(self, sizes: Sequence[int], graph: nx.Graph) -> TensorNetwork:
        require_gates(self.depth * len(sizes) // 2, "lower the depth")
        lines = [(wire(d), sizes[d]) for d in line_order(graph)]
        bricks = [(layer, start) for layer in range(self.depth) for start in range(layer % 2, len(lines) - 1, 2)]
        # Along diagonals, so that few lines are open at any moment of a sweep.
        spans = [[start, start + 1] for _, start in sorted(bricks, key=lambda brick: (sum(brick), brick[0]))]
        idle = sorted(set(range(len(lines))).difference(*spans))
        return unitary_circuit(lines, [*spans, *([line] for line in idle)])
