"""Exact inference on the grids by bucket elimination (Dechter, 1999): p as a product of conditionals down a tree."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qtnvi.ansatz.skeleton import Node
from qtnvi.grids.grid import Grid
from qtnvi.grids.tabulate import Scope, Table
from qtnvi.numerics.sum_product import spread


@dataclass(frozen=True)
class GridModel:
    """p(x) = prod_v p(x_v | separator of v), as probabilities of grid nodes."""

    separators: dict[Node, Scope]
    """For every node, each after its children."""
    conditionals: dict[Node, np.ndarray]
    """Axes: the separator's variables, and then the node's own. A node without one has no entry."""
    weights: dict[Node, np.ndarray]
    """The joint probabilities of each node's separator."""
    marginals: list[np.ndarray]

    def masses(self, scope: Scope) -> np.ndarray:
        """Return the joint probabilities of a table's variables, of which the first is eliminated first."""
        whole, joint = self.joint(self._nodes[scope[0]])
        return summed_to(joint, whole, scope)

    @cached_property
    def _nodes(self) -> dict[int | None, Node]:
        return {node.variable: node for node in self.separators}

    def joint(self, node: Node) -> tuple[Scope, np.ndarray]:
        """Return the variables of a node and its separator, and their joint probabilities."""
        if node.variable is None:
            return self.separators[node], self.weights[node]
        return (*self.separators[node], node.variable), self.weights[node][..., None] * self.conditionals[node]


def eliminate(separators: dict[Node, Scope], tables: Sequence[Table], grids: Sequence[Grid]) -> GridModel:
    """Sum the variables out from the leaves up, in log space, and then pass the marginals back down."""
    owned: dict[int | None, list[tuple[Scope, np.ndarray]]] = defaultdict(list)
    for table in tables:
        owned[table.variables[0]].append((table.variables, table.values))
    messages: dict[Node, np.ndarray] = {}
    model = GridModel(separators, {}, {}, [np.empty(0)] * len(grids))
    for node, separator in separators.items():
        v = node.variable
        scope = separator if v is None else (*separator, v)
        total = np.zeros([len(grids[d].nodes) for d in scope])
        for variables, values in [*owned[v], *((separators[c], messages.pop(c)) for c in node.children)]:
            total += spread(values, variables, scope)
        if v is None:
            messages[node] = total
            continue
        total += grids[v].log_weights
        peak = np.maximum(total.max(-1, keepdims=True), -1e300)
        total -= peak
        np.exp(np.maximum(total, -600.0, out=total), out=total)  # denormal numbers are slow
        mass = total.sum(-1, keepdims=True)
        model.conditionals[node], messages[node] = total / mass, (np.log(mass) + peak)[..., 0]

    model.weights[node] = np.ones(())
    for node in reversed(separators):
        scope, joint = model.joint(node)
        for child in node.children:
            model.weights[child] = np.maximum(summed_to(joint, scope, separators[child]), 1e-40)
        if node.variable is not None:
            model.marginals[node.variable] = summed_to(joint, scope, (node.variable,))
    return model


def summed_to(values: np.ndarray, scope: Scope, kept: Scope) -> np.ndarray:
    """Sum a table over all but the `kept` variables, whose order it takes."""
    return np.einsum(values, range(len(scope)), [scope.index(d) for d in kept])
