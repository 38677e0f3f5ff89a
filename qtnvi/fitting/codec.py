"""A fit's working state as plain values and arrays, and back. Only records, maps and the types here are built."""

from collections import deque
from collections.abc import Sequence
from dataclasses import fields
from typing import Any

import networkx as nx
import numpy as np
from quimb.tensor import TensorNetwork

from qtnvi.basis.base import Basis
from qtnvi.basis.cells import Cells
from qtnvi.basis.hermite import Hermite
from qtnvi.basis.narrowed import Narrowed
from qtnvi.basis.piecewise import Piecewise
from qtnvi.coordinates import MAPS, Coordinates, Map
from qtnvi.density.branches import Branches
from qtnvi.density.report import Stage
from qtnvi.density.state import State
from qtnvi.errors import ImproperError
from qtnvi.grids.grid import hermite
from qtnvi.network.circuit import Circuit
from qtnvi.network.isometry import inputs_of, isometry
from qtnvi.records import Record

_OTHERS: dict[str, Any] = {
    kind.__name__: kind for kind in (Branches, Coordinates, Cells, Narrowed, Piecewise, State, Stage, ImproperError)
}
_COLLECTIONS: dict[str, Any] = {kind.__name__: kind for kind in (list, tuple, frozenset, dict)}


def encode(value: Any, given: Sequence[Basis]) -> list[Any]:
    """Return a list of [kind, *parts], the value itself last. A part that is a list [n] stands for item n.

    An object that is used twice is listed once, and so is one object again when it is read. The
    bases in `given` are the user's, who supplies them again, so they go by their places.
    """
    items: list[Any] = []
    places = {id(basis): place for place, basis in enumerate(given)}
    listed: dict[int, tuple[int, Any]] = {}  # each is held, so that its id is not used again

    def part(value: Any) -> Any:
        value = value.item() if isinstance(value, np.generic) else value
        if value is None or isinstance(value, str | int | float):
            return value
        if id(value) not in listed:
            if isinstance(value, np.ndarray) and value.dtype.kind in "fc":
                items.append(["array", value.T, True] if np.isfortran(value) else ["array", value, False])
            else:
                kind, parts = ("given", [places[id(value)]]) if id(value) in places else _taken_apart(value)
                items.append([kind, *map(part, parts)])
            listed[id(value)] = len(items) - 1, value
        return [listed[id(value)][0]]

    part([value])
    return items


def decode(items: list[Any], given: Sequence[Basis]) -> Any:
    """Undo `encode`."""
    built: list[Any] = []
    for kind, *parts in items:
        built.append(_put_together(kind, [built[p[0]] if isinstance(p, list) else p for p in parts], given))
    return built[-1][0]


def _taken_apart(value: Any) -> tuple[str, Sequence[Any]]:
    kind = type(value).__name__
    match value:
        case dict():
            return "dict", list(value.items())
        case list() | tuple() | frozenset():
            return kind, list(value)
        case np.ndarray():
            return "integers", [value.dtype.name, value.tolist()]
        case nx.Graph():
            return "graph", [list(value), _ends_in_order(value)]
        case Circuit():
            return "circuit", [(t.data, t.left_inds, inputs_of(t), list(t.tags)) for t in value.tensors]
        case ImproperError():
            return kind, value.args
        case Branches():
            return kind, [value.log_weights, value.states, value.maps]
        case Hermite():
            return "hermite", [value.size]
        case Map():
            kind = value.kind
        case Record():
            kind = f"{type(value).__module__}.{type(value).__qualname__}"
        case _ if _OTHERS.get(kind) is not type(value):
            raise TypeError(f"a checkpoint cannot hold a {kind}; make it a Record")
    return kind, [getattr(value, field.name) for field in fields(value) if field.init]


def _put_together(kind: str, parts: list[Any], given: Sequence[Basis]) -> Any:
    match kind, parts:
        case "array", [np.ndarray() as array, transposed]:  # the order in memory decides how a product rounds
            return array.T if transposed else array
        case "integers", [dtype, values]:
            return np.array(values, dtype)
        case "graph", [nodes, ends]:
            graph = nx.empty_graph(nodes)
            graph.add_edges_from(zip(ends[::2], ends[1::2], strict=True))
            return graph
        case "circuit", tensors:
            return Circuit.of(TensorNetwork([isometry(*tensor) for tensor in tensors], check_collisions=False))
        case "hermite", [size]:
            return hermite(size)
        case "given", [place]:
            return given[place]
    return _COLLECTIONS[kind](parts) if kind in _COLLECTIONS else {**_OTHERS, **MAPS, **Record.kinds}[kind](*parts)


def _ends_in_order(graph: nx.Graph) -> list[int]:
    """List the edges' ends so that, added in turn, they give each node its neighbours in the same order.

    That order breaks ties when a tree is laid over the graph.
    """
    waiting = {d: deque(graph[d]) for d in graph}
    ends, pending = [], list(graph)
    while pending:
        a = pending.pop()
        while waiting[a] and waiting[waiting[a][0]][0] == a:
            b = waiting[a][0]
            for end in {a, b}:
                waiting[end].popleft()
            ends += [a, b]
            pending.append(b)
    return ends
