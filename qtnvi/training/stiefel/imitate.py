"""Starting any circuit from a tree: turn its gates until its state overlaps the tree's as much as it can."""

from collections.abc import Sequence

import networkx as nx
import numpy as np
import torch
from quimb.tensor import Tensor

from qtnvi.ansatz.base import Ansatz
from qtnvi.ansatz.build import build
from qtnvi.basis.narrowed import Narrowed
from qtnvi.density.state import State
from qtnvi.network.boundaries import absorbed
from qtnvi.network.circuit import Circuit
from qtnvi.network.contraction import path_of
from qtnvi.network.isometry import gaussian, matrix_shape, orthonormalize, with_arrays
from qtnvi.network.labels import GATE, bra, variable_of
from qtnvi.network.sites import Site, canonical, network_of
from qtnvi.training.loss.objective import Objective
from qtnvi.training.monitor import Monitor
from qtnvi.training.stiefel.trainer import Training, train
from qtnvi.variables import as_tensor

_STEPS = 400
_LARGEST_GATE = 2**14


def imitate(layout: Circuit, model: State, dtype: type, rng: np.random.Generator, monitor: Monitor) -> Training:
    """Maximise log tr(rho sigma), from gates that leave every wire near its first function."""
    circuit = Circuit.of(with_arrays(layout.network, (_near_idle(t, dtype, rng) for t in layout.tensors)))
    fixed = [t.reindex({i: f"model {i}" for i in t.inds if variable_of(i) is None}) for t in model.circuit.tensors]
    constants = [as_tensor(t.data.conj()) for t in fixed]
    tensors = [*circuit.tensors, *fixed]
    traced = set(circuit.network.outer_inds()) | {f"model {i}" for i in model.circuit.network.outer_inds()}
    traced = {index for tensor in tensors for index in tensor.inds if index in traced and variable_of(index) is None}
    twins = [Tensor(t.data, [i if i in traced else bra(i) for i in t.inds]) for t in tensors if traced]
    path = path_of([*tensors, *twins], ())

    def loss(arrays: Sequence[torch.Tensor]) -> torch.Tensor:
        kets = [*arrays, *constants]
        overlap, log_scale = path.scaled(*kets, *(ket.conj() for ket in kets if traced))
        return -(overlap.abs().log() + log_scale) * (1 if traced else 2)

    return train(circuit, Objective(loss), _STEPS, monitor, stage="imitate")


def narrowed_for(ansatz: Ansatz, model: State, graph: nx.Graph) -> State:
    """Cut narrowed wires to their leading functions, if the ansatz's gates would else be too large to train."""

    def sizes(width: int) -> list[int]:
        return [min(basis.size, width) if isinstance(basis, Narrowed) else basis.size for basis in model.bases]

    def largest_gate(width: int) -> int:
        return max(tensor.size for tensor in absorbed(build(ansatz, sizes(width), graph)).tensors)

    width = 6
    while sizes(wider := width + width // 4) != sizes(width) and largest_gate(wider) <= _LARGEST_GATE:
        width = wider
    copies = {site: Site(site.variable, site.array) for site in model.sites}
    bases = list(model.bases)
    for site, copy in copies.items():
        copy.children = [copies[child] for child in site.children]
        if site.variable is not None and isinstance(basis := bases[site.variable], Narrowed):
            copy.array, bases[site.variable] = (
                site.array[:, :width],
                Narrowed(basis.base, basis.combinations[:, :width]),
            )
    root = canonical(copies[model.sites[0]])
    assert root is not None
    return State.of(network_of(root), bases)


def _near_idle(tensor: Tensor, dtype: type, rng: np.random.Generator) -> np.ndarray:
    if GATE not in tensor.tags:
        return tensor.data
    shape = matrix_shape(tensor)
    noise = 0.1 * gaussian(shape, rng, dtype) / np.sqrt(shape[0])
    return orthonormalize(tensor.data.reshape(shape) + noise).reshape(tensor.shape)
