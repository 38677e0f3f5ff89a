"""Handing a target's evaluations to the user's executor."""

import functools
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any

import cloudpickle
import numpy as np
import torch

from qtnvi.errors import InputError
from qtnvi.targets.target import Target
from qtnvi.variables import as_tensor

_MOST_PIECES = 16


class Workers:
    """Calls a target here, or through an executor. How a batch is cut does not depend on the executor."""

    def __init__(self, target: Target, executor: Executor | None = None) -> None:
        if executor is not None and not callable(getattr(executor, "submit", None)):
            raise InputError(f"executor must be a concurrent.futures.Executor, not {executor!r}")
        self._parcel, self._executor = _Parcel(target), executor

    def batch(self, what: str, x: torch.Tensor) -> torch.Tensor:
        """Return the "log_prob" or the "score" of a batch in the user's coordinates."""
        points = x.detach().numpy()
        # Each piece costs the executor some milliseconds, so small batches get few. A power of two divides evenly.
        wanted = 2 ** max(len(points).bit_length() // 2 - 2, 1)
        count = 1 if self._executor is None else max(min(wanted, _MOST_PIECES, len(points) // 2), 1)
        pieces = self._run(_evaluate, [(what, piece) for piece in np.array_split(points, count)])
        return torch.from_numpy(pieces[0] if count == 1 else np.concatenate(pieces))

    def factors(self, jobs: Sequence[tuple[int, Sequence[np.ndarray]]]) -> list[np.ndarray]:
        """Return declared factors, each given by its number, on the product of a grid for each argument."""
        return self._run(_factor_on_grid, jobs)

    def _run(self, function: Callable[..., np.ndarray], jobs: Sequence[tuple]) -> list[np.ndarray]:
        if self._executor is None:
            return [function(self._parcel, *job) for job in jobs]
        futures = [self._executor.submit(function, self._parcel, *job) for job in jobs]
        try:
            return [future.result() for future in futures]
        except BaseException:
            for future in futures:
                future.cancel()
            raise


class _Parcel:
    """A target that is pickled once, closures and all, and only if it has to leave this process."""

    def __init__(self, target: Target) -> None:
        self.target = target

    @functools.cached_property
    def _pickled(self) -> bytes:
        try:
            return cloudpickle.dumps(self.target)
        except Exception as error:
            raise InputError(f"the target cannot be sent to another process ({error}); use threads") from error

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpacked, (self._pickled,)


@functools.lru_cache(maxsize=2)
def _unpacked(pickled: bytes) -> _Parcel:
    """A worker rebuilds a target once, which for some means compiling it."""
    parcel = _Parcel(cloudpickle.loads(pickled))
    parcel._pickled = pickled
    return parcel


def _evaluate(parcel: _Parcel, what: str, points: np.ndarray) -> np.ndarray:
    function = parcel.target._batch_log_prob if what == "log_prob" else parcel.target._batch_score
    with torch.no_grad():
        return function(as_tensor(points)).detach().numpy()


def _factor_on_grid(parcel: _Parcel, number: int, nodes: Sequence[np.ndarray]) -> np.ndarray:
    assert parcel.target._factors is not None
    mesh = np.meshgrid(*nodes, indexing="ij")
    with torch.no_grad():
        values = parcel.target._factors[number].function(*(as_tensor(axis.ravel()) for axis in mesh))
    return values.numpy().reshape(mesh[0].shape)
