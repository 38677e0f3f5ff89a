"""Placing any network: a spanning tree laid along a row, with its open legs hanging down."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

from quimb.tensor import Tensor

from qtnvi.network.labels import BOUNDARY
from qtnvi.plotting.lines import Legs
from qtnvi.plotting.scene import HALF_HEIGHT, HALF_WIDTH, Box, Label, Line, Point, Scene, kind_of

_STEP, _PORT, _LANE, _INPUT = 0.85, 0.22, 0.25, 0.5


@dataclass(eq=False)
class _Node:
    """A tensor, and its indices by the side on which they leave it."""

    tensor: Tensor
    above: list[str] = field(default_factory=list)
    """To fixed inputs, and the bonds that close loops."""
    legs: list[str] = field(default_factory=list)
    bond: list[str] = field(default_factory=list)
    """To its parent."""
    children: list["_Node"] = field(default_factory=list)
    count: int = 1
    level: int = 0


def place_on_branches(tensors: Sequence[Tensor]) -> tuple[Scene, Legs]:
    """Give each tensor columns of its own, so that no leg runs into another tensor.

    G0━━━━━━━━━━G3━━G4      The largest branch goes straight on, and the others are tucked
    │┗━━G1━━G2  │   │       under it, so a tree is log D levels high and has no crossings.
    │   │   │   │   │       Bonds that close loops go over the top.
    k0  k1  k2  k3  k4

    The rows are a heavy path decomposition: Sleator and Tarjan (1983), "A data structure for dynamic trees",
    J. Comput. Syst. Sci. 26.
    """
    roots, inputs = _forest(tensors)
    nodes = _in_order(roots)
    deepest = max(node.level for node in nodes)
    scene, legs = Scene(), []
    starts: dict[str, tuple[Point, ...]] = {}
    loops: dict[str, list[Point]] = defaultdict(list)
    x = 0.0
    for node in nodes:
        y = (node.level - deepest - 1) * _STEP
        last_leg = x + max(len(node.legs) - 1, 0)
        side = [(index, child) for child in node.children[:-1] for index in child.bond]
        first_port = last_leg + _PORT if node.legs else last_leg
        right = max(last_leg, first_port + _PORT * (len(side) - 2), x + _PORT * (len(node.above) - 3))
        box = Box.across(node.tensor, x, right, y)
        scene.boxes.append(box)
        for column, index in enumerate(node.legs):
            legs.append((index, x + column))
            scene.lines.append(Line(((x + column, box.high[1]), (x + column, 0.0)), kind_of(index), index))
        for index, height in _spread(node.bond, y).items():
            *turns, (start, _) = starts.pop(index)
            scene.lines.append(Line((*turns, (start, height), (box.low[0], height)), "bond", index))
        if len(node.bond) == 1:
            scene.labels.append(Label((x - HALF_WIDTH - 0.17, y - 0.15), str(node.tensor.ind_size(node.bond[0]))))
        for port, (index, _) in enumerate(side):
            starts[index] = ((first_port + _PORT * port, box.high[1]),) * 2
        for child in node.children[-1:]:
            starts.update(dict.fromkeys(child.bond, ((box.high[0], y),)))
        for port, index in enumerate(node.above):
            at = box.centre[0] + _PORT * (port - (len(node.above) - 1) / 2), box.low[1]
            if index in inputs:
                dot = Box.across(inputs[index], at[0], at[0], y - _INPUT)
                scene.boxes.append(dot)
                scene.lines.append(Line(((at[0], dot.high[1]), at), "bond", index))
            else:
                loops[index].append(at)
        x = right + 1
    scene.lines += _over_the_top(loops, -(deepest + 1) * _STEP - _INPUT - _LANE)
    return scene, legs


def _forest(tensors: Sequence[Tensor]) -> tuple[list[_Node], dict[str, Tensor]]:
    """Hang each tensor from the last before it that it touches. Return the roots, and the fixed inputs."""
    holders = defaultdict(list)
    for number, tensor in enumerate(tensors):
        for index in tensor.inds:
            holders[index].append(number)
    pairs = {index: ends for index, ends in holders.items() if len(ends) == len(set(ends)) == 2}
    fixed = {number for number, tensor in enumerate(tensors) if BOUNDARY in tensor.tags and tensor.ndim == 1}
    inputs = {index: end for index, ends in pairs.items() for end in ends if fixed.intersection(ends) == {end}}
    hung = set(inputs.values())
    nodes = {number: _Node(tensor) for number, tensor in enumerate(tensors) if number not in hung}
    roots = []
    for number, node in reversed(nodes.items()):
        earlier = {i: pairs[i][0] for i in node.tensor.inds if i in pairs and i not in inputs and pairs[i][0] < number}
        parent = max(earlier.values(), default=None)
        node.bond = [index for index, other in earlier.items() if other == parent]
        node.legs = [index for index in node.tensor.inds if index not in pairs]
        branches = {*node.legs, *node.bond, *(index for child in node.children for index in child.bond)}
        node.above = [index for index in node.tensor.inds if index not in branches]
        if parent is None:
            roots.append(node)
        else:
            nodes[parent].children.insert(0, node)
            nodes[parent].count += node.count
    return roots[::-1], {index: tensors[number] for index, number in inputs.items()}


def _in_order(roots: list[_Node]) -> list[_Node]:
    """Return the nodes from left to right, and set their levels."""
    found, pending = [], roots[::-1]
    while pending:
        node = pending.pop()
        found.append(node)
        node.children.sort(key=lambda child: child.count)
        for drop, child in enumerate(reversed(node.children)):
            child.level = node.level + drop
            pending.append(child)
    return found


def _spread(indices: list[str], y: float) -> dict[str, float]:
    """Return heights for parallel bonds. The first is lowest, so that they turn a corner without crossing."""
    gap = 2 * HALF_HEIGHT / (len(indices) + 1)
    return {index: y + HALF_HEIGHT - gap * number for number, index in enumerate(indices, 1)}


def _over_the_top(loops: dict[str, list[Point]], y: float) -> list[Line]:
    """Route each bond in the lowest lane that is free, the short ones first."""
    lanes: dict[int, list[tuple[float, float]]] = defaultdict(list)
    lines = []
    for index, (start, end) in sorted(loops.items(), key=lambda item: item[1][1][0] - item[1][0][0]):
        lane = next(n for n in range(len(lanes) + 1) if all(b < start[0] or end[0] < a for a, b in lanes.get(n, ())))
        lanes[lane].append((start[0], end[0]))
        height = y - _LANE * lane
        lines.append(Line((start, (start[0], height), (end[0], height), end), "bond", index))
    return lines
