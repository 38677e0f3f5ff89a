"""Arrays, maps and variables, in the forms that the page reads."""

import base64
from collections.abc import Sequence
from dataclasses import fields
from typing import Any

import numpy as np

from qtnvi.coordinates import Affine, Bounds, Map, Stretch, Taper
from qtnvi.display import printable
from qtnvi.kinds import Discrete, Kind, alike

Json = dict[str, Any]

SCRIPTED_MAPS = Affine, Bounds, Stretch, Taper
"""Those that `static/maps.js` can apply."""


def pack(array: np.ndarray, dtype: str = "<f4") -> str:
    """Return an array's bytes in base64, row by row. Single precision is far finer than a plot or a fit."""
    return base64.b64encode(np.ascontiguousarray(array, dtype=dtype).tobytes()).decode()


def pack_maps(maps: Sequence[Map]) -> list[Json]:
    """Return separable maps. They keep double precision, as a location may be a great many scales from zero."""
    return [
        {"kind": step.kind, "fields": [pack(getattr(step, field.name), "<f8") for field in fields(step)]}
        for step in maps
    ]


def pack_variables(names: Sequence[str], bounds: np.ndarray, kinds: Sequence[Kind]) -> Json:
    """Return the variables and their distinct kinds, to which they refer by number."""
    columns = alike(kinds)
    number_of = {d: number for number, each in enumerate(columns.values()) for d in each}
    return {
        "kinds": [
            {"values": kind.values} if isinstance(kind, Discrete) else {"circle": (kind.low, kind.high)}
            for kind in columns
        ],
        "variables": [
            {
                "name": printable(name),
                "bounds": [end if np.isfinite(end) else None for end in ends],
                "kind": number_of.get(d),
            }
            for d, (name, ends) in enumerate(zip(names, bounds.tolist(), strict=True))
        ],
    }
