"""How a density stands to the model that it was fitted to."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping
from types import MappingProxyType
from typing import Any, Self

import numpy as np

from qtnvi.coordinates import Coordinates
from qtnvi.density.hybrid import Behind
from qtnvi.density.report import Report, list_names
from qtnvi.density.sample import Sample
from qtnvi.density.state import State
from qtnvi.facade.model_queries import Parameters
from qtnvi.facade.parameters import SETTINGS, Drawn, Model, model_of, parameter_draws
from qtnvi.targets.target import Target
from qtnvi.variables import Variables


class Modelled:
    """What the other parts of `Density` share."""

    _state: State
    _coordinates: Coordinates
    _variables: Variables
    _report: Report
    _sample: Sample | None = None
    _given: Mapping[str, float] = MappingProxyType({})
    """The values of the fit's variables that a conditional is given. A file does not hold them."""
    _unconstrained: Self | None = None
    """The same density on the fit's own variables, if this one is on a model's parameters."""

    def _model(self, target: Target | None) -> tuple[Self, Model | None]:
        own = self if target is None else self._unconstrained or self
        return own, model_of(target, own._variables, own._given)

    def _drawn(self, target: Target | None, x: np.ndarray | None) -> Drawn | None:
        """Return the draws that a table or a plot is to be made of, if any. `x` is corrected ones."""
        own, model = self._model(target)
        if model is None:
            return None if x is None else Drawn(self._variables, x, x)
        return parameter_draws(own._state, own._coordinates, model, x)

    def _parameters(self, target: Target | None, thinning: int = SETTINGS.thinning) -> tuple[Self, Parameters | None]:
        own, model = self._model(target)
        if model is None:
            return self, None
        drawn = parameter_draws(own._state, own._coordinates, model, thinning=thinning)
        return own, Parameters(Behind(own._state, own._coordinates), model, drawn)

    def _warn_of_labels(self, keys: Any) -> None:
        """Warn, at the line of the user's call, of names that are not what they seem."""
        listed = keys if isinstance(keys, Iterable) and not isinstance(keys, str) else [keys]
        opened = set(self._report._unconstrained)
        names = [key for key in listed if isinstance(key, str) and key in opened] if opened else []
        if names:
            message = f"{list_names(names)} here means the unconstrained value, and not the model's parameter"
            warnings.warn(f"{message}; pass target= for the parameter, or an index for this value", stacklevel=4)
