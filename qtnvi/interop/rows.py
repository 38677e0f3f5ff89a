"""Batches through code that takes one point at a time, or that raises at some points."""

import warnings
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


def warn_of_loop(obstacle: Exception, remedy: str) -> None:
    """Tell the caller of an adapter why the fit will be slow."""
    reason = str(obstacle).strip().partition("\n")[0]
    message = f"the model cannot be batched ({reason}), so it runs point by point, which is far slower; {remedy}"
    warnings.warn(message, stacklevel=4)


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
