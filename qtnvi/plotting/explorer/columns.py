"""Draws as columns of 16 bits each."""

from collections.abc import Sequence

import numpy as np

from qtnvi.coordinates import Affine, Bounds
from qtnvi.errors import UnsupportedError
from qtnvi.kinds import Discrete, Kind, Periodic
from qtnvi.plotting.explorer.packing import Json, pack, pack_maps
from qtnvi.queries.kinds import Angles

_LARGEST_CODE = np.iinfo(np.int16).max
MOST_VALUES = np.iinfo(np.uint16).max + 1
"""Of a discrete variable."""


def pack_draws(points: np.ndarray, bounds: np.ndarray, kinds: Sequence[Kind], reason: str) -> Json:
    """Return draws (n, D), whose `bounds` (D, 2) are already opened, in units of their spread.

    Each takes 16 bits of its asinh, so that a far tail costs the bulk little of its resolution. An angle is unrolled
    about its mean, and a discrete value is its level.
    """
    locations, scales, steps, columns = np.zeros(len(kinds)), np.ones(len(kinds)), np.zeros(len(kinds)), []
    for d, (column, kind) in enumerate(zip(points.T, kinds, strict=True)):
        if isinstance(kind, Discrete):
            columns.append(pack(kind.levels(column), "<u2"))
            continue
        if isinstance(kind, Periodic):
            start = Angles.of_draws(kind, column).mean - kind.period / 2
            column = start + (column - start) % kind.period
        locations[d], scales[d] = _middle_and_spread(column)
        stretched = np.arcsinh((column - locations[d]) / scales[d])
        steps[d] = np.abs(stretched).max() / _LARGEST_CODE
        columns.append(pack(np.rint(stretched / steps[d]), "<i2"))
    return {
        "kind": "draws",
        "reason": reason,
        "maps": pack_maps([Bounds(*bounds.T), Affine(locations, scales)]),
        "count": len(points),
        "steps": steps.tolist(),
        "columns": columns,
    }


def _middle_and_spread(column: np.ndarray) -> tuple[float, float]:
    if not (np.isfinite(column).all() and column.min() < column.max()):
        raise UnsupportedError(
            "some variable's draws overflow double precision, or all round to one number; "
            "explore a marginal of the other variables"
        )
    low, median, high = np.quantile(column, [0.16, 0.5, 0.84])
    return median, (high - low) / 2 or np.abs(column - median).mean()  # most draws may be one number
