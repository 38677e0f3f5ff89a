"""Splitting a pure state into r orthonormal amplitudes, for the maximally mixed state rho = U U^+ / r."""

from collections.abc import Callable

import numpy as np
import scipy.linalg
from quimb.tensor import TensorNetwork

from qtnvi.basis.narrowed import Narrowed
from qtnvi.density.sampling import draw
from qtnvi.density.state import State
from qtnvi.density.sweep import close, normalize
from qtnvi.errors import InputError
from qtnvi.network.isometry import isometry, mixer
from qtnvi.network.labels import ancilla
from qtnvi.network.sites import Site, network_of
from qtnvi.resources import require_memory

Multipliers = Callable[[np.ndarray], np.ndarray]
"""From draws (n, D) of the wires to r functions' values there, (n, r)."""


def split(state: State, rank: int, multipliers: Multipliers | None, rng: np.random.Generator) -> State:
    """Return the maximally mixed state on the amplitudes g_j psi. Only the root's isometry changes.

    By default the g_j are waves in the CDF of the root's variable whose squares add up to a constant.
    They are orthonormal under q, so the density stays what it was.
    """
    root, *rest = state.sites
    assert root.variable is not None
    bases, array = list(state.bases), root.array[0]
    if isinstance(narrowed := bases[root.variable], Narrowed):  # the waves need functions that psi did not
        bases[root.variable], array = narrowed.base, np.tensordot(narrowed.combinations, array, 1)
    if array.size < rank:
        raise InputError(f"rank={rank} is more than the {array.size} amplitudes that this circuit can hold; lower it")
    count = max(8000, 6 * array.size)
    require_memory(32 * count * array.size, f"a state of rank {rank}", "lower the bond or the basis size")
    z = draw(state, count, rng)

    vectors: dict[Site, np.ndarray] = {}
    for site in reversed(rest):
        leg = np.ones((1, count)) if site.variable is None else bases[site.variable].table(z[:, site.variable]).T
        vectors[site] = close(site.array, [leg, *(vectors.pop(child) for child in site.children)])
        normalize(vectors[site])
    features = bases[root.variable].table(z[:, root.variable]).T
    for child in root.children:
        features = (features[:, None] * vectors[child]).reshape(-1, count)
    features = np.ascontiguousarray(features)
    normalize(features)

    wanted = _waves(z[:, root.variable], rank) if multipliers is None else multipliers(z)
    gram = features @ features.T + 1e-3 * np.eye(array.size)
    columns = scipy.linalg.solve(gram, features @ (wanted * (array.ravel() @ features)[:, None]), assume_a="pos")
    columns = scipy.linalg.polar(columns / np.linalg.norm(columns, axis=0))[0]
    first, *others = network_of(Site(root.variable, array[None], root.children))
    first = isometry(columns.reshape(*first.shape, rank), first.left_inds, ["mixed"], first.tags)
    return State.of(TensorNetwork([mixer(rank, ancilla(0), {"mixed": rank}), first, *others]), bases)


def _waves(z: np.ndarray, rank: int) -> np.ndarray:
    cdf = (z.argsort().argsort() + 0.5) / len(z)
    phases = np.pi * np.outer(cdf, np.arange(rank - 1, 0, -2))
    return np.column_stack([np.cos(phases), np.sin(phases), *[np.ones(len(z))] * (rank % 2)])
