"""How many points a user's function may get in one call, from the memory that a point makes it take.

A regression builds arrays of points by data rows, so the answer can be anything from 1 to thousands. It is found by
counting bytes and never by the clock, since how a batch is cut decides how its sums round.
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
    most_numbers: int = 2**20  # in the batch itself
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
        growth = -measure(function, point.repeat(few, 1)) + measure(function, point.repeat(more, 1))
    affordable = SETTINGS.most_bytes * (more - few) // max(growth, 1)
    rounded = 2 ** max(affordable.bit_length() - 1, 0)  # so that a few stray bytes make no difference
    return max(min(rounded, SETTINGS.most_rows, SETTINGS.most_numbers // len(point)), 1)


def _torch_bytes(function: Batched, x: torch.Tensor) -> int:
    """Add up the tensors that this thread makes. Autograd keeps most of them, so the sum is about the peak."""

    class NewTensors(torch.overrides.TorchFunctionMode):  # at the top level it would import torch
        size = 0

        def __torch_function__(self, func: Callable, types: Any, args: Any = (), kwargs: Any = None) -> Any:
            result = func(*args, **(kwargs or {}))
            if isinstance(result, torch.Tensor) and result._base is None and all(result is not given for given in args):
                self.size += result.numel() * result.element_size()
            return result

    with NewTensors() as made:
        function(x)
    return made.size


def _numpy_bytes(function: Batched, x: torch.Tensor) -> int:
    """NumPy reports its arrays to tracemalloc."""
    with _TRACING:
        was_tracing = tracemalloc.is_tracing()
        tracemalloc.start()
        try:
            tracemalloc.reset_peak()
            before = tracemalloc.get_traced_memory()[0]
            function(x)
            return tracemalloc.get_traced_memory()[1] - before
        finally:
            if not was_tracing:
                tracemalloc.stop()
