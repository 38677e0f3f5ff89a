"""How many points a user's function may get in one call, from the memory that a point makes it take.

A regression builds arrays of points by data rows, so the answer can be anything from 1 to thousands. Long before memory
runs out, such arrays leave the cache and are fetched anew from the system, which can take several times as long as the
arithmetic. Bytes are counted and never seconds, since how a batch is cut decides how its sums round.
"""

from __future__ import annotations

import threading
import tracemalloc
from collections.abc import Callable
from typing import Any, NamedTuple

from qtnvi.imports import torch
from qtnvi.targets.calls import Batched


class Settings(NamedTuple):
    most_rows: int = 4096  # past this the cost of a call is no longer noticed
    few_rows: int = 16  # a batch this small is passed on whole, since trials would take nearly as many
    enough_rows: int = 64  # to make up for reading the data in each call, however large the arrays
    most_numbers: int = 2**20  # in the batch itself
    array_bytes: int = 2**19  # on average; an operation on so many takes far longer than starting it
    live_arrays: int = 8  # that NumPy's peak is taken to hold
    most_bytes: int = 2**28  # made by one call; its gradient takes as much again
    trials: tuple[int, int, int] = (1, 1, 3)  # rows: the first fills any cache, and the others give the slope


SETTINGS = Settings()
_TRACING = threading.RLock()


def rows_for(function: Batched, point: torch.Tensor, backend: str) -> int:
    """Return the rows for one call of `function`, from trials on copies of one point (dim,)."""
    measure = _torch_bytes if backend == "torch" else _numpy_bytes
    first, few, more = SETTINGS.trials
    with torch.no_grad():
        function(point.repeat(first, 1))
        (before, _), (after, arrays) = (measure(function, point.repeat(rows, 1)) for rows in (few, more))
    row_bytes = max((after - before) // (more - few), 1)
    quickest = max(SETTINGS.array_bytes * max(arrays, 1) // row_bytes, SETTINGS.enough_rows)
    rows = min(quickest, SETTINGS.most_bytes // row_bytes)
    rounded = 2 ** max(rows.bit_length() - 1, 0)  # so that a few stray bytes make no difference
    return max(min(rounded, SETTINGS.most_rows, SETTINGS.most_numbers // len(point)), 1)


def _torch_bytes(function: Batched, x: torch.Tensor) -> tuple[int, int]:
    """Add up and count the tensors that this thread makes. Autograd keeps most, so the sum is about the peak."""

    class NewTensors(torch.overrides.TorchFunctionMode):  # at the top level it would import torch
        size = count = 0

        def __torch_function__(self, func: Callable, types: Any, args: Any = (), kwargs: Any = None) -> Any:
            result = func(*args, **(kwargs or {}))
            if isinstance(result, torch.Tensor) and result._base is None and all(result is not given for given in args):
                self.size += result.numel() * result.element_size()
                self.count += 1
            return result

    with NewTensors() as made:
        function(x)
    return made.size, made.count


def _numpy_bytes(function: Batched, x: torch.Tensor) -> tuple[int, int]:
    """NumPy reports its arrays to tracemalloc, which knows their peak and not their number."""
    with _TRACING:
        was_tracing = tracemalloc.is_tracing()
        tracemalloc.start()
        try:
            tracemalloc.reset_peak()
            before = tracemalloc.get_traced_memory()[0]
            function(x)
            return tracemalloc.get_traced_memory()[1] - before, SETTINGS.live_arrays
        finally:
            if not was_tracing:
                tracemalloc.stop()
