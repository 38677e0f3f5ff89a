"""Starting any circuit from a tree: turn its gates until its state overlaps the tree's as much as it can."""

from collections.abc import Sequence

import numpy as np
import torch
from quimb.tensor import Tensor

from qtnvi.density.state import State
from qtnvi.network.circuit import Circuit
from qtnvi.network.contraction import path_of
from qtnvi.network.isometry import gaussian, matrix_shape, orthonormalize, with_arrays
from qtnvi.network.labels import GATE, bra, variable_of
from qtnvi.training.monitor import Monitor
from qtnvi.training.trainer import Objective, Training, train
from qtnvi.variables import as_tensor

_STEPS = 400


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


def _near_idle(tensor: Tensor, dtype: type, rng: np.random.Generator) -> np.ndarray:
    if GATE not in tensor.tags:
        return tensor.data
    shape = matrix_shape(tensor)
    noise = 0.1 * gaussian(shape, rng, dtype) / np.sqrt(shape[0])
    return orthonormalize(tensor.data.reshape(shape) + noise).reshape(tensor.shape)
