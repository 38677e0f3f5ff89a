"""What Stan's two routes share: the target made from a model's functions and its flat names, such as "level.2.1"."""

import contextlib
import warnings
from typing import Protocol

import numpy as np

from qtnvi.errors import InputError
from qtnvi.interop.model import ModelTarget, Parameters
from qtnvi.interop.stan_data import parse
from qtnvi.interop.stan_order import coordinate_names
from qtnvi.targets.stan_names import Entry


class Engine(Protocol):
    """A Stan model with its data. Each function takes unconstrained points, (n, dim)."""

    unconstrained_names: list[str]
    """As Stan lists them, which is not the order of the coordinates."""
    parameter_names: list[str]
    constrained_names: list[str]
    """The parameters, then the transformed parameters and the generated quantities."""

    def log_prob(self, x: np.ndarray) -> np.ndarray: ...
    def with_constants(self, x: np.ndarray) -> np.ndarray: ...
    def log_prob_and_score(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]: ...
    def constrain(self, x: np.ndarray) -> np.ndarray: ...
    def parameters(self, x: np.ndarray) -> np.ndarray: ...
    def message(self) -> str: ...


class StanTarget(ModelTarget):
    """A Stan model's posterior. Constrained values include transformed parameters and generated quantities."""

    _FIRST_INDEX = 1

    def __init__(self, engine: Engine) -> None:
        if not engine.unconstrained_names:
            raise InputError("with these data the Stan program has no parameters, so there is nothing to fit")
        self._engine = engine
        names = coordinate_names(engine.unconstrained_names, engine.parameter_names, engine.parameters)
        parameters = Parameters(_Shaper(engine))
        super().__init__(parameters, engine.log_prob_and_score, log_prob=engine.log_prob, names=names, backend="numpy")
        self._with_constants = engine.with_constants
        # Rejections are silent from here on, so try the points from which Stan would start.
        starts = np.random.default_rng(0).uniform(-2, 2, (100, 1, self.dim))
        if not any(engine.log_prob(start)[0] > -np.inf for start in starts):
            reason = engine.message() or "the log density is not finite"
            warnings.warn(f"Stan rejects each of 100 points in (-2, 2): {reason}", stacklevel=3)

    def _values_at(self, point: np.ndarray) -> dict[str, float]:
        """A fit is not to run the generated quantities."""
        labels = (Entry.of(flat).label for flat in self._engine.parameter_names)
        return dict(zip(labels, self._engine.parameters(point[None])[0].tolist(), strict=True))

    def _data(self) -> dict[str, np.ndarray]:
        """Return the program's data, but for tuples. BridgeStan does not give its own back."""
        given = parse(getattr(self._engine, "data", "{}"), "the data")
        arrays = {}
        for name, value in given.items():
            with contextlib.suppress(TypeError):  # a tuple, which is a dict
                array = np.array(value)
                arrays[name] = array if array.dtype.kind in "if" else array.astype(float)  # "NaN" and "Inf" are text
        return arrays


class _Shaper:
    """Gathers Stan's flat columns into one array for each variable."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        places: dict[str, dict[tuple[int, ...], int]] = {}
        for column, flat in enumerate(engine.constrained_names):
            entry = Entry.of(flat)
            places.setdefault(entry.variable, {})[tuple(n - 1 for n in entry.index)] = column
        self._columns = {}
        for name, found in places.items():
            self._columns[name] = columns = np.zeros([n + 1 for n in max(found)], dtype=int)
            for index, column in found.items():
                columns[index] = column

    def __call__(self, x: np.ndarray) -> dict[str, np.ndarray]:
        values = self._engine.constrain(x)
        shaped = {name: np.take(values, columns, axis=1) for name, columns in self._columns.items()}
        broken = [name for name, array in shaped.items() if np.isnan(array).any()]
        if broken:
            share = f"{np.isnan(values).any(1).sum()} of {len(x)} draws"
            reason = self._engine.message() or "it rejected them, or left the values unset"
            warnings.warn(f"Stan gives NaN for {', '.join(broken)} in {share}: {reason}", stacklevel=3)
        return shaped
