"""Which name each unconstrained coordinate of a Stan model has, found by probing its constraining transform."""

from collections.abc import Callable, Iterator

import numpy as np

from qtnvi.errors import TargetError
from qtnvi.targets.stan_names import Entry, laid_out

_TRIES = 100
"""Points at each scale. Bounds that depend on other parameters may cross at most points, and Stan rejects those."""
_SCALES = (2.0, 20.0, 200.0)
"""Stan's own range for initial values, then wider ones, for a bound so large that a small step is lost in rounding."""


def coordinate_names(
    listed: list[str], constrained: list[str], constrain: Callable[[np.ndarray], np.ndarray]
) -> list[str]:
    """Return the label of each coordinate, such as "a[2,1]".

    The second number of a matrix is in its second row. That of an array of vectors is in its first, and no constraint
    ties one element of an array to another. So move that number, and see whether a later row moves.

    Args:
        listed: Stan's flat names of the unconstrained parameters.
        constrained: Its flat names of the constrained parameters.
        constrain: From points (n, dim) to a column for each of those, with NaN where Stan rejects.
    """
    columns: dict[tuple[str, tuple[int, ...]], dict[int, Entry]] = {}
    for column, flat in enumerate(constrained):
        entry = Entry.of(flat)
        columns.setdefault((entry.member, entry.outer), {})[column] = entry
    known: dict[str, bool] = {}

    def probe(first: Entry, start: int) -> bool:
        own = columns[first.member, first.outer]
        row_axis = len(first.inner) - 2
        second = start + (2 if first.part else 1)
        for pair in _pairs(len(listed), second):
            before, after = constrain(pair)[:, list(own)]
            rows = [entry.inner[row_axis] for entry, a, b in zip(own.values(), before, after, strict=True) if a != b]
            if rows and np.isfinite([before, after]).all():
                return max(rows) > 1
        raise TargetError(
            f"the entries of {first.member} cannot be named, since Stan gives them no values that vary at any of "
            f"{_TRIES * len(_SCALES)} points; check that each lower bound in the parameters block is below its upper"
        )

    def is_matrix(entries: list[Entry], start: int) -> bool:
        first = entries[0]
        if first.member not in known:  # the elements of an array of tuples all have one type
            known[first.member] = probe(first, start)
        return known[first.member]

    return [entry.label for entry in laid_out(map(Entry.of, listed), is_matrix)]


def _pairs(dim: int, moved: int) -> Iterator[np.ndarray]:
    """Give pairs of points, (2, dim), that differ in one coordinate."""
    rng = np.random.default_rng(0)
    for scale in _SCALES:
        for _ in range(_TRIES):
            pair = np.tile(rng.uniform(-scale, scale, dim), (2, 1))
            pair[1, moved] = rng.uniform(-scale, scale)
            yield pair
