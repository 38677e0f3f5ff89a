"""log q and its gradient at points: by a general contraction, or by a sweep where that is faster."""

from __future__ import annotations

from functools import partial

import numpy as np
from quimb.tensor import Tensor

from qtnvi.arrays import Array, namespace
from qtnvi.basis.narrowed import Narrowed
from qtnvi.coordinates import Coordinates
from qtnvi.density.branches import Branches
from qtnvi.density.hybrid import Hybrid
from qtnvi.density.state import State
from qtnvi.density.sweep import sweep
from qtnvi.imports import torch
from qtnvi.network.contraction import path_of
from qtnvi.network.labels import BATCH
from qtnvi.network.sandwich import amplitude_network, marginal_network, traced_indices
from qtnvi.numerics.mixture import log_sum
from qtnvi.resources import CHUNK_ELEMENTS, chunks
from qtnvi.targets.calls import autograd_score, value_and_gradient
from qtnvi.variables import as_tensor

FARTHEST = 1e100
"""In a wire's own units. Beyond it log q is below -1e199, and is given as -inf."""
_MOST_AMPLITUDES_SWEPT = 8
"""A sweep takes a pass for each. A cotengra path takes 2.6 times its time for log q with one, and 0.76 with six."""
_MOST_AMPLITUDES_OPEN = 256


def on_wires(coordinates: Coordinates, x: Array) -> tuple[Array, Array, Array]:
    """Return which of the user's points have any density, and z and log |dz/dx| for those."""
    xp, (z, log_det) = namespace(x), coordinates.forward(x)
    inside = coordinates.contains(x).all(-1) & (xp.abs(z) < FARTHEST).all(-1) & xp.isfinite(log_det)
    if not inside.all():  # the others are mapped again, since an overflow would put NaN in the backward pass
        z, log_det = coordinates.forward(x[inside])
    return inside, z, log_det


def log_prob(state: State, coordinates: Coordinates, x: torch.Tensor) -> torch.Tensor:
    """Return log q at the user's points, or -inf. It is by the sweep, unless the caller is differentiating."""
    inside, z, log_det = on_wires(coordinates, x)
    log_q = contracted_log_density(state, z) if is_tracked(x) else as_tensor(log_density(state, z.detach().numpy()))
    return x.new_full(inside.shape, -np.inf).index_put((inside,), log_q + log_det)


def log_prob_and_score(state: State, coordinates: Coordinates, x: torch.Tensor) -> list[torch.Tensor]:
    """Return that and its gradient, which is zero where there is no density."""
    inside = on_wires(coordinates, x.detach())[0]
    if is_tracked(x):
        log_q, score = value_and_gradient(partial(log_prob, state, coordinates), x[inside])
    else:
        points = x[inside].detach().numpy()
        log_q, score = map(as_tensor, coordinates.pull_answers(points, lambda z: [*log_density_and_score(state, z)]))
    nothing = x.new_full(inside.shape, -np.inf)
    return [nothing.index_put((inside,), log_q), torch.zeros_like(x).index_put((inside,), score)]


def is_tracked(x: torch.Tensor) -> bool:
    return x.requires_grad and torch.is_grad_enabled()


def log_density(state: State, z: np.ndarray) -> np.ndarray:
    """Return log q(z): (n, D) -> (n,)."""
    if isinstance(state, Hybrid):
        return state.log_prob(as_tensor(z), log_prob).numpy()
    if isinstance(state, Branches):
        if state.mixture is not None:
            return state.mixture.log_density(z)
        return log_sum(np.array([weight + log_density_behind(own, maps, z) for weight, own, maps in state]))
    if state.traced_size <= _MOST_AMPLITUDES_SWEPT:
        return sweep(state, z, with_score=False)[0]
    return contracted_log_density(state, as_tensor(z)).numpy()


def log_density_behind(state: State, coordinates: Coordinates, x: np.ndarray) -> np.ndarray:
    """Return log q at NumPy points on the user's side of some maps, or -inf."""
    inside, z, log_det = on_wires(coordinates, x)
    log_q = np.full(len(x), -np.inf)
    log_q[inside] = log_density(state, z) + log_det
    return log_q


def log_density_and_score(state: State, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return log q(z) and its gradient."""
    if isinstance(state, Hybrid):
        with torch.inference_mode(False), torch.enable_grad():
            points = as_tensor(z).clone().requires_grad_()
            log_q = state.log_prob(points, log_prob) + 0 * points.sum(1)
            return log_q.detach().numpy(), torch.autograd.grad(log_q.sum(), points)[0].nan_to_num().numpy()
    if isinstance(state, Branches):
        if state.mixture is not None:
            return state.mixture.log_density_and_score(z)
        parts = [[each.numpy() for each in log_prob_and_score(own, maps, as_tensor(z))] for _, own, maps in state]
        terms, own_scores = map(np.array, zip(*parts, strict=True))
        total = log_sum(terms + state.log_weights[:, None])
        shares = np.exp(terms + state.log_weights[:, None] - total)[..., None]
        return total, np.where(shares > 0, shares * np.nan_to_num(own_scores), 0.0).sum(0)
    if state.traced_size <= _MOST_AMPLITUDES_SWEPT:
        return sweep(state, z, with_score=True)
    points = as_tensor(z)
    scores = [autograd_score(lambda z: _contract(state, z), points[rows]) for rows in _pieces(state, points)]
    return log_density(state, z), torch.cat(scores).numpy()


def contracted_log_density(state: State, z: torch.Tensor) -> torch.Tensor:
    """Return log q(z) along a cotengra path, differentiably to any order but through a gate of tables."""
    if isinstance(state, Hybrid):
        return state.log_prob(z, log_prob) + 0 * z.sum(1)
    if isinstance(state, Branches):
        return torch.stack([weight + log_prob(own, maps, z) for weight, own, maps in state]).logsumexp(0)
    return torch.cat([_contract(state, z[rows]) for rows in _pieces(state, z)])


def graph_bytes(state: State) -> int:
    """Return about how much autograd holds for each point of `contracted_log_density`, with its backward pass."""
    if isinstance(state, Hybrid):
        inner = 0 if state.inner is None else graph_bytes(state.inner.state)
        return inner + sum(48 * part.gate.graph.length for part in state.parts)
    if isinstance(state, Branches):
        return sum(graph_bytes(own) + maps.graph_bytes for _, own, maps in state)
    return 24 * _width(state)


def _pieces(state: State, z: torch.Tensor) -> list[slice]:
    return list(chunks(len(z), _width(state), 8 * CHUNK_ELEMENTS))


def _width(state: State) -> int:
    """Return the numbers that a contraction makes for each point."""
    tensors, output, _ = _network(state, torch.zeros((1, state.dim), dtype=torch.float64))
    functions = sum(basis.size + (basis.base.size if isinstance(basis, Narrowed) else 0) for basis in state.bases)
    return path_of(tensors, output).footprint + functions + 4 * state.dim


def _contract(state: State, z: torch.Tensor) -> torch.Tensor:
    if not len(z):
        return z.sum(-1)
    tensors, output, log_scale = _network(state, z)
    values, log_size = path_of(tensors, output).scaled(*(as_tensor(t.data) for t in tensors))
    if state.traced_size > _MOST_AMPLITUDES_OPEN:
        return values.abs().log() + log_size + 2 * log_scale
    return (values * values.conj()).real.reshape(len(z), -1).sum(-1).log() + 2 * (log_size + log_scale)


def _network(state: State, z: torch.Tensor) -> tuple[list[Tensor], list[str], torch.Tensor]:
    """Return the ket alone if few amplitudes come out of it, and else the ket joined to its bra."""
    scaled = [basis.scaled_values(column) for basis, column in zip(state.bases, z.unbind(-1), strict=True)]
    features = {d: values for d, (values, _) in enumerate(scaled)}
    log_scale = torch.stack([scale for _, scale in scaled]).sum(0)
    if state.traced_size > _MOST_AMPLITUDES_OPEN:
        return list(marginal_network(state.circuit, features)), [BATCH], log_scale
    ket = amplitude_network(state.circuit, features)
    return list(ket), [BATCH, *traced_indices(ket)], log_scale
