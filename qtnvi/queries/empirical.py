"""Summaries of quasi-random draws (n, k), with their errors by batch means. A column with a NaN gives NaN.

A shortest interval is the narrowest between two order statistics (Chen and Shao). Its width is flat at the minimum, so
noise moves that far; the log width is therefore smoothed first, by local polynomials in the logit of where it starts.

References:
    Chen and Shao (1999), "Monte Carlo estimation of Bayesian credible and HPD intervals", JCGS 8.
    Savitzky and Golay (1964), "Smoothing and differentiation of data by simplified least squares procedures",
    Analytical Chemistry 36.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from qtnvi.queries.uncertain import BATCHES, UncertainArray, batch_error


class Settings(NamedTuple):
    reach: float = 12.0  # of the logit, which is past the outermost draw
    starts: int = 481  # evenly in it
    window: int = 41  # of those for each polynomial, which is one unit either way
    degree: int = 4
    slack: float = 2.0  # over the root of the draws: the share by which smoothing may widen, as it would at a gap


SETTINGS = Settings()


def moment_errors(draws: np.ndarray) -> np.ndarray:
    """Return the standard errors of the means and of the sds: (2, k)."""
    centred = (draws - draws.mean(0))[len(draws) % BATCHES :].reshape(BATCHES, -1, draws.shape[1])
    variances = (centred**2).mean(1)
    sd = np.sqrt(variances.mean(0))
    return np.array([batch_error(centred.mean(1)), batch_error(variances) / np.where(sd > 0, 2 * sd, 1.0)])


@functools.cache
def _smoother() -> np.ndarray:
    """Return the matrix of a Savitzky-Golay filter along the starts."""
    from scipy.signal import savgol_filter  # slow to load

    return savgol_filter(np.eye(SETTINGS.starts), SETTINGS.window, SETTINGS.degree, axis=0, mode="nearest")


def shortest_intervals(draws: np.ndarray, mass: float) -> np.ndarray:
    """Return each column's shortest interval: (2, k)."""
    ordered, columns = np.sort(draws, axis=0), np.arange(draws.shape[1])
    logits, step = np.linspace(-SETTINGS.reach, SETTINGS.reach, SETTINGS.starts, retstep=True)

    def ends(at: np.ndarray) -> np.ndarray:
        starts = (1 - mass) * expit(at)
        places = (np.array([starts, starts + mass]) * len(draws) - 0.5).clip(0, len(draws) - 1)
        rows = np.floor(places).astype(int), np.ceil(places).astype(int)
        lower, upper = (ordered[each, columns] if at.ndim == 1 else ordered[each[..., 0]] for each in rows)
        return lower + (upper - lower) * (places % 1)

    def log_width(at: np.ndarray) -> np.ndarray:
        low, high = ends(at)
        return np.log(np.nan_to_num(high - low, nan=np.inf).clip(np.finfo(float).tiny, np.finfo(float).max))

    widths = log_width(logits[:, None])
    allowed = widths.min(0) + SETTINGS.slack / np.sqrt(len(draws))
    smooth = _smoother() @ widths
    best = np.where(widths <= allowed, smooth, np.inf).argmin(0)
    before, at, after = (smooth[(best + shift).clip(0, len(logits) - 1), columns] for shift in (-1, 0, 1))
    bend = before - 2 * at + after
    vertex = logits[best] + step * ((before - after) / np.where(bend > 0, 2 * bend, np.inf)).clip(-1, 1)
    found = ends(np.where(log_width(vertex) <= allowed, vertex, logits[best]))
    return np.where(np.isnan(ordered[-1]), np.nan, found)


def intervals_with_errors(draws: np.ndarray, mass: float) -> UncertainArray:
    """Return those intervals with their errors. The batches' own are less exact, and their offset counts too."""
    whole = shortest_intervals(draws, mass)
    batches = np.array([shortest_intervals(batch, mass) for batch in np.split(draws, BATCHES)])
    return UncertainArray(whole, np.hypot(batch_error(batches), batches.mean(0) - whole))
