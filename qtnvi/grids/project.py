"""sqrt(p), projected on the bases and compressed into a tree of isometries, in one pass from the leaves.

The amplitude of a subtree depends on the rest only through its separator S. So it is a matrix

    Y[x_S, (k, bonds below)] = sum_v sqrt(p(x_v | x_S)) phi_k(x_v) prod_children M[x_S(child), bond]

whose rows matter in proportion to p(x_S). Its leading right singular vectors, under that weight,
are the site's isometry, and Y times those is the message M that goes up. This is the hierarchical
SVD (Grasedyck, 2010), which on a chain is TT-SVD (Oseledets, 2011), without ever forming the whole tensor.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qtnvi.ansatz.skeleton import Node
from qtnvi.basis.base import Basis
from qtnvi.basis.narrowed import Narrowed
from qtnvi.density.state import State
from qtnvi.grids.eliminate import GridModel
from qtnvi.grids.grid import Grid
from qtnvi.network.sites import Site, network_of
from qtnvi.network.truncation import truncated_svd
from qtnvi.resources import chunks, require_memory

KL_PER_LOST_WEIGHT = 4.0
"""Dropping a share e of the squared amplitude costs 2 e nats in the bulk, and about as much again in the tails."""


@dataclass(frozen=True)
class Truncation:
    """How much of the squared amplitude each cut may drop."""

    per_bond: float
    per_wire: float | None
    """None leaves the wires as wide as their bases."""
    largest_bond: int


@dataclass(frozen=True)
class Projection:
    """A state, and the shares of the squared amplitude that it lost."""

    state: State
    unresolved: np.ndarray
    """For each variable, what lay outside its basis."""
    truncated: float
    capped: float
    """The part of `truncated` that is due to the largest bond."""

    @property
    def lost(self) -> float:
        return float(self.unresolved.sum() + self.truncated)

    @property
    def bonds(self) -> list[int]:
        """Above each site."""
        return [len(site.array) for site in self.state.sites]

    def __str__(self) -> str:
        sizes = [getattr(basis, "base", basis).size for basis in self.state.bases]
        wire = max(basis.size for basis in self.state.bases)
        return f"bases of {min(sizes)} to {max(sizes)} functions, wires up to {wire}, bonds up to {max(self.bonds)}"


@dataclass(frozen=True)
class _Message:
    rows: np.ndarray
    """On the separator's grid: the row of `values` for each node. Nodes of no weight share a row of zeros."""
    values: np.ndarray


def project(model: GridModel, grids: Sequence[Grid], bases: Sequence[Basis], truncation: Truncation) -> Projection:
    """Return the isometric tree nearest to sqrt(p)."""
    messages: dict[Node, _Message] = {}
    sites: dict[Node, Site] = {}
    wires, unresolved, truncated, capped = list(bases), np.zeros(len(bases)), 0.0, 0.0
    for node in model.separators:
        v, weights = node.variable, model.weights[node]
        live = np.flatnonzero(weights > 1e-3 * max(truncation.per_bond, 1e-9) / weights.size)
        roots = np.sqrt(weights.ravel()[live])
        below = {child: messages.pop(child) for child in node.children}
        matrix, norm = _weighted_amplitudes(model, node, grids, below, live, roots)
        if v is not None:
            unresolved[v] = max(1 - np.vdot(matrix, matrix) / norm, 0.0)
        if v is not None and truncation.per_wire is not None:
            flat = matrix.reshape(-1, matrix.shape[-1])
            combinations, lost, _ = truncated_svd(flat, truncation.per_wire, flat.shape[1])
            matrix = (flat @ combinations).reshape(*matrix.shape[:-1], -1)
            wires[v], truncated = Narrowed(bases[v], combinations), truncated + lost
        flat = matrix.reshape(len(live), -1)
        isometry, lost, forced = truncated_svd(flat, truncation.per_bond, truncation.largest_bond)
        truncated += lost
        if forced:
            capped += lost

        rows = np.full(weights.shape, len(live))
        rows.reshape(-1)[live] = np.arange(len(live))
        values = flat @ isometry
        values = np.vstack([values / (roots[:, None] * np.linalg.norm(values)), np.zeros(values.shape[1])])
        messages[node] = _Message(rows, values)
        array = isometry.T.reshape(-1, *(message.values.shape[1] for message in below.values()), matrix.shape[-1])
        sites[node] = Site(v, np.moveaxis(array, -1, 1), [sites.pop(child) for child in node.children])
    return Projection(State.of(network_of(sites[node]), wires), unresolved, truncated, capped)


def _weighted_amplitudes(
    model: GridModel,
    node: Node,
    grids: Sequence[Grid],
    below: dict[Node, _Message],
    live: np.ndarray,
    roots: np.ndarray,
) -> tuple[np.ndarray, float]:
    """Return sqrt(p(x_S)) Y as (live nodes, bonds below, K), and its squared norm before the projection."""
    v, shape = node.variable, model.weights[node].shape
    functions = np.ones((1, 1)) if v is None else grids[v].functions
    conditional = np.ones((math.prod(shape), 1)) if v is None else model.conditionals[node].reshape(-1, len(functions))
    bonds = math.prod(message.values.shape[1] for message in below.values())
    require_memory(32 * len(live) * bonds * functions.shape[1], "the projection", "lower the bond or the basis size")
    result, norm = np.empty((len(live), bonds, functions.shape[1])), 0.0
    for part in chunks(len(live), bonds * len(functions), 2**18):
        places = np.unravel_index(live[part], shape) if shape else ()
        index: dict[int | None, np.ndarray] = {v: np.arange(len(functions))[None]}
        index |= {d: place[:, None] for d, place in zip(model.separators[node], places, strict=True)}
        block = (np.sqrt(conditional[live[part]]) * roots[part, None])[:, None]
        for child, message in below.items():
            rows = np.atleast_2d(message.rows[tuple(index[d] for d in model.separators[child])])
            gathered = message.values[rows].swapaxes(1, 2)
            block = np.multiply(block[:, :, None], gathered[:, None], order="C").reshape(len(block), -1, len(functions))
        norm += float(np.vdot(block, block))
        np.matmul(block.reshape(-1, len(functions)), functions, out=result[part].reshape(-1, functions.shape[1]))
    return result, norm
