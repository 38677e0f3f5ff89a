"""Queries in a model's own parameters, which are functions of the fit's unconstrained variables.

A parameter that is a monotone function of one variable gives exact answers: a limit or a given value is carried back to
that variable. If the function is a shift, a scale and a bound's usual map, it also becomes one more gate of the
density. Any other parameter answers from quasi-random draws, with their error.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qtnvi.coordinates import Affine, Bounds, Coordinates, Polytope
from qtnvi.density.hybrid import Behind, Hybrid
from qtnvi.density.state import State
from qtnvi.density.tables import Controls
from qtnvi.errors import InputError, UnsupportedError
from qtnvi.facade.parameters import Drawn, Model, rounded
from qtnvi.kinds import Discrete, Periodic, columns_of_kind
from qtnvi.numerics.sum_product import FactorGraph
from qtnvi.queries import empirical
from qtnvi.queries.base import Derived, Sides
from qtnvi.queries.from_draws import density_of_draws
from qtnvi.queries.kinds import lines_of_draws
from qtnvi.queries.uncertain import BATCHES, UncertainArray, UncertainFloat, batch_error
from qtnvi.resources import chunks

_RANKED = 48
"""Draws whose order suggests which variable a parameter follows. All of them then confirm it."""
_FAR = 300.0
"""Unconstrained units, at which a parameter has reached any bound that it has."""
_ATOM = 100
"""One draw in so many, if they all have one value, is a point mass."""
_ROUNDING, _HALVINGS, _MOST_TABLED = 1e-9, 80, 2**16


class Gate(NamedTuple):
    """A parameter is `Bounds.inverse(shift + scale * variable)`."""

    lower: float
    upper: float
    shift: float
    scale: float


_NO_GATE = Gate(-math.inf, math.inf, 0.0, 1.0)


class Parameters:
    """A model's parameters under a density, with their draws."""

    def __init__(self, density: Behind, model: Model, drawn: Drawn) -> None:
        self._density, self._model, self._x, self._draws = density, model, drawn.points, drawn.draws
        self.drawn, self.variables = drawn, drawn.variables
        self._kinds = density.coordinates.kinds or (None,) * self._x.shape[1]
        self._followed: dict[int, int | None] = {}
        self._tabled = -1, np.empty(0)

    def variable_of(self, column: int) -> int | None:
        """Return the variable of which a parameter is a strictly monotone function, if there is one.

        A circle has no order, so an angle's only such parameter is itself.
        """
        if column not in self._followed:
            own = self._draws[:, column]
            d = self._by_order.get(_order_of(own)) if self.variables.kind(column) is None else None
            if d is not None:
                steps = np.diff(own[np.argsort(self._x[:, d], kind="stable")])
                d = d if np.isfinite(steps).all() and ((steps >= 0).all() or (steps <= 0).all()) else None
            elif any(self._kinds):
                d = self._by_ties.get(_ties_of(own)) if np.ptp(own) else self._moved_by.get(column)
                d = self._by_angles.get(own.round(9).tobytes()) if d is None else self._if_monotone(column, d)
            self._followed[column] = d
        return self._followed[column]

    def to_variable(self, column: int, values: np.ndarray) -> np.ndarray:
        """Return where a monotone parameter takes some values. One that it never reaches is at infinity."""
        d, own = self.variable_of(column), self._draws[:, column]
        assert d is not None
        kind = self._kinds[d]
        if kind is not None and self._is_same(column, d):
            return values
        if isinstance(kind, Discrete):
            matches = rounded(values)[:, None] == self._table(d)[:, column]
            return np.where(matches.any(1), kind.array[matches.argmax(1)], np.inf)
        line, sign = self._x[:, d], 1 if own[self._x[:, d].argmax()] > own[self._x[:, d].argmin()] else -1
        low, high = (np.full(len(values), end) for end in (-_FAR, _FAR))

        def rise(t: np.ndarray) -> np.ndarray:
            return sign * (self._along({d: line.mean() + line.std() * np.sinh(t / 10)})[:, column] - values)

        steps = np.linspace(-_FAR, _FAR, 241)
        heights = sign * self._along({d: line.mean() + line.std() * np.sinh(steps / 10)})[:, column]
        breaks = np.flatnonzero(~(heights[1:] >= heights[:-1]))  # far beyond the draws it may turn, or overflow
        low[:], high[:] = steps[breaks[breaks < 120].max(initial=-1) + 1], steps[breaks[breaks >= 120].min(initial=240)]
        with np.errstate(invalid="ignore"):  # an open end, less a parameter that has overflowed
            beyond = np.select([~(rise(low) < 0), ~(rise(high) > 0)], [-np.inf, np.inf], 0.0)
        for _ in range(_HALVINGS if (beyond == 0).any() else 0):
            is_past = rise(np.where(beyond == 0, (low + high) / 2, 0.0)) > 0
            low, high = np.where(is_past, low, (low + high) / 2), np.where(is_past, (low + high) / 2, high)
        return beyond + line.mean() + line.std() * np.sinh(high / 10)

    def given(self, values: dict[int, float]) -> dict[int, float]:
        """Return the values of the fit's variables at which some parameters have theirs."""
        found: dict[int, float] = {}
        for column, value in values.items():
            d, name = self.variable_of(column), self.variables.names[column]
            if d is None or d in found:
                why = (
                    "is no monotone function of one of the fit's variables, other than an angle"
                    if d is None
                    else "follows from another given value"
                )
                raise UnsupportedError(
                    f"cannot condition on {name!r}, which {why}. Its value alone has a conditional in "
                    "q.marginal([it, and the others], target=target).condition(...), if those have a joint density"
                )
            found[d] = self.to_variable(column, np.array([value])).item()
            if math.isinf(found[d]):
                raise InputError(f"cannot condition on {name} = {value:g}: the model never gives it that value")
        return found

    def exact_sides(self, sides: Sides) -> Sides | None:
        """Return the same box in the fit's variables, if it is one there."""
        found = {self.variable_of(column): column for column in sides}
        if None in found or len(found) < len(sides):
            return None
        ends = {d: self._side(column, d, sides[column]) for d, column in found.items() if d is not None}
        return ends if all(len(own) for own in ends.values()) else None

    def share(self, sides: Sides) -> UncertainFloat:
        """Return the probability of a box, from the draws."""
        hits = np.ones(len(self._draws), bool)
        for column, (low, high) in sides.items():
            own, kind = self._numbers([column])[:, 0], self.variables.kind(column)
            hits &= kind.between(own, low, high) if kind is not None else (low <= own) & (own <= high)
        return UncertainFloat(hits.mean(), max(float(batch_error(hits.reshape(BATCHES, -1).mean(1))), 1 / len(hits)))

    def intervals(self, mass: float) -> UncertainArray:
        """Return each parameter's shortest interval, from the draws."""
        edge = 4 * BATCHES / len(self._draws)
        if not edge <= mass <= 1 - edge:
            raise UnsupportedError(
                f"the parameters' intervals are from {len(self._draws):,} draws, which serve a mass from {edge:.2g} to "
                f"{1 - edge:.4g}; for {mass}, ask a smooth marginal: q.marginal(name, target=target).hdi({mass})"
            )
        with np.errstate(all="ignore"):
            pieces = chunks(len(self.variables), len(self._draws))
            parts = [empirical.intervals_with_errors(self._draws[:, columns], mass) for columns in pieces]
        found = UncertainArray(np.hstack(parts), np.hstack([part.error for part in parts]))
        for column, line in lines_of_draws(self._draws, self.variables.kinds).items():
            found[:, column], found.error[:, column] = line.hdi(mass), 0.0
        return found

    def gates(self, first: Sequence[int] = ()) -> dict[int, tuple[int, Gate]]:
        """Return for each variable that has one the first parameter that is a gate of it, and that gate."""
        monotone = {k: d for k in (*first, *range(len(self.variables))) if (d := self.variable_of(k)) is not None}
        lines = sorted({d for k, d in monotone.items() if self._kinds[d] is None})
        ends = self._along(dict.fromkeys(lines, _FAR * np.array([-1.0, -0.5, 0.5, 1.0])))
        found, free = dict[int, tuple[int, Gate]](), _free_variables(self._density)
        for column, d in monotone.items():
            if d not in found:
                gate = _NO_GATE if self._is_same(column, d) else None
                if gate is None and self._kinds[d] is None:
                    gate = _gate_of(self._x[:, d], self._draws[:, column], ends[:, column])
                if gate is _NO_GATE or (gate is not None and free[d]):
                    found[d] = column, gate
        return found

    def marginal_of_draws(self, columns: list[int]) -> Derived:
        x, kinds = self._numbers(columns), [self.variables.kind(column) for column in columns]
        names = ", ".join(repr(self.variables.names[column]) for column in columns)
        if any(kind is not None for kind in kinds):
            sizes = [len(kind) for kind in kinds if isinstance(kind, Discrete)]
            if len(sizes) < len(kinds) or math.prod(sizes) > _MOST_TABLED:
                raise UnsupportedError(
                    f"the marginal of {names} mixes kinds, and is known only by draws; ask for each alone"
                )
            return _table_of(x, [kind for kind in kinds if isinstance(kind, Discrete)])
        with np.errstate(all="ignore"):
            variables = [self.variable_of(column) for column in columns]
            is_twice = len(set(variables) - {None}) < len(variables) - variables.count(None)
            if (
                is_twice
                or not np.ptp(x, axis=0).all()
                or np.linalg.eigvalsh(np.atleast_2d(np.corrcoef(x.T)))[0] < _ROUNDING
            ):
                raise UnsupportedError(
                    f"{names} have no density, since one is constant or follows from the others, as the last entry of "
                    "a simplex does; leave it out"
                )
            if any(np.unique(own, return_counts=True)[1].max() > len(own) / _ATOM for own in x.T):
                raise UnsupportedError(
                    f"the marginal of {names} has no density, since part of its mass is at one value; "
                    "probability(), hdi() and summary() still answer"
                )
            bounds = self._bounds_of(columns)
            maps = Coordinates((bounds,) if np.isfinite([bounds.lower, bounds.upper]).any() else ())
            u = maps.to_wires(maps.rounded_inwards(x))
        found = density_of_draws(u.reshape(2, -1, len(columns))).behind(maps)
        return replace(found, moments=np.array([x.mean(0), x.std(0)]))

    def _side(self, column: int, d: int, side: np.ndarray) -> np.ndarray:
        """Return a monotone parameter's limits as its variable's, or nothing if they hold none of its values."""
        kind = self._kinds[d]
        if not isinstance(kind, Discrete) or self._is_same(column, d):
            return np.sort(self.to_variable(column, side)) if kind is None else side
        held = kind.array[kind.between(self._table(d)[:, column], *rounded(side))]
        return held[[0, -1]] if len(held) else held

    def _is_same(self, column: int, d: int) -> bool:
        line, own = self._x[:, d], self._draws[:, column]
        if self._kinds[d] is None:
            return np.array_equal(line, own)
        is_close = np.allclose(own, line, rtol=_ROUNDING, atol=_ROUNDING)
        return is_close and (np.ptp(own) > 0 or np.allclose(self._table(d)[:, column], self._values(d)))

    def _if_monotone(self, column: int, d: int) -> int | None:
        """Confirm it at every value of a discrete variable, since the draws have only some."""
        if self._is_same(column, d):
            return d
        table = self._table(d)[:, column]
        is_ordered = (np.diff(table) > 0).all() or (np.diff(table) < 0).all()
        at_draws = table[np.searchsorted(self._values(d), self._x[:, d])]
        return d if is_ordered and np.allclose(at_draws, self._draws[:, column], rtol=_ROUNDING, atol=0.0) else None

    def _values(self, d: int) -> np.ndarray:
        kind = self._kinds[d]
        assert isinstance(kind, Discrete)
        return kind.array

    def _table(self, d: int) -> np.ndarray:
        """Return the parameters at each value of a discrete variable."""
        if self._tabled[0] != d:
            self._tabled = d, rounded(self._along({d: self._values(d)}))
        return self._tabled[1]

    def _bounds_of(self, columns: list[int]) -> Bounds:
        """A share, a scale or a correlation keeps to its bounds even far from the mass."""
        x, own = self._x[:256].copy(), self._draws[:, columns]
        lines = [d for d, kind in enumerate(self._kinds) if kind is None]
        x[:, lines] = np.random.default_rng(0).normal(0, 10, (len(x), len(lines)))
        far = np.vstack([own, self._entries(x)[:, columns]])
        low, high = np.nanmin(far, axis=0), np.nanmax(far, axis=0)
        lower = np.select([low >= 0, low >= -1 - _ROUNDING], [0.0, -1.0], -np.inf)
        upper = np.select([high <= 0, high <= 1 + _ROUNDING], [0.0, 1.0], np.inf)
        return Bounds(np.where(own.min(0) < lower, -np.inf, lower), np.where(own.max(0) > upper, np.inf, upper))

    def _numbers(self, columns: list[int]) -> np.ndarray:
        for column in columns:
            if not np.isfinite(self._draws[:, column]).all():
                raise InputError(f"the model gives NaN or inf for {self.variables.names[column]!r} at some draws")
        return self._draws[:, columns]

    def _along(self, lines: dict[int, np.ndarray]) -> np.ndarray:
        """Return the parameters at a draw, with some variables replaced by each of their values in turn."""
        x = np.tile(self._x[0], (max(map(len, lines.values()), default=4), 1))
        x[:, list(lines)] = np.reshape(list(lines.values()), (len(lines), len(x))).T
        return self._entries(x)

    def _entries(self, x: np.ndarray) -> np.ndarray:
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):  # of values that nobody sees
            return self._model._entries(x)

    @cached_property
    def _by_order(self) -> dict[bytes, int]:
        return {_order_of(line): d for d, line in enumerate(self._x.T) if self._kinds[d] is None}

    @cached_property
    def _by_angles(self) -> dict[bytes, int]:
        return {self._x[:, d].round(9).tobytes(): d for d in columns_of_kind(self._kinds, Periodic)}

    @cached_property
    def _by_ties(self) -> dict[bytes, int]:
        return {_ties_of(self._x[:, d]): d for d in columns_of_kind(self._kinds, Discrete)}

    @cached_property
    def _moved_by(self) -> dict[int, int]:
        """Of the discrete variables that are the same in every draw, the only one that changes each parameter."""
        still = [d for d in columns_of_kind(self._kinds, Discrete) if not np.ptp(self._x[:, d])]
        x = np.tile(self._x[0], (len(still) + 1, 1))
        for row, d in enumerate(still):
            x[row, d] = self._values(d)[-1 if x[row, d] == self._values(d)[0] else 0]
        *moved, first = self._entries(x)
        changes = np.reshape(moved, (len(still), len(first))) != first
        return {column: still[changes[:, column].argmax()] for column in np.flatnonzero(changes.sum(0) == 1).tolist()}


def _ties_of(values: np.ndarray) -> bytes:
    """Which of them are equal. It is the same for any one-to-one function of them."""
    _, firsts, places = np.unique(values, return_index=True, return_inverse=True)
    return firsts[places].tobytes()


def _order_of(values: np.ndarray) -> bytes:
    """It is the same for any monotone function of them."""
    order = np.argsort(values[:_RANKED], kind="stable")
    return (order if order[0] < order[-1] else order[::-1]).tobytes()


def _gate_of(line: np.ndarray, values: np.ndarray, far: np.ndarray) -> Gate | None:
    """`far` has the parameter at two places far down the line, and at two far up."""
    with np.errstate(all="ignore"):
        is_level = np.abs(far[[0, 3]] - far[[1, 2]]) < _ROUNDING * values.std()
        lower, upper = np.where(is_level, far[[0, 3]], [-np.inf, np.inf])
        lower = 0.0 if abs(lower) < 1e-30 * values.std() else lower
        rows = np.argsort(line)[[len(line) // 100, len(line) // 4, len(line) // 2, -len(line) // 4, -len(line) // 100]]
        opened = Bounds(np.array([lower]), np.array([upper])).forward(values[rows, None])[0][:, 0]
        scale = (opened[3] - opened[1]) / (line[rows[3]] - line[rows[1]])
        shifts = opened - scale * line[rows]
        return Gate(lower, upper, shifts[2], scale) if scale > 0 and np.ptp(shifts) < 1e-7 * np.ptp(opened) else None


def _free_variables(density: Behind) -> np.ndarray:
    """Return which variables can take one more gate. Those at which the fit found a wall have their bounds already."""
    state, maps = density
    if isinstance(state, Hybrid):
        free = np.zeros(len(state.kinds), bool)
        free[state.continuous] = np.all([_free_variables(part.inner) for part in state.parts if part.inner], axis=0)
        return free & (state.dim == len(free))
    is_slanted = any(isinstance(step, Polytope) for step in maps.maps)
    return ~np.isfinite(maps.bounds(state.dim)).any(1) & (not is_slanted) & (not maps.kinds)


def behind_gates(density: Behind, gates: dict[int, Gate]) -> tuple[State, Coordinates]:
    """Return the density of some parameters in the places of their variables."""
    state, maps = density
    if all(gate is _NO_GATE for gate in gates.values()):
        return density
    if isinstance(state, Hybrid):
        own = {place: gates.get(d, _NO_GATE) for place, d in enumerate(state.continuous)}
        *_, shift, scale = np.tile(np.array(list(own.values())).T, 2)
        parts = []
        for part in state.parts:
            assert part.inner is not None
            bounds = _bounds_with(
                np.column_stack([part.gate.controls.bounds.lower, part.gate.controls.bounds.upper]), own
            )
            groups = tuple(
                replace(
                    g,
                    whitening=g.whitening / scale[g.inputs, None],
                    offset=g.offset - (shift / scale)[g.inputs] @ g.whitening,
                )
                for g in part.gate.groups
            )
            gate = replace(part.gate, controls=Controls(bounds, part.gate.controls.frequencies), groups=groups)
            parts.append(replace(part, inner=Behind(*behind_gates(part.inner, own)), gate=gate))
        return Hybrid(state.kinds, parts, state.kept), maps
    *_, shift, scale = np.array([gates.get(d, _NO_GATE) for d in range(state.dim)]).T
    first = _bounds_with(maps.bounds(state.dim), gates), Affine(shift.copy(), scale.copy())
    return state, Coordinates((*first, *maps.without_bounds().maps))


def _bounds_with(ends: np.ndarray, gates: dict[int, Gate]) -> Bounds:
    for d, gate in gates.items():
        ends[d] = ends[d] if gate is _NO_GATE else gate[:2]
    return Bounds(*ends.T.copy())


def _table_of(x: np.ndarray, kinds: list[Discrete]) -> Derived:
    from qtnvi.summing.networks import exact_density  # it loads the grids

    graph = FactorGraph([len(kind) for kind in kinds], [tuple(range(len(kinds)))] * (len(kinds) > 1))
    entries = graph.entries(np.column_stack([kind.levels(own) for kind, own in zip(kinds, x.T, strict=True)]))[:, -2]
    counts, values = np.bincount(entries, minlength=graph.length), np.zeros(graph.length)
    table = graph.table(len(graph.scopes) - 2)
    values[table] = np.log(counts[table] + 1 / len(counts))
    found = exact_density(graph, values, kinds)
    assert found is not None
    return Derived(*found, np.count_nonzero(counts) / (2 * len(x)), f"from {len(x):,} Sobol points")
