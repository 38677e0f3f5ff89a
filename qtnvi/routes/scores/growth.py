"""Choosing the map's shape: the order of the variables, and as many terms as it needs and the pool can fix."""

import math
from typing import NamedTuple

import numpy as np

from qtnvi.coordinates import Whitening
from qtnvi.numerics.gaussians import match_points
from qtnvi.numerics.pool import Pool
from qtnvi.routes.scores.monomials import coefficients_of
from qtnvi.routes.scores.objective import fit_map
from qtnvi.routes.scores.transport import Transport


class Settings(NamedTuple):
    loss_per_kl: float = 4.0  # at least, since the errors that are left are of the second degree or more
    small: int = 20  # variables; a map on fewer aims lower, since that takes no evaluations and little time
    numbers_a_coefficient: float = 3.0  # in the pool's scores
    most_coefficients: int = 2**18  # all products of two at D = 115, and of the first 55 variables at D = 200
    most_monomials: int = 500  # up to any degree above the second
    highest_degree: int = 5
    most_reordered: int = 12  # variables, up to which each other order is tried in one round
    leaders: int = 3  # variables that take turns at going first
    clearly_better: float = 0.9  # the share of the loss that another order must be under


SETTINGS = Settings()


def improve_map(
    last: Transport, pool: Pool, weights: np.ndarray, has_log_prob: bool, goal: float, number: int
) -> Transport:
    """Refit the map, and raise its degree, until the pool shows a KL within `goal`. `number` is the round's."""
    dim, enough = pool.points.shape[1], SETTINGS.loss_per_kl * goal
    aim = enough * min(dim / SETTINGS.small, 1.0) ** 2
    most = affordable_parents(dim, weights.sum())[: number + 1]

    def grown(found: Transport) -> tuple[Transport, float]:
        degrees = range(found.degree, max(found.degree, len(most)) + 1)
        for degree in degrees:
            if dim > SETTINGS.small and 1 < degree < degrees[-1]:  # the higher terms are few, and one fit does for all
                continue
            found, loss = fit_map(found.with_parents(most[:degree]), pool, weights, has_log_prob, aim / 8)
            if loss < (enough if degree == 1 else aim):  # a linear map keeps the queries exact
                break
        return found, loss

    if last.degree == 1:  # its Gaussian is rough, and there is little to lose
        gaussian = match_points(pool.subset(weights >= np.median(weights)), last.whitening, trust=100.0)
        return grown(Transport.gaussian(order_variables(pool, weights, gaussian, 0)))[0]
    found, loss = grown(last)
    untried = number < SETTINGS.leaders + 4  # the turns begin in the third round
    if loss > enough and dim <= SETTINGS.most_reordered and untried:
        whitening = order_variables(pool, weights, last.whitening, number % (min(SETTINGS.leaders, dim) + 1) - 1)
        if not np.allclose(whitening.factor, last.whitening.factor, atol=0.0, rtol=1e-6):
            other, other_loss = grown(Transport.gaussian(whitening).with_parents(most[:2]))
            return other if other_loss < SETTINGS.clearly_better * loss else found
    return found


def affordable_parents(dim: int, points: float) -> tuple[int, ...]:
    """Return how many variables the monomials of each degree may use, for a pool of so many points."""
    room = min(points * dim / SETTINGS.numbers_a_coefficient, SETTINGS.most_coefficients)
    parents, room = [dim - 1], room - coefficients_of(dim, 1, dim)

    def cost(degree: int, count: int) -> float:
        if degree > 2 and math.comb(count + degree, degree) > SETTINGS.most_monomials:
            return math.inf
        return coefficients_of(dim, degree, count) + coefficients_of(dim, degree - 1, count)

    for degree in range(2, SETTINGS.highest_degree + 1):
        count = next((n for n in range(parents[-1], 0, -1) if cost(degree, n) <= room), 0)
        if count == 0:
            break
        parents.append(count)
        room -= cost(degree, count)
    return tuple(parents)


def order_variables(pool: Pool, weights: np.ndarray, gaussian: Whitening, leader: int) -> Whitening:
    """Return the Gaussian's Cholesky factor for an order in which the variables that bend the others go first.

    The score's residual r from the Gaussian is about T[z, z, .] / 2, for the third derivative T. So the mean of
    (r . u)^2 is the size of all the cubic terms that fixing the direction u removes. Scales rank high.

    Args:
        leader: The rank, from 0, of the variable to put first. With -1 the axes are no variables, but the
            directions that bend most.
    """
    residuals = pool.scores @ gaussian.factor + gaussian.to_wires(pool.points)
    residuals *= np.sqrt(weights / (1 + (residuals**2).mean(1)))[:, None]
    bending, axes, left = residuals.T @ residuals, list[np.ndarray](), gaussian.factor
    if leader < 0:
        return Whitening(gaussian.mean, gaussian.factor @ np.linalg.eigh(-bending)[1])
    while len(left):
        left = left / np.linalg.norm(left, axis=1, keepdims=True)
        chosen = np.argsort(-((left @ bending) * left).sum(1))[0 if axes else leader]
        axes.append(left[chosen])
        left = np.delete(left - np.outer(left @ axes[-1], axes[-1]), chosen, axis=0)
    return Whitening(gaussian.mean, gaussian.factor @ np.array(axes).T)
