"""Named variables, and the points that users pass for them."""

from __future__ import annotations

import contextlib
import math
import numbers
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from qtnvi.arrays import as_tensor as as_tensor
from qtnvi.arrays import is_tensor
from qtnvi.display import printable
from qtnvi.errors import InputError, OptionError, UnsupportedError, check_choice, check_integer
from qtnvi.imports import torch
from qtnvi.kinds import Discrete, Kind, Periodic
from qtnvi.resources import chunks, require_memory

Key = int | str
"""A variable, by position or by name."""
Seed = int | np.random.Generator | None

_NARROWEST = 32
"""Rows count as this wide at least when they are cut into pieces, since longer pieces are no faster."""


def generator(seed: Seed) -> np.random.Generator:
    """Return a random generator of our own, or the one given. Global random state is never touched."""
    if seed is None or isinstance(seed, np.random.Generator):
        return np.random.default_rng(seed)
    return np.random.default_rng(check_integer("seed", seed, 0))


def labelled_values(values: Any) -> list[tuple[Any, Any]] | None:
    """Return the keys and values of a dict, a pandas Series or a data frame of one row. None for anything else."""
    if hasattr(values, "columns"):
        return [(key, np.asarray(values[key])[0]) for key in values.columns] if len(values) == 1 else None
    return list(values.items()) if isinstance(values, Mapping) or _is_series(values) else None


def has_names(x: Any) -> bool:
    """Return whether `x` is a data frame or a Series whose entries go by name."""
    return any(isinstance(label, str) for label in _labels(x))


@dataclass(frozen=True)
class Variables:
    """The ordered, distinct names of a target's or a density's variables, and their kinds."""

    names: tuple[str, ...]
    kinds: tuple[Kind, ...] = ()
    """One for each, or none at all if every variable is continuous on a line."""

    @classmethod
    def of(cls, dim: int, names: Iterable[str] | None = None) -> Variables:
        """Check the user's `names`, or number the variables x0, x1, ..."""
        if names is None:
            require_memory(200 * dim, f"naming {dim} variables", "lower dim")
            return cls(tuple(f"x{d}" for d in range(dim)))
        listed = list(names) if isinstance(names, Iterable) and not isinstance(names, str | set | frozenset) else None
        if listed is None or not all(isinstance(name, str) for name in listed):
            raise InputError(f"names must be a list of strings, not {names!r}")
        if len(listed) != dim:
            raise InputError(f"{dim} variables need {dim} names, found {len(listed)}")
        repeated = [name for name, count in Counter(listed).items() if count > 1]
        if repeated:
            raise InputError(f"the name {repeated[0]!r} is repeated; give each variable its own")
        broken = [name for name in listed if name.encode(errors="replace").decode() != name]
        if broken:
            raise InputError(f"the name {broken[0]!r} is not valid Unicode, so no file could hold it")
        return cls(tuple(map(str, listed)))

    def with_kinds(self, kinds: Iterable[Kind]) -> Variables:
        listed = tuple(kinds)
        return Variables(self.names, listed if any(kind is not None for kind in listed) else ())

    def declare(self, discrete: Any, periodic: Any) -> Variables:
        """Return them with the kinds that the user gave, by name or index."""
        kinds: list[Kind] = [None] * len(self)
        for make, word, given in ((Discrete.of, "discrete", discrete), (Periodic.of, "periodic", periodic)):
            pairs, made = labelled_values({} if given is None else given), dict[Any, Kind]()
            if pairs is None:
                example = "{'z': 2, 'k': range(1, 100)}" if word == "discrete" else "{'phase': (0, 2 * math.pi)}"
                raise InputError(f"{word} must be a dict such as {example}, not {given!r:.80}")
            for d, (_, values) in zip(self.indices([key for key, _ in pairs]), pairs, strict=True):
                if kinds[d] is not None:
                    raise InputError(f"the variable {self.names[d]!r} is declared both discrete and periodic")
                key = values if isinstance(values, range) else id(values)  # thousands may share their values
                kinds[d] = made[key] = made[key] if key in made else make(self.names[d], values)
        return self.with_kinds(kinds)

    def kind(self, d: int) -> Kind:
        return self.kinds[d] if self.kinds else None

    def select(self, columns: Sequence[int]) -> Variables:
        return Variables(tuple(self.names[d] for d in columns)).with_kinds(map(self.kind, columns))

    def require_kinds_of(self, target: Variables) -> None:
        """Refuse a target whose variables range over something else. An endless count may have been cut."""
        for d in range(len(self)) if self.kinds or target.kinds else ():
            own, other = self.kind(d), target.kind(d)
            is_cut = (
                isinstance(own, Discrete)
                and isinstance(other, Discrete)
                and other.is_endless
                and own.values[0] == other.values[0]
            )
            if not (is_cut or own == other):
                words = [str(kind or "a line") for kind in (own, other)]
                raise InputError(
                    f"{self.names[d]!r} ranges over {words[0]} in the density, and {words[1]} in the target"
                )

    def require_lines(self, what: str, remedy: str) -> None:
        """Refuse something that needs every variable to be continuous on a line."""
        for name, kind in zip(self.names, self.kinds, strict=False):
            if kind is not None:
                word = "discrete" if isinstance(kind, Discrete) else "periodic"
                raise UnsupportedError(f"{what} does not apply to the {word} variable {name!r}; {remedy}")

    def __len__(self) -> int:
        return len(self.names)

    def __str__(self) -> str:
        if len(self) <= 6:
            return printable(", ".join(self.names))
        return printable(f"{len(self)} variables ({', '.join(self.names[:3])}, ..., {self.names[-1]})")

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {name: d for d, name in enumerate(self.names)}

    def index(self, key: Key) -> int:
        """Return the position of a variable. Negative positions count from the end."""
        if isinstance(key, str):
            if key not in self._positions and any(n.startswith(f"{key}_") and "__" in n for n in self.names):
                raise OptionError(f"unknown variable {key!r}; pass target= to ask about the model's own parameters")
            return self._positions[check_choice("variable", key, self._positions)]
        if isinstance(key, bool) or not isinstance(key, numbers.Integral):
            raise InputError(f"a variable goes by its integer index or its name, not {key!r}")
        if not -len(self) <= key < len(self):
            raise InputError(f"index {key} is out of range for {len(self)} variables")
        return int(key) % len(self)

    def indices(self, keys: Key | Iterable[Key]) -> list[int]:
        """Return the positions of distinct variables, in the order given."""
        if isinstance(keys, set | frozenset):
            raise InputError(f"the set {keys!r} has no order; give the variables as a list")
        plain: Any = keys.tolist() if isinstance(keys, np.ndarray) or is_tensor(keys) else keys
        listed = [plain] if isinstance(plain, str) or not isinstance(plain, Iterable) else plain
        positions = [self.index(key) for key in listed]
        repeated = [d for d, count in Counter(positions).items() if count > 1]
        if repeated:
            raise InputError(f"the variable {self.names[repeated[0]]!r} is repeated")
        return positions

    def spell_out(self, keys: Any) -> Any:
        """Replace an array's name by those of its entries. Whatever else is left for `indices` to judge."""
        if not isinstance(keys, str | list | tuple):
            return keys
        found = []
        for key in [keys] if isinstance(keys, str) else keys:
            is_array = isinstance(key, str) and key not in self._positions
            found += [name for name in self.names if is_array and name.startswith(f"{key}[")] or [key]
        return found

    def values(self, given: Any, what: str) -> dict[int, float]:
        """Return a number for some variables, by position, from any `labelled_values`. `what` starts the refusal."""
        pairs = labelled_values(given)
        if pairs is None:
            raise InputError(f"{what} a dict such as {{0: 0.5}}, a Series or one row of a frame, not {given!r}")
        found = {}
        for d, (_, value) in zip(self.indices([key for key, _ in pairs]), pairs, strict=True):
            found[d] = math.nan
            with contextlib.suppress(TypeError, ValueError, OverflowError):
                found[d] = float(value.item() if hasattr(value, "item") else value)
            if math.isnan(found[d]):
                raise InputError(f"the value of {self.names[d]!r} must be one number, not {value!r}")
        return found

    def describe(self, point: Any, focus: Iterable[int] = ()) -> str:
        """Write a point for a message. A long one is cut to the variables in `focus` and the first few."""
        shown = sorted(list(dict.fromkeys([*focus, *range(len(self))]))[:8])
        text = ", ".join(f"{printable(self.names[d])} = {float(point[d]):.6g}" for d in shown)
        return f"({text}{', ...' if len(shown) < len(self) else ''})"

    def apply(self, function: Callable[[torch.Tensor], torch.Tensor], x: Any, width: int = 1) -> Any:
        """Call a function of float64 batches on the user's points, a piece at a time, and answer in their kind.

        Torch gives torch, and anything else NumPy. Leading axes are kept, so a single point gives a
        single value. With one variable, a flat array is a batch. `width` is the numbers in each value.
        """
        points, leading = self._rows(x)
        require_memory(8 * len(points) * width, f"the answer for {len(points)} points", "pass fewer at a time")
        first, *others = chunks(len(points), max(len(self), _NARROWEST))
        with torch.set_grad_enabled(torch.is_grad_enabled() and isinstance(x, torch.Tensor)):
            result = function(self._batch(points[first], 0))
            if others:
                piece, result = result, result.new_empty((len(points), *result.shape[1:]))
                result[first] = piece
            for rows in others:
                result[rows] = function(self._batch(points[rows], rows.start))
        result = result.reshape((*leading, *result.shape[1:]))
        return result if isinstance(x, torch.Tensor) else result.detach().numpy()[()]

    def ordered(self, x: Any) -> Any:
        """Return the variables' entries of a data frame or a Series that goes by name, and anything else as it is."""
        if not has_names(x):
            return x
        counts = Counter(_labels(x))
        if _is_series(x) and len(self) == 1 and not counts[self.names[0]]:
            return x  # a column, whose labels are those of its rows
        wrong = [name for name in self.names if counts[name] != 1]
        if wrong:
            kind = "the Series has {} entry" if _is_series(x) else "the table has {} column"
            raise InputError(
                f"{kind.format('more than one' if counts[wrong[0]] else 'no')} for the variable {wrong[0]!r}"
            )
        return x[list(self.names)]

    def _rows(self, x: Any) -> tuple[Any, tuple[int, ...]]:
        """Return the points as (n, dim), not yet converted, and the shape of their leading axes."""
        points = self.ordered(x)
        if not isinstance(points, torch.Tensor):
            with self._as_numbers():
                points = points.astype(float).filled(np.nan) if np.ma.is_masked(points) else np.asarray(points)
                points = points if points.ndim or np.iscomplexobj(points) else points.astype(float)
        shape = tuple(points.shape)
        flat = len(self) == 1 and (not shape or (len(shape) == 1 and shape != (1,)))
        if not flat and shape[-1:] != (len(self),):
            raise InputError(f"points must have shape (n, {len(self)}), found {shape}")
        return points.reshape(-1, len(self)), shape if flat else shape[:-1]

    def _batch(self, points: Any, first: int) -> torch.Tensor:
        """Return some rows in float64. `first` is the number of the first among all the points."""
        if points.is_complex() if isinstance(points, torch.Tensor) else np.iscomplexobj(points):
            raise InputError("points must be real, found complex numbers")
        with self._as_numbers():
            batch = as_tensor(points if isinstance(points, torch.Tensor) else points.astype(np.float64, copy=False))
        batch = batch.to(device="cpu", dtype=torch.float64)
        if batch.isnan().any():
            row, d = batch.isnan().nonzero()[0].tolist()
            raise InputError(f"point {first + row} has NaN for the variable {self.names[d]!r}")
        return batch

    @contextlib.contextmanager
    def _as_numbers(self) -> Iterator[None]:
        try:
            yield
        except (TypeError, ValueError, OverflowError, RuntimeError) as error:
            raise InputError(f"points must be numbers in shape (n, {len(self)}): {error}") from error


def _is_series(x: Any) -> bool:
    return hasattr(x, "iloc") and x.ndim == 1


def _labels(x: Any) -> Iterable[Any]:
    return x.index if _is_series(x) else getattr(x, "columns", ())
