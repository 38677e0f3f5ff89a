"""A model's own parameters, which a page can show in place of the fit's variables."""

from collections.abc import Sequence

import numpy as np

from qtnvi.coordinates import Bounds, Coordinates
from qtnvi.density.report import list_names
from qtnvi.display import printable
from qtnvi.errors import UnsupportedError
from qtnvi.kinds import Discrete, Kind
from qtnvi.plotting.explorer.answers import draw_count
from qtnvi.plotting.explorer.columns import MOST_VALUES, pack_draws
from qtnvi.plotting.explorer.packing import Json, pack_variables

Parameters = tuple[Sequence[str], np.ndarray, Sequence[Kind]]
"""Their labels, draws (n, k) of them, and the kind of each."""

_LARGEST_WHOLE = 2.0**52
"""From here on, every double is a whole number."""


def parameters_of(parameters: Parameters) -> Json:
    """Return the page's variables, the draws that it answers from, and a note on what is left out."""
    labels, draws, declared = parameters
    draws = np.asarray(draws, dtype=float)
    count = min(draw_count(max(len(labels), 1)), len(draws))
    draws = draws[np.arange(count) * len(draws) // count]
    is_finite = np.isfinite(draws).all(0)
    is_shown = is_finite & (draws != draws[0]).any(0)
    faults = {"constant": is_finite & ~is_shown, "not finite in every draw": ~is_finite}
    omitted = " ".join(
        f"Left out, as {fault}: {list_names([labels[d] for d in np.flatnonzero(where).tolist()])}."
        for fault, where in faults.items()
        if where.any()
    )
    if not is_shown.any():
        raise UnsupportedError(f"the model has no parameter to show; explore the fit without the target. {omitted}")

    shown = np.flatnonzero(is_shown).tolist()
    kinds = [_kind(draws[:, d], declared[d]) for d in shown]
    bounds = np.array(
        [_bounds(draws[:, d]) if kind is None else (-np.inf, np.inf) for d, kind in zip(shown, kinds, strict=True)]
    )
    opened = Coordinates((Bounds(*bounds.T),)).to_wires(draws[:, shown])
    return {
        **pack_variables([labels[d] for d in shown], bounds, kinds),
        "omitted": printable(omitted),
        "source": pack_draws(opened, bounds, kinds, "These are the model's own parameters"),
    }


def _kind(column: np.ndarray, declared: Kind) -> Kind:
    is_whole = (column == np.rint(column)).all() and np.abs(column).max() < _LARGEST_WHOLE
    if not (isinstance(declared, Discrete) or (declared is None and is_whole)):
        return declared
    if declared is not None and len(declared) <= MOST_VALUES and (declared.levels(column) >= 0).all():
        return declared
    return Discrete(tuple(np.unique(column).tolist()))


def _bounds(column: np.ndarray) -> tuple[float, float]:
    """Take 0, and then 1, for a bound if the draws come close and never reach it, so that no answer spills past it."""
    low, high = np.quantile(column, [0.16, 0.84])
    near = (high - low) / 2
    lower = 0.0 if 0 < column.min() < near else -np.inf
    return lower, 1.0 if column.min() > 0 and 0 < 1 - column.max() < near else np.inf
