"""A posterior in two steps: a few shared parameters h from their marginal, and then the effects given them."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

import qtnvi
from qtnvi.bench.hierarchies.integrate import by_importance, on_grid
from qtnvi.errors import QtnviError

_MOST_MISMATCH = 1e-4
"""In nats, between the oracle's log density and the target's. Rounding deep in a neck stays far below it."""
_NUMBERS_AT_ONCE = 300_000
"""In one array, so that it stays in the processor's cache."""


class Oracle(Protocol):
    """A model whose effects can be integrated out. Each method takes shared parameters (n, k)."""

    @property
    def start(self) -> np.ndarray:
        """Where to begin the climb to the mode of the marginal: (k,)."""

    @property
    def width(self) -> int:
        """About how many numbers its largest array holds for each point."""

    def log_marginal(self, h: np.ndarray) -> np.ndarray:
        """Return log p(h, y): (n,)."""

    def mean(self, h: np.ndarray) -> np.ndarray:
        """Return the mean of all the target's variables given h: (n, dim)."""

    def draw(self, h: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Return a draw x of all the target's variables given each h (n, dim), and log p(x, y)."""


@dataclass(frozen=True)
class Solution:
    """Draws (n, dim), and the target's log density at them. The log evidence is that of the target as it is given."""

    draws: np.ndarray
    log_p: np.ndarray
    log_evidence: float | None
    mean: np.ndarray
    """By quadrature where there is an oracle. Over a thousand variables, the draws' worst mean is too far out."""
    effective: float
    """The effective number of independent points behind the draws."""


def solve(target: qtnvi.Target, oracle: Oracle, count: int, rng: np.random.Generator, grid: bool = True) -> Solution:
    """Draw from a target by its oracle, and check at every draw that their log densities differ by one constant."""

    def pieces(array: np.ndarray) -> list[np.ndarray]:
        size = max(1, _NUMBERS_AT_ONCE // oracle.width)
        return np.split(array, range(size, len(array), size))

    def log_marginal(h: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):  # far in a proposal's tail a scale overflows, and there is no mass
            values = np.concatenate([oracle.log_marginal(piece) for piece in pieces(h)])
        return np.where(np.isfinite(values), values, -np.inf)

    integral = (on_grid if grid else by_importance)(log_marginal, oracle.start, count, rng)
    drawn = [oracle.draw(piece, rng) for piece in pieces(integral.draws)]
    log_p = np.concatenate([target.log_prob(x) for x, _ in drawn])
    offsets = log_p - np.concatenate([own for _, own in drawn])
    if not np.ptp(offsets) < _MOST_MISMATCH:
        raise QtnviError(f"the oracle is not of this target: their log ratio varies by {np.ptp(offsets):.2g}")
    rule = zip(pieces(integral.weights), pieces(integral.nodes), strict=True)
    mean = np.sum([weights @ oracle.mean(nodes) for weights, nodes in rule], axis=0)
    log_evidence = integral.log_total + float(np.median(offsets))
    return Solution(np.concatenate([x for x, _ in drawn]), log_p, log_evidence, mean, integral.effective)


def log_half_normal(log_scales: np.ndarray, sd: float = 1.0) -> np.ndarray:
    """Return the log density, up to a constant, of the logs of half-normal scales: (n, k) -> (n,)."""
    return (log_scales - np.exp(2 * log_scales) / (2 * sd**2)).sum(-1)
