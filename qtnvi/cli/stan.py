"""Keeping a Stan program with its fit, and using it again for constrained draws."""

from collections.abc import Callable

import numpy as np

from qtnvi.errors import FormatError, MissingExtraError
from qtnvi.interop.stan_program import Program
from qtnvi.interop.stan_target import StanTarget
from qtnvi.targets.target import Target


def source_of(target: Target) -> tuple[str, str] | None:
    """Return the text of a target's Stan program and data, if it has them."""
    if isinstance(target, StanTarget) and isinstance(target._engine, Program):
        return target._engine.code, target._engine.data
    return None


def target_of(source: tuple[str, str]) -> StanTarget:
    """Return the target of a program and its data."""
    return StanTarget(Program(*source))


def fitted_target(source: tuple[str, str], fitted: list[str]) -> StanTarget:
    """Return the target of a saved program, whose variables must be `fitted`."""
    target = target_of(source)
    if target.names != fitted:
        raise FormatError("the fit's variables are not those of its Stan program; pass --unconstrained, or fit again")
    return target


def constrained_columns(source: tuple[str, str], fitted: list[str]) -> tuple[list[str], Callable[..., np.ndarray]]:
    """Return the names of a program's constrained values, and the map to them from draws of the variables `fitted`."""
    try:
        target = fitted_target(source, fitted)
    except MissingExtraError as error:
        raise MissingExtraError(f"{error}; or pass --unconstrained, which needs no Stan") from error
    return target._entry_labels(np.zeros(target.dim)), target._entries
