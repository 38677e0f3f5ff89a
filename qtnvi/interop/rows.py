"""Batches through code that takes one point at a time, or that raises at some points."""

from collections.abc import Callable, Sequence

import numpy as np

from qtnvi.errors import QtnviError

Arrays = Sequence[np.ndarray]
Rows = Callable[[np.ndarray], Arrays]
"""From points (n, dim) to some arrays (n, ...)."""

NUMERICAL = (ArithmeticError, AssertionError, RuntimeError, ValueError)
"""What libraries raise at a point where a model's arithmetic breaks down."""


def looped(function: Callable[[np.ndarray], Arrays]) -> Rows:
    """Make a function of one point take batches."""
    return lambda x: [np.stack(column) for column in zip(*map(function, x), strict=True)]


def in_pieces(function: Rows, x: np.ndarray, size: int, shapes: Sequence[tuple[int, ...]]) -> list[np.ndarray]:
    """Call `function` on `size` rows at a time. Its results have `shapes` for each row.

    A piece that raises is halved until the rows at fault are alone, and those get NaN.
    """
    pieces: list[Arrays] = []
    for start in range(0, len(x), size):
        piece = x[start : start + size]
        try:
            pieces.append(function(piece))
        except QtnviError:
            raise
        except NUMERICAL:
            if len(piece) == 1:
                pieces.append([np.full((1, *shape), np.nan) for shape in shapes])
            else:
                pieces.append(in_pieces(function, piece, (len(piece) + 1) // 2, shapes))
    if not pieces:
        return [np.empty((0, *shape)) for shape in shapes]
    return [np.concatenate(column) for column in zip(*pieces, strict=True)]
