"""A density over variables of several kinds, where no one network of plain wires holds them.

    q(h, z) = sum_k w_k q_k(h) q_k(z | h)            G━━G━━G     0   0
                                                     [ maps ]    │   │
                                                     ●──●──●───[tables]
                                                     h0 h1 h2    z0  z1

Each part k has any density of the continuous variables h, and a `TableGate` for the discrete ones z. There are several
if a few of the z change h a great deal. An angle among the h is held unrolled on a line, and rolled up again by summing
over the turns that have mass, as for a wrapped normal distribution.

A marginal keeps the whole, and traces some variables out. Its wires are the user's variables themselves.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from quimb.tensor import TensorNetwork

from qtnvi.arrays import as_tensor, to_numpy
from qtnvi.basis.base import Basis
from qtnvi.basis.indicators import indicators
from qtnvi.coordinates import Coordinates, Untouched
from qtnvi.density.branches import join_branches
from qtnvi.density.hidden import Hidden
from qtnvi.density.state import State
from qtnvi.density.tables import TableGate
from qtnvi.imports import torch
from qtnvi.kinds import Discrete, Kind, Periodic, alike, columns_of_kind
from qtnvi.network.circuit import Circuit
from qtnvi.network.isometry import isometry
from qtnvi.network.labels import ancilla, gate, wire
from qtnvi.resources import chunks

LogProb = Callable[[State, Coordinates, "torch.Tensor"], "torch.Tensor"]

_MOST_TURNS = 64
"""That a point has on average in a part, with all its angles together."""


class Behind(NamedTuple):
    """A density of continuous variables."""

    state: State
    coordinates: Coordinates


@dataclass(frozen=True, eq=False)
class Part:
    log_weight: float
    inner: Behind | None
    """None if there is no continuous variable."""
    gate: TableGate
    centres: np.ndarray
    """Of each angle, and 0 for any other continuous variable. The inner density and the gate get h less these."""
    overlap: float = 0.0
    """The share of a period by which an angle's mass on the line may pass half a period from its centre."""
    hidden: Hidden | None = None
    """How to integrate over the continuous variables that are traced out, if there are any."""


def overlap_for(angles: int) -> float:
    """Return a part's `overlap`, for so many angles."""
    return min(0.25, (_MOST_TURNS ** (1 / max(angles, 1)) - 1) / 2)


class Hybrid(State):
    kinds: tuple[Kind, ...]
    """Of all the variables, and not only those that are kept."""
    parts: tuple[Part, ...]
    kept: tuple[int, ...]

    def __init__(self, kinds: Sequence[Kind], parts: Sequence[Part], kept: Sequence[int] | None = None) -> None:
        vars(self).update(kinds=tuple(kinds), parts=tuple(parts), kept=tuple(kept or range(len(kinds))))

    def __repr__(self) -> str:
        return f"<{len(self.parts)} parts on {self.dim} variables>"

    @property
    def dim(self) -> int:
        return len(self.kept)

    @cached_property
    def is_vacuum(self) -> bool:
        return False

    @cached_property
    def discrete(self) -> list[int]:
        return columns_of_kind(self.kinds, Discrete)

    @cached_property
    def continuous(self) -> list[int]:
        return columns_of_kind(self.kinds, Periodic, type(None))

    @cached_property
    def shown(self) -> list[int]:
        """The places among the continuous variables of those that are kept."""
        return np.flatnonzero(np.isin(self.continuous, self.kept)).tolist()

    @cached_property
    def coordinates(self) -> Coordinates:
        return Coordinates((Untouched(tuple(self.kinds[d] for d in self.kept)),))

    @cached_property
    def inner(self) -> Behind | None:
        """The density of all the continuous variables, with the parts as its branches."""
        inners = [part.inner for part in self.parts if part.inner is not None]
        if len(inners) < 2:
            return inners[0] if inners else None
        return Behind(*join_branches([part.log_weight for part in self.parts], inners, Coordinates()))

    @cached_property
    def wires(self) -> list[int | None]:
        """The wire of `circuit` that each of the inner state's is, or None if it is traced out."""
        places = {d: place for place, d in enumerate(self.kept)}
        return [places.get(d) for d in self.continuous]

    @cached_property
    def bases(self) -> tuple[Basis, ...]:
        own = dict(zip(self.wires, self.inner.state.bases if self.inner else (), strict=True))
        return tuple(own.get(place, indicators(1)) for place in range(self.dim))

    @cached_property
    def circuit(self) -> Circuit:
        """The network of the continuous variables, and an idle wire for each discrete one to feed the gate."""
        tensors = list(self.inner.state.circuit.tensors) if self.inner else []
        first = len(self.inner.state.circuit.source) + 1 if self.inner else 0
        names = {wire(k): ancilla(first + k) if d is None else wire(d) for k, d in enumerate(self.wires)}
        drawn, idle = sorted(set(range(self.dim)) - set(self.wires)), []
        for k, d in enumerate(drawn):
            outputs, inputs = [wire(d), *[f"idle {k + 1}"] * (d != drawn[-1])], [f"idle {k}"] * bool(k)
            idle.append(isometry(np.ones([1] * (len(outputs) + len(inputs))), outputs, inputs, gate(len(tensors) + k)))
        return Circuit.of(TensorNetwork([*(t.reindex(names) for t in tensors), *idle], check_collisions=False))

    def log_prob(self, x: torch.Tensor, inner_log_prob: LogProb) -> torch.Tensor:
        """Return log q at points that have declared values. It is a mass in the discrete variables."""
        whole, columns = np.zeros((len(x), len(self.kinds))), {d: place for place, d in enumerate(self.kept)}
        whole[:, self.kept], levels = to_numpy(x), np.full(whole.shape, -1)
        for kind, each in self._alike.items():
            if isinstance(kind, Discrete):
                shown = [d for d in each if d in columns]
                levels[:, shown] = kind.levels(whole[:, shown])
        h, levels = x[:, [columns[self.continuous[k]] for k in self.shown]], levels[:, self.discrete]
        pieces = chunks(len(x), _MOST_TURNS * max(h.shape[1], 1))
        return torch.cat([self._log_prob(h[rows], levels[rows], inner_log_prob) for rows in pieces])

    def draw(self, uniforms: np.ndarray, inner_draws: Callable[[State, np.ndarray], np.ndarray]) -> np.ndarray:
        """Return the draws that uniform numbers stand for: one for the part, and one for each variable of the whole."""
        weights, count = np.exp([part.log_weight for part in self.parts]), len(self.continuous)
        chosen, x = np.searchsorted(weights.cumsum()[:-1], uniforms[:, 0], "right"), np.empty(uniforms[:, 1:].shape)
        for number in np.unique(chosen):
            part, rows = self.parts[number], np.flatnonzero(chosen == number)
            h = np.empty((len(rows), 0))
            if part.inner is not None:
                state, maps = part.inner
                h = maps.rounded_inwards(maps.to_user(inner_draws(state, uniforms[rows, 1 : 1 + count])))
            x[rows[:, None], self.continuous] = h + part.centres
            x[rows[:, None], self.discrete] = part.gate.draw(h, uniforms[rows, 1 + count :])
        for kind, each in self._alike.items():
            x[:, each] = kind.array[x[:, each].astype(int)] if isinstance(kind, Discrete) else kind.wrap(x[:, each])
        return x[:, self.kept]

    def turns(self, part: Part, h: np.ndarray, places: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """Return the images on the line of points of some continuous variables: each one's row, and its shift."""
        rows, shifts = np.arange(len(h)), np.zeros(h.shape)
        for column, place in enumerate(places):
            kind, centre = self.kinds[self.continuous[place]], part.centres[place]
            if isinstance(kind, Periodic):
                reach = (0.5 + part.overlap) * kind.period
                shifts[:, column] = np.ceil((centre - reach - h[rows, column]) / kind.period) * kind.period - centre
                again = h[rows, column] + shifts[:, column] + kind.period < reach
                further = shifts[again] + kind.period * (np.arange(len(places)) == column)
                rows, shifts = np.append(rows, rows[again]), np.vstack([shifts, further])
        return rows, shifts

    def _log_prob(self, h: torch.Tensor, levels: np.ndarray, inner_log_prob: LogProb) -> torch.Tensor:
        terms, owners = [], []
        for part in self.parts:
            rows, shifts = self.turns(part, to_numpy(h), self.shown)
            points, density = h[rows] + as_tensor(shifts), part.inner if part.hidden is None else part.hidden.shown
            term = h.new_zeros(len(rows)) if density is None else inner_log_prob(*density, points)
            inside = to_numpy(term > -math.inf)
            term, points, rows = term[inside] + part.log_weight, points[inside], rows[inside]
            if len(rows) and part.hidden is not None and part.inner is not None:
                state, maps = part.inner
                whole = partial(inner_log_prob, state, maps)
                term = term + part.hidden.log_prob(part.gate, whole, self.shown, points, levels[rows])
            elif len(rows):
                term = term + part.gate.log_prob(points, levels[rows])
            held = to_numpy(term > -math.inf)
            terms.append(term[held])
            owners.append(rows[held])
        term, owner = torch.cat(terms), as_tensor(np.concatenate(owners))
        tops = h.new_full((len(h),), -math.inf).scatter_reduce(0, owner, term.detach(), "amax")
        masses = h.new_zeros(len(h)).index_add(0, owner, (term - tops[owner]).exp())
        return tops + masses.clamp(min=1e-300).log()

    @cached_property
    def _alike(self) -> dict[Discrete | Periodic, list[int]]:
        return alike(self.kinds)
