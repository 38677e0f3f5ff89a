"""How entangled a state is, and how mixed."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence

import numpy as np
from quimb.tensor import Tensor
from scipy.special import entr

from qtnvi.density.branches import Branches
from qtnvi.density.evaluate import log_density_behind
from qtnvi.density.moments import bond_densities
from qtnvi.density.sampling import draw
from qtnvi.density.state import State
from qtnvi.network.boundaries import absorb_boundaries
from qtnvi.network.circuit import Circuit
from qtnvi.network.contraction import path_of
from qtnvi.network.environments import Environments
from qtnvi.network.sites import Site
from qtnvi.numerics.mixture import log_sum
from qtnvi.resources import require_memory

_ROUNDING = 1e-14


def bond_spectra(state: State) -> dict[tuple[int, ...], np.ndarray]:
    """Return the squared Schmidt coefficients across each bond, keyed by the variables beyond it.

        A━━A━┿━A━━A        All beyond a bond is one isometry, so they are the
        0  1   2  3        eigenvalues of the density matrix on the bond: (2, 3).

    Where only ancillas lie between several bonds, the one nearest those variables stands for them.

    The Schmidt decomposition is psi = sum_j s_j |left_j> |right_j>. Each array holds s_j^2, largest first.

    Reference: Shi, Duan and Vidal (2006), "Classical simulation of quantum many-body systems with a tree tensor
    network", https://arxiv.org/abs/quant-ph/0511070
    """
    counts: dict[Site, int] = {}
    for site in reversed(state.sites):
        counts[site] = 1 + sum(counts[child] for child in site.children)
    require_memory(
        20 * sum(counts.values()), "listing the variables beyond each bond", "take a marginal of fewer first"
    )
    # The tree is canonical already. One pass of quimb's `gauge_all_simple` takes 12 to 16 times as long.
    above = bond_densities(state)
    beyond: dict[Site, tuple[int, ...]] = {}
    for site in reversed(state.sites):
        own = [] if site.variable is None else [site.variable]
        beyond[site] = tuple(sorted(own + [d for child in site.children for d in beyond[child]]))
    nearest = {beyond[site]: site for site in state.sites[1:] if beyond[site]}
    return {variables: _eigenvalues(above[site]) for variables, site in nearest.items()}


def gate_spectra(circuit: Circuit) -> dict[tuple[str, ...], np.ndarray]:
    """Return the spectrum of the state that each gate hands to another, keyed by the indices that join them."""
    circuit = absorb_boundaries(circuit)
    joining = defaultdict(list)
    for index, sink in circuit.sink.items():
        joining[circuit.source[index], sink].append(index)
    cuts = [tuple(sorted(indices)) for indices in joining.values()]
    environments = Environments(circuit)
    for cut in cuts:
        environments.require(cut)
    slots = environments([tensor.data for tensor in circuit.tensors])
    sizes = {cut: math.prod(map(circuit.size, cut)) for cut in cuts}
    return {cut: _eigenvalues(slots[cut].reshape(size, size)) for cut, size in sizes.items()}


def entropy(weights: np.ndarray) -> float:
    """Return the von Neumann entropy of a spectrum, -sum w log w, in nats."""
    return max(float(entr(weights).sum()), 0.0)


def purity(state: State) -> float:
    """Return tr rho^2, from four layers of the tree: ket, bra, ket, bra.

    Wires join the layers 1-2 and 3-0, and ancillas 0-1 and 2-3. A subtree with only one kind of leg is an
    isometry that cancels, and joins its bond in that way. Only the others need a tensor on all four layers.

    This is the swap trick, tr rho^2 = tr(SWAP rho x rho).

    Reference: Ekert et al. (2002), "Direct estimations of linear and non-linear functionals of a quantum state",
    https://arxiv.org/abs/quant-ph/0203016
    """
    if isinstance(state, Branches):
        return _purity_of_branches(state)
    if state.traced_size == 1:
        return 1.0
    weights = _in_schmidt_bases(state)
    sites = list(weights)
    kinds: dict[Site, Counter[bool]] = {}  # how many legs in the subtree are traced, and how many not
    for site in reversed(sites):
        has_leg = site.variable is not None or site.array.shape[1] > 1
        own = [site.variable is None] if has_leg else []
        kinds[site] = sum((kinds[child] for child in site.children), Counter(own))
    # Above the last site that has every ancilla under it, two layers are enough.
    top = [site for site in sites if kinds[site][True] == kinds[sites[0]][True]][-1]
    bonds = [f"0 in {layer}" for layer in range(4)]
    above = np.diag(weights[top])
    below: dict[Site, np.ndarray] = {}
    for site in reversed(top.descend()[1:]):
        if len(kinds[site]) > 1:
            below[site] = _contract(_four_layers(site, kinds, below), bonds)
    closing = [Tensor(above, (bonds[2], bonds[1])), Tensor(above, (bonds[0], bonds[3]))]
    return float(_contract([*_four_layers(top, kinds, below), *closing], ()).real)


def _in_schmidt_bases(state: State) -> dict[Site, np.ndarray]:
    """Return a copy of the sites, in order, whose bonds keep only the directions in use; and those weights."""
    used = {}
    for site, matrix in bond_densities(state).items():
        weights, vectors = np.linalg.eigh(matrix)
        used[site] = weights[weights > _ROUNDING], vectors[:, weights > _ROUNDING]
    copies: dict[Site, Site] = {}
    for site in reversed(state.sites):
        array = np.tensordot(used[site][1], site.array, (0, 0))
        for child in site.children:
            array = np.tensordot(array, used[child][1].conj(), (2, 0))
        copies[site] = Site(site.variable, array, [copies[child] for child in site.children])
    return {copies[site]: used[site][0] for site in state.sites}


def _four_layers(site: Site, kinds: dict[Site, Counter[bool]], below: dict[Site, np.ndarray]) -> list[Tensor]:
    """Return a site's four copies, joined to all that hangs from it. Its parent bond is left open."""

    def apart(axis: int) -> list[str]:
        return [f"{axis} in {layer}" for layer in range(4)]

    def paired(axis: int, traced: bool) -> list[str]:
        return [f"{axis} between {pair}" for pair in ((0, 0, 1, 1) if traced else (0, 1, 1, 0))]

    axes, tensors = [apart(0), paired(1, site.variable is None)], []
    for axis, child in enumerate(site.children, 2):
        if child in below:
            tensors.append(Tensor(below.pop(child), apart(axis)))
            axes.append(apart(axis))
        else:
            axes.append(paired(axis, any(kinds[child])))
    layers = zip([site.array, site.array.conj()] * 2, zip(*axes, strict=True), strict=True)
    return [*tensors, *(Tensor(array, indices) for array, indices in layers)]


def _contract(tensors: Sequence[Tensor], output: Sequence[str]) -> np.ndarray:
    return path_of(tensors, output)(*(tensor.data for tensor in tensors))


def _eigenvalues(matrix: np.ndarray) -> np.ndarray:
    return np.linalg.eigvalsh(matrix)[::-1].clip(min=0.0)


def _purity_of_branches(state: Branches) -> float:
    """Return sum_jk w_j w_k <psi_j|psi_k>^2, from draws. Each amplitude is taken for the root of its density."""
    z = draw(state, 2**14, np.random.default_rng(0))
    terms = np.array([weight + log_density_behind(own, maps, z) for weight, own, maps in state])
    roots = np.exp((terms - log_sum(terms)) / 2)
    return float(((roots @ roots.T / len(z)) ** 2).sum())
