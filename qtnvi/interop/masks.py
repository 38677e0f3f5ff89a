"""Entries of a latent site that are not variables, since a mask takes them out of the model.

`sample("y", law, obs=y, obs_mask=seen)` makes a latent site `y_unobserved` of the shape of y, and masks it wherever y
is seen. The padding of a ragged plate is the same. Such an entry is *idle*: it has no density, and nothing reads it.
A masked entry that the model does read has a flat prior, and stays a variable.
"""

import itertools
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from qtnvi.errors import InputError
from qtnvi.interop.joint import Entries, Joint, Masks, Seen
from qtnvi.interop.layout import Layout
from qtnvi.interop.model import ModelTarget, Named, Parameters
from qtnvi.interop.rows import Arrays
from qtnvi.interop.supports import CIRCLE, ModelTerms, kinds_from_supports
from qtnvi.kinds import Discrete, Kind
from qtnvi.resources import chunks

_RADII = np.repeat([0.5, 2.0, 5.0, 20.0], 2)
"""How far from the origin to look for an effect of masked entries."""


def target_of(joint: Joint) -> ModelTarget:
    """Return the posterior of the entries that are not idle."""
    kinds = _kinds_of(joint)
    idle = _find_idle(joint, kinds)
    if idle.all():
        raise InputError("the model has no latent variable to fit, since all are masked or observed")
    posterior, start = _WithoutIdle(joint, idle), joint.start[~idle]
    count = posterior.terms(start[None])[0].shape[1] if any(kind is not None for kind in kinds) else 0
    return ModelTarget(
        Parameters(posterior.constrain, observations=posterior, angles=dict.fromkeys(joint.angles, CIRCLE)),
        kinds=list(itertools.compress(kinds, ~idle)),
        start=start,
        terms=ModelTerms(posterior.terms, posterior.weighted_score, count) if count else None,
        log_prob=posterior.log_prob,
        both=posterior.log_prob_and_score if joint.differentiable else None,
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


def arrays_among(masks: Masks) -> Masks:
    """A plain `mask(False)` is the way to write a flat prior, and turns no entry off."""
    return [(mask, event_ndim) for mask, event_ndim in masks if not isinstance(mask, bool)]


def observed_twin(name: str, sites: Collection[str]) -> str | None:
    """Return the site that holds the data, if `name` is the latent half of a sample with `obs_mask`."""
    twin = name.removesuffix("_unobserved") + "_observed"
    return twin if name.endswith("_unobserved") and twin in sites else None


def _masked_entries(joint: Joint, name: str, masks: Masks) -> np.ndarray:
    """Return which of a latent site's columns some mask turns off."""
    shape = joint.layout.shapes[name]
    off = np.zeros(shape, dtype=bool)
    for mask, event_ndim in masks:
        covered = event_ndim + len(shape) - len(joint.shapes[name])  # a Cholesky factor's two axes become one
        with suppress(ValueError):  # a mask larger than its site gives an entry several terms, and turns none off
            off |= ~np.asarray(mask, dtype=bool).reshape(np.shape(mask) + (1,) * covered)
    return off.ravel()


def _entries_with_data(joint: Joint, name: str) -> np.ndarray:
    """Return which of a latent site's columns `obs_mask` has data for."""
    twin = observed_twin(name, joint.masks) or name
    return _masked_entries(joint, name, joint.masks[name]) & ~_masked_entries(joint, name, joint.masks[twin])


def _kinds_of(joint: Joint) -> list[Kind]:
    is_integer, is_angle = (
        joint.layout.columns(dict.fromkeys(names, 1)) > 0 for names in (joint.integers, joint.angles)
    )

    def ends_at(point: np.ndarray) -> np.ndarray:
        ends = joint.ends(point)
        return np.array([joint.layout.columns({name: ends[name][k] for name in ends})[is_integer] for k in (0, 1)])

    return kinds_from_supports(joint.start, is_integer, is_angle, ends_at)


def _find_idle(joint: Joint, kinds: list[Kind]) -> np.ndarray:
    """Return which columns are idle, and leave `joint` without their Jacobians."""
    names = joint.layout.shapes
    idle = np.concatenate([_entries_with_data(joint, name) for name in names])
    doubtful = np.concatenate([_masked_entries(joint, name, arrays_among(joint.masks[name])) for name in names]) & ~idle
    if doubtful.any():
        joint.drop_jacobian(_entries(joint.layout, idle | doubtful))
        idle[_unread(joint, kinds, np.flatnonzero(doubtful))] = True
    if idle.any() or doubtful.any():
        joint.drop_jacobian(_entries(joint.layout, idle))
    return idle


def _unread(joint: Joint, kinds: list[Kind], columns: np.ndarray) -> list[int]:
    """Return those of `columns` on which log p does not depend. Without a point of finite density, none."""
    x, others = np.random.default_rng(0).uniform(-1, 1, (2, len(_RADII), joint.layout.dim)) * _RADII[:, None]
    for d, kind in enumerate(kinds):
        if isinstance(kind, Discrete):
            x[:, d], others[:, d] = kind.values[-1], kind.values[0]
            x[::2, d], others[::2, d] = joint.start[d], kind.values[-1 if joint.start[d] == kind.values[0] else 0]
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


def _entries(layout: Layout, columns: np.ndarray) -> Entries:
    return {name: np.array(entries) for name, entries in layout.split(columns).items() if entries.any()}


class _WithoutIdle:
    """A model's functions of the columns that are not idle, and its `Observations`."""

    def __init__(self, joint: Joint, idle: np.ndarray) -> None:
        self._joint, self._kept = joint, ~idle
        self._is_integer = joint.layout.columns(dict.fromkeys(joint.integers, 1))

    def log_prob(self, x: np.ndarray) -> np.ndarray:
        return np.concatenate([self._joint.log_prob(piece) for piece in self._pieces(x)])

    def log_prob_and_score(self, x: np.ndarray) -> Arrays:
        results = map(self._joint.log_prob_and_score, self._pieces(x))
        log_p, scores = zip(*((log_p, score[:, self._kept]) for log_p, score in results), strict=True)
        return np.concatenate(log_p), np.concatenate(scores)

    def terms(self, x: np.ndarray) -> Arrays:
        return self._joint.terms(self._fill(x))

    def weighted_score(self, rows: np.ndarray) -> Arrays:
        x, weights = np.hsplit(rows, [self._kept.sum()])
        return [self._joint.weighted_score(np.hstack([self._fill(x), weights]))[0][:, self._kept]]

    def constrain(self, x: np.ndarray) -> Named:
        """A value that changes with the idle entries has no posterior, and is NaN."""
        values = self._joint.values(self._fill(x))
        if not self._kept.all():
            filler = np.random.default_rng(0).uniform(0.5, 1, len(self._kept))
            others = self._joint.values(self._fill(x, np.fmax(filler, self._is_integer)))
            pairs = zip(values, others, strict=True)
            values = [a if np.array_equal(a, b) else np.where(a == b, a, np.nan) for a, b in pairs]
        return dict(zip(self._joint.shapes, values, strict=True))

    def data(self, x: np.ndarray) -> Named:
        found = self._sites_with_data(x).items()
        return {name: np.array(seen.value if seen.counted.all() else seen.value[seen.counted]) for name, seen in found}

    def log_likelihood(self, x: np.ndarray) -> Named:
        sites = self._sites_with_data(x)
        return _drop_masked(self._joint.log_likelihood(self._fill(x), sites), sites)

    def predictive(self, x: np.ndarray, rng: np.random.Generator) -> Named:
        sites = self._sites_with_data(x)
        draws = self._joint.predictive(self._fill(x), sites, rng)
        return _drop_masked([*map(Seen.arrange, sites.values(), draws)], sites)

    def _sites_with_data(self, x: np.ndarray) -> dict[str, Seen]:
        """A site whose value moves with the parameters is a soft constraint on them, and no datum."""
        first, last = map(self._joint.observations, self._fill(x[[0, -1]]))
        return {
            name: seen
            for name, seen in first.items()
            if seen.counted.any() and name in last and np.array_equal(seen.value, last[name].value, equal_nan=True)
        }

    def _pieces(self, x: np.ndarray) -> Iterator[np.ndarray]:
        """The idle columns may be most of a large data set."""
        return (self._fill(x[rows]) for rows in chunks(len(x), len(self._kept)))

    def _fill(self, x: np.ndarray, filler: float | np.ndarray = 0.0) -> np.ndarray:
        full = np.full((len(x), len(self._kept)), filler)
        full[:, self._kept] = x
        return full


def _drop_masked(arrays: Arrays, sites: Mapping[str, Seen]) -> Named:
    """A site with masked terms becomes a flat list of the others."""
    pairs = zip(sites.items(), arrays, strict=True)
    return {name: array if seen.counted.all() else array[:, seen.counted] for (name, seen), array in pairs}
