"""Finding the hubs: the few variables, such as scales, given which the rest are nearly Gaussian.

For a draw a from a Gaussian, the even part of the score is e = T[a, a, .] / 2, where T is the third derivative of
log p. In whitened coordinates E |e - mean|^2 / 6 is about the Gaussian's KL. T is symmetric, so holding a direction
v fixed takes three times its share of that away.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import networkx as nx
import numpy as np
import scipy.sparse

from qtnvi.numerics.function import is_tame
from qtnvi.numerics.hessian import along_axes
from qtnvi.numerics.sparse import Pattern
from qtnvi.records import Record
from qtnvi.targets.view import View


class Settings(NamedTuple):
    most_hubs: int = 8
    few: tuple[int, float] = (6, 0.2)  # hubs, or their share; with more, each variable has a scale, as in a horseshoe
    probes: int = 14  # of four scores each
    reach: float = 0.3  # of a probe, in sds; a short one sees the third derivative alone
    least_gain: float = 0.003  # nats that a hub must take away,
    least_share: float = 0.1  # and that share of what is left, to be tried
    nearly_all: float = 0.7  # of what is left, with which a smaller one is tried too, as it may replace another
    rounding: float = 1e-5  # nats that are as good as none
    clear_gain: float = 0.025  # nats, with which it is kept;
    clear_ratio: float = 4.0  # with less, only if it leaves this many times less
    unlikely: float = 0.25  # the weight of a variable that is Gaussian given the rest, which may tie with its scale
    most_left: float = 0.25  # the share of the bending that the hubs may leave, beyond each variable's own skew
    skew_a_variable: float = 0.05  # nats; with more left, the rest are not nearly Gaussian


SETTINGS = Settings()


class Hierarchy(Record):
    hubs: tuple[int, ...]
    point: np.ndarray
    """A typical one: (D,)."""
    sds: np.ndarray
    """Each variable's, given all the others. A hub's own spread may be far more."""
    modes: int = 1
    """How many of the survey's the hubs tell apart."""


class Local(NamedTuple):
    """A Gaussian around a typical point."""

    mean: np.ndarray
    precision: scipy.sparse.csr_array | np.ndarray


class Bending(NamedTuple):
    """About a Gaussian's KL, in nats."""

    whole: float
    joint: float
    """The part that skewing each variable alone would leave."""
    gains: np.ndarray
    """How much of that each variable makes: (D,)."""


def hierarchy_of(view: View, graph: nx.Graph, gaussians: Sequence[Local], rng: np.random.Generator) -> Hierarchy | None:
    """Return None if no hub is needed, or if the rest stay far from Gaussian."""
    hubs, before, after = more_hubs(view, graph, (), gaussians, rng)
    straightened = after.joint < SETTINGS.most_left * before.joint and len(hubs) <= max(
        SETTINGS.few[0], SETTINGS.few[1] * view.dim
    )
    if not (hubs and straightened and after.whole < SETTINGS.skew_a_variable * (view.dim - len(hubs))):
        return None
    return Hierarchy(hubs, gaussians[0].mean, gaussians[0].precision.diagonal() ** -0.5)


def shared_scales(view: View, graph: nx.Graph, near: Local) -> Hierarchy | None:
    """Take as hubs the variables that touch most others and are not Gaussian given them. Any point shows those."""
    pattern, sds = Pattern.of(graph), near.precision.diagonal() ** -0.5
    is_linear = along_axes(view, pattern, near.mean, sds[pattern.variables])[1]
    hubs = tuple(sorted(int(d) for d in pattern.variables[~is_linear] if graph.degree[d] > view.dim / 2))
    return Hierarchy(hubs, near.mean, sds) if 0 < len(hubs) <= SETTINGS.most_hubs else None


def more_hubs(
    view: View, graph: nx.Graph, known: tuple[int, ...], gaussians: Sequence[Local], rng: np.random.Generator
) -> tuple[tuple[int, ...], Bending, Bending]:
    """Add hubs by forward selection and backward elimination. Return them all, and the bending before and after."""
    seed = rng.integers(2**62)

    @functools.cache
    def given(hubs: tuple[int, ...]) -> Bending:
        return bending(view, Pattern.of(graph, hubs), gaussians, np.random.default_rng(seed))

    hubs, odds = known, _odds(view, graph, known, gaussians[0])
    while len(hubs) < min(SETTINGS.most_hubs, view.dim // 2):
        gains, left = odds * given(hubs).gains, given(hubs).joint
        is_last = (not known or hubs != known) and gains.max() > SETTINGS.nearly_all * left > SETTINGS.rounding
        if not (is_last or gains.max() > max(SETTINGS.least_gain, SETTINGS.least_share * left)):
            break
        hubs = (*hubs, int(gains.argmax()))
    if given(hubs).joint > SETTINGS.most_left * given(known).joint and not known:  # no few variables are to blame
        return known, given(known), given(known)

    def worth(hub: int) -> float:
        """Return over 1 for a hub that is to be kept."""
        left, without = given(hubs).joint, given(tuple(other for other in hubs if other != hub)).joint
        # A lone scale that bends next to nothing is kept too. It may be in a spike, whose slab only a hub shows.
        floor = SETTINGS.rounding if len(hubs) == 1 else SETTINGS.least_gain / 3
        by_ratio = without / (SETTINGS.clear_ratio * left + floor)
        return odds[hub] * max((without - left) / SETTINGS.clear_gain, by_ratio)

    while len(hubs) > len(known):
        weakest = min(hubs[len(known) :], key=worth)
        if worth(weakest) > 1:
            break
        hubs = tuple(hub for hub in hubs if hub != weakest)
    return hubs, given(known), given(hubs)


def _odds(view: View, graph: nx.Graph, known: tuple[int, ...], near: Local) -> np.ndarray:
    """Return a weight for each variable. One that is Gaussian given the rest bends them only together with a scale."""
    pattern, unlikely = Pattern.of(graph, known), np.zeros(view.dim, bool)
    sds = near.precision.diagonal()[pattern.variables] ** -0.5
    unlikely[pattern.variables] = along_axes(view, pattern, near.mean, sds)[1]
    return np.where(unlikely & ~unlikely.all(), SETTINGS.unlikely, 1.0)


def bending(view: View, pattern: Pattern, gaussians: Sequence[Local], rng: np.random.Generator) -> Bending:
    """Probe the pattern's variables, with the others held at each Gaussian's mean."""
    own, each = pattern.variables, max(SETTINGS.probes // len(gaussians), 4)
    wholes, joints, gains = [], [], np.zeros(view.dim)
    for centre, precision in gaussians:
        factor, definite = pattern.cholesky(pattern.entries(precision)[None])
        if not definite[0]:
            return Bending(np.inf, np.inf, np.zeros(view.dim))
        offsets = pattern.colour(factor, rng.standard_normal((2 * each, view.dim))[:, own])
        points = np.tile(centre, (2, len(offsets), 1))
        points[:, :, own] += SETTINGS.reach * np.array([offsets, -offsets])
        even = view.score(points.reshape(-1, view.dim)).reshape(points.shape).mean(0)[:, own] / SETTINGS.reach**2
        if not is_tame(even).all():
            return Bending(np.inf, np.inf, np.zeros(view.dim))
        even, squares = even - even.mean(0), offsets**2 - (offsets**2).mean(0)
        skews = squares * (even * squares).sum(0) / (squares**2).sum(0)
        whole, own_part = pattern.whitened_score(factor, even), pattern.whitened_score(factor, skews)
        share = np.clip((whole * own_part).sum() / max((own_part**2).sum(), 1e-300), 0.0, 1.0)
        joint, whitened, variances = even - share * skews, whole - share * own_part, pattern.variances(factor, rng)
        # Along the variable alone, and along it with the others following. A variable that only follows a hub closely
        # has the second, and an intercept whose effect the others undo has the first.
        alone = (joint**2).mean(0) * pattern.conditional_sds(factor)[0] ** 2
        followed = (pattern.colour(factor, whitened) ** 2).mean(0) / variances
        wholes.append((whole**2).sum(1).mean() / 6)
        joints.append((whitened**2).sum(1).mean() / 6)
        gains[own] += np.sqrt(alone * followed) / 2
    return Bending(float(np.mean(wholes)), float(np.mean(joints)), gains / len(gaussians))
