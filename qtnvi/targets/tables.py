"""The score on small product grids, many grids to a batch."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import networkx as nx
import numpy as np

from qtnvi.resources import CHUNK_ELEMENTS, chunks, require_memory
from qtnvi.targets.view import View


@dataclass(frozen=True, eq=False)
class Slice:
    """A product grid over a few variables. The others stay at an anchor point."""

    variables: tuple[int, ...]
    nodes: tuple[np.ndarray, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.nodes))

    def point(self, anchor: np.ndarray, index: Sequence[int]) -> np.ndarray:
        """Return the whole point at one place of the grid."""
        point = anchor.copy()
        point[list(self.variables)] = [nodes[k] for nodes, k in zip(self.nodes, index, strict=True)]
        return point


def score_tables(
    view: View, graph: nx.Graph, anchor: np.ndarray, slices: Sequence[Slice], scale: np.ndarray | float = 1.0
) -> list[np.ndarray]:
    """Return, for each slice, the score of its first variable on its grid.

    A score reads only a variable's neighbours, so slices that keep clear of each other's
    neighbourhoods share their points. A chain of any length needs three passes, and short passes share a call.
    """
    numbers = sum(math.prod(piece.shape) for piece in slices)
    require_memory(16 * numbers, "tabulating the score", "lower the basis size")
    passes = [_Pass(group) for group in _independent_groups(graph, slices)]
    for batch in _batches(passes, view.dim):
        starts = np.cumsum([part.stop - part.start for _, part in batch])
        points = np.tile(anchor, (starts[-1], 1))
        for (each, part), rows in zip(batch, np.split(points, starts[:-1]), strict=True):
            each.move(part, rows)
        for (each, part), rows in zip(batch, np.split(view.score(points, scale), starts[:-1]), strict=True):
            each.read(part, rows)
    tables = {piece: table for each in passes for piece, table in each.tables()}
    return [tables[piece] for piece in slices]


def _independent_groups(graph: nx.Graph, slices: Sequence[Slice]) -> list[list[Slice]]:
    """Colour the slices greedily, so that none moves a variable that another of its colour reads."""
    groups: dict[int, list[Slice]] = defaultdict(list)
    moved_in: dict[int, set[int]] = defaultdict(set)
    read_in: dict[int, set[int]] = defaultdict(set)
    for piece in slices:
        read = {*piece.variables, *graph[piece.variables[0]]}
        taken = set().union(*(moved_in[d] for d in read), *(read_in[d] for d in piece.variables))
        colour = min(set(range(len(taken) + 1)) - taken)
        groups[colour].append(piece)
        for d in piece.variables:
            moved_in[d].add(colour)
        for d in read:
            read_in[d].add(colour)
    return list(groups.values())


class _Pass:
    """Slices that share their points. Those of one shape are handled together."""

    def __init__(self, slices: Sequence[Slice]) -> None:
        self._groups: dict[tuple[int, ...], list[Slice]] = defaultdict(list)
        for piece in slices:
            self._groups[piece.shape].append(piece)
        groups = self._groups.items()
        self._columns = {shape: np.array([piece.variables for piece in group]).T for shape, group in groups}
        self._nodes = {
            shape: [np.column_stack(axis) for axis in zip(*(piece.nodes for piece in group), strict=True)]
            for shape, group in groups
        }
        self._scores = {shape: np.empty((len(group), math.prod(shape))) for shape, group in groups}
        self.size = max(map(math.prod, self._groups))

    def move(self, part: slice, points: np.ndarray) -> None:
        """Turn copies of the anchor into some of the pass's points."""
        for shape, columns in self._columns.items():
            flat = np.arange(part.start, min(part.stop, math.prod(shape)))
            for moved, values, index in zip(columns, self._nodes[shape], np.unravel_index(flat, shape), strict=True):
                points[: len(flat), moved] = values[index]

    def read(self, part: slice, score: np.ndarray) -> None:
        """Keep what is wanted of the score at those points."""
        for shape, scores in self._scores.items():
            kept = scores[:, part]
            kept[:] = score[: kept.shape[1], self._columns[shape][0]].T

    def tables(self) -> Iterator[tuple[Slice, np.ndarray]]:
        for shape, group in self._groups.items():
            yield from zip(group, self._scores[shape].reshape(-1, *shape), strict=True)


def _batches(passes: Sequence[_Pass], dim: int) -> list[list[tuple[_Pass, slice]]]:
    """Cut long passes into parts, and put short parts together."""
    batches: list[list[tuple[_Pass, slice]]] = []
    room = 0
    for each in passes:
        for part in chunks(each.size, dim):
            numbers = (part.stop - part.start) * dim
            if numbers > room:
                batches.append([])
                room = CHUNK_ELEMENTS
            batches[-1].append((each, part))
            room -= numbers
    return batches
