"""Maps that leave draws nearly independent, by maximum likelihood.

After whitening, each variable is regressed on the earlier ones: y_d ~ N(m_d, exp(2 s_d)), for the polynomials m and s
of `Triangular`. This is heteroscedastic regression by Fisher scoring, and a degree is added only if Akaike's criterion
says that it pays.

Reference: Harvey (1976), "Estimating regression models with multiplicative heteroscedasticity", Econometrica 44.
"""

import math
from typing import NamedTuple

import numpy as np

from qtnvi.coordinates import Coordinates, Triangular, Whitening
from qtnvi.coordinates.triangular import saturated
from qtnvi.routes.scores.monomials import Monomials


class Settings(NamedTuple):
    reach: float = 4.0  # sds, at which a variable saturates in the polynomials
    most_monomials: tuple[int, ...] = (120, 56, 35, 21, 7)  # up to each degree from 2, which limits its variables
    numbers: int = 2**19  # in the draws that the polynomials are fitted to, which bounds the time and the memory
    ranking: int = 2**12  # draws that choose the order of the variables
    curvature: int = 2**13  # of those draws that give the Fisher information; all of them give the gradient
    ridge: float = 4.0  # on each coefficient, against the log likelihood of all the draws; it tames the far tails
    most_steps: int = 8
    least_gain: float = 1e-5  # nats a draw, which is worth neither a step nor a degree
    halvings: int = 8  # of a step


SETTINGS = Settings()


def decoupling(u: np.ndarray) -> tuple[Coordinates, float]:
    """Return maps for draws (n, k) of two variables or more, and the number of their parameters.

    One that was fitted to only a share of the draws counts for as much more.
    """
    dim, mean, sd = u.shape[1], u.mean(0), u.std(0)
    standard = (u - mean) / sd
    order, factor = _order(standard[: SETTINGS.ranking]), np.empty((dim, dim))
    factor[order] = np.linalg.cholesky((standard.T @ standard)[np.ix_(order, order)] / len(u))
    whitening, parameters = Whitening(mean, sd[:, None] * factor), dim * (dim - 1) // 2
    count = 1 << (max(SETTINGS.numbers // dim, SETTINGS.curvature).bit_length() - 1)
    y = np.ascontiguousarray(whitening.to_wires(u[:count]).T)

    parents = [
        max(used for used in range(dim) if math.comb(used + degree, degree) <= most)
        for degree, most in enumerate(SETTINGS.most_monomials, 2)
    ]
    monomials = Monomials(dim, [parents[0], *parents])
    values = monomials.values(saturated(y, SETTINGS.reach))
    degrees = np.array([len(term) for term in monomials.terms])
    tables = np.zeros((2, len(monomials), dim))
    for d in range(1, dim):
        allowed = int(monomials.allowed[:, d].sum())
        tables[:, :allowed, d] = _regressed(y[d], values[:allowed], degrees[:allowed])
    if not tables.any():
        return Coordinates((whitening,)), parameters
    used = tables.any((0, 2))
    terms = monomials.table()[used]
    triangular = Triangular(np.full(dim, SETTINGS.reach), terms, tables[0, used], terms, tables[1, used])
    return Coordinates((whitening, triangular)), parameters + np.count_nonzero(tables) * len(u) / y.shape[1]


def _order(standard: np.ndarray) -> np.ndarray:
    """Put first the variables that say more about the others' shifts and scales than those say about theirs."""
    dim = standard.shape[1]
    gains = np.zeros((dim, dim))
    for d, y in enumerate(standard.T):
        others, line = np.delete(standard, d, axis=1), np.linalg.qr(np.vander(y, 2))[0]
        cubic = np.linalg.qr(np.vander(saturated(y, SETTINGS.reach), 4))[0]
        straight = others - line @ (line.T @ others)
        left = (straight - cubic @ (cubic.T @ straight)) / straight.std(0)
        log_scale = cubic @ (cubic.T @ np.log(np.abs(left) + 0.1 * left.std(0)))
        gains[d, np.arange(dim) != d] = -log_scale.mean(0) - np.log((left * np.exp(-log_scale)).std(0))
    return np.argsort(gains.sum(0) - gains.sum(1), kind="stable")


def _regressed(y: np.ndarray, values: np.ndarray, degrees: np.ndarray) -> np.ndarray:
    """Return the coefficients (2, F) of one variable's shift and log scale, for monomials' values (F, n)."""
    coefficients, fitted = np.zeros((2, len(values))), 0
    for degree in range(2, max(degrees.max(), 2) + 1):
        rows = np.flatnonzero(degrees <= degree)
        price = max(2 * (len(rows) - fitted) / len(y), SETTINGS.least_gain)
        found = _fisher_scoring(y, values[rows], coefficients[:, rows], price)
        if found is not None:
            coefficients[:, rows], fitted = found, len(rows)
        elif not fitted:
            break
    return coefficients


def _fisher_scoring(y: np.ndarray, values: np.ndarray, start: np.ndarray, price: float) -> np.ndarray | None:
    """Return the best coefficients, or None if the first step promises less than `price`, in nats a draw."""
    ridge, some = SETTINGS.ridge / len(y), values[:, : SETTINGS.curvature]
    prior = ridge * np.eye(len(values))
    scale_information = 2 * some @ some.T / some.shape[1] + prior

    def state_at(coefficients: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        shift, log_scale = coefficients @ values
        with np.errstate(over="ignore", invalid="ignore"):  # a step that is too long is then halved
            shrink = np.exp(-log_scale)
            z = (y - shift) * shrink
            return float(log_scale.mean() + z @ z / (2 * len(y)) + ridge * (coefficients**2).sum() / 2), z, shrink

    coefficients, (loss, z, shrink) = start, state_at(start)
    for number in range(SETTINGS.most_steps):
        gradient = np.array([z * shrink, z**2 - 1]) @ values.T / len(y) - ridge * coefficients
        weighted = some * shrink[: SETTINGS.curvature]
        information = np.array([weighted @ weighted.T / some.shape[1] + prior, scale_information])
        step = np.linalg.solve(information, gradient[:, :, None])[:, :, 0]
        promise = np.vdot(step, gradient) / 2
        if number == 0 and promise < price:
            return None
        before = loss
        for halving in range(SETTINGS.halvings):
            trial = state_at(coefficients + step / 2**halving)
            if trial[0] < loss:
                coefficients, (loss, z, shrink) = coefficients + step / 2**halving, trial
                break
        if before - loss < max(SETTINGS.least_gain, price / 4):
            break
    return coefficients
