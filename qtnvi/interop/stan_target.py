"""What Stan's two routes share: its flat names, such as "level.2.1", and the target made from them."""

import re
import warnings
from typing import Protocol

import numpy as np

from qtnvi.errors import InputError
from qtnvi.interop.model import ModelTarget, Parameters
from qtnvi.interop.stan_data import label

_INDEX = re.compile(r"\.(\d+)")


class Engine(Protocol):
    """A Stan model with its data. Each function takes unconstrained points, (n, dim)."""

    unconstrained_names: list[str]
    constrained_names: list[str]

    def log_prob(self, x: np.ndarray) -> np.ndarray: ...
    def score(self, x: np.ndarray) -> np.ndarray: ...
    def constrain(self, x: np.ndarray) -> np.ndarray: ...
    def message(self) -> str: ...


class StanTarget(ModelTarget):
    """A Stan model's posterior. Constrained values include transformed parameters and generated quantities."""

    def __init__(self, engine: Engine) -> None:
        if not (names := [labelled(name) for name in engine.unconstrained_names]):
            raise InputError("with these data the Stan program has no parameters, so there is nothing to fit")
        self._engine = engine
        parameters = Parameters(_Shaper(engine))
        super().__init__(
            parameters, log_prob=engine.log_prob, score=engine.score, dim=len(names), names=names, backend="numpy"
        )
        # Rejections are silent from here on, so try the points from which Stan would start.
        starts = np.random.default_rng(0).uniform(-2, 2, (100, 1, self.dim))
        if not any(engine.log_prob(start)[0] > -np.inf for start in starts):
            reason = engine.message() or "the log density is not finite"
            warnings.warn(f"Stan rejects each of 100 points in (-2, 2): {reason}", stacklevel=3)


class _Shaper:
    """Gathers Stan's flat columns into one array for each variable."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        places: dict[str, dict[tuple[int, ...], int]] = {}
        for column, flat in enumerate(engine.constrained_names):
            name, index = _split(flat)
            places.setdefault(name, {})[tuple(n - 1 for n in index)] = column
        self._columns = {}
        for name, found in places.items():
            self._columns[name] = columns = np.zeros([n + 1 for n in max(found)], dtype=int)
            for index, column in found.items():
                columns[index] = column

    def __call__(self, x: np.ndarray) -> dict[str, np.ndarray]:
        values = self._engine.constrain(x)
        shaped = {name: np.take(values, columns, axis=1) for name, columns in self._columns.items()}
        if broken := [name for name, array in shaped.items() if np.isnan(array).any()]:
            share = f"{np.isnan(values).any(1).sum()} of {len(x)} draws"
            reason = self._engine.message() or "it rejected them, or left the values unset"
            warnings.warn(f"Stan gives NaN for {', '.join(broken)} in {share}: {reason}", stacklevel=3)
        return shaped


def labelled(flat: str) -> str:
    """Turn "level.2.1" into "level[2,1]"."""
    return label(*_split(flat))


def _split(flat: str) -> tuple[str, tuple[int, ...]]:
    """The parts of a complex number or a tuple count as variables: "z.real", "pair:1"."""
    return _INDEX.sub("", flat), tuple(map(int, _INDEX.findall(flat)))
