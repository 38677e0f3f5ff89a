"""Fixed tables as a density: the network of their root if that is small, and else the gate that draws from them."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from qtnvi.ansatz.skeleton import Node, line, line_order, separators, tree
from qtnvi.basis.base import Basis
from qtnvi.basis.indicators import MOST_LEVELS, indicators
from qtnvi.coordinates import Coordinates, Levels
from qtnvi.density.hybrid import Behind, Hybrid, Part
from qtnvi.density.state import State
from qtnvi.density.tables import TableGate
from qtnvi.grids.eliminate import eliminate
from qtnvi.grids.grid import Grid
from qtnvi.grids.project import Projection, Truncation, project
from qtnvi.grids.tabulate import Table
from qtnvi.imports import nx
from qtnvi.kinds import Kind
from qtnvi.numerics.sum_product import MOST_WORK, FactorGraph, Scope

_MOST_NUMBERS = 2**23
"""In a network that loses nothing. A draw from one so large takes a millisecond."""
_WIDEST = 22


def graph_of(tables: FactorGraph) -> nx.Graph:
    graph = nx.empty_graph(len(tables.sizes))
    graph.add_edges_from(pair for scope in tables.links for pair in itertools.combinations(scope, 2))
    return graph


def level_grid(size: int) -> Grid:
    return Grid(np.arange(size), np.arange(size), np.zeros(size), np.eye(size))


def listed_tables(graph: FactorGraph, values: np.ndarray, order: Sequence[int]) -> list[Table]:
    """Return each with its variables in some order."""
    turn, found = {d: place for place, d in enumerate(order)}, []
    for number, (scope, shape) in enumerate(zip(graph.scopes[:-1], graph.shapes, strict=False)):
        axes = sorted(range(len(scope)), key=lambda axis: turn[scope[axis]])
        found.append(
            Table(tuple(scope[axis] for axis in axes), values[graph.table(number)].reshape(shape).transpose(axes))
        )
    return found


def smallest_tree(graph: FactorGraph, largest_bond: float = math.inf) -> tuple[dict[Node, Scope] | None, float]:
    """Return the separators of the tree whose network is smallest, and how many numbers that may hold."""
    edges, sizes = graph_of(graph), graph.sizes.tolist()
    best: tuple[dict[Node, Scope] | None, float] = None, math.inf
    for root in line(sorted(edges)), line(line_order(edges)), tree(edges):
        found, bonds, within, numbers = separators(root, edges, _WIDEST), {}, dict[Node, int](), 0.0
        for node, separator in (found or {}).items():
            leg, rows = 1 if node.variable is None else sizes[node.variable], math.prod(sizes[d] for d in separator)
            within[node] = min(leg * math.prod(within.pop(child) for child in node.children), MOST_WORK)
            bonds[node] = min(rows, within[node], largest_bond)
            below = leg * math.prod(bonds.pop(child) for child in node.children)
            numbers += math.inf if rows * below > 4 * MOST_WORK else max(bonds[node] * below, rows * leg)
        if found is not None and numbers < best[1]:
            best = found, numbers
    return best


def project_tables(
    graph: FactorGraph,
    values: np.ndarray,
    tree: dict[Node, Scope],
    grids: Sequence[Grid],
    bases: Sequence[Basis],
    truncation: Truncation,
) -> Projection:
    order = [node.variable for node in tree if node.variable is not None]
    return project(eliminate(tree, listed_tables(graph, values, order), grids), grids, bases, truncation)


def exact_density(graph: FactorGraph, values: np.ndarray, kinds: Sequence[Kind]) -> Behind | None:
    """Return it for discrete variables alone. None if the graph is too wide."""
    found, numbers = smallest_tree(graph) if graph.sizes.max() <= MOST_LEVELS else (None, math.inf)
    if found is not None and numbers <= _MOST_NUMBERS:
        sizes = graph.sizes.tolist()
        grids, bases = {size: level_grid(size) for size in set(sizes)}, list(map(indicators, sizes))
        truncation = Truncation(0.0, None, _MOST_NUMBERS)
        state: State = project_tables(graph, values, found, [grids[size] for size in sizes], bases, truncation).state
        return Behind(state, Coordinates((Levels(tuple(kinds)),)))
    if graph.work > MOST_WORK:
        return None
    whole = Hybrid(kinds, [Part(0.0, None, TableGate.constant(graph, values), np.empty(0))])
    return Behind(whole, whole.coordinates)
