"""The uniform estimator on the paper's staircase, where every term has one shape.

    ┫G┣━━━━━━━━━━━ k0
    ┫0┣┫G┣━━━━━━━━ k1              │   │   │
    ━━━┫1┣┫G┣━━━━━ k2      =    ━━━A━━━A━━━A━━━      The first L gates make one site, as large as one of the rest.
    ━━━━━━┫2┣┫G┣━━ k3          k0  k1  k2  k3  k4
    ━━━━━━━━━┫3┣━━ k4

It is the loss of `Expectation` on `UniformTerms`, with the gradient from `sweep` in place of autograd's.
"""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import networkx as nx
import numpy as np
import torch

from qtnvi.basis.base import Basis
from qtnvi.density.state import State
from qtnvi.network.circuit import Circuit
from qtnvi.network.isometry import inputs_of
from qtnvi.network.labels import variable_of
from qtnvi.optimize.cores import Cores
from qtnvi.optimize.sweep import energy_and_gradient
from qtnvi.optimize.uniform import Sample, pair_span
from qtnvi.resources import require_memory


class Settings(NamedTuple):
    largest_basis: int = 11  # a term at an end is a matrix of K^6 numbers
    largest_span: int = 21  # which is that of 11 polynomials; a core grows with its square


SETTINGS = Settings()


class StaircaseLoss:
    """sum_d tr(rho M_d) as a function of the gates' arrays, with each M_d from the last sample given to `update`."""

    def __init__(self, circuit: Circuit, basis: Basis, graph: nx.Graph, order: Sequence[int]) -> None:
        self._cores_of, self._window = Cores(basis, graph, order), circuit.tensors[0].ndim
        rank, size = self._cores_of.vectors.shape
        largest = max(tensor.size for tensor in circuit.tensors)
        numbers = largest * (8 * rank + 12 * len(circuit.tensors)) + len(order) * (rank * size) ** 2
        require_memory(16 * numbers, "the loss", "lower the basis size or the window")

    @classmethod
    def of(cls, state: State, graph: nx.Graph) -> "StaircaseLoss | None":
        """Return None unless the state is a staircase on one small basis, and the graph joins only adjacent lines."""
        order, basis = _order_of_lines(state.circuit), state.bases[0]
        if order is None or any(other != basis for other in state.bases):
            return None
        if basis.size > SETTINGS.largest_basis or not 3 <= len(pair_span(basis)) <= SETTINGS.largest_span:
            return None
        if sum(graph.has_edge(*pair) for pair in itertools.pairwise(order)) < graph.number_of_edges():
            return None
        return cls(state.circuit, basis, graph, order)

    def update(self, sample: Sample) -> None:
        self._cores = self._cores_of(sample)

    def __call__(self, arrays: Sequence[torch.Tensor]) -> torch.Tensor:
        size = len(arrays[0])
        bond = size ** (self._window - 1)
        head = arrays[0].reshape(size, bond, 1)
        for gate in arrays[1 : self._window]:
            head = gate.reshape(size, bond, bond) @ head.permute(1, 2, 0).reshape(bond, -1)
        rest = arrays[self._window :]
        sites = torch.stack([head.reshape(rest[0].shape), *rest]) if rest else head
        vectors = self._cores_of.vectors.astype(self._cores.dtype)
        return _Energy.apply(sites.reshape(-1, *head.shape), vectors, self._cores)


class _Energy(torch.autograd.Function):
    """The sweep as one operation of autograd, in the precision of the cores."""

    @staticmethod
    def forward(ctx: Any, sites: torch.Tensor, vectors: np.ndarray, cores: np.ndarray) -> torch.Tensor:
        array = sites.detach().numpy()
        working = np.result_type(cores.dtype, 1j if sites.is_complex() else 1.0)
        energy, gradient = energy_and_gradient(array.astype(working), vectors, cores)
        ctx.gradient = torch.from_numpy(gradient.astype(array.dtype))
        return torch.tensor(energy, dtype=torch.float64)

    @staticmethod
    def backward(ctx: Any, weight: torch.Tensor) -> tuple[torch.Tensor, None, None]:
        return weight * ctx.gradient, None, None


def _order_of_lines(circuit: Circuit) -> list[int] | None:
    """Return the variables from the top line down, if each gate ends one line and feeds the rest to the next gate."""
    gates = circuit.tensors
    in_steps = all(a.left_inds[1:] == inputs_of(b) for a, b in itertools.pairwise(gates))
    if not in_steps or len({len(g.left_inds) for g in gates}) > 1 or len({n for g in gates for n in g.shape}) > 1:
        return None
    lines = [variable_of(index) for index in (*(gate.inds[0] for gate in gates[:-1]), *gates[-1].left_inds)]
    order = [d for d in lines if d is not None]
    return order if lines[: len(order)] == order else None
