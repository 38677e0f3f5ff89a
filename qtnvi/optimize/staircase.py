"""The uniform estimator on the paper's staircase, where every term has one shape.

    ┫G┣━━━━━━━━━━━ k0
    ┫0┣┫G┣━━━━━━━━ k1              │   │   │
    ━━━┫1┣┫G┣━━━━━ k2      =    ━━━A━━━A━━━A━━━      The first L gates make one site, as large as one of the rest.
    ━━━━━━┫2┣┫G┣━━ k3          k0  k1  k2  k3  k4
    ━━━━━━━━━┫3┣━━ k4

It is the loss of `Expectation` on `UniformTerms`, with the gradient from `sweep` in place of autograd's.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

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
from qtnvi.optimize.uniform import LARGEST_CORE, Sample, pair_span
from qtnvi.resources import require_memory


class StaircaseLoss:
    """sum_d tr(rho M_d) as a function of the gates' arrays, with each M_d from the last sample given to `update`."""

    def __init__(self, circuit: Circuit, basis: Basis, graph: nx.Graph, order: Sequence[int]) -> None:
        self._cores_of = Cores(basis, graph, order)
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
        if basis.size == 1 or (len(pair_span(basis)) * basis.size) ** 2 > LARGEST_CORE:
            return None
        if sum(graph.has_edge(*pair) for pair in itertools.pairwise(order)) < graph.number_of_edges():
            return None
        return cls(state.circuit, basis, graph, order)

    def update(self, sample: Sample) -> None:
        self._cores = self._cores_of(sample)

    def __call__(self, arrays: Sequence[torch.Tensor]) -> torch.Tensor:
        gates = [torch.stack(arrays[1:])] if len(arrays) > 1 else []
        return _WithGradient.apply(self._value_and_gradients, arrays[0], *gates)

    def _value_and_gradients(self, first: np.ndarray, others: np.ndarray | None = None) -> tuple[float, list[np.ndarray]]:
        """The first gate has no inputs, so it comes apart from the stack of the others."""
        size, bond = len(first), first[0].size
        working = np.result_type(self._cores.dtype, 1j if np.iscomplexobj(first) else 1.0)
        gates = np.empty(0, working) if others is None else others.astype(working)
        gates = gates.reshape(-1, size, bond, bond)
        head, merged = first.astype(working).reshape(size, bond, 1), []
        for gate in gates[: first.ndim - 1]:
            merged.append(head.transpose(1, 2, 0).reshape(bond, -1))
            head = gate @ merged[-1]
        rest = gates[len(merged) :]
        sites = np.concatenate([head[None], rest]) if len(rest) else head[None]
        value, by_site = energy_and_gradient(sites, self._cores_of.vectors.astype(self._cores.dtype), self._cores)
        by_head, by_gate = by_site[0], np.empty_like(gates)
        by_gate[len(merged) :] = by_site[1:].reshape(rest.shape)
        for n in reversed(range(len(merged))):
            by_gate[n] = by_head @ merged[n].conj().T
            by_head = (gates[n].conj().mT @ by_head).sum(0).reshape(bond, -1, size).transpose(2, 0, 1)
        return value, [by_head, by_gate]


class _WithGradient(torch.autograd.Function):
    """A NumPy function that gives its own gradients, as one operation of autograd."""

    @staticmethod
    def forward(ctx: Any, function: Callable, *tensors: torch.Tensor) -> torch.Tensor:
        arrays = [tensor.detach().numpy() for tensor in tensors]
        value, gradients = function(*arrays)
        ctx.gradients = [g.astype(a.dtype, order="C").reshape(a.shape) for g, a in zip(gradients, arrays)]
        return torch.from_numpy(np.array(value))

    @staticmethod
    def backward(ctx: Any, weight: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        return None, *(torch.from_numpy(weight.item() * gradient) for gradient in ctx.gradients)


def _order_of_lines(circuit: Circuit) -> list[int] | None:
    """Return the variables from the top line down, if each gate ends one line and feeds the rest to the next gate."""
    gates = circuit.tensors
    in_steps = all(a.left_inds[1:] == inputs_of(b) for a, b in itertools.pairwise(gates))
    if not in_steps or len({len(g.left_inds) for g in gates}) > 1 or len({n for g in gates for n in g.shape}) > 1:
        return None
    lines = [variable_of(index) for index in (*(gate.inds[0] for gate in gates[:-1]), *gates[-1].left_inds)]
    order = [d for d in lines if d is not None]
    return order if lines[: len(order)] == order else None
