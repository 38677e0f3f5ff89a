"""A change of coordinates is a unitary on amplitudes, so it is drawn as further gates of the circuit.

G0━━━━━━G1━━━━━━G2
│z0     │z1     │z2
stretch stretch stretch      maps that treat each variable alone
━━━━━ triangular ━━━━━━      a map that mixes them
━━━━━ whitening ━━━━━━━
│       bounds  │
mu      sigma   nu
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qtnvi.coordinates import Bounds, Coordinates
from qtnvi.network.labels import variable_of, wire
from qtnvi.plotting.lines import Legs
from qtnvi.plotting.scene import HALF_HEIGHT, HALF_WIDTH, Box, Change, Label, Line, Scene, kind_of

_ROW = 0.72
_CAPTIONS = {"whitening": "whiten", "triangular": "triang.", "affine": "scale"}


class Changes(NamedTuple):
    """What follows a circuit: rows of gates from the wires' side, each gate with its wires; and then the variables."""

    rows: Sequence[Sequence[tuple[Change, list[int]]]] = ()
    variables: Sequence[str] = ()

    @classmethod
    def of(cls, coordinates: Coordinates, variables: Sequence[str]) -> "Changes":
        rows, everything = [], list(range(len(variables)))
        opened = reversed(coordinates.without_bounds().maps)
        for separable, run in itertools.groupby(opened, lambda step: step.separable):
            kinds = [step.kind for step in run]
            if separable:
                chief = next((kind for kind in kinds if kind != "affine"), "affine")
                rows.append([(_change(chief, kinds), [d]) for d in everything])
            else:
                rows += [[(_change(kind, [kind]), everything)] for kind in kinds]
        bounded = np.flatnonzero(np.isfinite(coordinates.bounds(len(variables))).any(1)).tolist()
        if bounded:
            rows.append([(_change(Bounds.kind, [Bounds.kind]), [d]) for d in bounded])
        return cls(rows, variables)

    @property
    def names(self) -> dict[str, str]:
        """The text at the far end of each system wire."""
        return {wire(d): name for d, name in enumerate(self.variables)}


def with_changes(scene: Scene, legs: Legs, changes: Changes) -> Scene:
    """Add the rows under a circuit whose legs end on y = 0, and move it all up so that they end there again."""
    if not changes.rows:
        return scene
    columns = {variable_of(index): x for index, x in legs}
    stops: dict[int | None, list[float]] = {d: [] for d in columns}
    below, bottom = Scene(), _ROW * len(changes.rows) + 0.1
    for number, row in enumerate(changes.rows):
        top = _ROW * number
        for change, wires in row:
            xs = [columns[d] for d in wires]
            below.boxes.append(Box((min(xs) - HALF_WIDTH, top), (max(xs) + HALF_WIDTH, top + 2 * HALF_HEIGHT), change))
            for d in wires:
                stops[d] += [top, top + 2 * HALF_HEIGHT]
    is_mixed = any(len(wires) > 1 for row in changes.rows for _, wires in row)
    for index, x in legs:
        variable = variable_of(index)
        ends = [0.0, *stops[variable], bottom]
        pieces = zip(ends[::2], ends[1::2], strict=True)
        below.lines += [Line(((x, start), (x, end)), kind_of(index), None) for start, end in pieces if start < end]
        if is_mixed and variable is not None:
            below.labels.append(Label((x + 0.27, -0.22), f"z{variable}"))
    below.add(scene)
    return below.moved(lambda x, y: (x, y - bottom))


def _change(chief: str, kinds: Sequence[str]) -> Change:
    return Change(_CAPTIONS.get(chief, chief), tuple(kinds))
