"""Lines and trees over the variables that follow a dependency graph."""

from __future__ import annotations

import heapq
import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field

from qtnvi.imports import nx

_WIDEST = 12
"""A graph whose elimination joins more variables than this has no tree worth following."""


@dataclass(eq=False)
class Node:
    """A place in a tree. It holds one variable, or None if it only merges two branches."""

    variable: int | None
    children: list[Node] = field(default_factory=list, repr=False)

    def ascend(self) -> list[Node]:
        """Return this node and all below it, each after its children."""
        found, pending = [], [self]
        while pending:
            found.append(pending.pop())
            pending += found[-1].children
        return found[::-1]


def line_order(graph: nx.Graph) -> list[int]:
    """Return an order for a line of wires: the user's own, unless another puts less across its cuts.

    The others are a depth-first order of the elimination tree, and the reverse Cuthill-McKee order.

    Reference: Cuthill and McKee (1969), "Reducing the bandwidth of sparse symmetric matrices", Proc. ACM Conf. 24.
    """
    given = sorted(graph)
    if all(abs(a - b) == 1 for a, b in graph.edges):
        return given
    tree = _elimination_tree(graph)
    if tree is None:
        return given
    along_tree = [node.variable for node in reversed(tree.ascend()) if node.variable is not None]
    candidates = given, along_tree, list(nx.utils.reverse_cuthill_mckee_ordering(graph))
    return min(candidates, key=lambda order: _crossing_cost(graph, order))


def line(order: Sequence[int]) -> Node:
    """Return the tree in which each variable is the only child of the one before."""
    node = Node(order[-1])
    for variable in reversed(order[:-1]):
        node = Node(variable, [node])
    return node


def tree(graph: nx.Graph) -> Node:
    """Return a tree in which every edge of the graph joins a node to an ancestor. No node has three children."""
    if all(abs(a - b) == 1 for a, b in graph.edges):
        return line(sorted(graph))
    return _elimination_tree(graph) or line(sorted(graph))


def separators(root: Node, graph: nx.Graph, widest: int = _WIDEST) -> dict[Node, tuple[int, ...]] | None:
    """Return, for each node, the variables outside its subtree that touch it: all that its bond must carry.

    None if an edge joins two branches, or a separator is too wide to be of use.
    """
    found: dict[Node, tuple[int, ...]] = {}
    eliminated: set[int | None] = set()
    for node in root.ascend():
        touched = {d for child in node.children for d in found[child]}
        if node.variable is not None:
            touched |= {d for d in graph[node.variable] if d not in eliminated}
        eliminated.add(node.variable)
        found[node] = tuple(sorted(touched - {node.variable}))
        if len(found[node]) > widest:
            return None
    return None if found[root] else found


def _crossing_cost(graph: nx.Graph, order: Sequence[int]) -> float:
    found = separators(line(order), graph)
    return float("inf") if found is None else sum(16.0 ** len(separator) for separator in found.values())


def _elimination_tree(graph: nx.Graph) -> Node | None:
    """Remove the variable with fewest neighbours, join those to each other, and repeat.

    This is the minimum degree ordering, and the result is its elimination tree. None if a degree passes `_WIDEST`.

    References:
        George and Liu (1989), "The evolution of the minimum degree ordering algorithm", SIAM Review 31.
        Liu (1990), "The role of elimination trees in sparse factorization", SIAM J. Matrix Anal. Appl. 11.
    """
    if graph.number_of_edges() > _WIDEST * len(graph):
        return None
    # Ties go by a breadth-first order, so that a chain is eaten from one end.
    rank = {d: place for place, d in enumerate(nx.utils.reverse_cuthill_mckee_ordering(graph))}
    neighbours = {d: set(graph[d]) for d in graph}
    heap = sorted((len(neighbours[d]), rank[d], d) for d in graph)
    removed: dict[int, set[int]] = {}
    while heap:
        degree, _, d = heapq.heappop(heap)
        if d in removed or degree != len(neighbours[d]):
            continue
        if degree > _WIDEST:
            return None
        removed[d] = neighbours.pop(d)
        for other in removed[d]:
            neighbours[other] |= removed[d]
            neighbours[other] -= {d, other}
            heapq.heappush(heap, (len(neighbours[other]), rank[other], other))
    return _assemble(removed)


def _assemble(removed: dict[int, set[int]]) -> Node:
    """Hang each variable under the first of its last neighbours to be removed after it."""
    turn = {d: place for place, d in enumerate(removed)}
    nodes = {d: Node(d) for d in removed}
    roots = []
    for d, above in removed.items():
        children = nodes[d].children
        while len(children) > 2:
            children[:] = [*children[2:], Node(None, children[:2])]
        if above:
            nodes[min(above, key=turn.__getitem__)].children.append(nodes[d])
        else:
            roots.append(nodes[d])
    for root, following in reversed(list(itertools.pairwise(roots))):
        while root.children:
            root = root.children[-1]
        root.children.append(following)
    return roots[0]
