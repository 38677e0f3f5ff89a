"""Queries of a `Hybrid`.

The continuous variables answer as their own density does. A discrete variable's probabilities are exact given them,
and are averaged over Sobol points. Given continuous values, the gate is only read there. Given discrete ones, the
continuous variables have the density q(h) q(z | h), which is fitted as any target is.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import log_softmax, logsumexp, ndtri

from qtnvi.basis.indicators import MOST_LEVELS
from qtnvi.coordinates import Coordinates, Whitening
from qtnvi.density.branches import Branches
from qtnvi.density.evaluate import log_density_behind
from qtnvi.density.hidden import RUN, Hidden
from qtnvi.density.hybrid import Behind, Hybrid, Part
from qtnvi.density.sampling import draw
from qtnvi.density.state import State
from qtnvi.density.tables import TableGate
from qtnvi.kinds import Discrete
from qtnvi.numerics.mixture import Mixture, expectation_maximisation, factor_of
from qtnvi.numerics.sum_product import FactorGraph
from qtnvi.queries.base import Derived, Queries, Sides
from qtnvi.queries.kinds import Angles, KindQueries, Line, Masses
from qtnvi.queries.mixed import MixedQueries
from qtnvi.queries.sobol import draws_within, sobol_draws, sobol_points
from qtnvi.queries.uncertain import BATCHES, UncertainFloat, batch_error


class Settings(NamedTuple):
    nodes: tuple[int, int] = (2**9, 2**13)  # the fewest and the most Sobol points in each of two scramblings
    work: int = 2**25  # entries that the sums at them read, between those
    numbers: int = 2**20  # in each scrambling of plain draws
    most_tabled: int = 2**14  # configurations of a marginal that becomes one table
    gaussians: int = 8  # for the traced variables, if their density has branches
    tested: int = 48  # draws at which the rule for those is held against itself
    ratio_draws: int = 1024  # from an approximate conditional, which give the density at the given values
    negligible: float = 1e-12  # the weight under which a part is left out


SETTINGS = Settings()


class HybridQueries(KindQueries):
    way_out = "use draws from sample(), or fit the model with those values fixed"

    def __init__(self, state: Hybrid, queries_for: Callable[[State, Coordinates], Queries]) -> None:
        super().__init__(state, state.coordinates)
        self._whole, self._queries_for, self.kinds = state, queries_for, tuple(state.kinds[d] for d in state.kept)
        self._weights = np.exp([part.log_weight for part in state.parts])
        self._places = {d: place for own in (state.discrete, state.continuous) for place, d in enumerate(own)}

    @cached_property
    def lines(self) -> dict[int, Line]:
        found = dict[int, Line]()
        for column, (d, kind) in enumerate(zip(self._whole.kept, self.kinds, strict=True)):
            if isinstance(kind, Discrete):
                found[column] = Masses(kind.array, self._masses(d).mean(0))
            elif kind is not None:
                found[column] = Angles.of_draws(kind, self._continuous_draws[:, self._places[d]])
        return found

    def moment_errors(self) -> np.ndarray:
        errors = super().moment_errors()
        for column, line in self.lines.items():
            if isinstance(line, Masses):
                moments = self._masses(self._whole.kept[column]) @ np.vander(line.values - line.mean, 3, True)[:, 1:]
                errors[:, column] = batch_error(moments) / [1.0, 2 * math.sqrt(line.variance) or 1.0]
            else:
                errors[:, column] = math.sqrt(line.variance / len(line.values))
        return errors

    def covariance(self) -> np.ndarray:
        """The correlations are those of Sobol points, but among the variables on a line."""
        x = sobol_draws(self._whole, self._coordinates, self._count(SETTINGS.work, SETTINGS.nodes[1] * 8)).reshape(
            -1, len(self.kinds)
        )
        for column, line in self.lines.items():
            x[:, column] = line.deviations(x[:, column])
        x -= x.mean(0)
        x *= np.sqrt(self.variance()) / np.where(x.any(0), np.linalg.norm(x, axis=0), 1.0)
        found, lines = x.T @ x, [d for d, kind in enumerate(self.kinds) if kind is None]
        if lines:
            plain, places = self._plain
            found[np.ix_(lines, lines)] = plain.covariance()[np.ix_(places, places)]
        np.fill_diagonal(found, self.variance())
        return found

    def probability(self, sides: Sides) -> UncertainFloat:
        whole, sides = self._whole, {self._whole.kept[column]: side for column, side in sides.items()}
        if all(whole.kinds[d] is None for d in sides):
            return self._plain_probability(sides)
        batches = np.zeros(BATCHES)
        for weight, part, h in zip(self._weights, whole.parts, self._nodes, strict=True):
            mask, inside = np.zeros(part.gate.graph.length), np.ones(len(h))
            for d, (low, high) in sides.items():
                kind, place = whole.kinds[d], self._places[d]
                if isinstance(kind, Discrete):
                    mask[part.gate.graph.table(place)] = np.where(kind.between(kind.array, low, high), 0.0, -np.inf)
                else:
                    x = h[:, place] + part.centres[place]
                    inside *= (low < x) & (x < high) if kind is None else kind.between(x, low, high)
            batches += weight * _batch_means(inside * np.exp(part.gate.log_share(h, mask)))
        return UncertainFloat(np.clip(batches.mean(), 0.0, 1.0), float(batch_error(batches)))

    def marginal(self, kept: Sequence[int]) -> Derived:
        whole = self._whole
        return self._settle(Hybrid(whole.kinds, whole.parts, [whole.kept[column] for column in kept]))

    def conditional(self, fixed: Sequence[int], values: np.ndarray, kept: Sequence[int]) -> Derived | None:
        whole, given = (
            self._whole,
            {self._whole.kept[column]: value for column, value in zip(fixed, values, strict=True)},
        )
        own = {self._places[d]: value for d, value in given.items() if not isinstance(whole.kinds[d], Discrete)}
        levels = {
            self._places[d]: int(kind.levels(given[d])) for d in given if isinstance(kind := whole.kinds[d], Discrete)
        }
        found: list[tuple[Part, float | None]] = [(replace(part, hidden=None), None) for part in whole.parts]
        if own:
            found = [each for part, _ in found for each in self._given_continuous(part, own)]
        if levels:
            from qtnvi.queries.given_levels import given_levels  # it loads the routes

            found = [
                each for part, error in found for each in given_levels(part, error, levels, self._count(SETTINGS.work))
            ]
        logs = np.array([part.log_weight for part, _ in found])
        if not np.isfinite(logs).any():
            return None
        held = [
            (replace(part, log_weight=float(log)), error)
            for (part, error), log in zip(found, log_softmax(logs), strict=True)
            if log > math.log(SETTINGS.negligible)
        ]
        rest = {d: number for number, d in enumerate(d for d in range(len(whole.kinds)) if d not in given)}
        result = Hybrid(
            [whole.kinds[d] for d in rest], [part for part, _ in held], [rest[whole.kept[column]] for column in kept]
        )
        settled = HybridQueries(result, self._queries_for)._settle(result)
        errors = [math.exp(part.log_weight) * error for part, error in held if error is not None]
        return (
            replace(settled, error=sum(errors) + (settled.error or 0.0), method="fitted again") if errors else settled
        )

    @cached_property
    def _plain(self) -> tuple[Queries, list[int]]:
        whole = self._whole
        places = [self._places[d] for d in whole.kept if whole.kinds[d] is None]
        if len(whole.parts) == 1:
            return self._inner[0], places
        return MixedQueries(self._continuous, self._continuous.coordinates), places

    @cached_property
    def _inner(self) -> list[Queries]:
        return [self._queries_for(*part.inner) for part in self._whole.parts if part.inner is not None]

    @cached_property
    def _continuous(self) -> Hybrid:
        """The marginal of all those."""
        whole = self._whole
        return Hybrid(
            [whole.kinds[d] for d in whole.continuous],
            [replace(part, gate=_no_gate(part), hidden=None) for part in whole.parts],
        )

    @cached_property
    def _continuous_draws(self) -> np.ndarray:
        own = self._continuous
        return sobol_draws(own, own.coordinates, draws_within(SETTINGS.numbers, own.dim)).reshape(-1, own.dim)

    def _count(self, work: int, most: int = SETTINGS.nodes[1]) -> int:
        each = sum(part.gate.graph.work for part in self._whole.parts)
        return 1 << (int(np.clip(work / (2 * each), SETTINGS.nodes[0], most)).bit_length() - 1)

    @cached_property
    def _nodes(self) -> list[np.ndarray]:
        """Each part's Sobol points of h. With no discrete variable they cost little, and there are more."""
        whole, found = self._whole, []
        for part in whole.parts:
            if part.inner is None:
                found.append(np.empty((BATCHES, 0)))
                continue
            (state, maps), dim = part.inner, len(whole.continuous)
            count = self._count(SETTINGS.work) if whole.discrete else draws_within(SETTINGS.numbers, dim)
            found.append(maps.rounded_inwards(sobol_draws(state, maps, count).reshape(-1, dim)))
        return found

    @cached_property
    def _level_masses(self) -> np.ndarray:
        """The probability of each level of each discrete variable, by each batch of the nodes."""
        total = np.zeros((1, 1))
        for weight, part, h in zip(self._weights, self._whole.parts, self._nodes, strict=True):
            batches = np.split(h, BATCHES) if part.gate.groups else [h[:1]]
            total = total + weight * np.array([part.gate.mean_masses(batch) for batch in batches])
        return np.broadcast_to(total, (BATCHES, total.shape[1]))

    def _masses(self, d: int) -> np.ndarray:
        return self._level_masses[:, self._whole.parts[0].gate.graph.table(self._places[d])]

    def _plain_probability(self, sides: Sides) -> UncertainFloat:
        parts = []
        for part, queries in zip(self._whole.parts, self._inner, strict=True):
            assert part.inner is not None
            bounds = part.inner.coordinates.bounds(len(part.centres))
            own = {self._places[d]: side.clip(*bounds[self._places[d]]) for d, side in sides.items()}
            own = {place: side for place, side in own.items() if (side != bounds[place]).any()}
            is_empty = any(low == high for low, high in own.values())
            parts.append(queries.probability(own) if own and not is_empty else UncertainFloat(not is_empty))
        return UncertainFloat(float(self._weights @ parts), math.hypot(*self._weights * [part.error for part in parts]))

    def _given_continuous(self, part: Part, given: dict[int, float]) -> list[tuple[Part, float | None]]:
        """Each turn of a given angle is a part. Its weight is the joint density over the conditional one."""
        assert part.inner is not None
        fixed, values, found = list(given), np.array([list(given.values())]), []
        rest = [place for place in range(len(part.centres)) if place not in given]
        points, ends = (
            values + self._whole.turns(part, values, fixed)[1],
            part.inner.coordinates.bounds(len(part.centres))[fixed],
        )
        for point in points[((ends[:, 0] < points) & (points < ends[:, 1])).all(1)]:
            x, inner, error, log_q = np.zeros((1, len(part.centres))), None, None, np.zeros(1)
            if rest:
                if len(points) > 1 and not self._has_mass(part, fixed, point):
                    continue
                derived = self._queries_for(*part.inner).conditional(fixed, point, rest)
                if derived is None:
                    continue
                inner, error = Behind(derived.state, derived.coordinates), derived.error
                drawn = inner.coordinates.to_user(
                    draw(inner.state, 1 if error is None else SETTINGS.ratio_draws, np.random.default_rng(0))
                )
                x, log_q = np.zeros((len(drawn), x.shape[1])), log_density_behind(*inner, drawn)
                x[:, rest] = drawn
            x[:, fixed] = point
            log_mass = logsumexp(np.fmax(log_density_behind(*part.inner, x) - log_q, -np.inf), b=1 / len(x))
            gate = part.gate.given_controls(dict(zip(fixed, point.tolist(), strict=True)))
            found.append((Part(part.log_weight + log_mass, inner, gate, part.centres[rest], part.overlap), error))
        return found

    def _has_mass(self, part: Part, fixed: list[int], point: np.ndarray) -> bool:
        """Of several turns, one that lies beyond all the nodes is left out, unless it is the nearest."""
        h = self._nodes[[each.gate for each in self._whole.parts].index(part.gate)][:, fixed]
        periods = np.array(
            [getattr(self._whole.kinds[self._whole.continuous[place]], "period", np.inf) for place in fixed]
        )
        return bool(((np.abs(point) <= periods / 2) | ((h.min(0) <= point) & (point <= h.max(0)))).all())

    def _settle(self, state: Hybrid) -> Derived:
        """Return a density on the same parts as these queries', in the plainest form that holds it."""
        kinds, shown = [state.kinds[d] for d in state.kept], state.shown
        if not any(isinstance(kind, Discrete) for kind in kinds):
            return self._without_gates(state)
        if not shown:
            sizes = [len(kind) for kind in kinds if isinstance(kind, Discrete)]
            states = math.prod(sizes)
            is_constant = len(state.parts) == 1 and not state.parts[0].gate.groups
            if is_constant and list(state.kept) == state.discrete:
                return _of_tables(state.parts[0].gate.graph, state.parts[0].gate.base, state)
            if (states <= SETTINGS.most_tabled and states / max(sizes) <= MOST_LEVELS // 2) or len(kinds) == 1:
                return self._as_table(state)
        if len(shown) == len(state.continuous):
            return Derived(state, state.coordinates)
        found = [self._with_hidden(number, shown) for number in range(len(state.parts))]
        result = Hybrid(state.kinds, [part for part, _ in found], state.kept)
        x = draw(result, SETTINGS.tested, np.random.default_rng(0))
        halves = zip(
            *([replace(part, hidden=half) for half in part.hidden.halves()] for part in result.parts if part.hidden),
            strict=True,
        )
        first, second = (
            log_density_behind(Hybrid(state.kinds, half, state.kept), result.coordinates, x) for half in halves
        )
        error = float(np.nan_to_num(first - second).var() / 8 + self._weights @ [error for _, error in found])
        return Derived(result, result.coordinates, error, "by quasi-Monte Carlo over the variables left out")

    def _without_gates(self, state: Hybrid) -> Derived:
        places = [self._places[d] for d in state.kept]
        found = [queries.marginal(places) for queries in self._inner]
        if len(found) == 1 and not any(state.kinds[d] for d in state.kept):
            return found[0]
        parts = [
            Part(
                part.log_weight,
                Behind(own.state, own.coordinates),
                _no_gate(part, places),
                part.centres[places],
                part.overlap,
            )
            for part, own in zip(state.parts, found, strict=True)
        ]
        result, errors = Hybrid([state.kinds[d] for d in state.kept], parts), [own.error for own in found]
        error = None if errors == [None] * len(errors) else float(self._weights @ [each or 0.0 for each in errors])
        return Derived(result, result.coordinates, error, found[0].method)

    def _as_table(self, state: Hybrid) -> Derived:
        """The variable with most levels is read off the sums, for each configuration of the others."""
        places, graph = [self._places[d] for d in state.kept], state.parts[0].gate.graph
        sizes = graph.sizes[places]
        last, table = int(sizes.argmax()), np.zeros((BATCHES, *sizes))
        others = np.delete(places, last).tolist()
        for levels in np.ndindex(*np.delete(sizes, last)):
            own = np.moveaxis(table, 1 + last, -1)[(slice(None), *levels)]
            if not others:
                own += self._masses(state.kept[0])
                continue
            for weight, part, h in zip(self._weights, state.parts, self._nodes, strict=True):
                mask = part.gate.mask_of(dict(zip(others, levels, strict=True)))
                batches = np.split(h, BATCHES) if part.gate.groups else [h[:1]]
                own += weight * np.array(
                    [part.gate.mean_masses(batch, mask)[graph.table(places[last])] for batch in batches]
                )
        masses, links = table.mean(0).ravel(), [tuple(range(len(sizes)))] * (len(sizes) > 1)
        joint = FactorGraph(sizes, links)
        values = np.zeros(joint.length)
        with np.errstate(divide="ignore", invalid="ignore"):
            values[joint.table(len(joint.scopes) - 2)] = np.log(masses)
            error = float(np.nansum(batch_error(table).ravel() ** 2 / masses) / 2)
        found = _of_tables(joint, values, state)
        return (
            replace(found, error=error, method="by quasi-Monte Carlo")
            if any(part.gate.groups for part in state.parts)
            else found
        )

    def _with_hidden(self, number: int, shown: list[int]) -> tuple[Part, float]:
        part, h, rng = self._whole.parts[number], self._nodes[number], np.random.default_rng(0)
        assert part.inner is not None
        if not shown:
            nodes = np.vstack([half[: SETTINGS.nodes[0]] for half in np.split(h, 2)])
            return replace(part, hidden=Hidden(None, nodes, np.empty((0, 0)), np.empty((0, 0, 0)))), 0.0
        own, order = self._inner[number].marginal(shown), [*shown, *(k for k in range(h.shape[1]) if k not in shown)]
        u = part.gate.controls.bounds.forward(h)[0][:, order]
        factor, count = (
            np.linalg.cholesky(np.cov(u.T)),
            SETTINGS.gaussians if isinstance(part.inner.state, Branches) else 1,
        )
        start = Mixture.of(np.zeros(count), [Whitening(point, factor) for point in u[:count]])
        frames = expectation_maximisation(start, u, np.ones(len(u)), 30).frames
        means = np.vstack([frame.inverse(0 * u[:1])[0] for frame in frames])
        nodes = ndtri(np.vstack([sobol_points(RUN * max(count, 2), len(order) - len(shown), rng) for _ in range(2)]))
        hidden = Hidden((own.state, own.coordinates), nodes, means, 1.1 * np.array(list(map(factor_of, frames))))
        return replace(part, hidden=hidden), own.error or 0.0


def _batch_means(values: np.ndarray) -> np.ndarray:
    return values.reshape(BATCHES, -1).mean(1)


def _no_gate(part: Part, places: list[int] | None = None) -> TableGate:
    controls = part.gate.controls
    return TableGate(FactorGraph([], []), np.zeros(1), controls if places is None else controls.select(places))


def _of_tables(graph: FactorGraph, values: np.ndarray, state: Hybrid) -> Derived:
    from qtnvi.summing.networks import exact_density  # it loads the grids

    found = exact_density(graph, values, [state.kinds[d] for d in state.kept])
    assert found is not None
    return Derived(*found)
