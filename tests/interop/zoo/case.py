"""What a library's zoo gives to the contract test.

A zoo is a file `zoo/LIBRARY_models.py` with a list `CASES`, one for each model on each route. It starts with
`checks.needs(...)`, so that it is skipped without its library, and builds nothing when it is imported.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from qtnvi.interop.model import ModelTarget

Own = Callable[[np.ndarray], tuple[float, np.ndarray]]

SEEN = np.array([True, False, True])
MISSING = [0.4, np.nan, 1.1]
"""With mu ~ N(0, 1) and y ~ N(mu, 1), mu has the mean (0.4 + 1.1) / 3, and so has the missing y."""

BOUNDED = [0.5, 2.0, 1.2]
"""Data for a law whose bound is a variable."""
ABOVE, AMONG, BELOW = [[0.8], [2.0]], [[0.0], [0.6]], [[-0.8], [-2.0]]
"""Logs of bounds that lie above all those data, among them, and below them."""


@dataclass(frozen=True)
class Case:
    """One model, through one adapter, on one route."""

    name: str
    build: Callable[[], ModelTarget]
    """Calls the adapter. It is called once."""
    own: Callable[[ModelTarget], Own]
    """Makes the reference: from one unconstrained point to log p and its gradient, without the adapter's code.
    Outside the support it gives -inf, and any gradient."""
    inside: Sequence[Sequence[float]] = ()
    """Points of positive density. The default is five standard normal ones."""
    outside: Sequence[Sequence[float]] = ()
    """Points of zero density."""
    up_to_a_constant: bool = False
    looped: bool = False
    """Whether the adapter must warn that it goes point by point. If not, it must not."""
    spelled: Sequence[str] = ()
    """For a model that is normal in its unconstrained coordinates with the means of `spell`: all its names."""
    parameters: Mapping[str, np.ndarray] | None = None
    """For such a model, what `constrain` gives at the mean."""
    means: Mapping[str, float] | None = None
    """For any other normal posterior: all its variables, with their means."""
    also: Sequence[Callable[[ModelTarget], None]] = ()
    """Further checks of the target."""


def spell(name):
    """Return the number that a name spells: its first letter's place in the alphabet, then its digits.

    >>> spell("a[2,1]"), spell("c"), spell("b_log__[0]")
    (121, 3, 20)
    """
    return int(str(ord(name[0]) - ord("a") + 1) + re.sub(r"\D", "", name))


def spelled(letter, shape, first=0):
    """Return the array of what its own entries' names spell, with indices that count from `first`.

    >>> spelled("b", (2, 2), first=1).tolist()
    [[211.0, 212.0], [221.0, 222.0]]
    """
    numbers = [spell(letter + "".join(str(i + first) for i in index)) for index in np.ndindex(shape)]
    return np.array(numbers, dtype=float).reshape(shape)


def by_name(names, shapes):
    """Return, for each of a library's arrays, where each entry is among `names`, such as "w[0,1]"; -1 if nowhere."""
    places = {name: np.full(shape, -1) for name, shape in shapes.items()}
    for place, name in enumerate(names):
        array, _, index = name.partition("[")
        places[array][tuple(map(int, re.findall(r"\d+", index)))] = place
    return places
