"""What a model of Pyro or of NumPyro must give. All that is made of it is the same for both libraries."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np

from qtnvi.interop.layout import Layout
from qtnvi.interop.rows import Arrays

Entries = Mapping[str, np.ndarray]
"""For some latent sites, a boolean array of the site's unconstrained shape."""
Masks = list[tuple[Any, int]]
"""Each mask of a site, with the number of the value's last axes that one of its entries covers."""


class Seen(NamedTuple):
    """An observed site at one point."""

    value: np.ndarray
    counted: np.ndarray
    """Which of its terms no mask turns off. It has the shape of its log likelihood."""
    repeats: tuple[int, ...]
    """For each axis of an event, how many data there are for each entry of the law's. One of size 1 broadcasts."""

    @classmethod
    def of(cls, law: Any, value: Any, masks: Masks) -> "Seen":
        """From a site of Pyro or NumPyro. A mask has a term's shape, or that of a term before `to_event` summed it."""
        data, events = np.asarray(value), tuple(law.event_shape)
        shape = np.broadcast_shapes(data.shape, (*law.batch_shape, *events))
        entries = np.ones(shape, bool)
        for mask, event_ndim in masks:
            entries = entries & np.reshape(np.asarray(mask, bool), np.shape(mask) + (1,) * event_ndim)
        counted = np.asarray(entries.any(tuple(range(-len(events), 0))))
        repeats = tuple(shape[axis] if events[axis] == 1 else 1 for axis in range(-len(events), 0))
        return cls(np.broadcast_to(data, entries.shape), counted, repeats)

    def arrange(self, draws: np.ndarray) -> np.ndarray:
        """Lay out draws of the law as the data are: (n, *repeats, *terms, *event) -> (n, *value.shape)."""
        axes = len(self.repeats)
        before_their_events = range(1 + self.counted.ndim, draws.ndim, 2)
        return np.moveaxis(draws, range(1, 1 + axes), before_their_events).reshape(len(draws), *self.value.shape)


class Joint(Protocol):
    """A model as functions of NumPy batches, with a column for every entry of every latent site."""

    layout: Layout
    shapes: dict[str, tuple[int, ...]]
    """Of the `values`: the latent sites, constrained, and the deterministic ones."""
    masks: dict[str, Masks]
    differentiable: bool
    integers: list[str]
    angles: list[str]
    """The latent sites of those kinds, whose columns hold their own values."""
    start: np.ndarray
    """A point at which the model runs."""

    def ends(self, point: np.ndarray) -> dict[str, tuple[Any, Any]]:
        """Return the least and the greatest value of each integer site."""

    def terms(self, x: np.ndarray) -> Arrays:
        """Return the pointwise summands of log p, side by side."""

    def weighted_score(self, rows: np.ndarray) -> Arrays:
        """Return the gradient of their weighted sum, for rows of a point and its weights."""

    def log_prob(self, x: np.ndarray) -> np.ndarray: ...
    def log_prob_and_score(self, x: np.ndarray) -> Arrays: ...
    def values(self, x: np.ndarray) -> Arrays: ...
    def drop_jacobian(self, entries: Entries) -> None: ...
    def observations(self, point: np.ndarray) -> dict[str, Seen]: ...
    def log_likelihood(self, x: np.ndarray, sites: Mapping[str, Seen]) -> Arrays: ...
    def predictive(self, x: np.ndarray, sites: Mapping[str, Seen], rng: np.random.Generator) -> Arrays:
        """Draw from each site's law, with the other data as observed, in the layout that `Seen.arrange` takes."""
