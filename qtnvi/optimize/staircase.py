"""The uniform estimator on the paper's staircase, where every term has one shape.

    ┫G┣━━━━━━━━━━━ k0
    ┫0┣┫G┣━━━━━━━━ k1            k0 ━A━━━A━━━A━ k4
    ━━━┫1┣┫G┣━━━━━ k2      =         │   │   │          The first L gates make one site,
    ━━━━━━┫2┣┫G┣━━ k3                k1  k2  k3         which is no larger than each of the rest.
    ━━━━━━━━━┫3┣━━ k4

It is a faster schedule for `UniformLoss`: `cores` makes the terms, and `sweep` gives their sum and its gradient.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import networkx as nx
import numpy as np
import torch

from qtnvi.basis.hermite import Hermite
from qtnvi.density.state import State
from qtnvi.network.circuit import Circuit
from qtnvi.network.isometry import inputs_of
from qtnvi.network.labels import GATE, variable_of
from qtnvi.optimize.cores import Cores
from qtnvi.optimize.sweep import energy_and_gradient
from qtnvi.optimize.uniform import LARGEST_CORE, Sample
from qtnvi.resources import require_memory


class StaircaseLoss:
    """sum_d tr(rho M_d), with each M_d from the last sample given to `update`.

    It is a function of the gates in order, which may come singly or in stacks.
    """

    def __init__(self, circuit: Circuit, cores: Cores) -> None:
        (rank, self._size), gates = cores.vectors.shape, circuit.tensors
        self._cores_of, self._window = cores, gates[0].ndim
        numbers = gates[-1].size * (8 * rank + 12 * len(gates))  # for one term, and for copies of the gates
        require_memory(16 * numbers, "the loss", "lower the basis size or the window")

    @classmethod
    def of(cls, state: State, graph: nx.Graph) -> "StaircaseLoss | None":
        """Return None unless the state is a staircase on a few Hermite functions, and edges join adjacent lines."""
        order, basis = _order_of_lines(state.circuit), Hermite(state.bases[0].size)
        if order is None or any(basis != other for other in state.bases):
            return None
        if basis.size == 1 or ((2 * basis.size - 1) * basis.size) ** 2 > LARGEST_CORE:
            return None
        if sum(graph.has_edge(*pair) for pair in itertools.pairwise(order)) < graph.number_of_edges():
            return None
        return cls(state.circuit, Cores(basis, graph, order))

    def update(self, sample: Sample) -> None:
        self._cores = self._cores_of(sample)

    def __call__(self, stacks: Sequence[torch.Tensor]) -> torch.Tensor:
        return _WithGradient.apply(self._value_and_gradient, *stacks)

    def _value_and_gradient(self, entries: np.ndarray) -> tuple[float, np.ndarray]:
        """Merge the first L gates, sweep, and take the first site's gradient back through the merges."""
        size, bond = self._size, self._size ** (self._window - 1)
        precision = self._cores.dtype
        entries = entries.astype(np.promote_types(precision, np.complex64) if np.iscomplexobj(entries) else precision)
        head, gates = (
            entries[: size * bond].reshape(size, bond, 1),
            entries[size * bond :].reshape(-1, size, bond, bond),
        )
        merged, rest = gates[: self._window - 1], gates[self._window - 1 :]
        inputs = []
        for gate in merged:
            inputs.append(head.transpose(1, 2, 0).reshape(bond, -1))
            head = gate @ inputs[-1]
        sites = np.concatenate([head[None], rest]) if len(rest) else head[None]
        value, by_site = energy_and_gradient(sites, self._cores_of.vectors.astype(precision), self._cores)
        by_head, by_merged = by_site[0], np.empty_like(merged)
        for n in reversed(range(len(merged))):
            by_merged[n] = by_head @ inputs[n].conj().T
            by_head = (merged[n].conj().mT @ by_head).sum(0).reshape(bond, -1, size).transpose(2, 0, 1)
        return value, np.concatenate([by_head, by_merged, by_site[1:]], axis=None)


class _WithGradient(torch.autograd.Function):
    """A NumPy function of some tensors' entries, laid end to end, that gives its own gradient."""

    @staticmethod
    def forward(ctx: Any, function: Callable[..., Any], *tensors: torch.Tensor) -> torch.Tensor:
        ctx.arrays = [tensor.detach().numpy() for tensor in tensors]
        value, ctx.gradient = function(np.concatenate(ctx.arrays, axis=None))
        return torch.from_numpy(np.array(value))

    @staticmethod
    def backward(ctx: Any, weight: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        rest, gradients = weight.numpy() * ctx.gradient, []
        for array in ctx.arrays:
            gradients.append(torch.from_numpy(rest[: array.size].reshape(array.shape)))
            rest = rest[array.size :]
        return None, *gradients


def _order_of_lines(circuit: Circuit) -> list[int] | None:
    """Return the variables from the top line down, or None if the circuit is not a staircase of like gates.

    Each gate must end one line and feed its others to the next gate, and any ancillas must come last.
    """
    gates = circuit.tensors
    size, window = gates[0].shape[0], gates[0].ndim
    alike = all(GATE in gate.tags and len(gate.left_inds) == window and set(gate.shape) == {size} for gate in gates)
    if not alike or any(before.left_inds[1:] != inputs_of(after) for before, after in itertools.pairwise(gates)):
        return None
    lines = [variable_of(index) for index in (*(gate.inds[0] for gate in gates[:-1]), *gates[-1].left_inds)]
    order = [d for d in lines if d is not None]
    return order if lines[: len(order)] == order else None
