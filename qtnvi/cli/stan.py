"""Keeping a Stan program with its fit, and using it again for constrained draws."""

from collections.abc import Callable

import numpy as np

from qtnvi.errors import FormatError, MissingExtraError
from qtnvi.interop.stan_program import Program
from qtnvi.interop.stan_target import StanTarget
from qtnvi.targets.stan_names import label
from qtnvi.targets.target import Target


def source_of(target: Target) -> tuple[str, str] | None:
    """Return the text of a target's Stan program and data, if it has them."""
    if isinstance(target, StanTarget) and isinstance(target._engine, Program):
        return target._engine.code, target._engine.data
    return None


def target_of(source: tuple[str, str]) -> StanTarget:
    """Return the target of a program and its data."""
    return StanTarget(Program(*source))


def constrained_columns(source: tuple[str, str], fitted: list[str]) -> tuple[list[str], Callable[..., np.ndarray]]:
    """Return the names of a program's constrained values, and the map to them from draws of the variables `fitted`."""
    try:
        target = target_of(source)
    except MissingExtraError as error:
        raise MissingExtraError(f"{error}; or pass --unconstrained, which needs no Stan") from error
    if target.names != fitted:
        raise FormatError("the fit's variables are not those of its Stan program; pass --unconstrained, or fit again")
    shapes = {name: array.shape[1:] for name, array in target.constrain(np.empty((0, target.dim))).items()}
    names = [label(name, tuple(n + 1 for n in index)) for name, shape in shapes.items() for index in np.ndindex(shape)]

    def convert(x: np.ndarray) -> np.ndarray:
        return np.hstack(
            [a.reshape(len(x), np.prod(shapes[name], dtype=int)) for name, a in target.constrain(x).items()]
        )

    return names, convert
