"""Hamiltonian Monte Carlo (Neal, 2011) for many chains side by side, tuned by all of them together.

The step size follows the acceptance of a trajectory's first leapfrog step. That of the whole trajectory would drive
it to zero at a wall or a jump, where no smaller step helps. The number of steps is the one that would have bought an
effective draw for the fewest evaluations, which every trajectory shows for each of its lengths at no further cost.
"""

import math
from typing import NamedTuple

import numpy as np

from qtnvi.correction.kernel import Kernel, acceptance, metropolis
from qtnvi.correction.path import Path, Points


class Settings(NamedTuple):
    acceptance: float = 0.88  # of one leapfrog step, at which a Gaussian's whole trajectory has 0.7 to 0.85
    gain: float = 2.0  # of the log step size, for each unit by which that is missed
    jitter: float = 0.25  # each chain's step is within this share of the usual, so that no period is hit
    careful_share: float = 0.15  # of trajectories take a shorter step, which lets them into a neck and out again
    shortest_step: float = 0.05  # theirs, relative to the usual
    most_leaps: int = 64
    growth: float = 1.4  # of the number of steps, when the longest trajectory was the best
    divergence: float = 1000.0  # nats of energy, at which a trajectory is given up, as in Stan
    strongest_force: float = 5.0  # from q, in its typical sizes and beyond a Gaussian's; more means a zero nearby


SETTINGS = Settings()


class Hamiltonian(Kernel):
    """`start` is particles with scores, from near beta = 0."""

    scores = True

    def __init__(self, path: Path, start: Points) -> None:
        super().__init__(path)
        self.step = path.state.dim**-0.25
        self.leaps = math.ceil(math.pi / 2 / self.step)
        self._centre, self._sd = np.median(start.z, axis=0), np.maximum(start.z.std(0), 1e-100)
        self._typical_force = np.maximum(np.quantile(np.abs(start.score_q), 0.68, axis=0), 1 / self._sd)

    def move(self, points: Points, beta: float, rng: np.random.Generator) -> Points:
        self.scales.learn(points.z, self._score(points, beta))
        steps, velocity = self._steps(len(points.z), rng), rng.standard_normal(points.z.shape)
        energy = (velocity**2).sum(-1) / 2 - points.log_density(beta)
        force, end, going = self.scales.force(self._score(points, beta)), points, np.ones(len(steps), bool)
        variance, costs, first = np.maximum(points.z.var(0), 1e-200), [], 0.0
        for leap in range(1, self.leaps + 1):
            velocity = velocity + steps / 2 * force
            reached = self.path.at((end.z + steps * self.scales.displacement(velocity))[going], beta, scores=True)
            end = end.replaced(going, reached)
            force = self.scales.force(self._score(end, beta))
            velocity = velocity + steps / 2 * force
            gain = energy + end.log_density(beta) - (velocity**2).sum(-1) / 2
            going &= gain > -SETTINGS.divergence
            chance = acceptance(gain) * going
            costs.append(
                leap * _autocorrelation_time(chance[going] @ (end.z - points.z)[going] ** 2 / len(steps) / variance)
            )
            if leap == 1:
                first = float(chance.mean())
                self._note_step(reached, beta)
            if not going.any():
                break
        self._tune(first, costs)
        accepted = going & metropolis(gain, rng)
        return points.replaced(accepted, end.take(accepted))

    def _score(self, points: Points, beta: float) -> np.ndarray:
        """q's score is infinite at a zero of its amplitude. Limited, it lets a trajectory through."""
        if beta == 1:
            return points.score_p
        limit = self._typical_force * (SETTINGS.strongest_force + np.abs(points.z - self._centre) / self._sd)
        return beta * points.score_p + (1 - beta) * np.clip(points.score_q, -limit, limit)

    def _steps(self, count: int, rng: np.random.Generator) -> np.ndarray:
        usual = 1 + SETTINGS.jitter * rng.uniform(-1, 1, count)
        careful = SETTINGS.shortest_step ** rng.random(count)
        return self.step * np.where(rng.random(count) < SETTINGS.careful_share, careful, usual)[:, None]

    def _tune(self, first_acceptance: float, costs: list[float]) -> None:
        best = int(np.argmin(costs)) + 1
        if best == self.leaps:
            leaps = math.ceil(SETTINGS.growth * best)
        else:
            leaps = max(best, math.floor(self.leaps / SETTINGS.growth))
        self.leaps = min(leaps, SETTINGS.most_leaps)
        self.step *= math.exp(SETTINGS.gain * (first_acceptance - SETTINGS.acceptance))


def _autocorrelation_time(jumps: np.ndarray) -> float:
    """Return (1 + |r|) / (1 - |r|) for the wires, the slowest counting most, from mean squared jumps in sds.

    The correlation across a move is r = 1 - jump / 2. A negative one helps a mean, but is as bad for a variance.
    """
    correlation = np.minimum(np.abs(1 - jumps / 2), 1 - 1e-12)
    return float(np.mean(((1 + correlation) / (1 - correlation)) ** 4) ** 0.25)
