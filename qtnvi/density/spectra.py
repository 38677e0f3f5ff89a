"""How entangled a state is, and how mixed."""

import math
from collections import defaultdict

import numpy as np
from quimb.tensor import Tensor
from scipy.special import entr

from qtnvi.density.moments import bond_densities
from qtnvi.density.state import State
from qtnvi.network.boundaries import absorbed
from qtnvi.network.circuit import Circuit
from qtnvi.network.contraction import contract_scaled
from qtnvi.network.environments import Environments
from qtnvi.network.labels import variable_of
from qtnvi.network.sites import Site
from qtnvi.variables import as_tensor


def bond_spectra(state: State) -> dict[tuple[int, ...], np.ndarray]:
    """Return the squared Schmidt coefficients across each bond, keyed by the variables beyond it.

        A━━A━┿━A━━A        All beyond a bond is one isometry, so they are the
        0  1   2  3        eigenvalues of the density matrix on the bond: (2, 3).

    Where only ancillas lie between several bonds, the one nearest those variables stands for them.
    """
    above = bond_densities(state)
    beyond: dict[Site, tuple[int, ...]] = {}
    for site in reversed(state.sites):
        own = [] if site.variable is None else [site.variable]
        beyond[site] = tuple(sorted(own + [d for child in site.children for d in beyond[child]]))
    nearest = {beyond[site]: site for site in state.sites[1:] if beyond[site]}
    return {variables: _eigenvalues(above[site]) for variables, site in nearest.items()}


def gate_spectra(circuit: Circuit) -> dict[tuple[str, ...], np.ndarray]:
    """Return the spectrum of the state that each gate hands to another, keyed by the indices that join them."""
    circuit = absorbed(circuit)
    joining = defaultdict(list)
    for index, sink in circuit.sink.items():
        joining[circuit.source[index], sink].append(index)
    cuts = [tuple(sorted(indices)) for indices in joining.values()]
    environments = Environments(circuit)
    for cut in cuts:
        environments.require(cut)
    slots = environments([as_tensor(tensor.data) for tensor in circuit.tensors])
    sizes = {cut: math.prod(map(circuit.size, cut)) for cut in cuts}
    return {cut: _eigenvalues(slots[cut].resolve_conj().numpy().reshape(size, size)) for cut, size in sizes.items()}


def entropy(weights: np.ndarray) -> float:
    """Return -sum w log w, in nats."""
    return max(float(entr(weights).sum()), 0.0)


def purity(state: State) -> float:
    """Return tr rho^2. The wires and the ancillas have the same, so it is found on the smaller causal cone.

    ┏━ket━━━bra━┓      ━ the side that is kept
    ┗━bra━━━ket━┛      Each ket meets the bra beside it on the other side.
    """
    if state.traced_size == 1:
        return 1.0
    circuit = absorbed(state.circuit)
    legs = circuit.source.keys() - circuit.sink.keys()
    wires = {index for index in legs if variable_of(index) is not None}
    kept = min(wires, legs - wires, key=lambda side: len(circuit.cone(side)))
    cone = circuit.cone(kept)
    inner = {index for index, sink in circuit.sink.items() if sink in set(cone)}

    def name(index: str, layer: int) -> str:
        if index in inner:
            return f"{index} in {layer}"
        return f"{index} between {(layer + (index in kept)) % 4 // 2}"

    tensors = [
        Tensor(tensor.data.conj() if layer % 2 else tensor.data, [name(index, layer) for index in tensor.inds])
        for tensor in (circuit.tensors[position] for position in cone)
        for layer in range(4)
    ]
    value, log_scale = contract_scaled(tensors, ())
    return float(value.real * log_scale.exp())


def _eigenvalues(matrix: np.ndarray) -> np.ndarray:
    return np.linalg.eigvalsh(matrix)[::-1].clip(min=0.0)
