"""Choosing, from the dependency graph, how to project sqrt(p)."""

from dataclasses import replace

import networkx as nx
import numpy as np

from qtnvi.ansatz.branching import Branching
from qtnvi.ansatz.skeleton import Node, separators, tree
from qtnvi.errors import UnsupportedError
from qtnvi.targets.view import View
from qtnvi.training.candidate import Candidate
from qtnvi.training.growth import grow_projection
from qtnvi.training.locate import Sketch, locate
from qtnvi.training.monitor import Monitor
from qtnvi.training.options import Options
from qtnvi.training.projector import Projector


def projection_start(view: View, options: Options, rng: np.random.Generator, monitor: Monitor) -> Candidate:
    """Return a tree of isometries near sqrt(p), in coordinates of its own choosing."""
    monitor.begin("locate")
    sketch = locate(view, rng)
    monitor.record("locate", f"{sketch.graph.number_of_edges()} edges")
    if (found := _on_grids(view, sketch, options, rng, monitor)) is None:
        raise UnsupportedError("dense")
    return found


def _on_grids(
    view: View, sketch: Sketch, options: Options, rng: np.random.Generator, monitor: Monitor
) -> Candidate | None:
    """Project by elimination, and again if draws show that the graph lacked an edge. None if it is too dense."""
    while True:
        edges, asked = sketch.graph.number_of_edges(), options.ansatz
        shapes = [(asked.skeleton(sketch.graph), asked)] if isinstance(asked, Branching) else []
        for root, ansatz in [*shapes, (tree(sketch.graph), None)]:
            if (scopes := separators(root, sketch.graph)) is not None and Projector.is_practical(scopes, options.bases):
                break
        else:
            return None
        projector = Projector(view, sketch, scopes, options, rng)
        topology = _describe(root, scopes, sketch.graph, view) if ansatz is None else f"{ansatz!r}, as asked"
        found = grow_projection(projector, options.tolerance, ansatz and ansatz.bond, topology, rng, monitor)
        if sketch.graph.number_of_edges() == edges or monitor.stopped:
            return replace(found, in_ansatz=ansatz is not None)


def _describe(root: Node, scopes: dict[Node, tuple[int, ...]], graph: nx.Graph, view: View) -> str:
    """Say which topology the graph led to, and why."""
    width = max(map(len, scopes.values()))
    shape = "Tree" if any(len(node.children) > 1 for node in scopes) else "Chain"
    if width <= 1:
        return f"{shape}: the variables {'are independent' if width == 0 else f'form a {shape.lower()}'}"
    hub, degree = max(graph.degree, key=lambda pair: pair[1])
    if len(graph) > 2 * width + 2 and degree >= 0.8 * (len(graph) - 1):
        return f"{shape}: {view.variables.names[hub]!r} touches nearly all the others, so the bonds carry it along"
    return f"{shape}: the graph has short loops, so each bond carries up to {width} variables"
