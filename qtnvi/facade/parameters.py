"""A model's own parameters under a fit. They are any function of its variables, so they come from Sobol points."""

from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np

from qtnvi.coordinates import Coordinates
from qtnvi.density.hybrid import Hybrid
from qtnvi.density.sampling import draw
from qtnvi.density.state import State
from qtnvi.errors import InputError
from qtnvi.kinds import Discrete, Kind
from qtnvi.queries.sobol import draws_within, sobol_draws
from qtnvi.resources import require_memory, single_threaded_blas
from qtnvi.targets.target import Target
from qtnvi.variables import Variables


class Settings(NamedTuple):
    numbers: int = 2**23  # in each of two scramblings
    thinning: int = 8  # times fewer points than for the fit's variables, since the model runs at each


SETTINGS = Settings()
_MOST_VALUES = 4096
"""From a whole parameter's least draw to its greatest, that are all listed."""


@runtime_checkable
class Model(Protocol):
    """A target from another library, as far as this layer knows it."""

    def _entry_labels(self, point: np.ndarray) -> list[str]: ...
    def _entries(self, x: np.ndarray) -> np.ndarray: ...

    def _entry_kind(self, label: str) -> Kind: ...


class Drawn(NamedTuple):
    """A label and a kind for each column of some draws (n, k)."""

    variables: Variables
    draws: np.ndarray


def parameter_draws(
    state: State, coordinates: Coordinates, variables: Variables, target: Target | None, x: np.ndarray | None = None
) -> Drawn | None:
    """Return each entry of a model's parameters. One that is always a whole number is discrete. None if there is no model.

    Args:
        x: Draws of the variables to take in place of the fit's. With no model, they are the parameters.
    """
    plain = None if x is None else Drawn(variables, x)
    if target is None:
        return plain
    if not isinstance(target, Target):
        raise InputError(f"target must be the Target that was fitted, such as from_pymc(model), not {target!r}")
    if tuple(target.names) != variables.names:
        raise InputError(
            f"the density is on {variables} and the target on {target._variables}; "
            "use the whole fit, with the target that it was fitted to"
        )
    variables.require_kinds_of(target._variables)
    if not isinstance(target, Model):
        return plain
    with single_threaded_blas():
        labels = target._entry_labels(coordinates.to_user(_any_point(state))[0])
        count = draws_within(SETTINGS.thinning * SETTINGS.numbers, max(len(labels), state.dim)) // SETTINGS.thinning
        remedy = "use target.constrain on a few draws from sample()"
        require_memory(40 * count * len(labels), f"summarising {len(labels)} parameters", remedy)
        x = sobol_draws(state, coordinates, count).reshape(-1, state.dim) if x is None else x
    draws = target._entries(coordinates.rounded_inwards(x))
    kinds = [target._entry_kind(label) for label in labels]
    for column in np.flatnonzero(((draws == np.rint(draws)) & (np.abs(draws) < 2**53)).all(0) & (draws != draws[0]).any(0)):
        values = np.unique(draws[:, column])
        is_run = np.ptp(values) < _MOST_VALUES
        kinds[column] = Discrete(tuple((np.arange(values[0], values[-1] + 1) if is_run else values).tolist()))
    return Drawn(Variables(tuple(labels)).with_kinds(kinds), draws)


def own_draws(state: State, coordinates: Coordinates, variables: Variables) -> Drawn:
    count = draws_within(SETTINGS.numbers, state.dim) // SETTINGS.thinning
    return Drawn(variables, sobol_draws(state, coordinates, count).reshape(-1, state.dim))


def _any_point(state: State) -> np.ndarray:
    return draw(state, 1, np.random.default_rng(0)) if isinstance(state, Hybrid) else np.zeros((1, state.dim))
