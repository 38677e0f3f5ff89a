"""The drawing as one long row, which the page cuts to the width of its window."""

from collections.abc import Sequence

from quimb.tensor import Tensor

from qtnvi.display import printable
from qtnvi.network.circuit import Circuit
from qtnvi.network.labels import variable_of
from qtnvi.plotting.changes import Changes, Gate
from qtnvi.plotting.explorer.packing import Json
from qtnvi.plotting.layout import upright_scene
from qtnvi.plotting.plates import fold_plates, wires_of
from qtnvi.plotting.scene import CONTROL, Box, Point

_DEEPEST = 6
"""A deeper staircase is laid flat, or it would push the marginals out of a notebook's cell."""


def diagram_of(circuit: Circuit, changes: Changes, names: Sequence[str]) -> Json:
    """Return the geometry. Each piece has the number of its gate, and each leg those of its variables in `names`."""
    number_of = {name: number for number, name in enumerate(names)}
    along = [d for tensor in circuit.tensors for d in wires_of(tensor)]
    place = {d: number for number, d in enumerate(along)}
    changes = _in_users_order(changes, along)
    shown, plated = fold_plates(circuit.network, changes)
    scene, legs = upright_scene(shown.tensors, plated, _DEEPEST)

    def leg(index: str, x: float) -> Json:
        d = variable_of(index)
        if d is None:
            return {"x": round(x, 3), "name": printable(index), "isTraced": True, "variables": []}
        run = along[place[d] : place[d] + plated.plates.get(d, 1)] if names else []
        variables = sorted(number_of[changes.variables[each]] for each in run)
        return {"x": round(x, 3), "name": printable(plated.variables[d]), "isTraced": False, "variables": variables}

    gates = _gate_numbers(scene.boxes, circuit, changes)
    return {
        "boxes": [
            {"low": _round(box.low), "high": _round(box.high), "kind": box.kind, "gate": gate}
            for box, gate in zip(scene.boxes, gates, strict=True)
        ],
        "lines": [
            {
                "points": [_round(point) for point in line.points],
                "kind": line.kind,
                "ends": (circuit.source[line.index], circuit.sink[line.index]) if line.index in circuit.sink else None,
            }
            for line in scene.lines
        ],
        "labels": [{"at": _round(label.at), "text": label.text} for label in scene.labels],
        "legs": [leg(index, x) for index, x in sorted(legs, key=lambda each: each[1])],
    }


def _in_users_order(changes: Changes, along: Sequence[int]) -> Changes:
    """Sort the variables that leave each last mixing gate. A gate that mixes wires can give them out in any order."""
    last = {
        d: (number, id(gate))
        for number, row in enumerate(changes.rows)
        for gate in row
        if len(gate.wires) > 1
        for d in gate.wires
    }
    outputs: dict[tuple[int, int], list[int]] = {}
    for d in along:
        if d in last:
            outputs.setdefault(last[d], []).append(d)
    rank = {name: number for number, name in enumerate(changes.wires)}
    moved, names = {}, list(changes.variables)
    for wires in outputs.values():
        for old, new in zip(sorted(wires, key=lambda d: rank[changes.variables[d]]), wires, strict=True):
            moved[old], names[new] = new, changes.variables[old]

    def follow(wires: Sequence[int], row: int) -> list[int]:
        return [moved[d] if d in last and last[d][0] < row else d for d in wires]

    rows = [
        [Gate(change, follow(wires, number), follow(controls, number)) for change, wires, controls in row]
        for number, row in enumerate(changes.rows)
    ]
    return changes._replace(rows=rows, variables=names)


def _gate_numbers(boxes: Sequence[Box], circuit: Circuit, changes: Changes) -> list[int]:
    maps = [gate.change for row in changes.rows for gate in row]
    known = {id(each): number for number, each in enumerate((*circuit.tensors, *maps))}
    numbers: list[int] = []
    for box in boxes:
        if box.kind == CONTROL:  # its dots follow their gate
            numbers.append(numbers[-1])
        elif id(box.tensor) in known:
            numbers.append(known[id(box.tensor)])
        else:  # a plate holds a copy of its first tensor
            assert isinstance(box.tensor, Tensor)
            numbers.append(next(circuit.source[i] for i in box.tensor.inds if variable_of(i) is not None))
    return numbers


def _round(point: Point) -> list[float]:
    return [round(float(value), 3) for value in point]
