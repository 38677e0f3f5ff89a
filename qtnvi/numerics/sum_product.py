"""Exact sums over discrete variables, for many sets of tables on one graph at once.

The variables are summed out one at a time, in log space, which is bucket elimination. Going back through the buckets
then gives each entry's probability, which is the gradient of log Z, or else a draw.

Reference: Dechter (1999), "Bucket elimination: a unifying framework for reasoning", Artificial Intelligence 113.
"""

import heapq
import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse

from qtnvi.kernels import kernel
from qtnvi.resources import chunks

Scope = tuple[int, ...]

MOST_WORK = 2**24
"""Entries that one sum may read, which takes about a tenth of a second."""


class _Schedule(NamedTuple):
    buckets: np.ndarray
    """A row for each: its variable, that one's size, its separator's size and length, and the tables that it reads."""
    reads: np.ndarray
    """For each entry of each bucket in turn, the places of its summands among the entries and the messages."""
    separators: np.ndarray
    roots: np.ndarray
    """The places of the summands of log Z."""


class FactorGraph:
    """Variables with so many levels each, and tables over some of them, whose entries lie end to end.

    The first tables are one for each variable, and the last is a constant. Each is flattened by rows.
    """

    def __init__(self, sizes: Sequence[int] | np.ndarray, links: Iterable[Scope]) -> None:
        self.sizes, self.links = np.array(sizes, int), list(links)
        self.scopes: list[Scope] = [*((d,) for d in range(len(self.sizes))), *self.links, ()]
        lengths = self.sizes.tolist()
        self.shapes = [tuple(lengths[d] for d in scope) for scope in self.scopes]
        self.starts = np.cumsum([0, *map(math.prod, self.shapes)])
        self.length = int(self.starts[-1])

    def table(self, number: int) -> slice:
        return slice(self.starts[number], self.starts[number + 1])

    def entries(self, levels: np.ndarray) -> np.ndarray:
        """Return the entry of each table at some configurations: (n, variables) -> (n, tables)."""
        return (self._strides @ levels.T).T + self.starts[:-1]

    def evaluate(self, values: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """Return the sum of the tables at each configuration. `values` has a row for each, or one for all."""
        return np.take_along_axis(values, self.entries(levels), 1).sum(1)

    @property
    def work(self) -> float:
        """The entries that one sum reads. Infinite if that is far past `MOST_WORK`."""
        return self._order[0]

    def log_sums(self, values: np.ndarray) -> np.ndarray:
        """Return log Z for each row of entries: (n, length) -> (n,)."""
        return self._run(values, np.empty((0, 0)), np.empty((0, 0)))[0]

    def probabilities(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return log Z, and the probability of each entry: (n, length)."""
        found = np.zeros(values.shape)
        return self._run(values, found, np.empty((0, 0)))[0], found

    def draw(self, values: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
        """Return the levels that uniform numbers (n, variables) stand for. `values` may have one row for all."""
        return self._run(values, np.empty((0, 0)), np.ascontiguousarray(uniforms))[1]

    def _run(self, values: np.ndarray, shares: np.ndarray, uniforms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        plan, values = self._schedule, np.ascontiguousarray(values, float)
        totals, levels = np.empty(len(values)), np.empty(uniforms.shape, int)
        pool, flows = np.empty((2, self.length + plan.buckets[:, 2].sum()))
        conditionals = np.empty(plan.buckets[:, 1] @ plan.buckets[:, 2])
        for rows in chunks(len(values), int(self.work), MOST_WORK):
            own = rows if len(values) > 1 else slice(None)
            outputs = totals[rows], shares[rows], uniforms[own], levels[own]
            _sum_product(values[rows], *plan, pool, flows, conditionals, *outputs)
        return totals, levels

    @cached_property
    def _strides(self) -> scipy.sparse.csr_array:
        strides = [math.prod(shape[k + 1 :]) for shape in self.shapes for k in range(len(shape))]
        columns, starts = list(itertools.chain(*self.scopes)), np.cumsum([0, *map(len, self.scopes)])
        return scipy.sparse.csr_array((strides, columns, starts), (len(self.scopes), len(self.sizes)), dtype=int)

    @cached_property
    def _order(self) -> tuple[float, dict[int, Scope]]:
        """The cheaper of the variables' own order, which suits a lattice, and the smallest table first."""
        return min((self._eliminate(is_greedy) for is_greedy in (False, True)), key=lambda found: found[0])

    def _eliminate(self, is_greedy: bool) -> tuple[float, dict[int, Scope]]:
        """Return the work, and each variable's separator in the order of their removal."""
        logs, neighbours = np.log(self.sizes).tolist(), [set[int]() for _ in self.sizes]
        for scope in self.links:
            for d in scope:
                neighbours[d].update(other for other in scope if other != d)
        weights = [sum(logs[other] for other in each) for each in neighbours]
        heap, removed = sorted((is_greedy * weight, d) for d, weight in enumerate(weights)), dict[int, Scope]()
        while heap:
            weight, d = heapq.heappop(heap)
            if d in removed or weight != is_greedy * weights[d]:
                continue
            if weights[d] + logs[d] > math.log(MOST_WORK):
                return math.inf, {}
            removed[d] = tuple(sorted(neighbours[d]))
            for other in removed[d]:
                new = neighbours[d] - neighbours[other] - {other}
                neighbours[other] |= new
                neighbours[other].remove(d)
                weights[other] += sum(logs[each] for each in new) - logs[d]
                heapq.heappush(heap, (is_greedy * weights[other], other))
        turn, counts = {d: place for place, d in enumerate(removed)}, [0] * len(logs)
        for scope in filter(None, (*self.scopes, *removed.values())):
            counts[min(scope, key=turn.__getitem__)] += 1
        return 1 + sum(count * math.exp(weights[d] + logs[d]) for d, count in enumerate(counts)), removed

    @cached_property
    def _schedule(self) -> _Schedule:
        removed, sizes = self._order[1], self.sizes.tolist()
        assert len(removed) == len(sizes)
        turn, free = {d: place for place, d in enumerate(removed)}, self.length
        waiting: dict[int, list[tuple[Scope, int]]] = defaultdict(list)
        for scope, start in zip(self.scopes, self.starts.tolist(), strict=False):
            waiting[min(scope, key=turn.__getitem__, default=-1)].append((scope, start))
        buckets, reads = [], [np.empty(0, np.int32)]
        for d, separator in removed.items():
            axes, tables = (*separator, d), waiting.pop(d)
            places = np.empty((*(sizes[each] for each in axes), len(tables)), np.int32)
            for number, (scope, start) in enumerate(tables):
                own = np.arange(start, start + math.prod(sizes[each] for each in scope))
                places[..., number] = spread(own.reshape([sizes[each] for each in scope]), scope, axes)
            count = math.prod(places.shape[:-2])
            buckets.append((d, sizes[d], count, len(separator), len(tables)))
            reads.append(places.ravel())
            waiting[min(separator, key=turn.__getitem__, default=-1)].append((separator, free))
            free += count
        separators = np.array(list(itertools.chain(*removed.values())), int)
        return _Schedule(
            np.array(buckets, int).reshape(-1, 5),
            np.concatenate(reads),
            np.column_stack([separators, self.sizes[separators]]),
            np.array([start for _, start in waiting[-1]]),
        )


def spread(values: np.ndarray, variables: Scope, scope: Scope) -> np.ndarray:
    """Return a table with its axes in the order of `scope`, and of size 1 for the variables that it lacks."""
    ordered = values.transpose([variables.index(d) for d in scope if d in variables])
    return ordered[tuple(slice(None) if d in variables else None for d in scope)]


@kernel
def _sum_product(
    values: np.ndarray,
    buckets: np.ndarray,
    reads: np.ndarray,
    separators: np.ndarray,
    roots: np.ndarray,
    pool: np.ndarray,
    flows: np.ndarray,
    conditionals: np.ndarray,
    totals: np.ndarray,
    shares: np.ndarray,
    uniforms: np.ndarray,
    levels: np.ndarray,
) -> None:
    """Fill `totals`, and `shares` or `levels` if they have rows."""
    count, length = values.shape
    for n in range(count):
        for entry in range(length):
            pool[entry] = values[n, entry]
        read, cell, message = 0, 0, length
        for bucket in range(buckets.shape[0]):
            size, tables = buckets[bucket, 1], buckets[bucket, 4]
            for _ in range(buckets[bucket, 2]):
                top, mass = -1e300, 0.0
                for k in range(cell, cell + size):
                    total = 0.0
                    for place in range(read, read + tables):
                        total += pool[reads[place]]
                    conditionals[k], read = total, read + tables
                    top = total if total > top else top
                for k in range(cell, cell + size):
                    fall = conditionals[k] - top
                    conditionals[k] = 0.0 if fall < -600.0 else math.exp(fall)
                    mass += conditionals[k]
                for k in range(cell, cell + size):
                    conditionals[k] = conditionals[k] / mass if mass > 0 else 0.0
                pool[message], message, cell = top + math.log(mass), message + 1, cell + size
        totals[n] = 0.0
        for root in range(roots.size):
            totals[n] += pool[roots[root]]
        if shares.shape[0]:
            for entry in range(flows.size):
                flows[entry] = 0.0
            for root in range(roots.size):
                flows[roots[root]] = 1.0
            for bucket in range(buckets.shape[0] - 1, -1, -1):
                for _ in range(buckets[bucket, 2]):
                    message -= 1
                    for _ in range(buckets[bucket, 1]):
                        cell, read = cell - 1, read - buckets[bucket, 4]
                        flow = flows[message] * conditionals[cell]
                        for place in range(read, read + buckets[bucket, 4]):
                            flows[reads[place]] += flow
            for entry in range(length):
                shares[n, entry] = flows[entry]
        for row in range(n, uniforms.shape[0] if count == 1 else min(n + 1, uniforms.shape[0])):
            cell, given = conditionals.size, separators.shape[0]
            for bucket in range(buckets.shape[0] - 1, -1, -1):
                d, size = buckets[bucket, 0], buckets[bucket, 1]
                cell, given, place = cell - size * buckets[bucket, 2], given - buckets[bucket, 3], 0
                for k in range(given, given + buckets[bucket, 3]):
                    place = place * separators[k, 1] + levels[row, separators[k, 0]]
                left, levels[row, d] = uniforms[row, d], 0
                for k in range(size):
                    if left >= 0 and conditionals[cell + place * size + k] > 0:
                        left, levels[row, d] = left - conditionals[cell + place * size + k], k
