"""The gate that draws the discrete variables z, under the control of the continuous ones h.

    |h> |0> ──> |h> sum_z sqrt(q(z | h)) |z>,          q(z | h) = exp(sum_t T_t(z_t; h)) / Z(h)

Each table T_t is over a few of the z, and its entries are polynomials in h. Z(h) is summed exactly, so the gate is an
isometry whatever those are.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qtnvi.arrays import Array, as_tensor, like, namespace, to_numpy
from qtnvi.coordinates import Bounds
from qtnvi.imports import torch
from qtnvi.numerics.sum_product import FactorGraph
from qtnvi.resources import chunks

_FARTHEST = 1e6
"""Sds, at which a polynomial's argument stops, so that no power overflows."""


@dataclass(frozen=True, eq=False)
class Controls:
    """What the polynomials read. Of C continuous variables they get 2 C numbers.

    Number d is variable d with its bounds opened, or an angle's cosine. Number C + d is an angle's sine.
    """

    bounds: Bounds
    frequencies: np.ndarray
    """2 pi over each angle's period, and 0 for any other variable."""

    def __call__(self, h: Array) -> Array:
        xp, turns = namespace(h), h * like(h, self.frequencies)
        with np.errstate(all="ignore"):
            opened = self.bounds.forward(h)[0]
        return xp.concatenate([xp.where(like(h, self.frequencies > 0), xp.cos(turns), opened), xp.sin(turns)], axis=1)

    def select(self, columns: list[int]) -> Controls:
        return Controls(self.bounds.select(columns), self.frequencies[columns])


@dataclass(frozen=True, eq=False)
class Polynomials:
    """Some entries, as monomials(controls[inputs] @ whitening + offset) @ coefficients @ span."""

    entries: np.ndarray
    inputs: np.ndarray
    whitening: np.ndarray
    offset: np.ndarray
    monomials: np.ndarray
    """A row for each, with the whitened input of each of its factors, or -1 for none."""
    coefficients: np.ndarray
    span: np.ndarray
    """The entries mostly move together, as sufficient statistics do, so this has few rows."""

    def features(self, controls: Array) -> Array:
        xp = namespace(controls)
        w = controls[:, self.inputs] @ like(controls, self.whitening) + like(controls, self.offset)
        w = xp.concatenate([w.clip(-_FARTHEST, _FARTHEST), like(w, np.ones((len(w), 1)))], axis=1)
        return functools.reduce(operator.mul, (w[:, factors] for factors in self.monomials.T))

    def __call__(self, controls: Array) -> Array:
        return self.features(controls) @ like(controls, self.coefficients) @ like(controls, self.span)


@dataclass(frozen=True, eq=False)
class TableGate:
    graph: FactorGraph
    base: np.ndarray
    """What is added to the polynomials. It is -inf where there is no mass for any h."""
    controls: Controls
    groups: tuple[Polynomials, ...] = ()

    @classmethod
    def constant(cls, graph: FactorGraph, values: np.ndarray, controls: Controls | None = None) -> TableGate:
        return cls(graph, values, controls or Controls(Bounds(np.empty(0), np.empty(0)), np.empty(0)))

    def values(self, h: Array) -> Array:
        """Return the entries (n, length), or one row for all if nothing controls them."""
        if not self.groups:
            return like(h, self.base[None])
        controls: Array = self.controls(h)
        parts = [*(group(controls) for group in self.groups), like(h, np.zeros((len(h), 1)))]
        return namespace(h).concatenate(parts, axis=1)[:, self._sources] + like(h, self.base)

    def pieces(self, count: int) -> list[slice]:
        """Cut so many points into runs whose entries take little memory."""
        return list(chunks(count, max([self.graph.length, *(len(group.monomials) for group in self.groups)])))

    def log_prob(self, h: torch.Tensor, levels: np.ndarray) -> torch.Tensor:
        """Return log q(z | h), summed over each variable whose level is -1 in every row."""
        found, shown = [], np.flatnonzero((levels >= 0).any(0))
        for rows in self.pieces(len(h)):
            values, own = self.values(h[rows]), levels[rows]
            if len(shown) == len(self.graph.sizes):
                top = values.expand(len(own), -1).gather(1, as_tensor(self.graph.entries(own).copy())).sum(1)
            else:
                mask = np.zeros((len(own), self.graph.length))
                for d in shown.tolist():
                    mask[:, self.graph.table(d)] = np.where(np.arange(self.graph.sizes[d]) == own[:, [d]], 0, -np.inf)
                top = log_sums(self.graph, values + as_tensor(mask))
            found.append(top - log_sums(self.graph, values))
        return torch.cat(found)

    def mask_of(self, levels: Mapping[int, int]) -> np.ndarray:
        """Return what to add to the entries, to leave some variables only one level each."""
        mask = np.zeros(self.graph.length)
        for d, level in levels.items():
            mask[self.graph.table(d)] = np.where(np.arange(self.graph.sizes[d]) == level, 0.0, -np.inf)
        return mask

    def log_share(self, h: np.ndarray, mask: np.ndarray) -> np.ndarray:
        """Return the log of the probability that a mask leaves, at each h."""
        tables = (self.values(h[rows]) for rows in (self.pieces(len(h)) if self.groups else [slice(None)]))
        found = [self.graph.log_sums(values + mask) - self.graph.log_sums(values) for values in tables]
        return np.broadcast_to(np.concatenate(found), len(h))

    def mean_masses(self, h: np.ndarray, mask: np.ndarray | None = None) -> np.ndarray:
        """Return the mean over h of the probability of each level of each variable, and of a mask's with it."""
        total = np.zeros(self.graph.starts[len(self.graph.sizes)])
        for rows in self.pieces(len(h)):
            values = self.values(h[rows])
            totals, shares = self.graph.probabilities(values if mask is None else values + mask)
            total += (
                np.exp(totals - (totals if mask is None else self.graph.log_sums(values))) @ shares[:, : len(total)]
            )
        return total / (len(h) if self.groups else len(self.pieces(len(h))))

    def draw(self, h: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
        pieces = self.pieces(len(h)) if self.groups else [slice(None)]
        return np.concatenate([self.graph.draw(self.values(h[rows]), uniforms[rows]) for rows in pieces])

    def given_controls(self, values: Mapping[int, float]) -> TableGate:
        """Return the gate with some continuous variables fixed, under the control of the others."""
        count, fixed = len(self.controls.frequencies), list(values)
        kept, known = [d for d in range(count) if d not in values], np.zeros(2 * count)
        known[[*fixed, *(count + d for d in fixed)]] = self.controls.select(fixed)(np.array([[*values.values()]]))[0]
        numbers, base, groups = np.full(2 * count, -1), self.base.copy(), []
        numbers[[*kept, *(count + d for d in kept)]] = np.arange(2 * len(kept))
        for group in self.groups:
            free, offset = numbers[group.inputs] >= 0, group.offset + known[group.inputs] @ group.whitening
            if free.any():
                inputs = numbers[group.inputs[free]]
                groups.append(replace(group, inputs=inputs, whitening=group.whitening[free], offset=offset))
            else:
                base[group.entries] += group(known[None])[0]
        return TableGate(self.graph, base, self.controls.select(kept), tuple(groups))

    def given_levels(self, levels: Mapping[int, int]) -> TableGate:
        """Return the gate of the other discrete variables, given the levels of some."""
        graph, kept = self.graph, [d for d in range(len(self.graph.sizes)) if d not in levels]
        numbers, scopes, sources = {d: number for number, d in enumerate(kept)}, [], []
        for number, (scope, shape) in enumerate(zip(graph.scopes, graph.shapes, strict=True)):
            if not scope or numbers.keys() & scope:
                scopes.append(tuple(numbers[d] for d in scope if d in numbers))
                own = np.r_[graph.table(number)].reshape(shape)
                sources.append(own[tuple(levels.get(d, slice(None)) for d in scope)].ravel())
        old, new, groups = np.concatenate(sources), np.full(graph.length, -1), []
        new[old] = np.arange(len(old))
        for group in self.groups:
            held = new[group.entries] >= 0
            groups += [replace(group, entries=new[group.entries[held]], span=group.span[:, held])] * bool(held.any())
        reduced = FactorGraph(graph.sizes[kept], scopes[len(kept) : -1])
        return TableGate(reduced, self.base[old], self.controls, tuple(groups))

    def widened(self, sizes: Sequence[int], fixed: Mapping[int, int]) -> TableGate:
        """Return the gate of variables with these sizes, where those that are `fixed` are new and at one level.

        The others are its own, in order, with no mass at any further levels.
        """
        graph, places = self.graph, [d for d in range(len(sizes)) if d not in fixed]
        if not fixed and list(sizes) == graph.sizes.tolist():
            return self
        wider = FactorGraph(sizes, [tuple(places[d] for d in scope) for scope in graph.links])
        pairs = zip((*places, *range(len(sizes), len(wider.scopes))), graph.shapes, strict=True)
        new = np.concatenate(
            [np.r_[wider.table(k)].reshape(wider.shapes[k])[tuple(map(slice, shape))].ravel() for k, shape in pairs]
        )
        base = np.full(wider.length, -np.inf)
        base[new], base[[wider.starts[d] + level for d, level in fixed.items()]] = self.base, 0.0
        return TableGate(wider, base, self.controls, tuple(replace(g, entries=new[g.entries]) for g in self.groups))

    @functools.cached_property
    def _sources(self) -> np.ndarray:
        """Each entry's place among the groups' outputs, after which comes a zero."""
        moved = np.concatenate([group.entries for group in self.groups])
        sources = np.full(self.graph.length, len(moved))
        sources[moved] = np.arange(len(moved))
        return sources


def log_sums(graph: FactorGraph, values: torch.Tensor) -> torch.Tensor:
    """Return log Z, which autograd can differentiate once."""
    return _log_sums().apply(values, graph) if values.requires_grad else as_tensor(graph.log_sums(to_numpy(values)))


@functools.cache
def _log_sums() -> Any:
    class LogSums(torch.autograd.Function):  # at the top level it would import torch
        @staticmethod
        def forward(context: Any, values: torch.Tensor, graph: FactorGraph) -> torch.Tensor:
            totals, context.shares = map(as_tensor, graph.probabilities(to_numpy(values)))
            return totals

        @staticmethod
        @torch.autograd.function.once_differentiable
        def backward(context: Any, weights: torch.Tensor) -> tuple[torch.Tensor, None]:
            return weights[:, None] * context.shares, None

    return LogSums
