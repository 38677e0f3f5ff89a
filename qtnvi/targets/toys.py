"""The paper's five synthetic targets, normalised and with exact draws."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
import scipy.special

from qtnvi.errors import check_choice, check_integer, known_options
from qtnvi.imports import torch
from qtnvi.resources import require_memory
from qtnvi.targets.target import Target
from qtnvi.variables import Seed, generator

_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
Pairwise = Callable[["torch.Tensor", "torch.Tensor"], "torch.Tensor"]
Draw = Callable[[int, np.random.Generator], np.ndarray]

_SHAPES: tuple[Callable[[torch.Tensor], torch.Tensor], ...] = (
    lambda x: torch.sin(x),
    lambda x: torch.cos(x),
    lambda x: torch.sin(2 * x),
    lambda x: torch.cos(2 * x),
    lambda x: torch.sigmoid(4 * x) - 0.5,
    lambda x: torch.tanh(2 * x),
    lambda x: torch.tanh(4 * x),
    lambda x: torch.sin(x) * torch.tanh(x),
    lambda x: torch.cos(x) * torch.tanh(x),
    lambda x: x / (1 + x**2),
)
_LINKS = (
    *((_SHAPES[first + k], gain) for first in (0, 2) for gain in (1.5, -1.5) for k in (0, 1)),
    *((shape, gain) for shape in _SHAPES[4:] for gain in (1.5, -1.5)),
)
"""The twenty conditional means gain * shape(x), which repeat along the chain."""


class Synthetic(Target):
    """A normalised target that can be sampled exactly. To a fit it is a black box like any other."""

    def __init__(self, pairs: Sequence[Pairwise], draw: Draw, log_prob: Callable[[Any], Any]) -> None:
        super().__init__(log_prob, len(pairs) + 1)
        self._pairs, self._draw = pairs, draw

    @known_options
    def sample(self, n: int, seed: Seed = None) -> np.ndarray:
        """Return `n` exact, independent draws: (n, dim).

        Args:
            n: The number of draws.
            seed: An integer or a NumPy generator.
        """
        count = check_integer("the number of draws", n, 0)
        require_memory(24 * count * (self.dim + 4), f"making {count} draws", "ask for fewer at a time")
        return self._draw(count, generator(seed))

    def factored(self) -> Target:
        """Return the same density with its factors declared."""
        return Target.from_factors([((d, d + 1), pair) for d, pair in enumerate(self._pairs)], self.dim)


@known_options
def synthetic(name: str, dim: int) -> Synthetic:
    """Return one of the paper's targets.

    The Gaussian has a tridiagonal precision, 1 on the diagonal and 0.2 beside it. The others are a
    density in the plane, followed by a chain x_d ~ N(h_d(x_(d-1)), 1) with non-linear means.

    Args:
        name: "gaussian", "xshape", "gmm3", "funnel" or "ring".
        dim: The number of variables, at least 2.

    >>> synthetic("ring", dim=4).sample(3, seed=0).shape
    (3, 4)
    """
    check_choice("synthetic target", name, NAMES)
    dim = check_integer("dim", dim, 2)
    require_memory(200 * dim, f"a target of {dim} variables", "lower dim")
    return _gaussian(dim) if name == "gaussian" else _chain(_PLANES[name], dim)


@dataclass(frozen=True)
class _Plane:
    log_prob: Pairwise
    draw: Draw


def _chain(plane: _Plane, dim: int) -> Synthetic:
    period = len(_LINKS)

    def link(shape: Callable[[torch.Tensor], torch.Tensor], gain: float) -> Pairwise:
        return lambda before, after: -((after - gain * shape(before)) ** 2) / 2 - _LOG_ROOT_TWO_PI

    links = [link(*pair) for pair in _LINKS[: dim - 2]]
    by_shape = {shape: [d for d in range(1, dim - 1) if _LINKS[(d - 1) % period][0] is shape] for shape in _SHAPES}
    by_shape = {shape: members for shape, members in by_shape.items() if members}
    order = [d for members in by_shape.values() for d in members]
    sources = torch.tensor(order, dtype=torch.int64)
    gains = torch.tensor([_LINKS[(d - 1) % period][1] for d in order], dtype=torch.float64)[:, None]

    def log_prob(x: torch.Tensor) -> torch.Tensor:
        columns = x.T.contiguous()
        first = plane.log_prob(*columns[:2])
        if not order:
            return first
        before = columns.index_select(0, sources).split([*map(len, by_shape.values())])
        means = gains * torch.cat([shape(values) for shape, values in zip(by_shape, before, strict=True)])
        return first - ((columns.index_select(0, sources + 1) - means) ** 2).sum(0) / 2 - len(order) * _LOG_ROOT_TWO_PI

    def draw(count: int, rng: np.random.Generator) -> np.ndarray:
        x = np.column_stack([plane.draw(count, rng), rng.standard_normal((count, dim - 2))])
        for d in range(2, dim):
            shape, gain = _LINKS[(d - 2) % period]
            x[:, d] += gain * shape(torch.from_numpy(x[:, d - 1])).numpy()
        return x

    return Synthetic([plane.log_prob, *(links[k % period] for k in range(dim - 2))], draw, log_prob)


def _gaussian(dim: int) -> Synthetic:
    upper = scipy.linalg.cholesky_banded(np.array([np.full(dim, 0.2), np.ones(dim)]))
    constant = np.log(upper[1]).sum() - dim * _LOG_ROOT_TWO_PI

    def link(before: torch.Tensor, after: torch.Tensor) -> torch.Tensor:
        return -after * (after / 2 + 0.2 * before)

    def first(before: torch.Tensor, after: torch.Tensor) -> torch.Tensor:
        return link(before, after) - before**2 / 2 + constant

    def log_prob(x: torch.Tensor) -> torch.Tensor:
        return first(x[:, 0], x[:, 1]) + link(x[:, 1:-1], x[:, 2:]).sum(-1)

    def draw(count: int, rng: np.random.Generator) -> np.ndarray:
        return scipy.linalg.solve_banded((0, 1), upper, rng.standard_normal((dim, count))).T.copy()

    return Synthetic([first, *[link] * (dim - 2)], draw, log_prob)


def _mixture(*components: tuple[float, tuple[float, float], float, float]) -> _Plane:
    """Each component is a weight, a mean, the variance of both variables, and their covariance."""

    def log_prob(first: torch.Tensor, second: torch.Tensor) -> torch.Tensor:
        terms = []
        for weight, mean, variance, covariance in components:
            a, b, determinant = first - mean[0], second - mean[1], variance**2 - covariance**2
            distance = (variance * (a**2 + b**2) - 2 * covariance * a * b) / determinant
            terms.append(math.log(weight / math.sqrt(determinant)) - distance / 2)
        return torch.stack(terms).logsumexp(0) - 2 * _LOG_ROOT_TWO_PI

    def draw(count: int, rng: np.random.Generator) -> np.ndarray:
        each = [rng.multivariate_normal(m, [[v, c], [c, v]], count, method="cholesky") for _, m, v, c in components]
        chosen = rng.choice(len(components), count, p=[weight for weight, *_ in components])
        return np.stack(each)[chosen, np.arange(count)]

    return _Plane(log_prob, draw)


def _funnel(sd: float) -> _Plane:
    def log_prob(first: torch.Tensor, second: torch.Tensor) -> torch.Tensor:
        exponent = (first / sd) ** 2 + second**2 * torch.exp(-first) + first
        return -exponent / 2 - math.log(sd) - 2 * _LOG_ROOT_TWO_PI

    def draw(count: int, rng: np.random.Generator) -> np.ndarray:
        first = sd * rng.standard_normal(count)
        return np.column_stack([first, np.exp(first / 2) * rng.standard_normal(count)])

    return _Plane(log_prob, draw)


def _ring(radius: float, sd: float) -> _Plane:
    inner = sd**2 * math.exp(-((radius / sd) ** 2) / 2)
    mass = 2 * math.pi * (inner + radius * sd * math.sqrt(2 * math.pi) * scipy.special.ndtr(radius / sd))

    def log_prob(first: torch.Tensor, second: torch.Tensor) -> torch.Tensor:
        distance = torch.linalg.vector_norm(torch.stack([first, second], dim=-1), dim=-1)
        return -(((distance - radius) / sd) ** 2) / 2 - math.log(mass)

    def draw(count: int, rng: np.random.Generator) -> np.ndarray:
        # The distance has an extra factor r <= radius exp(r / radius - 1), which shifts a normal envelope.
        distances = np.empty(0)
        while len(distances) < count:
            r = rng.normal(radius + sd**2 / radius, sd, count)
            distances = np.append(distances, r[rng.random(count) < r / radius * np.exp(1 - r / radius)])
        angles = rng.uniform(0, 2 * math.pi, count)
        return distances[:count, None] * np.column_stack([np.cos(angles), np.sin(angles)])

    return _Plane(log_prob, draw)


_PLANES = {
    "xshape": _mixture((0.5, (0, 0), 1.65, 1.35), (0.5, (0, 0), 1.65, -1.35)),
    "gmm3": _mixture((0.4, (-1, 1), 0.5, 0.05), (0.3, (1.1, 1.1), 1.0, 0.1), (0.3, (-1, -1), 1.0, 0.1)),
    "funnel": _funnel(1.2),
    "ring": _ring(3.0, 0.5),
}
NAMES = ("gaussian", *_PLANES)
