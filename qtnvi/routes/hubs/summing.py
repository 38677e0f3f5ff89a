"""The sum of chains whose wires have different maps and bases. Its bonds are the direct sums of theirs.

On each wire, every chain's functions are tabulated on cells that are fine wherever any of them is. An orthonormal
basis for them all comes from an SVD. So a gap between two modes costs nothing, however wide.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qtnvi.basis.piecewise import ORDER, Piecewise, nodes_of, piecewise, weights_of
from qtnvi.coordinates import Coordinates
from qtnvi.density.state import State
from qtnvi.network.sites import Site, canonical, network_of
from qtnvi.variables import as_tensor

_DEPENDENT = 1e-4
"""A combination of the functions whose norm is under this is left out."""


class Term(NamedTuple):
    """A chain behind separable maps, and the length that its amplitude has in the sum."""

    state: State
    maps: Coordinates
    length: float


def sum_chains(terms: Sequence[Term], mixed: bool = False) -> State:
    """Return the normalised sum of chains in one order of the wires. Each is first given a positive integral.

    If it is `mixed`, an ancilla at the end tells them apart, so that their densities add and not their amplitudes.
    """
    bases, embeddings = zip(*(_common_basis(terms, d) for d in range(terms[0].state.dim)), strict=True)
    sites = []
    for own in zip(*(term.state.sites for term in terms), strict=True):
        v = own[0].variable
        assert v is not None
        arrays = [site.array.reshape(*site.array.shape[:2], -1) for site in own]
        rows, columns = (np.cumsum([0, *(array.shape[axis] for array in arrays)]) for axis in (0, 2))
        total = np.zeros((rows[-1], bases[v].size, columns[-1]))
        for m, array in enumerate(arrays):
            total[rows[m] : rows[m + 1], :, columns[m] : columns[m + 1]] = embeddings[v][m] @ array
        sites.append(Site(v, total))
    sites[0].array = np.tensordot([[term.length * _sign(term.state) for term in terms]], sites[0].array, 1)
    if mixed:
        sites.append(Site(None, np.eye(len(terms))))
    else:
        sites[-1].array = sites[-1].array.sum(2)
    for site, following in itertools.pairwise(sites):
        site.children = [following]
    root = canonical(sites[0])
    assert root is not None
    return State.of(network_of(root), bases)


def _common_basis(terms: Sequence[Term], d: int) -> tuple[Piecewise, list[np.ndarray]]:
    """Return a basis for one variable, and each term's functions in it."""
    maps, bases = [term.maps.select([d]) for term in terms], [term.state.bases[d] for term in terms]
    own = [each.to_user(piecewise(basis).breaks[:, None])[:, 0] for each, basis in zip(maps, bases, strict=True)]
    breaks = _thin_breaks(np.concatenate(own), np.concatenate([np.gradient(each) for each in own]))
    tables = []
    for each, basis in zip(maps, bases, strict=True):
        z, log_det = (part.numpy() for part in each.forward(as_tensor(nodes_of(breaks).reshape(-1, 1))))
        tables.append(basis.table(z[:, 0]) * np.exp(log_det / 2)[:, None])
    values = np.hstack(tables)
    _, sizes, mixes = np.linalg.svd(values * np.sqrt(weights_of(breaks)).reshape(-1, 1), full_matrices=False)
    mixes, sizes = mixes[sizes > _DEPENDENT], sizes[sizes > _DEPENDENT]
    basis = Piecewise(breaks, (values @ mixes.T / sizes).reshape(-1, ORDER, len(sizes)))
    return basis, np.split(sizes[:, None] * mixes, np.cumsum([each.size for each in bases])[:-1], axis=1)


def _thin_breaks(breaks: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Sort the edges of overlapping cells, and drop those within half their own cell's width of the one before."""
    kept = [breaks.min()]
    for edge, width in sorted(zip(breaks, widths, strict=True)):
        if edge - kept[-1] > width / 2:
            kept.append(edge)
    return np.array(kept)


def _sign(state: State) -> float:
    """Return that of the integral of a chain's amplitude."""
    vector = np.ones(1)
    for site in state.sites:
        assert site.variable is not None
        nodes, weights = state.bases[site.variable].quadrature(1.0)
        vector = weights @ state.bases[site.variable].table(nodes) @ np.tensordot(vector, site.array, 1)
        vector = np.atleast_1d(vector / np.abs(vector).max())
    return float(vector[0])
