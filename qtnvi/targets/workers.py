"""Running jobs on a target, here or through the user's executor."""

import functools
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any

import cloudpickle

from qtnvi.errors import InputError
from qtnvi.targets.target import Target


class Workers:
    """Calls `function(target, *job)` for each job."""

    def __init__(self, target: Target, executor: Executor | None = None) -> None:
        if executor is not None and not callable(getattr(executor, "submit", None)):
            raise InputError(f"executor must be a concurrent.futures.Executor, not {executor!r}")
        self._parcel, self.executor = _Parcel(target), executor

    def run(self, function: Callable[..., Any], jobs: Sequence[tuple]) -> list[Any]:
        """Return the results in the order of the jobs."""
        if self.executor is None:
            return [function(self._parcel.target, *job) for job in jobs]
        futures = [self.executor.submit(_opened, function, self._parcel, *job) for job in jobs]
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


def _opened(function: Callable[..., Any], parcel: _Parcel, *job: Any) -> Any:
    return function(parcel.target, *job)
