"""A model's own parameters under a fit. They are any function of its variables, so they come from Sobol points."""

import contextlib
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np

from qtnvi.coordinates import Coordinates
from qtnvi.density.sampling import draw
from qtnvi.density.state import State
from qtnvi.errors import InputError
from qtnvi.kinds import Discrete, Kind, columns_of_kind
from qtnvi.queries.sobol import draws_within, sobol_draws
from qtnvi.resources import require_memory, single_threaded_blas
from qtnvi.targets.target import Target
from qtnvi.variables import Variables


class Settings(NamedTuple):
    numbers: int = 2**23  # in each of two scramblings
    thinning: int = 8  # times fewer points than for the fit's variables, since the model runs at each
    glance: int = 32  # the same, if they only have to show which variable each parameter follows
    repeats: int = 8  # draws for each value of a discrete parameter that is not whole, at least
    most_values: int = 4096  # from a whole parameter's least draw to its greatest, that are all listed


SETTINGS = Settings()


@runtime_checkable
class Model(Protocol):
    """A target from another library, as far as this layer knows it."""

    def _entry_labels(self, point: np.ndarray) -> list[str]: ...

    def _entries(self, x: np.ndarray) -> np.ndarray: ...

    def _entry_kind(self, label: str) -> Kind: ...


@dataclass(frozen=True)
class _Given:
    """A model with some of its variables held at `point`, and the others free."""

    model: Model
    point: np.ndarray
    free: list[int]

    def _entry_labels(self, point: np.ndarray) -> list[str]:
        return self.model._entry_labels(self._whole(point[None])[0])

    def _entries(self, x: np.ndarray) -> np.ndarray:
        return self.model._entries(self._whole(x))

    def _entry_kind(self, label: str) -> Kind:
        return self.model._entry_kind(label)

    def _whole(self, x: np.ndarray) -> np.ndarray:
        whole = np.tile(self.point, (len(x), 1))
        whole[:, self.free] = x
        return whole


class Drawn(NamedTuple):
    """A label and a kind for each column of some draws (n, k), and the density's own points that they are of."""

    variables: Variables
    draws: np.ndarray
    points: np.ndarray


def model_of(target: Target | None, variables: Variables, given: Mapping[str, float]) -> Model | None:
    """Return a target as a function of a density's variables, or None if those are all the parameters that it has."""
    if target is None:
        return None
    if not isinstance(target, Target):
        raise InputError(f"target must be the Target that was fitted, such as from_pymc(model), not {target!r}")
    free = [d for d, name in enumerate(target.names) if name not in given]
    own = target._variables.select(free)
    if own.names != variables.names:
        raise InputError(
            f"the density is on {variables} and the target on {target._variables}; "
            "use the whole fit, with the target that it was fitted to"
        )
    variables.require_kinds_of(own)
    if not isinstance(target, Model):
        return None
    return _Given(target, np.array([given.get(name, 0.0) for name in target.names]), free) if given else target


def parameter_draws(
    state: State, coordinates: Coordinates, model: Model, x: np.ndarray | None = None, thinning: int = SETTINGS.thinning
) -> Drawn:
    """Return each entry of a model's parameters. One that is always whole, or has few values, is discrete.

    Args:
        x: Draws of the variables to take in place of the fit's.
    """
    with single_threaded_blas():
        labels = model._entry_labels(_any_point(state, coordinates))
        count = max(draws_within(thinning * SETTINGS.numbers, max(len(labels), state.dim)) // thinning, 128)
        remedy = "use target.constrain on a few draws from sample()"
        require_memory(56 * count * len(labels), f"summarising {len(labels)} parameters", remedy)
        x = sobol_draws(state, coordinates, count).reshape(-1, state.dim) if x is None else x
    x = coordinates.rounded_inwards(x)
    draws, kinds = model._entries(x), [model._entry_kind(label) for label in labels]
    is_discrete = _are_whole(draws[:16])
    if columns_of_kind(coordinates.kinds, Discrete):
        is_discrete |= (np.diff(np.sort(draws[:256], axis=0), axis=0) == 0).any(0)
    for column in np.flatnonzero(is_discrete):
        own = draws[:, column]
        values = np.unique(own)
        if len(values) > 1 and _are_whole(values):
            is_run = np.ptp(values) < SETTINGS.most_values
            kinds[column] = Discrete(tuple((np.arange(values[0], values[-1] + 1) if is_run else values).tolist()))
        elif 1 < len(values) < len(own) / SETTINGS.repeats and np.isfinite(values).all():
            own[:] = rounded(own)
            kinds[column] = Discrete(tuple(np.unique(own).tolist()))
    return Drawn(Variables(tuple(labels)).with_kinds(kinds), draws, x)


def own_draws(state: State, coordinates: Coordinates, variables: Variables) -> Drawn:
    x = sobol_draws(state, coordinates, draws_within(SETTINGS.numbers, state.dim) // SETTINGS.thinning)
    return Drawn(variables, x.reshape(-1, state.dim), x.reshape(-1, state.dim))


def unconstrained_names(state: State, coordinates: Coordinates, target: Target) -> tuple[str, ...]:
    """Return the variables that have a parameter's name and not its value."""
    if not target._shares_names:
        return ()
    with (
        contextlib.suppress(Exception),
        warnings.catch_warnings(action="ignore"),
    ):  # summary(target) will say what fails
        x = _any_point(state, coordinates)
        values = target._values_at(x)
        pairs = zip(target.names, x.tolist(), strict=True)
        return tuple(name for name, own in pairs if not abs(values.get(name, np.inf) - own) <= 1e-9 * abs(own))
    return ()


def rounded(values: np.ndarray) -> np.ndarray:
    """Keep twelve digits, so that 3 * 0.1 is the user's 0.3."""
    distinct, places = np.unique(values, return_inverse=True)
    return np.array([float(f"{value:.12g}") for value in distinct.tolist()])[places].reshape(values.shape)


def _any_point(state: State, coordinates: Coordinates) -> np.ndarray:
    return coordinates.rounded_inwards(coordinates.to_user(draw(state, 1, np.random.default_rng(0))))[0]


def _are_whole(values: np.ndarray) -> np.ndarray:
    return ((values == np.rint(values)) & (np.abs(values) < 2**53)).all(0)
