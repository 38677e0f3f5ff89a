"""A change of coordinates is a unitary on amplitudes, so it is drawn as further gates of the circuit.

G0━━━━━━G1━━━━━━G2
│z0     │z1     │z2
stretch stretch stretch      maps that treat each variable alone
━━━━━ triangular ━━━━━━      a map that mixes them
━━━━━ whitening ━━━━━━━
│       bounds  │
mu      sigma   nu

A Gaussian gate has a dot on each wire that controls it. It puts the hubs first, so the names come in its order.
"""

import itertools
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from qtnvi.coordinates import Bounds, Controlled, Coordinates, Map, Switch
from qtnvi.coordinates.leading import Leading
from qtnvi.density.hybrid import Hybrid
from qtnvi.density.state import State
from qtnvi.kinds import Periodic
from qtnvi.network.labels import ancilla, variable_of, wire
from qtnvi.plotting.lines import Legs
from qtnvi.plotting.scene import CONTROL, DOT, HALF_HEIGHT, HALF_WIDTH, PLATE, Box, Change, Label, Line, Scene, kind_of

TABLES = "tables"

_ROW = 0.72
_PLATE, _PLATE_HEAD = 0.43, 0.42
"""Half a plate's width, and its room above the gates."""
_CAPTIONS = {
    "whitening": "whiten",
    "triangular": "triang.",
    "affine": "scale",
    "controlled": "Gauss",
    "switch": "branches",
}


class Gate(NamedTuple):
    change: Change
    wires: Sequence[int]
    controls: Sequence[int] = ()


class Changes(NamedTuple):
    """What follows a circuit: rows of gates from the wires' side, and then the variable at the end of each wire."""

    rows: Sequence[Sequence[Gate]] = ()
    variables: Sequence[str] = ()
    plates: Mapping[int, int] = MappingProxyType({})
    """The wires that stand for a run of like ones, and for how many."""
    wires: Mapping[str, str] = MappingProxyType({})
    """The wire that leads to each variable, by its name and in the user's order."""

    @classmethod
    def of(cls, coordinates: Coordinates, variables: Sequence[str]) -> "Changes":
        order = np.arange(len(variables))
        for step in coordinates.maps:
            if isinstance(step, Controlled):
                order = order[step.order.astype(int)]
        rows, names = [], [variables[d] for d in order.tolist()]
        opened = reversed(coordinates.without_bounds().maps)
        for separable, run in itertools.groupby(opened, lambda step: step.separable):
            if separable:
                kinds = [step.kind for step in run]
                chief = next((kind for kind in kinds if kind != "affine"), "affine")
                rows.append([Gate(_change(chief, kinds), [d]) for d in range(len(names))])
            else:
                rows += [[_mixing_gate(step, names)] for step in run]
        bounded = np.flatnonzero(np.isfinite(coordinates.bounds(len(names))[order]).any(1)).tolist()
        if bounded:
            rows.append([Gate(_change(Bounds.kind, [Bounds.kind]), [d]) for d in bounded])
        return cls(rows, names, wires=dict(zip(variables, map(wire, np.argsort(order)), strict=True)))

    @classmethod
    def of_density(cls, state: State, coordinates: Coordinates, variables: Sequence[str]) -> "Changes":
        """Return the same, with a `Hybrid`'s own maps on its continuous wires, and then its gate of tables."""
        if not isinstance(state, Hybrid):
            return cls.of(coordinates, variables)
        names, rows, places = list(variables), [], state.wires
        shown = [place for place in places if place is not None]
        if state.inner is not None:
            inner = cls.of(
                state.inner.coordinates, [f"traced {k}" if d is None else names[d] for k, d in enumerate(places)]
            )
            names = (
                names
                if None in places
                else [dict(zip(shown, inner.variables, strict=True)).get(d, name) for d, name in enumerate(names)]
            )
            for row in inner.rows:
                moved = ([[d for k in side if (d := places[k]) is not None] for side in gate[1:]] for gate in row)
                rows.append([Gate(gate.change, *sides) for gate, sides in zip(row, moved, strict=True) if sides[0]])
        angles = [d for d in shown if isinstance(state.kinds[state.kept[variables.index(names[d])]], Periodic)]
        rows.append([Gate(Change("roll up", ("rolling up",), ("an angle's turns are added up",)), [d]) for d in angles])
        drawn, graph = sorted(set(range(state.dim)) - set(shown)), state.parts[0].gate.graph
        facts = (f"a gate of tables, for {len(graph.sizes):,} discrete variables with {len(graph.links):,} links",)
        rows.append([Gate(Change(TABLES, (TABLES,), facts), drawn, shown)] * bool(drawn))
        ends = {name: wire(d) for d, name in enumerate(names)}
        return cls([row for row in rows if row], names, wires={name: ends[name] for name in variables})

    @property
    def names(self) -> dict[str, str]:
        """The text at the far end of each system wire."""
        return {wire(d): name for d, name in enumerate(self.variables)}

    @property
    def is_gated(self) -> bool:
        return any({Controlled.kind, TABLES} & {*gate.change.maps} for row in self.rows for gate in row)


def with_changes(scene: Scene, legs: Legs, changes: Changes) -> Scene:
    """Add the rows under a circuit whose legs end on y = 0, and move it all up so that they end there again."""
    if not changes.rows:
        return scene
    columns = {variable_of(index): x for index, x in legs}
    stops: dict[int | None, list[float]] = {d: [] for d in columns}
    below, bottom = Scene(), _ROW * len(changes.rows) + 0.1
    for number, row in enumerate(changes.rows):
        top = _ROW * number
        for change, wires, controls in row:
            shown = [d for d in wires if d in columns]
            if not shown:
                continue
            xs = [columns[d] for d in shown]
            box = Box((min(xs) - HALF_WIDTH, top), (max(xs) + HALF_WIDTH, top + 2 * HALF_HEIGHT), change)
            below.boxes.append(box)
            by_ancilla = [x for index, x in legs if index == ancilla(0) and Switch.kind in change.maps]
            below.add(_controls(box, [*by_ancilla, *(columns[d] for d in controls)]))
            for d in shown:
                stops[d] += [top, top + 2 * HALF_HEIGHT]
    is_mixed = any(len(gate.wires) + len(gate.controls) > 1 for row in changes.rows for gate in row)
    for index, x in legs:
        variable = variable_of(index)
        ends = [0.0, *stops[variable], bottom]
        pieces = zip(ends[::2], ends[1::2], strict=True)
        below.lines += [Line(((x, start), (x, end)), kind_of(index), None) for start, end in pieces if start < end]
        if variable is not None and variable in changes.plates:
            below.add(_plate(x, scene.bounds()[0][1] - _PLATE_HEAD, bottom - 0.2, changes.plates[variable]))
        elif is_mixed and variable is not None:
            below.labels.append(Label((x + 0.27, -0.22), f"z{variable}"))
    below.add(scene)
    return below.move(lambda x, y: (x, y - bottom))


def _mixing_gate(step: Map, names: Sequence[str]) -> Gate:
    if isinstance(step, Leading):
        return Gate(_change(step.inner.kind, [step.kind]), range(step.count))
    if isinstance(step, Switch):
        facts = ("each branch's own maps, controlled by the ancilla a0",)
        return Gate(Change(_CAPTIONS[step.kind], (step.kind,), facts), range(len(names)))
    if not isinstance(step, Controlled):
        return Gate(_change(step.kind, [step.kind]), range(len(names)))
    count = len(step.hubs)
    details = (
        f"a Gaussian gate, controlled by: {', '.join(names[:count]) or 'nothing'}",
        f"{len(names) - count:,} wires, with {len(step.edges):,} links between them",
    )
    return Gate(Change(_CAPTIONS[step.kind], (step.kind,), details), range(count, len(names)), range(count))


def _controls(gate: Box, xs: Sequence[float]) -> Scene:
    """Return a dot on each control's wire, and the line that joins them to the gate."""
    scene, y = Scene(), gate.centre[1]
    for x in xs:
        assert isinstance(gate.tensor, Change)
        dot = Change("", gate.tensor.maps, gate.tensor.details, CONTROL)
        scene.boxes.append(Box((x - DOT, y - DOT), (x + DOT, y + DOT), dot))
        edge = min(max(x, gate.low[0]), gate.high[0])
        scene.lines.append(Line(((x, y), (edge, y)), CONTROL, None))
    return scene


def _plate(x: float, top: float, bottom: float, count: int) -> Scene:
    corners = [(x - _PLATE, top), (x + _PLATE, top), (x + _PLATE, bottom), (x - _PLATE, bottom), (x - _PLATE, top)]
    sides = [Line(side, PLATE, None) for side in itertools.pairwise(corners)]
    return Scene(lines=sides, labels=[Label((x, top + _PLATE_HEAD / 2), f"\N{MULTIPLICATION SIGN} {count:,}")])


def _change(chief: str, kinds: Sequence[str]) -> Change:
    return Change(_CAPTIONS.get(chief, chief), tuple(kinds))
