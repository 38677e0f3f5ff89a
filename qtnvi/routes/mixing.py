"""Splitting a pure state into r orthonormal amplitudes, for the maximally mixed state rho = U U^+ / r."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.linalg
from quimb.tensor import TensorNetwork

from qtnvi.basis.base import Basis
from qtnvi.basis.narrowed import Narrowed
from qtnvi.density.moments import operator, wire_masses
from qtnvi.density.sampling import draw
from qtnvi.density.state import State
from qtnvi.density.sweep import close, normalize
from qtnvi.errors import InputError
from qtnvi.grids.grid import hermite, size_for
from qtnvi.network.isometry import isometry, mixer
from qtnvi.network.labels import MIXER, ancilla
from qtnvi.network.sites import Site, network_of
from qtnvi.resources import require_memory
from qtnvi.routes.base import Route, Step

Multipliers = Callable[[np.ndarray], np.ndarray]
"""From draws (n, D) of the wires to r functions' values there, (n, r)."""


class Mixing(Route):
    """Gives a projection its rank. With a score alone and one amplitude for each mode, they get equal weights."""

    def suitability(self) -> float:
        if self.options.ansatz is None or self.options.ansatz.rank == 1 or self.start is None:
            return 0.0
        return 0.0 if MIXER in self.start.state.circuit.network.tag_map else 1.0

    def step(self, state: None, rng: np.random.Generator) -> Step:
        assert self.options.ansatz is not None and self.start is not None
        start, rank, modes = self.start, self.options.ansatz.rank, self.survey.modes
        if self.view.has_log_prob or rank != len(modes):
            return Step(None, start.refined(split(start.state, rank, None, rng)).measured(self.view, rng))

        def membership(z: np.ndarray) -> np.ndarray:
            points = start.coordinates.after(self.view.coordinates).to_user(z)
            return np.eye(rank)[np.argmin([(((points - m.centre) / m.sd) ** 2).sum(-1) for m in modes], axis=0)]

        # Equal weights are not the projection's, so it is no reference for them.
        return Step(None, replace(start, state=split(start.state, rank, membership, rng)).measured(self.view, rng))


def split(state: State, rank: int, multipliers: Multipliers | None, rng: np.random.Generator) -> State:
    """Return the maximally mixed state on the amplitudes g_j psi. Only the root's isometry changes.

    By default the g_j are waves in the CDF of the root's variable whose squares add up to a constant.
    They are orthonormal under q, so the density stays what it was, as far as the basis can hold them.
    """
    root = state.sites[0]
    assert root.variable is not None
    bases, array = list(state.bases), root.array[0]
    if multipliers is not None:
        columns = _fitted(state, multipliers, rng)
    else:
        narrowed = bases[root.variable]
        if isinstance(narrowed, Narrowed):  # the waves need functions that psi did not
            bases[root.variable] = wide = hermite(int(size_for(np.array((1 + rank) * narrowed.base.size))))
            array = np.tensordot(np.eye(wide.size, narrowed.base.size) @ narrowed.combinations, array, 1)
        columns = _waved(bases[root.variable], array.reshape(len(array), -1), rank)
    if array.size < rank:
        raise InputError(f"rank={rank} is more than the {array.size} amplitudes that this circuit can hold; lower it")
    columns = scipy.linalg.polar(columns / np.linalg.norm(columns, axis=0))[0]
    first, *others = network_of(Site(root.variable, array[None], root.children))
    first = isometry(columns.reshape(*first.shape, rank), first.left_inds, ["mixed"], first.tags)
    return State.of(TensorNetwork([mixer(rank, ancilla(0), {"mixed": rank}), first, *others]), bases)


def _waved(basis: Basis, matrix: np.ndarray, rank: int) -> np.ndarray:
    masses = wire_masses(basis, matrix @ matrix.T)
    phases = np.pi * np.outer(np.arange(rank - 1, 0, -2), masses.cumsum() - masses / 2)
    waves = np.vstack([np.cos(phases), np.sin(phases), np.ones((rank % 2, len(masses)))])
    return (operator(basis, waves) @ matrix).reshape(rank, -1).T


def _fitted(state: State, multipliers: Multipliers, rng: np.random.Generator) -> np.ndarray:
    """Find the root's vectors by least squares on draws. Separated modes already lie in its span."""
    root = state.sites[0]
    count = max(4000, 6 * root.array.size)
    require_memory(32 * count * root.array.size, "splitting the state by its modes", "lower the bond")
    z = draw(state, count, rng)
    vectors: dict[Site, np.ndarray] = {}
    for site in reversed(state.sites):
        leg = np.ones((1, count)) if site.variable is None else state.bases[site.variable].table(z[:, site.variable]).T
        array = np.eye(root.array.size).reshape(-1, *root.array.shape[1:]) if site is root else site.array
        vectors[site] = close(array, [leg, *(vectors.pop(child) for child in site.children)])
        normalize(vectors[site])
    features = vectors[root]
    wanted = multipliers(z) * (root.array.ravel() @ features)[:, None]
    return scipy.linalg.solve(features @ features.T + 0.1 * np.eye(len(features)), features @ wanted, assume_a="pos")
