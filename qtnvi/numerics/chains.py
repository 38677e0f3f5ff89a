"""Markov chains side by side, which share each call of the target and tune one metric and one step together.

They run in windows that grow with their length. Between two, the metric is learnt again from the later draws, in
whichever of some coordinates suits those best. The tuning dies away (Roberts and Rosenthal, 2007), and the first part
of each chain is left out, so there is no separate warm-up.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from qtnvi.coordinates import Coordinates
from qtnvi.numerics.convergence import Convergence, convergence_of
from qtnvi.numerics.crank_nicolson import crank_nicolson
from qtnvi.numerics.function import OVERFLOW, LogDensity
from qtnvi.numerics.metric import Metric, learn_metric
from qtnvi.numerics.nuts import Asking, Position, Trajectory
from qtnvi.numerics.pool import Pool
from qtnvi.records import Record


class Settings(NamedTuple):
    chains: int = 8
    growth: float = 1.3  # of their length in a window, and from one metric to the next
    longest_window: int = 40  # transitions of each, which is what an interruption loses
    warm_up: tuple[int, float] = (12, 0.2)  # transitions of each that are left out, or this share if that is more
    doublings: tuple[int, int] = (4, 10)  # the most in a trajectory: at first, while the metric is poor, and in the end
    most_kept: int = 640  # states of each; past it every other one goes, which at such lengths loses little
    stranded: float = 6.0  # sds of log p, by which a chain in its warm-up may lie below the middle one
    jumps: tuple[int, float] = (2, 0.08)  # they are offered after so many transitions, while this share is taken
    better: float = 0.7  # the share of the plain misfit that other coordinates must be under, since they take time
    r_hat: float = 1.05
    divergent: float = 0.002  # the share of the transitions that may diverge, although their steps were subdivided


SETTINGS = Settings()


class Source(Protocol):
    """A density to jump to."""

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray: ...

    def log_density(self, x: np.ndarray) -> np.ndarray: ...


class Chains(Record):
    """All their points are in the target's own coordinates. Without moves that need scores, those are zero."""

    states: tuple[Pool, ...]
    """Where they were after every `stride` transitions."""
    now: Pool
    step: float
    maps: Coordinates = Coordinates()
    """They move behind these, and then behind the metric."""
    metric: Metric | None = None
    length: int = 0
    tuned_at: int = 0
    stride: int = 1
    divergences: tuple[int, ...] = ()
    """The length that a chain had at each."""
    evaluations: int = 0
    jumped: float = 0.0
    """The share of the recent offers that were taken."""
    breaks: int = 0
    broken: np.ndarray | None = None
    """How often the target gave NaN or +inf after the first transitions, and one such point."""

    @classmethod
    def from_starts(cls, pool: Pool, count: int) -> "Chains":
        """Start at the first points of a pool, all of which give the first metric."""
        return cls((pool,), pool.subset(np.arange(count) % len(pool)), pool.points.shape[1] ** -0.25 / 2)

    @property
    def warm_up(self) -> int:
        return max(SETTINGS.warm_up[0], math.ceil(SETTINGS.warm_up[1] * self.length))

    @cached_property
    def draws(self) -> Pool:
        """Those after the warm-up, a chain after a chain."""
        return self.between(self.warm_up, math.inf) or self.now

    def between(self, first: float, last: float, most: int | None = None) -> Pool:
        """Return the draws after one length and up to another, a chain after a chain, thinned to about `most`."""
        states = [state for number, state in enumerate(self.states) if max(first, 0) < number * self.stride <= last]
        skip = 1 if most is None else 1 + len(states) * len(self.now) // most
        return _by_chain(states[::skip]) if states else self.now.subset(np.arange(0))

    @cached_property
    def convergence(self) -> Convergence:
        with np.errstate(all="ignore"):
            return convergence_of(self.draws.points.reshape(len(self.now), -1, self.now.points.shape[1]))

    @property
    def ess(self) -> float:
        """For the worst mean. An sd is known about as well from a third fewer."""
        return min(self.convergence.ess, 1.5 * self.convergence.spread_ess)

    @property
    def divergent_share(self) -> float:
        late = sum(length > self.warm_up for length in self.divergences)
        return late / (len(self.now) * max(self.length - self.warm_up, 1))

    @property
    def have_converged(self) -> bool:
        return self.convergence.r_hat < SETTINGS.r_hat and self.divergent_share <= SETTINGS.divergent

    def __str__(self) -> str:
        figures = f"R-hat {self.convergence.r_hat:.2f}, {self.ess:.0f} effective draws"
        return f"{len(self.now)} chains of {self.length}: {figures}, {self.divergent_share:.1%} divergent"


def run_window(
    chains: Chains,
    target: LogDensity,
    frames: Sequence[Coordinates],
    rng: np.random.Generator,
    source: Source | None = None,
) -> Chains:
    """Lengthen the chains.

    Args:
        frames: Coordinates in which they may move, beside the target's own.
        source: Of an independence sampler's offers, which carry a chain across a gap or out of a neck.
    """
    count, visited = int(np.clip((SETTINGS.growth - 1) * chains.length, 2, SETTINGS.longest_window)), list[Pool]()
    with np.errstate(all="ignore"):  # an unstable step overflows, and is subdivided
        if chains.length + 1 > (SETTINGS.growth - 0.1) * chains.tuned_at:
            chains = _retune(_without_stranded(chains), frames, target.has_cheap_score)
        window, now, jumped = _Window(chains, target, rng), chains.now, chains.jumped
        while len(visited) < count:
            if source is not None and target.has_log_prob:
                now, share = window.jump(now, source)
                jumped += (share - jumped) / 4
            stretch = SETTINGS.jumps[0] if source is not None and jumped > SETTINGS.jumps[1] else count
            visited += window.run(now, chains.length + len(visited), min(stretch, count - len(visited)))
            now = visited[-1]
    states, stride, length = list(chains.states), chains.stride, chains.length + count
    states += [pool for number, pool in enumerate(visited, chains.length + 1) if number % stride == 0]
    if len(states) > SETTINGS.most_kept:
        states, stride = states[::2], 2 * stride
    chains = replace(chains, states=tuple(states), now=now, length=length, stride=stride, jumped=jumped)
    if window.broken and length > SETTINGS.warm_up[0]:
        chains = replace(chains, breaks=chains.breaks + len(window.broken), broken=window.broken[-1])
    divergences = (*chains.divergences, *window.divergences)
    return replace(chains, step=window.step, divergences=divergences, evaluations=chains.evaluations + window.asked)


def _by_chain(states: Sequence[Pool]) -> Pool:
    return states[0].join(*states[1:]).subset(np.arange(sum(map(len, states))).reshape(len(states), -1).T.ravel())


def _without_stranded(chains: Chains) -> Chains:
    """Put a chain that is stuck far below the others where one of those is. It would hold all their steps down."""
    if not 4 <= chains.length <= 2 * SETTINGS.warm_up[0]:
        return chains
    log_p = np.array([state.log_p for state in chains.states[-(chains.length // 2) :]])
    heights, sd = log_p.max(0), max(np.median(log_p.std(0)), math.sqrt(chains.now.points.shape[1] / 2), 2.0)
    rows = np.where(heights < np.median(heights) - SETTINGS.stranded * sd, heights.argsort()[-2], range(len(heights)))
    return replace(chains, now=chains.now.subset(rows), states=(*chains.states[:1], *_take(chains.states[1:], rows)))


def _take(states: Sequence[Pool], rows: np.ndarray) -> list[Pool]:
    return [state.subset(rows) for state in states]


def _retune(chains: Chains, frames: Sequence[Coordinates], has_scores: bool) -> Chains:
    pool = _by_chain(chains.states[1 + (len(chains.states) - 1) // 3 :]) if chains.length else chains.states[0]
    options = []
    for maps in (*frames, Coordinates()) if has_scores else (Coordinates(),):
        mapped = pool.through(maps)
        if mapped.usable.all() and (np.abs(mapped.points) < OVERFLOW).all():
            options.append((*learn_metric(mapped, has_scores), maps))
    metric, _, maps = min(
        options, key=lambda option: np.nan_to_num(option[1], nan=np.inf) / (SETTINGS.better if option[2].maps else 1)
    )
    return replace(chains, maps=maps, metric=metric, tuned_at=chains.length)


class _Window:
    def __init__(self, chains: Chains, target: LogDensity, rng: np.random.Generator) -> None:
        assert chains.metric is not None
        self._chains, self._maps, self._metric = chains, chains.maps, chains.metric
        self._target, self._rng = target, rng
        self.step, self.divergences, self.broken, self.asked = chains.step, list[int](), list[np.ndarray](), 0
        self._tunings = chains.length + len(chains.now) * (chains.length - chains.tuned_at)

    def jump(self, now: Pool, source: Source) -> tuple[Pool, float]:
        """Return where the chains are after an offer to each, and the share that took it."""
        x = source.draw(len(now), self._rng)
        both = now.join(Pool(x, *self._answers(x)))
        own, offered = np.split(np.where(both.usable, both.log_p - source.log_density(both.points), -np.inf), 2)
        is_taken = (-self._rng.exponential(size=len(now)) < offered - own) & (offered < np.inf)
        return both.subset(np.arange(len(now)) + len(now) * is_taken), float(is_taken.mean())

    def run(self, now: Pool, length: int, count: int) -> list[Pool]:
        """Return where the chains were after each transition."""
        now, metric = now.through(self._maps), self._metric
        starts = map(Position, metric.standardise(now.points), now.log_p, metric.push_score(now.scores))
        paths: list[list[Position]] = [[start] for start in starts]
        waiting = {walk: next(walk) for walk in (self._walk(path, length, count) for path in paths)}
        while waiting:
            for walk, answer in zip(list(waiting), self._ask(np.array(list(waiting.values()))), strict=True):
                try:
                    waiting[walk] = walk.send(answer)
                except StopIteration:
                    del waiting[walk]
        z, log_p, scores = map(np.array, zip(*(path[t + 1] for t in range(count) for path in paths), strict=True))
        visited = Pool(metric.place(z), log_p, metric.pull_score(scores)).through(Coordinates().after(self._maps))
        visited = visited if self._target.has_log_prob else replace(visited, log_p=np.zeros(len(z)))
        return [visited.subset(rows) for rows in np.arange(len(z)).reshape(count, -1)]

    def _walk(self, path: list[Position], first: int, count: int) -> Asking[None]:
        for length in range(first + 1, first + count + 1):
            doublings = min(SETTINGS.doublings[0] + length // 8, SETTINGS.doublings[1])
            if self._target.has_cheap_score:
                trajectory = Trajectory(self.step, self._target.has_log_prob, self._rng)
                outcome = yield from trajectory.run(path[-1], doublings)
            else:
                outcome = yield from crank_nicolson(path[-1], self.step, 2**doublings // 8, self._rng)
            path.append(outcome.at)
            self.divergences += [length] if outcome.diverged else []
            self._tunings += 1
            self.step *= math.exp(-2 * outcome.shortfall / (3 + self._tunings) ** 0.5)  # Robbins and Monro

    def _ask(self, z: np.ndarray) -> list[tuple[float, np.ndarray]]:
        x = self._metric.place(z)
        found = Pool(z, *(self._maps.push_answers(x, self._answers) if self._maps.maps else self._answers(x)))
        log_p = np.where(found.usable, found.log_p if self._target.has_log_prob else 0.0, -np.inf)
        return list(zip(log_p.tolist(), self._metric.push_score(found.scores), strict=True))

    def _answers(self, x: np.ndarray) -> list[np.ndarray]:
        """Where the target gives no number it has no mass. A point that has overflowed is kept from it."""
        target, is_sound = self._target, (np.abs(x) < OVERFLOW).all(1)
        x = x if is_sound.all() else np.where(is_sound[:, None], x, self._chains.now.points[0])
        log_p, score = target.log_prob_and_score(x) if target.has_cheap_score else (target.log_prob(x), 0 * x)
        self.broken += list(x[~(log_p < np.inf)])
        self.asked += len(x)
        return [np.where(is_sound, log_p, -np.inf), score]
