"""Where to ask the target, and how its answers there make the tables. The tables are linear in the answers.

From a black box they are slices through an anchor a, counted by inclusion and exclusion. For a family of scopes that
holds every interaction and all its subsets, Möbius inversion gives

    log p(z) = sum_S c_S log p(z_S, a elsewhere),          c_S = sum over T that contain S of (-1)^(|T| - |S|).

From the target's own terms, variables that share no term take their levels together, as in a graph colouring. So the
number of points does not grow with the number of variables.

Reference: Besag (1974), "Spatial interaction and the statistical analysis of lattice systems", JRSS B 36.
"""

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse

from qtnvi.numerics.sum_product import FactorGraph, Scope
from qtnvi.resources import chunks, require_memory
from qtnvi.summing.source import Source


@dataclass(frozen=True, eq=False)
class Design:
    source: Source
    graph: FactorGraph
    anchor: np.ndarray
    moves: scipy.sparse.csr_array
    """A row for each configuration, less the anchor."""
    matrix: scipy.sparse.csr_array
    """From the answers at them, flattened by rows, to the entries."""
    scopes: Sequence[Scope] | None = None
    """Of each term. None if the answer is log p itself."""

    def __len__(self) -> int:
        return self.moves.shape[0]

    @property
    def is_anchored(self) -> bool:
        """Whether the tables miss any mass that lies where a slice through the anchor has none."""
        return self.scopes is None and bool((self.matrix.data < 0).any())

    def configurations(self, rows: slice | np.ndarray = slice(None)) -> np.ndarray:
        return self.anchor + self.moves[rows].toarray()

    def answers(self, h: np.ndarray, score: bool = False) -> list[np.ndarray]:
        """Return them (n, configurations, terms), and for log p itself perhaps its gradient in h."""
        source, found = self.source, []
        for rows in chunks(len(self), source.target.dim):
            levels = self.configurations(rows)
            if self.scopes is None:
                log_p, *scores = source.crossed(h, levels, score)
                found.append([log_p[..., None], *scores])
            else:
                x = source.points(h.repeat(len(levels), 0), np.tile(levels, (len(h), 1)))
                found.append([source.oracle.terms(x, len(self.scopes)).reshape(len(h), len(levels), -1)])
        return [np.concatenate(parts, 1) for parts in zip(*found, strict=True)]

    def tables(self, answers: np.ndarray) -> np.ndarray:
        """Return the entries (n, length). One that reads a NaN or +inf is NaN, unless it also reads -inf."""
        flat = answers.reshape(len(answers), -1)
        finite = np.isfinite(flat)
        values = np.ascontiguousarray((self.matrix @ np.where(finite, flat, 0.0).T).T)
        for fill, where in ((np.nan, ~(flat < np.inf)), (-np.inf, flat == -np.inf)) if not finite.all() else ():
            values[(self._reads @ where.T).T > 0] = fill
        return values

    def checked_tables(self, h: np.ndarray) -> np.ndarray:
        """Return those at one point (1, C), where the target must give numbers."""
        answers = self.answers(h)[0]
        values = self.tables(answers)
        if np.isnan(values).any():
            broken = ~(answers[0] < np.inf).all(1)
            rows = np.array([broken.argmin(), broken.argmax()])
            with np.errstate(invalid="ignore"):
                self.source.require_numbers(h, self.configurations(rows), answers[0, rows].sum(1))
        return values

    @cached_property
    def _reads(self) -> scipy.sparse.csr_array:
        return abs(self.matrix)


def by_slices(source: Source, anchor: np.ndarray, links: Iterable[Scope]) -> Design:
    """Return the design for a black box whose every interaction lies within one of `links`."""
    sizes, links = source.sizes, list(links)
    if len(sizes) < 2 or any(len(link) == len(sizes) for link in links):
        return _whole(source, anchor)
    counts = _counting_numbers([*((d,) for d in range(len(sizes))), *links])
    graph = FactorGraph(sizes, sorted(scope for scope, count in counts.items() if count and len(scope) > 1))
    _require_room(graph.length * max(map(len, graph.scopes)))
    codes, weights = np.full((graph.length, max(map(len, graph.scopes))), -1), np.zeros(graph.length)
    for number, (scope, shape) in enumerate(zip(graph.scopes[:-1], graph.shapes, strict=False)):
        levels, own = np.indices(shape).reshape(len(shape), -1).T, graph.table(number)
        codes[own, : len(scope)] = np.where(levels == anchor[list(scope)], -1, graph.starts[list(scope)] + levels)
        weights[own] = counts[scope]
    codes[weights == 0] = -1
    distinct, rows = np.unique(np.sort(codes, axis=1), axis=0, return_inverse=True)  # the anchor comes first
    places = np.nonzero(distinct >= 0)
    variables = np.searchsorted(graph.starts, distinct[places], "right") - 1
    steps = distinct[places] - graph.starts[variables] - anchor[variables]
    moves = scipy.sparse.csr_array((steps, (places[0], variables)), (len(distinct), len(sizes)))
    every, at_anchor = np.arange(graph.length), np.append(-weights[:-1], 1.0)
    pairs = np.tile(every, 2), np.append(rows.ravel(), 0 * every)
    matrix = scipy.sparse.csr_array((np.append(weights, at_anchor), pairs), (graph.length, len(distinct)))
    matrix.eliminate_zeros()
    return Design(source, graph, anchor, moves, matrix)


def by_terms(source: Source, anchor: np.ndarray, scopes: Sequence[Scope]) -> Design:
    """Return the design for terms with these scopes, each in ascending order."""
    sizes, terms = source.sizes.tolist(), defaultdict(list)
    for term, scope in enumerate(scopes):
        terms[scope].append(term)
    graph, colours = FactorGraph(sizes, sorted(scope for scope in terms if len(scope) > 1)), _colours(sizes, terms)
    _require_room(sum(len(own) * math.prod(sizes[d] for d in scope) for scope, own in terms.items()))
    passes: dict[frozenset[int], dict[int, int]] = {}  # for a set of colours, how many levels each goes through
    homes: dict[frozenset[int], frozenset[int]] = {}
    for scope in sorted(terms, key=len, reverse=True):
        own = frozenset(colours[d] for d in scope)
        if own not in homes:
            homes[own] = next((other for other in passes if own <= other), own)
        lengths = passes.setdefault(homes[own], {})
        lengths.update({colours[d]: max(lengths.get(colours[d], 1), sizes[d]) for d in scope})
    firsts, blocks, palette = {}, list[scipy.sparse.csr_array](), np.array(colours)
    for key, lengths in passes.items():
        firsts[key] = sum(block.shape[0] for block in blocks)
        _require_room(math.prod(lengths.values()) * len(sizes))
        steps = np.zeros((math.prod(lengths.values()), len(sizes)), int)
        for colour, levels in zip(lengths, np.indices([*lengths.values()]), strict=True):
            members = palette == colour
            steps[:, members] = np.minimum(levels.reshape(-1, 1), source.sizes[members] - 1) - anchor[members]
        blocks.append(scipy.sparse.csr_array(steps))
    entries, answers = [], []
    for number, (scope, shape) in enumerate(zip(graph.scopes, graph.shapes, strict=True)):
        if scope in terms:
            key = homes[frozenset(colours[d] for d in scope)]
            levels = dict(zip((colours[d] for d in scope), np.indices(shape), strict=True))
            rows = np.zeros(shape, int)
            for colour, length in passes[key].items():
                rows = rows * length + levels.get(colour, 0)
            answers.append(((firsts[key] + np.reshape(rows, (-1, 1))) * len(scopes) + terms[scope]).ravel())
            entries.append(np.arange(graph.starts[number], graph.starts[number + 1]).repeat(len(terms[scope])))
    moves, pairs = scipy.sparse.vstack(blocks, format="csr"), (np.concatenate(entries), np.concatenate(answers))
    matrix = scipy.sparse.csr_array((np.ones(len(pairs[0])), pairs), (graph.length, moves.shape[0] * len(scopes)))
    return Design(source, graph, anchor, moves, matrix, scopes)


def _whole(source: Source, anchor: np.ndarray) -> Design:
    """One table holds every configuration."""
    sizes = source.sizes
    graph = FactorGraph(sizes, [tuple(range(len(sizes)))] * (len(sizes) > 1))
    count = math.prod(sizes.tolist())
    _require_room(count * len(sizes))
    moves = np.indices(sizes.tolist(), np.int32).reshape(len(sizes), count).T - anchor.astype(np.int32)
    entries = np.r_[graph.table(len(graph.scopes) - 1 - bool(len(sizes)))]
    matrix = scipy.sparse.csr_array((np.ones(count), (entries, np.arange(count))), (graph.length, count))
    return Design(source, graph, anchor, scipy.sparse.csr_array(moves), matrix)


def subsets(scope: Scope) -> Iterable[Scope]:
    """Yield all but the empty one."""
    return (part for size in range(1, len(scope) + 1) for part in itertools.combinations(scope, size))


def _counting_numbers(scopes: Iterable[Scope]) -> Counter[Scope]:
    counts: Counter[Scope] = Counter()
    for whole in {part for scope in scopes for part in subsets(scope)}:
        for part in subsets(whole):
            counts[part] += (-1) ** (len(whole) - len(part))
    return counts


def _colours(sizes: list[int], scopes: Iterable[Scope]) -> list[int]:
    """Colour the variables greedily. Those of one colour share no scope, and have about as many levels."""
    neighbours: dict[int, set[int]] = defaultdict(set)
    for scope in scopes:
        for d in scope:
            neighbours[d].update(scope)
    colours: dict[int, int] = {}
    for d, size in enumerate(sizes):
        taken = {colours.get(other) for other in neighbours[d]}
        colours[d] = next(colour for colour in itertools.count(size.bit_length(), 64) if colour not in taken)
    return list(colours.values())


def _require_room(numbers: int) -> None:
    require_memory(100 * numbers, "tabulating the discrete variables", "declare fewer values")
