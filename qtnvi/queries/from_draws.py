"""The density of some draws, as a network behind maps. It is how a marginal is made behind any map.

    u ──whitening──> y ──triangular map──> w ──stretch──> G━━G

The maps take up what dependence they can. One or two variables then get a log-spline of the whole of w, and more get
one for each wire. What no smooth map undoes, such as a funnel whose scale is left out, gets branches instead. All are
by maximum likelihood, so the cost does not grow with the variables that are left out.

Reference: Harvey (1976), "Estimating regression models with multiplicative heteroscedasticity", Econometrica 44.
"""

import itertools
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import ndtr, softmax

from qtnvi.coordinates import Coordinates, Triangular, Whitening
from qtnvi.coordinates.triangular import saturate
from qtnvi.density.branches import of_mixture
from qtnvi.density.tails import Tails
from qtnvi.grids.frames import Frames
from qtnvi.numerics.mixture import Mixture, factor_of
from qtnvi.numerics.pool import Pool
from qtnvi.numerics.regression import parameters_of
from qtnvi.queries.base import Derived
from qtnvi.queries.logspline import LogSpline
from qtnvi.queries.neyman import divergence
from qtnvi.queries.projection import project, project_products
from qtnvi.resources import chunks


class Settings(NamedTuple):
    good_enough: float = 7e-4  # nats a variable, within which the first way stands
    better: float = 0.8  # the share of its error that the second must be under
    branch_draws: int = 2**16
    accuracy: float = 1e-6  # of a projection on the wires' bases; that of the draws is less
    reach: float = 4.0  # sds, at which a variable saturates in the polynomials
    parents: tuple[int, ...] = (14, 14, 5, 3, 2, 1)  # the leading variables that the monomials of each degree read
    numbers: int = 2**19  # in the draws that the polynomials are fitted to, which bounds the time and the memory
    ridge: float = 4.0  # on each coefficient, against the log likelihood of all the draws; it tames the far tails


SETTINGS = Settings()


def density_of_draws(draws: np.ndarray) -> Derived:
    """Return the density of two independent sets of draws (2, n, k), with its estimated error.

    A trace so far out that moments leave it out would stretch any grid past use. It is moved in, and counts as error.
    """
    given = draws.reshape(-1, draws.shape[2])
    u, tried = given.clip(*Tails.of_draws(given).limits), []
    for fit in _fit_splines, _fit_branches:
        found, uniforms, parameters = fit(u)
        tried.append((divergence(uniforms.reshape(draws.shape), parameters) + (found.error or 0.0), found))
        if tried[-1][0] < SETTINGS.good_enough * u.shape[1]:
            break
    error, found = tried[-1 if tried[-1][0] < SETTINGS.better * tried[0][0] else 0]
    return replace(found, error=error + float((u != given).any(1).mean()), method=f"from {len(u):,} Sobol points")


def _fit_splines(u: np.ndarray) -> tuple[Derived, np.ndarray, float]:
    """Return a density, the draws under its Rosenblatt transform, and the number of its parameters."""
    dim, maps, parameters = u.shape[1], Coordinates(), 0.0
    if dim > 1:
        whitening = _ordered_whitening(u)
        triangular, coefficients = _autoregression(whitening.to_wires(u))
        maps = Coordinates((whitening, triangular) if coefficients else (whitening,))
        parameters = math.comb(dim, 2) + coefficients
    parts = np.split(maps.to_wires(u), dim if dim > 2 else 1, axis=1)
    splines = [LogSpline(w) for w in parts]
    wires = [(spline.on_grid, spline.frames) for spline in splines]
    found = project_products(wires, SETTINGS.accuracy) if dim > 2 else project(*wires[0], SETTINGS.accuracy)
    uniforms = np.hstack([spline.rosenblatt(w) for spline, w in zip(splines, parts, strict=True)])
    return found.behind(maps), uniforms, parameters + sum(spline.parameters for spline in splines)


def _fit_branches(u: np.ndarray) -> tuple[Derived, np.ndarray, float]:
    """Return the same for branches. They are fitted to the first draws, which are as even as the whole."""
    from qtnvi.routes.general.from_draws import model_of_draws

    count = min(len(u), SETTINGS.branch_draws)
    pool = Pool(u[:count], np.zeros(count), 0 * u[:count])
    model = model_of_draws(pool, (False, False), Coordinates().bounds(u.shape[1]), np.random.default_rng(0))
    parameters = len(model.mixture) * parameters_of(u.shape[1]) * count / len(u)
    found = (
        Derived(*of_mixture(model.mixture, model.maps))
        if u.shape[1] > 1
        else _on_one_wire(model.mixture).behind(model.maps)
    )
    return found, _rosenblatt(model.mixture, model.maps.to_wires(u)), parameters


def _on_one_wire(mixture: Mixture) -> Derived:
    """One variable's own wire gives its far quantiles, and is the same kind of density for every fit."""
    means, sds = np.array(
        [(frame.inverse(np.zeros((1, 1)))[0].item(), factor_of(frame).item()) for frame in mixture.frames]
    ).T
    centre, width = means[[sds.argmin()]], 2 * sds[[sds.argmin()]]
    ends = np.arcsinh((np.array([[min(means - 5.5 * sds)], [max(means + 5.5 * sds)]]) - centre) / width)
    return project(
        lambda nodes: np.exp(mixture.log_density(nodes[0][:, None])), Frames(centre, width, *ends), SETTINGS.accuracy
    )


def _rosenblatt(mixture: Mixture, u: np.ndarray) -> np.ndarray:
    """Return each variable's CDF given those before it. EM keeps the factors triangular."""
    uniforms, sds = np.empty_like(u), np.array([factor_of(frame).diagonal() for frame in mixture.frames])
    for rows in chunks(len(u), 8 * len(mixture) * u.shape[1]):
        z = np.array([frame.forward(u[rows])[0] for frame in mixture.frames])
        own = -(z**2) / 2 - np.log(sds)[:, None]
        uniforms[rows] = (softmax(mixture.log_weights[:, None, None] + own.cumsum(2) - own, axis=0) * ndtr(z)).sum(0)
    return uniforms


def _ordered_whitening(u: np.ndarray) -> Whitening:
    """Put first the variables that say more about the others' shifts and scales than those say about theirs."""
    dim, mean, sd = u.shape[1], u.mean(0), u.std(0)
    standard, gains, factor = (u - mean) / sd, np.zeros((dim, dim)), np.empty((dim, dim))
    some = standard[: SETTINGS.numbers // dim]
    for d, y in enumerate(some.T):
        others, line = np.delete(some, d, axis=1), np.linalg.qr(np.vander(y, 2))[0]
        cubic = np.linalg.qr(np.vander(saturate(y, SETTINGS.reach), 4))[0]
        straight = others - line @ (line.T @ others)
        left = (straight - cubic @ (cubic.T @ straight)) / straight.std(0)
        log_scale = cubic @ (cubic.T @ np.log(np.abs(left) + 0.1 * left.std(0)))
        gains[d, np.arange(dim) != d] = -log_scale.mean(0) - np.log((left * np.exp(-log_scale)).std(0))
    order = np.argsort(gains.sum(0) - gains.sum(1), kind="stable")
    factor[order] = np.linalg.cholesky((standard.T @ standard)[np.ix_(order, order)] / len(u))
    return Whitening(mean, sd[:, None] * factor)


def _autoregression(y: np.ndarray) -> tuple[Triangular, float]:
    """Fit y_d ~ N(m_d, exp(2 s_d)), for polynomials of the earlier variables whose degree Akaike's criterion chooses.

    With the map comes the number of its coefficients. Fitted to only a share of the draws, they count for as much more.
    """
    count, dim = y.shape
    y = y[: 1 << ((SETTINGS.numbers // dim).bit_length() - 1)].T
    highest, rows = len(SETTINGS.parents), []
    for degree, parents in enumerate((0, *SETTINGS.parents)):
        products = itertools.combinations_with_replacement(range(min(parents, dim - 1)), degree)
        rows += [term[::-1] + (-1,) * (highest - degree) for term in products]
    terms, t = np.array(sorted(rows)), np.vstack([saturate(y, SETTINGS.reach), np.ones(y.shape[1])])
    values, tables = np.array([t[term].prod(0) for term in terms]), np.zeros((2, len(terms), dim))
    for d in range(1, dim):
        least = (y[d] ** 2).sum() / 2
        for degree in range(2, highest + 1):
            used = (terms[:, 0] < d) & ((terms >= 0).sum(1) <= degree)
            coefficients, loss = _regression(y[d], values[used], tables[:, used, d])
            if loss + coefficients.size < least:
                tables[:, used, d], least = coefficients, loss + coefficients.size
            elif not tables[..., d].any():
                break
    held = tables.any((0, 2))
    terms, tables = terms[held].astype(float), tables[:, held]
    triangular = Triangular(np.full(dim, SETTINGS.reach), terms, tables[0], terms, tables[1])
    return triangular, np.count_nonzero(tables) * count / y.shape[1]


def _regression(y: np.ndarray, values: np.ndarray, start: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the coefficients (2, F) of a shift and a log scale in some monomials (F, n), and -log likelihood.

    L-BFGS works in the units of the Fisher information at the start, and so needs only a few steps.
    """
    scaled, prior = values * np.exp(-start[1] @ values), SETTINGS.ridge * np.eye(len(values))
    units = np.linalg.inv(np.linalg.cholesky([scaled @ scaled.T + prior, 2 * values @ values.T + prior]))

    def moved_by(step: np.ndarray) -> np.ndarray:
        return start + (step.reshape(2, 1, -1) @ units)[:, 0]

    def loss(step: np.ndarray) -> tuple[float, np.ndarray]:
        coefficients = moved_by(step)
        shift, log_scale = coefficients @ values
        shrink = np.exp(-log_scale)
        z = (y - shift) * shrink
        gradient = SETTINGS.ridge * coefficients - np.array([z * shrink, z**2 - 1]) @ values.T
        value = log_scale.sum() + (z @ z + SETTINGS.ridge * (coefficients**2).sum()) / 2
        return value, (units @ gradient[:, :, None]).ravel()

    with np.errstate(over="ignore", invalid="ignore"):  # a step that is too long is then shortened
        found = minimize(loss, np.zeros(start.size), jac=True, method="L-BFGS-B", tol=1 / len(y))
    return moved_by(found.x), found.fun
