"""The no-U-turn sampler, whose steps are subdivided where they would be unstable, as in a funnel's neck.

A transition is a generator. It yields each point at which it needs the target, and is sent log p and the score there.
So many chains can share each call of the target, and none waits for another's trajectory to end.

References:
    Hoffman and Gelman (2014), "The No-U-Turn Sampler", https://arxiv.org/abs/1111.4246
    Betancourt (2017), "A conceptual introduction to Hamiltonian Monte Carlo", https://arxiv.org/abs/1701.02434
    Bou-Rabee, Carpenter, Kleppe and Liu (2025), WALNUTS, for the subdivision, https://arxiv.org/abs/2506.18746
"""

import math
from collections.abc import Generator
from typing import NamedTuple, TypeVar

import numpy as np


class Settings(NamedTuple):
    acceptance: float = 0.85  # of single steps. A trajectory's would drive the step to zero where log p jumps.
    unstable: float = 2.0  # nats by which one step may change the energy before it is subdivided
    most_halvings: int = 7
    most_work: int = 3  # times that of the longest plain trajectory, past which one counts as divergent
    jump: float = 0.9  # an error that halving leaves at this share of itself is a jump of log p, which no step resolves
    divergence: float = 1000.0  # nats, as in Stan


SETTINGS = Settings()

Result = TypeVar("Result")
Asking = Generator[np.ndarray, tuple[float, np.ndarray], Result]


class Position(NamedTuple):
    z: np.ndarray
    log_p: float
    score: np.ndarray


class Outcome(NamedTuple):
    at: Position
    shortfall: float
    """By how much the acceptance was under its aim. The step should fall if this is positive."""
    diverged: bool = False


class _Phase(NamedTuple):
    at: Position
    velocity: np.ndarray
    energy: float


class _Tree(NamedTuple):
    first: _Phase
    last: _Phase
    chosen: Position
    log_weight: float
    momentum: np.ndarray
    """The sum of its velocities."""


class Trajectory:
    """One transition, in coordinates in which the target is roughly a standard normal.

    Args:
        has_log_prob: Without one, log p changes by the integral of the score, for one more evaluation a step.
    """

    def __init__(self, step: float, has_log_prob: bool, rng: np.random.Generator) -> None:
        self._step, self._has_log_prob, self._rng = step, has_log_prob, rng
        self._energy, self._accepted, self._steps, self._diverged, self._left = 0.0, 0.0, 0, False, 0

    def run(self, start: Position, most_doublings: int) -> Asking[Outcome]:
        velocity = self._rng.standard_normal(len(start.z))
        phase = _Phase(start, velocity, float(velocity @ velocity) / 2 - start.log_p)
        self._left = SETTINGS.most_work * 2**most_doublings + 2 ** (SETTINGS.most_halvings + 2)
        self._energy, tree, sign = phase.energy, _Tree(phase, phase, start, 0.0, velocity), 1
        for depth in range(most_doublings):
            if self._rng.random() < 0.5:
                tree, sign = tree._replace(first=tree.last, last=tree.first), -sign
            new = yield from self._build(tree.last, sign * self._step, depth)
            if new is None:
                break
            is_taken = -self._rng.exponential() < new.log_weight - tree.log_weight
            tree, has_turned = _join(tree, new, new.chosen if is_taken else tree.chosen)
            if has_turned:
                break
        return Outcome(tree.chosen, SETTINGS.acceptance - self._accepted / max(self._steps, 1), self._diverged)

    def _build(self, start: _Phase, step: float, depth: int) -> Asking[_Tree | None]:
        """Return the next 2^depth states, or None if they turn on themselves or cannot be reached."""
        if not depth:
            end = yield from self._advance(start, step)
            return end and _Tree(end, end, end.at, self._energy - end.energy, end.velocity)
        near = yield from self._build(start, step, depth - 1)
        far = near and (yield from self._build(near.last, step, depth - 1))
        if near is None or far is None:
            return None
        is_far = self._rng.logistic() < far.log_weight - near.log_weight
        tree, has_turned = _join(near, far, far.chosen if is_far else near.chosen)
        return None if has_turned else tree

    def _advance(self, start: _Phase, step: float) -> Asking[_Phase | None]:
        """Take one step, in as few parts as keep its energy. It stands only if the way back takes as many."""
        end, halvings = yield from self._subdivide(start, step)
        if end.energy < math.inf or halvings or not self._steps:  # a wall far along says nothing about the step
            self._steps += 1
        if not end.energy < math.inf:
            return None
        if abs(end.energy - self._energy) > SETTINGS.divergence or self._left < 0:
            self._diverged = True
            return None
        if not halvings:
            self._accepted += math.exp(min(start.energy - end.energy, 0.0))
            return end
        self._diverged |= halvings == SETTINGS.most_halvings and abs(end.energy - start.energy) > SETTINGS.unstable
        _, back = yield from self._subdivide(end, -step, (start, halvings))
        return end if back == halvings else None

    def _subdivide(
        self, start: _Phase, step: float, known: tuple[_Phase, int] | None = None
    ) -> Asking[tuple[_Phase, int]]:
        """Return the end of a step and how often it was halved. `known` is its end at one number of halvings."""
        before = math.inf
        for halvings in range(SETTINGS.most_halvings + 1):
            if known is None or halvings < known[1]:
                end = yield from self._leapfrog(start, step / 2**halvings, 2**halvings)
            elif halvings == known[1]:
                end = known[0]
            else:
                break
            error = abs(end.energy - start.energy)
            if not SETTINGS.unstable < error < math.inf or SETTINGS.jump < error / before < 1 / SETTINGS.jump:
                break
            before = error
        return end, halvings

    def _leapfrog(self, start: _Phase, step: float, count: int) -> Asking[_Phase]:
        at, velocity, self._left = start.at, start.velocity, self._left - count
        for _ in range(count):
            velocity = velocity + step / 2 * at.score
            z = at.z + step * velocity
            log_p, score = yield z
            if not self._has_log_prob and log_p > -math.inf:  # Simpson's rule; the trapezoid's would hide the error
                is_usable, middle = yield (at.z + z) / 2
                log_p = is_usable + at.log_p + step * velocity @ (at.score + 4 * middle + score) / 6
            if not log_p > -math.inf:
                return _Phase(at, velocity, math.inf)
            at, velocity = Position(z, log_p, score), velocity + step / 2 * score
        return _Phase(at, velocity, velocity @ velocity / 2 - at.log_p)


def _join(near: _Tree, far: _Tree, chosen: Position) -> tuple[_Tree, bool]:
    """Return both as one, and whether that has turned: as a whole, or across the seam as Stan tests it too."""
    momentum, higher = near.momentum + far.momentum, max(near.log_weight, far.log_weight)
    log_weight = higher + math.log1p(math.exp(-abs(near.log_weight - far.log_weight)))
    spans = [(momentum, near.first, far.last)]
    if near.first is not near.last:
        spans.append((near.momentum + far.first.velocity, near.first, far.first))
        spans.append((far.momentum + near.last.velocity, near.last, far.last))
    has_turned = any(total @ one.velocity <= 0 or total @ other.velocity <= 0 for total, one, other in spans)
    return _Tree(near.first, far.last, chosen, log_weight, momentum), has_turned
