"""How far a density is from the one that made some draws, by Neyman's smooth test.

If the density is right, its Rosenblatt transform makes the draws uniform on the cube. Then every product L of
orthonormal Legendre polynomials has mean zero, and in general, to second order,

    KL = sum_L (E L)^2 / 2.

The sum is over products of up to three variables, so what only four or more show together is not seen. Each square is
taken as the product of two independent estimates, which has no bias from their noise.

Reference: Neyman (1937), "'Smooth test' for goodness of fit", Skandinavisk Aktuarietidskrift 20.
"""

from typing import NamedTuple

import numpy as np

from qtnvi.resources import chunks


class Settings(NamedTuple):
    single_degree: int = 32
    pair_degrees: tuple[int, int] = (2, 16)  # the least and the most, between which
    pair_width: int = 48  # there are so many polynomials over all the variables
    triple_degrees: tuple[int, int] = (1, 5)  # likewise
    triple_width: int = 24
    triple_work: float = 2e9  # multiplications, past which only some of the triples are summed, and scaled up
    unseen_gap: float = 3.0  # nats by which the density may be too low beyond the outermost draws


SETTINGS = Settings()


def divergence(uniforms: np.ndarray, parameters: float) -> float:
    """Return the KL, from two independent sets of transformed draws (2, n, k).

    Args:
        parameters: How many were fitted to these same draws. Each adds 1 / (2 N) to the KL, and hides as much from
            the test. That is for N independent draws, and is scaled by how much less noisy these are.
    """
    _, count, dim = uniforms.shape
    total = noise = variance = terms = 0.0
    for (first, second), multiple in _means(uniforms):
        total += multiple * (first @ second) / 2
        noise += multiple * ((first - second) ** 2).sum() * count / 2
        variance += multiple**2 * (((first - second) ** 2 / 4) ** 2).sum() / 3
        terms += multiple * len(first)
    unseen = SETTINGS.unseen_gap * dim / count
    return float(max(total, 0.0) + np.sqrt(variance) + unseen + noise / terms * parameters / (2 * count))


def _means(uniforms: np.ndarray) -> list[tuple[np.ndarray, float]]:
    """Return the means (2, terms) of each kind of product, and how many terms each stands for."""
    _, count, dim = uniforms.shape
    singles = [[_legendre(each[:, [d]], SETTINGS.single_degree).mean(0) for d in range(dim)] for each in uniforms]
    found = [(np.reshape(singles, (2, -1)), 1.0)]
    if dim > 1:
        degree = int(np.clip(SETTINGS.pair_width // dim, *SETTINGS.pair_degrees))
        found.append((np.array([_product_means(each, degree, None) for each in uniforms]), 1.0))
    if dim > 2:
        degree = int(np.clip(SETTINGS.triple_width // dim, *SETTINGS.triple_degrees))
        width = dim * degree
        chosen = np.random.default_rng(0).permutation(width)[: max(int(SETTINGS.triple_work / count / width**2), 1)]
        means = np.array([_product_means(each, degree, chosen) for each in uniforms])
        found.append((means, width / len(chosen) / 3))  # any of a triple's three may be the chosen one
    return found


def _product_means(uniforms: np.ndarray, degree: int, chosen: np.ndarray | None) -> np.ndarray:
    """Return the mean of each product of two variables' polynomials, times each of the `chosen` of a third."""
    variable = np.repeat(np.arange(uniforms.shape[1]), degree)
    sums = np.zeros((1 if chosen is None else len(chosen), len(variable), len(variable)))
    for rows in chunks(len(uniforms), len(variable), 2**18):
        table = _legendre(uniforms[rows], degree)
        if chosen is None:
            sums[0] += table.T @ table
        else:
            for total, column in zip(sums, chosen, strict=True):
                total += (table.T * table[:, column]) @ table
    distinct = (variable[:, None] < variable)[None]
    if chosen is not None:
        apart = variable[chosen, None] != variable
        distinct = distinct & apart[:, :, None] & apart[:, None]
    return sums[distinct] / len(uniforms)


def _legendre(uniforms: np.ndarray, degree: int) -> np.ndarray:
    """(n, k) -> (n, k degree), without the constant."""
    table = np.polynomial.legendre.legvander(2 * uniforms - 1, degree)[..., 1:]
    return (table * np.sqrt(2 * np.arange(1, degree + 1) + 1)).reshape(len(uniforms), -1)
