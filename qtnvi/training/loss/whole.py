"""The whole Fisher divergence over weighted points, for a target whose terms are not local.

    F = sum_b w_b sum_d |2 d_d psi(z_b) - s_d(z_b) psi(z_b)|^2

psi is linear in each wire's vector phi(z_d), so one pass back through its contraction gives the
environments of all D wires, and with them all D derivatives.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch

from qtnvi.density.state import State
from qtnvi.network.contraction import find_path
from qtnvi.network.labels import BATCH, variable_of, wire
from qtnvi.resources import require_memory
from qtnvi.targets.view import View
from qtnvi.training.dense.proposal import wide_draws
from qtnvi.training.loss.objective import Objective
from qtnvi.variables import as_tensor

_POINTS = 8000
_MOST_AMPLITUDES = 8
_MASS_PENALTY = 20.0


class WholeFisher:
    """F and the mass sum_b w_b |psi(z_b)|^2, as differentiable functions of a circuit's arrays."""

    def __init__(
        self,
        state: State,
        z: np.ndarray,
        score: np.ndarray,
        log_weights: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        circuit = state.circuit
        traced = [index for index in circuit.network.outer_inds() if variable_of(index) is None]
        rows, self._closings = _closings([circuit.size(index) for index in traced], len(z), rng)
        dtype = np.result_type(*(tensor.dtype for tensor in circuit.tensors))
        self._values, self._errors = [], []
        for d, basis in enumerate(state.bases):
            (phi, slope), log_scale = basis.scaled_tables(z[:, d], derivatives=True)
            share = np.exp(log_scale + log_weights / (2 * state.dim))[:, None]  # spread out, so as not to underflow
            self._values.append(as_tensor((phi * share)[rows].astype(dtype)))
            self._errors.append(as_tensor(((2 * slope - score[:, d, None] * phi) * share)[rows]))
        legs = [*map(wire, range(state.dim)), *traced]
        inputs = [*(tensor.inds for tensor in circuit.tensors), *((BATCH, leg) for leg in legs)]
        shapes = [*(tensor.shape for tensor in circuit.tensors), *((1, circuit.size(leg)) for leg in legs)]
        self._path = find_path(inputs, shapes, [BATCH])
        require_memory(48 * len(rows) * self._path.footprint, "the whole Fisher objective", "lower the bond")

    def __call__(self, arrays: Sequence[torch.Tensor]) -> tuple[torch.Tensor, torch.Tensor]:
        values = [phi.detach().requires_grad_() for phi in self._values]
        psi = self._path(*arrays, *values, *self._closings)
        environments = torch.autograd.grad(psi, values, torch.ones_like(psi), create_graph=True)
        errors = torch.stack(
            [(around.conj() * error).sum(-1) for around, error in zip(environments, self._errors, strict=True)]
        )
        return (errors * errors.conj()).real.sum(), (psi * psi.conj()).real.sum()


def whole_objective(view: View, state: State, rng: np.random.Generator) -> Objective:
    """Return F on draws from the state mixed with something wider, to be renewed as the state moves.

    F falls if mass slips to where there is no point. So it is divided by the mass that the points
    see, and a change in that mass is penalised.
    """
    z, log_proposal = wide_draws(state, _POINTS, rng)
    score = view.score(z)
    usable = (np.abs(score) < 1e100).all(-1)  # the rest are overflows, far in the tails
    fisher = WholeFisher(state, z[usable], score[usable], -log_proposal[usable] - math.log(len(z)), rng)
    level, seen = (float(part.detach()) for part in fisher([as_tensor(t.data) for t in state.circuit.tensors]))

    def loss(arrays: Sequence[torch.Tensor]) -> torch.Tensor:
        total, mass = fisher(arrays)
        return total / mass + _MASS_PENALTY * max(level, 1.0) * (mass / seen).log() ** 2

    return Objective(loss, renew=lambda network: whole_objective(view, State.of(network, state.bases), rng), rng=rng)


def _closings(sizes: Sequence[int], count: int, rng: np.random.Generator) -> tuple[np.ndarray, list[torch.Tensor]]:
    """Return vectors that close the traced legs, and the point that each row of them belongs to.

    A few amplitudes are each taken in turn. Many are summed with random signs, which is right on average.
    """
    total = math.prod(sizes)
    if total > _MOST_AMPLITUDES:
        return np.arange(count), [as_tensor(rng.choice([-1.0, 1.0], (count, size))) for size in sizes]
    chosen = np.unravel_index(np.tile(np.arange(total), count), sizes) if sizes else ()
    return np.arange(count).repeat(total), [as_tensor(np.eye(size)[k]) for size, k in zip(sizes, chosen, strict=True)]
