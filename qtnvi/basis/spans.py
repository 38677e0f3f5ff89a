"""Several bases: a list of them, and one that holds all their functions."""

from collections.abc import Sequence
from typing import Any, cast

import numpy as np

from qtnvi.basis.base import Basis
from qtnvi.basis.fourier import Fourier
from qtnvi.basis.hermite import Hermite
from qtnvi.basis.indicators import Indicators
from qtnvi.basis.narrowed import Narrowed
from qtnvi.basis.piecewise import ORDER, Piecewise, nodes_of, piecewise, weights_of
from qtnvi.errors import InputError
from qtnvi.kinds import Discrete, Kind, Periodic

_DEPENDENT = 1e-13
"""A combination of the functions whose norm is under this is rounding."""


def listed_bases(basis: object, dim: int) -> tuple[Basis, ...]:
    """Return a basis for each variable, from a user's one or list."""
    several = isinstance(basis, Sequence) and not isinstance(basis, str)
    listed: tuple[Any, ...] = tuple(cast(Sequence, basis)) if several else (basis,) * dim
    if not all(isinstance(each, Basis) for each in listed):
        raise InputError(f"basis must be one such as qtnvi.Hermite(24), or a list of them, not {basis!r}")
    if len(listed) != dim:
        raise InputError(f"{dim} variables need one basis or {dim}, found {len(listed)}")
    for each in listed:
        piecewise(each)  # checks a user's own
    return listed


def unwrapped(basis: Basis) -> tuple[Basis, np.ndarray]:
    """Return the basis that another was narrowed from, and the combinations of its functions: (its size, K)."""
    if not isinstance(basis, Narrowed):
        return basis, np.eye(basis.size)
    base, combinations = unwrapped(basis.base)
    return base, combinations @ basis.combinations


def kind_of(basis: Basis) -> Kind:
    """Return that of a variable which is the wire itself."""
    base = unwrapped(basis)[0]
    if isinstance(base, Indicators):
        return Discrete(tuple(map(float, range(base.size))))
    return Periodic(-np.pi, np.pi) if isinstance(base, Fourier) else None


def suits(basis: Basis, kind: Kind) -> bool:
    own = kind_of(basis)
    return (
        len(own) == len(kind) if isinstance(own, Discrete) and isinstance(kind, Discrete) else type(own) is type(kind)
    )


def span_of(bases: Sequence[Basis]) -> tuple[Basis, list[np.ndarray]]:
    """Return a basis for them all, and each one's functions in it: (its size, K)."""
    if all(basis is bases[0] for basis in bases):
        return bases[0], [np.eye(bases[0].size)] * len(bases)
    roots, tables = zip(*map(unwrapped, bases), strict=True)
    is_hermite = all(type(root) is Hermite for root in roots)
    if is_hermite:
        widest = max(roots, key=lambda root: root.size)
        tables = tuple(np.eye(widest.size, len(table)) @ table for table in tables)
        if widest in bases:
            return widest, list(tables)
    else:
        breaks = np.unique(np.concatenate([piecewise(basis).breaks for basis in bases]))
        roots_of_weights = np.sqrt(weights_of(breaks)).reshape(-1, 1)
        tables = tuple(basis.table(nodes_of(breaks).ravel()) * roots_of_weights for basis in bases)
    functions, sizes, _ = np.linalg.svd(np.hstack(tables), full_matrices=False)
    functions = functions[:, sizes > _DEPENDENT]
    overlaps = [functions.T @ table for table in tables]
    if is_hermite:
        return Narrowed(widest, functions), overlaps
    return Piecewise(breaks, (functions / roots_of_weights).reshape(-1, ORDER, functions.shape[1])), overlaps
