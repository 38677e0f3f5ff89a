"""The score on small product grids, many grids to a batch."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import networkx as nx
import numpy as np

from qtnvi.resources import chunks, require_memory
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
    neighbourhoods share their points. A chain of any length needs three batches.
    """
    numbers = sum(math.prod(piece.shape) for piece in slices)
    require_memory(16 * numbers, "tabulating the score", "lower the basis size")
    tables: dict[Slice, np.ndarray] = {}
    for group in _independent_groups(graph, slices):
        tables |= _shared_pass(view, anchor, group, scale)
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


def _shared_pass(
    view: View, anchor: np.ndarray, slices: Sequence[Slice], scale: np.ndarray | float
) -> dict[Slice, np.ndarray]:
    by_shape = defaultdict(list)
    for piece in slices:
        by_shape[piece.shape].append(piece)
    columns = {shape: np.array([piece.variables for piece in group]).T for shape, group in by_shape.items()}
    nodes = {
        shape: [np.column_stack(axis) for axis in zip(*(piece.nodes for piece in group), strict=True)]
        for shape, group in by_shape.items()
    }
    tables = {shape: np.empty((len(group), math.prod(shape))) for shape, group in by_shape.items()}
    for part in chunks(max(map(math.prod, by_shape)), view.dim):
        batch = np.tile(anchor, (part.stop - part.start, 1))
        entries = {shape: np.arange(part.start, min(part.stop, math.prod(shape))) for shape in by_shape}
        for shape, flat in entries.items():
            for moved, values, index in zip(columns[shape], nodes[shape], np.unravel_index(flat, shape), strict=True):
                batch[: len(flat), moved] = values[index]
        score = view.score(batch, scale)
        for shape, flat in entries.items():
            tables[shape][:, part] = score[: len(flat), columns[shape][0]].T
    return {
        piece: table.reshape(shape)
        for shape, group in by_shape.items()
        for piece, table in zip(group, tables[shape], strict=True)
    }
