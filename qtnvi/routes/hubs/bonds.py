r"""Bonds from the hubs to the other wires, so that each wire's shape can vary with the hubs.

Wire i has the amplitude c_i + sum_k z_k d_ik, where z are the hubs' wires. To first order in d the state is

    psi(z) (prod_i c_i + sum_k z_k sum_i d_ik prod_(j != i) c_j),

which is a matrix product state, as a W state is. Its bond says which z_k is still to be passed to a wire, or none.
"""

import itertools

import numpy as np

from qtnvi.basis.base import Basis
from qtnvi.density.state import State
from qtnvi.grids.grid import hermite
from qtnvi.network.sites import Site, canonical, network_of


def bonded(hubs: State, vectors: np.ndarray, slopes: np.ndarray, centre: np.ndarray, allowed: float) -> State | None:
    """Return the state of all the wires. None if bonds would add no more than `allowed` of its squared amplitude.

    Args:
        hubs: A chain.
        vectors: c, (N, K).
        slopes: d, (H, N, K).
        centre: The values of z at which the amplitudes are c.
    """
    flat = slopes.reshape(len(slopes), -1)
    weights, directions = np.linalg.eigh(flat @ flat.T)
    directions = directions[:, weights.cumsum() > allowed]
    channels = directions.shape[1]
    if not channels:
        return None
    sites = []
    for site in hubs.sites:
        assert site.variable is not None
        array, position = site.array.reshape(*site.array.shape[:2], -1), _position(hubs.bases[site.variable])
        moved = (position - centre[site.variable] * np.eye(len(position))) @ array
        sends = np.zeros((1 + channels, 1 + channels))
        sends[0, 1:] = directions[site.variable]
        widened = np.einsum("mn,akb->maknb", np.eye(1 + channels), array) + np.einsum("mn,akb->maknb", sends, moved)
        sites.append(Site(site.variable, widened.reshape((1 + channels) * len(array), array.shape[1], -1)))
    sites[0].array = sites[0].array[:1]
    for wire, (vector, taken) in enumerate(zip(vectors, np.einsum("hc,hnk->nck", directions, slopes), strict=True)):
        array = np.einsum("mn,k->mkn", np.eye(1 + channels), vector)
        array[1:, :, 0] = taken
        sites.append(Site(hubs.dim + wire, array))
    sites[-1].array = sites[-1].array[:, :, 0]
    for site, following in itertools.pairwise(sites):
        site.children = [following]
    root = canonical(sites[0])
    assert root is not None
    return State.of(network_of(root), [*hubs.bases, *[hermite(vectors.shape[1])] * len(vectors)])


def _position(basis: Basis) -> np.ndarray:
    """Return the matrix of multiplying by z."""
    nodes, weights = basis.quadrature(2.0)
    table = basis.table(nodes)
    return table.T * (weights * nodes) @ table
