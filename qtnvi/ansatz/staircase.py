"""The paper's circuit."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import networkx as nx
from quimb.tensor import TensorNetwork

from qtnvi.ansatz.base import Ansatz
from qtnvi.ansatz.lines import require_gates, unitary_circuit
from qtnvi.ansatz.skeleton import line_order
from qtnvi.errors import InputError, check_integer, known_options
from qtnvi.network.labels import ancilla, wire


@known_options
@dataclass(frozen=True)
class Staircase(Ansatz):
    """D + E - L + 1 unitary gates, each on L neighbouring lines, one step down from the last.

        |0>━┫G┣━━━━━━━━━ k0
        |0>━┫0┣┫G┣━━━━━━ k1        L = window = 2
        |0>━━━━┫1┣┫G┣━━━ k2        E = ancillas = 1
        |0>━━━━━━━┫2┣━━━ a0

    The ancilla lines come last, are as wide as the last wire, and are traced out. They leave the
    wires in a mixed state of rank K^min(E, L - 1) at most.

    This sequential circuit is the ansatz of Cong, Tao, Li, Sun and Zhao, "QuanVI: Score-based Variational
    Inference via Quantum Maximally Mixed States".

    Args:
        window: L, the lines under each gate.
        ancillas: E, the lines that are traced out.
        rank: With r above 1, the state is maximally mixed on r orthonormal amplitudes.

    >>> Staircase(window=2, ancillas=1).layout([5, 5, 5], nx.path_graph(3)).outer_inds()
    ('k0', 'k1', 'k2', 'a0')
    """

    window: int = 2
    ancillas: int = 0
    rank: int = field(default=1, kw_only=True)

    def __post_init__(self) -> None:
        check_integer("window", self.window, 1)
        check_integer("ancillas", self.ancillas, 0)
        check_integer("rank", self.rank, 1)

    def layout(self, sizes: Sequence[int], graph: nx.Graph) -> TensorNetwork:
        require_gates(len(sizes) + self.ancillas, "lower the number of ancillas")
        lines = [(wire(d), sizes[d]) for d in line_order(graph)]
        lines += [(ancilla(e), lines[-1][1]) for e in range(self.ancillas)]
        if self.window > len(lines):
            raise InputError(f"window={self.window} is wider than the {len(lines)} variables and ancillas; lower it")
        starts = range(len(lines) - self.window + 1)
        return unitary_circuit(lines, [range(start, start + self.window) for start in starts])
