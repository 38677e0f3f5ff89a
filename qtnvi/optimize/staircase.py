"""The uniform estimator on the paper's staircase, where every term has one shape.

    ┫G┣━━━━━━━━━━━ k0
    ┫0┣┫G┣━━━━━━━━ k1              │   │   │
    ━━━┫1┣┫G┣━━━━━ k2      =    ━━━A━━━A━━━A━━━      The first L gates make one site, as large as one of the rest.
    ━━━━━━┫2┣┫G┣━━ k3          k0  k1  k2  k3  k4
    ━━━━━━━━━┫3┣━━ k4

It is the loss of `Expectation` on `UniformTerms`, with the gradient from `sweep` in place of autograd's.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import networkx as nx
import numpy as np
import scipy.linalg
import torch

from qtnvi.basis.base import Basis
from qtnvi.density.state import State
from qtnvi.network.circuit import Circuit
from qtnvi.network.isometry import inputs_of
from qtnvi.network.labels import variable_of
from qtnvi.optimize.sweep import energy_and_gradient
from qtnvi.optimize.uniform import Sample, pair_span, row_products
from qtnvi.resources import chunks, require_memory


class Settings(NamedTuple):
    largest_basis: int = 11  # a term at an end is a matrix of K^6 numbers
    largest_span: int = 21  # which is that of 11 polynomials; a core grows with its square
    single_precision: float = 1e5  # the mean |score|^2 up to which rounding, 1e-7 of it, is far below the points' noise
    in_cache: int = 2**17  # numbers in the products for one stack of cores


SETTINGS = Settings()


class StaircaseLoss:
    """sum_d tr(rho M_d) as a function of the gates' arrays, with each M_d from the last sample given to `update`."""

    def __init__(self, circuit: Circuit, basis: Basis, graph: nx.Graph, order: Sequence[int]) -> None:
        self._basis, self._order, self._window = basis, list(order), len(circuit.tensors[0].inds)
        self._linked = np.array([graph.has_edge(*pair) for pair in itertools.pairwise(order)], dtype=bool)
        self._pairs = np.triu_indices(basis.size)
        self._vectors = _spanning_vectors(basis)
        self._duals = np.linalg.pinv(self._paired(self._vectors.T))
        """From the upper triangle of phi phi^T to its coefficients on the v v^T."""
        self._identity = self._duals @ np.eye(basis.size)[self._pairs]
        rank, size = self._vectors.shape
        triangle = np.empty((size, size), int)
        triangle[self._pairs] = triangle.T[self._pairs] = np.arange(len(self._pairs[0]))
        places = np.arange(rank**2 * len(self._pairs[0])).reshape(rank, rank, -1)[:, :, triangle]
        self._places = places.swapaxes(1, 2).reshape(rank * size, -1)
        """Where each entry of a core lies among the sums over points."""
        largest = max(tensor.size for tensor in circuit.tensors)
        numbers = largest * (8 * rank + 12 * len(circuit.tensors)) + len(order) * self._places.size
        require_memory(16 * numbers, "the loss", "lower the basis size or the window")

    @classmethod
    def of(cls, state: State, graph: nx.Graph) -> "StaircaseLoss | None":
        """Return None unless the state is a staircase on one small basis, and the graph joins only adjacent lines."""
        order, basis = _order_of_lines(state.circuit), state.bases[0]
        if order is None or any(other != basis for other in state.bases):
            return None
        if not 1 < basis.size <= SETTINGS.largest_basis or len(pair_span(basis)) > SETTINGS.largest_span:
            return None
        if sum(graph.has_edge(*pair) for pair in itertools.pairwise(order)) < graph.number_of_edges():
            return None
        return cls(state.circuit, basis, graph, order)

    def update(self, sample: Sample) -> None:
        """Sum the points into C_ac = mean of share_a(z_(d-1)) share_c(z_(d+1)) u u^T, with u = 2 phi' - s_d phi."""
        z, score = (table.T[self._order] for table in sample)
        dim, points = z.shape
        precision = np.float32 if np.vdot(score, score) < SETTINGS.single_precision * points else np.float64
        tables, log_scale = self._basis.scaled_tables(z.ravel(), derivatives=True)
        low, high = self._basis.reach
        weight = (np.exp(log_scale) * math.sqrt(high - low)).astype(precision)
        phi, slope = ((table.T.astype(precision) * weight).reshape(-1, dim, points) for table in tables)
        errors = self._paired(2 * slope - score.astype(precision) * phi).transpose(1, 2, 0)
        shares = self._duals.astype(precision) @ self._paired(phi).swapaxes(0, 1)
        before, after = np.empty((2, *shares.shape), precision)
        before[1:], after[:-1] = shares[:-1], shares[1:]
        before[~np.append(False, self._linked)] = after[~np.append(self._linked, False)] = self._identity[:, None]
        sums = [
            (before[d, :, None] * after[d, None]).reshape(-1, points) @ errors[d] for d in range(dim)
        ]
        self._cores = np.array(sums).reshape(dim, -1).take(self._places, 1) / points

    def __call__(self, arrays: Sequence[torch.Tensor]) -> torch.Tensor:
        size = self._basis.size
        bond = size ** (self._window - 1)
        head = arrays[0].reshape(size, bond, 1)
        for gate in arrays[1 : self._window]:
            head = gate.reshape(size, bond, bond) @ head.permute(1, 2, 0).reshape(bond, -1)
        rest = arrays[self._window :]
        sites = torch.stack([head.reshape(rest[0].shape), *rest]) if rest else head
        vectors = self._vectors.astype(self._cores.dtype)
        return _Energy.apply(sites.reshape(-1, *head.shape), vectors, self._cores)

    def _paired(self, rows: np.ndarray) -> np.ndarray:
        return np.concatenate([row * rows[k:] for k, row in enumerate(rows)])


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


def _spanning_vectors(basis: Basis) -> np.ndarray:
    """Return phi at as few nodes as let phi phi^T there span phi phi^T everywhere, chosen by pivoted QR: (R, K)."""
    phi = basis.table(basis.quadrature(4.0)[0])
    _, pivots = scipy.linalg.qr(row_products(phi.T, phi.T), mode="r", pivoting=True)
    return phi[pivots[: len(pair_span(basis))]]
