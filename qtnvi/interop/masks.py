"""Entries of a latent site that are not variables, since a mask takes them out of the model.

`sample("y", law, obs=y, obs_mask=seen)` makes a latent site `y_unobserved` of the shape of y, and masks it wherever y
is seen. The padding of a ragged plate is the same. Such an entry is *idle*: it has no density, and nothing reads it.
A masked entry that the model does read has a flat prior, and stays a variable.
"""

from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from functools import partial
from typing import Any, Protocol

import numpy as np

from qtnvi.errors import InputError, TargetError
from qtnvi.interop.layout import Layout, discrete_latent
from qtnvi.interop.model import ModelTarget, Parameters
from qtnvi.interop.observed import SiteObservations, Sites
from qtnvi.interop.rows import Arrays, Rows
from qtnvi.resources import chunks

Entries = Mapping[str, np.ndarray]
"""For some latent sites, a boolean array of the site's unconstrained shape."""
Masks = list[tuple[Any, int]]
"""Each mask of a site, with the number of the value's last axes that one of its entries covers."""

_RADII = np.repeat([0.5, 2.0, 5.0, 20.0], 2)
"""How far from the origin to look for an effect of masked entries."""


class Joint(Protocol):
    """A model as functions of NumPy batches, with a column for every entry of every latent site."""

    layout: Layout
    differentiable: bool
    masked: Entries
    """Those that an array masks. A plain `mask(False)` is the way to write a flat prior, and does not count."""
    seen: Entries
    """Those for which `obs_mask` has data."""

    def log_prob(self, x: np.ndarray) -> np.ndarray: ...
    def log_prob_and_score(self, x: np.ndarray) -> Arrays: ...
    def constrain(self, x: np.ndarray) -> dict[str, np.ndarray]: ...
    def drop_jacobian(self, entries: Entries) -> None: ...
    def sites(self) -> Sites: ...


def target_of(joint: Joint) -> ModelTarget:
    """Return the posterior of the entries that are not idle."""
    idle = _find_idle(joint)
    if idle.all():
        raise InputError("the model has no latent variable to fit, since all are masked or observed")
    functions = _WithoutIdle(joint, idle) if idle.any() else joint
    both = functions.log_prob_and_score if joint.differentiable else None
    return ModelTarget(
        Parameters(functions.constrain, observations=SiteObservations(joint.sites(), ~idle)),
        log_prob=functions.log_prob,
        score=None if both is None else partial(_score, both),
        both=both,
        names=[name for name, dropped in zip(joint.layout.names, idle, strict=True) if not dropped],
        backend="numpy",
    )


def masks_of(law: Any) -> Masks:
    """Return the masks that wrap a law."""
    masks = []
    while hasattr(law, "base_dist") and not hasattr(law, "transforms"):
        if hasattr(law, "_mask"):
            masks.append((law._mask, len(law.event_shape)))
        law = law.base_dist
    return masks


def masked_entries(masks: Mapping[str, Masks], ndims: Mapping[str, int], layout: Layout) -> tuple[Entries, Entries]:
    """Return `Joint.masked` and `Joint.seen`, from every site's masks and the rank of each latent site's value."""
    masked, seen = {}, {}
    for name, shape in layout.shapes.items():
        masked[name] = _switched_off(arrays_among(masks[name]), ndims[name], shape)
        twin = observed_twin(name, masks)
        if twin is not None:
            seen[name] = _switched_off(masks[name], ndims[name], shape) & ~_switched_off(
                masks[twin], ndims[name], shape
            )
    return masked, seen


def arrays_among(masks: Masks) -> Masks:
    return [(mask, event_ndim) for mask, event_ndim in masks if not isinstance(mask, bool)]


def observed_twin(name: str, sites: Collection[str]) -> str | None:
    """Return the site that holds the data, if `name` is the latent half of a sample with `obs_mask`."""
    twin = name.removesuffix("_unobserved") + "_observed"
    return twin if name.endswith("_unobserved") and twin in sites else None


def discrete_site(name: str, sites: Collection[str]) -> TargetError:
    """Return the error for a discrete latent site, which may stand for missing data."""
    if observed_twin(name, sites) is None:
        return discrete_latent(name)
    return TargetError(
        f"obs_mask makes the latent variable {name!r}, which is discrete, and only continuous ones can be fitted; "
        "if nothing else reads the missing values, sum them out by giving the mask to the distribution's .mask()"
    )


def _score(both: Rows, x: np.ndarray) -> np.ndarray:
    return both(x)[1]


def _switched_off(masks: Masks, value_ndim: int, shape: tuple[int, ...]) -> np.ndarray:
    """Return which entries of a site's unconstrained `shape` some mask turns off."""
    off = np.zeros(shape, dtype=bool)
    for mask, event_ndim in masks:
        covered = event_ndim + len(shape) - value_ndim  # a Cholesky factor's two axes are one when unconstrained
        with suppress(ValueError):  # a mask larger than its site gives an entry several terms, and turns none off
            off |= ~np.asarray(mask, dtype=bool).reshape(np.shape(mask) + (1,) * covered)
    return off


def _find_idle(joint: Joint) -> np.ndarray:
    """Return which columns are idle, and leave `joint` without their Jacobians."""
    idle = _columns(joint.layout, joint.seen)
    doubtful = _columns(joint.layout, joint.masked) & ~idle
    if doubtful.any():
        joint.drop_jacobian(_entries(joint.layout, idle | doubtful))
        idle[_unread(joint, np.flatnonzero(doubtful))] = True
    if idle.any() or doubtful.any():
        joint.drop_jacobian(_entries(joint.layout, idle))
    return idle


def _unread(joint: Joint, columns: np.ndarray) -> list[int]:
    """Return those of `columns` on which log p does not depend. Without a point of finite density, none."""
    x, others = np.random.default_rng(0).uniform(-1, 1, (2, len(_RADII), joint.layout.dim)) * _RADII[:, None]
    log_p = joint.log_prob(x)
    finite = np.isfinite(log_p)
    if not finite.any():
        return []
    x, others, log_p = x[finite], others[finite], log_p[finite]
    if joint.differentiable:
        columns = columns[~(np.abs(joint.log_prob_and_score(x)[1][:, columns]) > 0).any(0)]

    def unread(group: np.ndarray) -> list[int]:  # a step has no slope, so move the entries too
        moved = x.copy()
        moved[:, group] = others[:, group]
        if np.array_equal(joint.log_prob(moved), log_p):
            return group.tolist()
        if len(group) == 1:
            return []
        return [column for half in np.array_split(group, 2) for column in unread(half)]

    return unread(columns) if len(columns) else []


def _columns(layout: Layout, entries: Entries) -> np.ndarray:
    return np.concatenate([np.ravel(entries.get(name, np.zeros(shape, bool))) for name, shape in layout.shapes.items()])


def _entries(layout: Layout, columns: np.ndarray) -> Entries:
    return {name: np.array(entries) for name, entries in layout.split(columns).items() if entries.any()}


class _WithoutIdle:
    """A model's functions of the columns that are not idle."""

    def __init__(self, joint: Joint, idle: np.ndarray) -> None:
        self._joint, self._kept = joint, ~idle

    def log_prob(self, x: np.ndarray) -> np.ndarray:
        return np.concatenate([self._joint.log_prob(piece) for piece in self._pieces(x)])

    def log_prob_and_score(self, x: np.ndarray) -> Arrays:
        results = map(self._joint.log_prob_and_score, self._pieces(x))
        log_p, scores = zip(*((log_p, score[:, self._kept]) for log_p, score in results), strict=True)
        return np.concatenate(log_p), np.concatenate(scores)

    def constrain(self, x: np.ndarray) -> dict[str, np.ndarray]:
        """A value that changes with the idle entries has no posterior, and is NaN."""
        fillers = np.random.default_rng(0).uniform(0.5, 1, len(self._kept))
        values, others = (self._joint.constrain(self._filled(x, filler)) for filler in (0.0, fillers))
        for name, value in values.items():
            if not np.array_equal(value, others[name]):
                values[name] = np.where(value == others[name], value, np.nan)
        return values

    def _pieces(self, x: np.ndarray) -> Iterator[np.ndarray]:
        """The idle columns may be most of a large data set."""
        return (self._filled(x[rows], 0.0) for rows in chunks(len(x), len(self._kept)))

    def _filled(self, x: np.ndarray, filler: float | np.ndarray) -> np.ndarray:
        full = np.full((len(x), len(self._kept)), filler)
        full[:, self._kept] = x
        return full
