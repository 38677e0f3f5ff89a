"""Placing a circuit of unitary gates: a straight line for each wire, and the gates across them."""

import itertools
from collections.abc import Sequence

import networkx as nx
from quimb.tensor import Tensor

from qtnvi.network.isometry import inputs_of
from qtnvi.network.labels import BOUNDARY, MIXER
from qtnvi.plotting.scene import Box, Line, Scene, kind_of

Legs = list[tuple[str, float]]
"""The open indices of a placed network, each with the x at which it ends on y = 0."""

_STEP = 0.85


def place_on_lines(tensors: Sequence[Tensor], deepest: int) -> tuple[Scene, Legs] | None:
    """Return the circuit with time running down, or None if it is not made of gates on neighbouring lines.

    •   •   •   •
    G0━━━   G1━━━       A staircase more than `deepest` gates deep gets None too:
    │   G2━━━   │       its diagonal leaves the page empty, and it reads better as a chain.
    k0  k1  k2  k3
    """
    line_of: dict[str, str] = {}
    source: dict[str, int] = {}
    beside, feeds = nx.DiGraph(), nx.empty_graph(len(tensors))
    levels: list[int] = []
    for number, tensor in enumerate(tensors):
        if not _is_on_lines(tensor) or any(index not in source for index in inputs_of(tensor)):
            return None
        outputs, inputs = tensor.left_inds, inputs_of(tensor)
        lines = [line_of[index] for index in inputs] or outputs
        nx.add_path(beside, lines)
        feeds.add_edges_from((source[index], number) for index in inputs)
        levels.append(max((levels[source[index]] + 1 for index in inputs), default=0))
        line_of.update(zip(outputs, lines, strict=True))
        source.update(dict.fromkeys(outputs, number))
    if not nx.is_branching(beside) or any(degree > 1 for _, degree in beside.out_degree):
        return None
    if max(levels) > deepest and nx.is_forest(feeds):
        return None

    runs = (nx.dfs_preorder_nodes(beside, line) for line, degree in beside.in_degree if not degree)
    column = {line: float(x) for x, line in enumerate(itertools.chain(*runs))}
    x = {index: column[line] for index, line in line_of.items()}
    boxes = [
        Box.across(tensor, x[tensor.left_inds[0]], x[tensor.left_inds[-1]], (level - max(levels) - 1) * _STEP)
        for tensor, level in zip(tensors, levels, strict=True)
    ]
    ends = {index: box.low[1] for box in boxes for index in inputs_of(box.tensor)}
    legs = [(index, x[index]) for index in source if index not in ends]
    kinds = {line_of[index]: kind_of(index) for index, _ in legs}
    segments = [
        Line(((x[index], boxes[number].high[1]), (x[index], ends.get(index, 0.0))), kinds[line_of[index]], index)
        for index, number in source.items()
    ]
    return Scene(boxes, segments), legs


def _is_on_lines(tensor: Tensor) -> bool:
    """Whether a tensor starts some lines, or passes each of its inputs on to an output of the same size."""
    count = len(tensor.left_inds or ())
    if not count or tensor.inds[:count] != tuple(tensor.left_inds):
        return False
    if count == tensor.ndim:
        return BOUNDARY in tensor.tags or MIXER in tensor.tags
    return tensor.shape[:count] == tensor.shape[count:]
