"""Named variables, and the points that users pass for them."""

import numbers
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch

from qtnvi.errors import InputError, check_choice, check_integer

Key = int | str
"""A variable, by position or by name."""
Seed = int | np.random.Generator | None


def generator(seed: Seed) -> np.random.Generator:
    """Return a random generator of our own, or the one given. Global random state is never touched."""
    if seed is None or isinstance(seed, np.random.Generator):
        return np.random.default_rng(seed)
    return np.random.default_rng(check_integer("seed", seed, 0))


def as_tensor(array: Any) -> torch.Tensor:
    """View an array as a torch tensor, copying only what torch cannot share."""
    if isinstance(array, torch.Tensor):
        return array
    array = np.asarray(array)
    shareable = array.flags.writeable and all(stride >= 0 for stride in array.strides)
    return torch.from_numpy(array if shareable else array.copy())


@dataclass(frozen=True)
class Variables:
    """The ordered, distinct names of a target's or a density's variables."""

    names: tuple[str, ...]

    @classmethod
    def of(cls, dim: int, names: Iterable[str] | None = None) -> "Variables":
        """Check the user's `names`, or number the variables x0, x1, ..."""
        if names is None:
            return cls(tuple(f"x{d}" for d in range(dim)))
        listed = list(names) if isinstance(names, Iterable) and not isinstance(names, str) else None
        if listed is None or not all(isinstance(name, str) for name in listed):
            raise InputError(f"names must be a list of strings, not {names!r}")
        if len(listed) != dim:
            raise InputError(f"{dim} variables need {dim} names, found {len(listed)}")
        if repeated := [name for name, count in Counter(listed).items() if count > 1]:
            raise InputError(f"the name {repeated[0]!r} is repeated; give each variable its own")
        return cls(tuple(map(str, listed)))

    def __len__(self) -> int:
        return len(self.names)

    def __str__(self) -> str:
        if len(self) <= 6:
            return ", ".join(self.names)
        return f"{len(self)} variables ({', '.join(self.names[:3])}, ..., {self.names[-1]})"

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {name: d for d, name in enumerate(self.names)}

    def index(self, key: Key) -> int:
        """Return the position of a variable. Negative positions count from the end."""
        if isinstance(key, str):
            return self._positions[check_choice("variable", key, self._positions)]
        if isinstance(key, bool) or not isinstance(key, numbers.Integral):
            raise InputError(f"a variable goes by its integer index or its name, not {key!r}")
        if not -len(self) <= key < len(self):
            raise InputError(f"index {key} is out of range for {len(self)} variables")
        return int(key) % len(self)

    def indices(self, keys: Key | Iterable[Key]) -> list[int]:
        """Return the positions of distinct variables, in the order given."""
        listed: Iterable[Any] = [keys] if isinstance(keys, str) or not isinstance(keys, Iterable) else keys
        positions = [self.index(key) for key in listed]
        if repeated := [d for d, count in Counter(positions).items() if count > 1]:
            raise InputError(f"the variable {self.names[repeated[0]]!r} is repeated")
        return positions

    def describe(self, point: Any, focus: Iterable[int] = ()) -> str:
        """Write a point for a message. A long one is cut to the variables in `focus` and the first few."""
        shown = sorted(list(dict.fromkeys([*focus, *range(len(self))]))[:8])
        text = ", ".join(f"{self.names[d]} = {float(point[d]):.6g}" for d in shown)
        return f"({text}{', ...' if len(shown) < len(self) else ''})"

    def apply(self, function: Callable[[torch.Tensor], torch.Tensor], x: Any) -> Any:
        """Call a function of float64 batches on the user's points, and answer in their kind.

        Torch gives torch, and anything else NumPy. Leading axes are kept, so a single point gives a
        single value. With one variable, a flat array is a batch.
        """
        points = self._points(x)
        flat = len(self) == 1 and (points.ndim == 0 or (points.ndim == 1 and len(points) != 1))
        if not flat and points.shape[-1:] != (len(self),):
            raise InputError(f"points must have shape (n, {len(self)}), found {tuple(points.shape)}")
        leading = points.shape if flat else points.shape[:-1]
        points = points.reshape(-1, len(self))
        if points.isnan().any():
            row, d = points.isnan().nonzero()[0].tolist()
            raise InputError(f"point {row} has NaN for the variable {self.names[d]!r}")
        result = function(points)
        result = result.reshape((*leading, *result.shape[1:]))
        return result if isinstance(x, torch.Tensor) else result.detach().numpy()[()]

    def _points(self, x: Any) -> torch.Tensor:
        if hasattr(x, "columns") and any(isinstance(column, str) for column in x.columns):
            if missing := [name for name in self.names if name not in x.columns]:
                raise InputError(f"the table has no column for the variable {missing[0]!r}")
            x = x[list(self.names)]
        try:
            points = as_tensor(x if isinstance(x, torch.Tensor) else _numeric(x))
        except (TypeError, ValueError, RuntimeError) as error:
            raise InputError(f"points must be numbers in shape (n, {len(self)}): {error}") from error
        if points.is_complex():
            raise InputError("points must be real, found complex numbers")
        return points.to(device="cpu", dtype=torch.float64)


def _numeric(x: Any) -> np.ndarray:
    array = np.asarray(x)
    return array if np.iscomplexobj(array) else array.astype(np.float64, copy=False)
