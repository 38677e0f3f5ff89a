"""Angles, a Bayesian network and lattices, with exact answers that owe nothing to a fit."""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np
import torch
from cotengra import array_contract
from scipy.special import logsumexp, softmax

import qtnvi

TURN = (0.0, 2 * math.pi)
CRITICAL = math.log(1 + math.sqrt(2)) / 2


class Solved(NamedTuple):
    target: qtnvi.Target
    log_evidence: float
    draws: np.ndarray
    """Exact, but that a continuous variable's are at the nodes of a fine grid."""
    moments: np.ndarray | None = None
    """The mean of exp(i x) for each variable that is an angle, and 0 for the others."""


def on_a_grid(target: qtnvi.Target, axes: list[np.ndarray], angles: list[int], count: int = 4000) -> Solved:
    """Return the answers by the midpoint rule on even axes."""
    x = np.stack(np.meshgrid(*axes), -1).reshape(-1, len(axes))
    log_masses = target.log_prob(x) + sum(math.log(axis[1] - axis[0]) for axis in axes)
    masses = softmax(log_masses)
    moments = masses @ np.exp(1j * x) * np.isin(range(len(axes)), angles)
    return Solved(target, float(logsumexp(log_masses)), np.random.default_rng(1).choice(x, count, p=masses), moments)


def circle(nodes: int) -> np.ndarray:
    return (np.arange(nodes) + 0.5) * 2 * math.pi / nodes


def von_mises(concentration: float = 4.0) -> Solved:
    target = qtnvi.Target(lambda x: concentration * x[:, 0].cos(), names=["angle"], periodic={"angle": TURN})
    return on_a_grid(target, [circle(4096)], [0])


@functools.cache
def orbit(eccentricity: float = 0.3, nodes: int = 96) -> Solved:
    """A star's radial velocity at 30 times. Both angles are near the seam. In a round orbit only their sum counts."""
    rng = np.random.default_rng(0)
    phases = torch.tensor(rng.uniform(*TURN, 30))

    def velocity(x: torch.Tensor) -> torch.Tensor:
        e, periastron, mean = x[:, :1], x[:, 1:2], phases + x[:, 2:]
        eccentric = mean + e * mean.sin()
        for _ in range(4):
            eccentric = eccentric - (eccentric - e * eccentric.sin() - mean) / (1 - e * eccentric.cos())
        along, across = eccentric.cos() - e, (1 - e**2).sqrt() * eccentric.sin()
        return 5 * (
            (along * periastron.cos() - across * periastron.sin()) / (1 - e * eccentric.cos()) + e * periastron.cos()
        )

    seen = velocity(torch.tensor([[eccentricity, 0.05, 6.2]]).double()) + torch.tensor(rng.normal(size=30))
    target = qtnvi.Target(
        lambda x: -((seen - velocity(x)) ** 2).sum(1) / 2,
        names=["e", "periastron", "anomaly"],
        bounds={"e": (0, 0.7)},
        periodic={"periastron": TURN, "anomaly": TURN},
    )
    return on_a_grid(target, [circle(nodes // 2) * 0.7 / TURN[1], circle(nodes), circle(nodes)], [1, 2])


def rotors(count: int = 20, coupling: float = 1.5, field: float = 0.5) -> Solved:
    """A ring in a field that points at the seam, by transfer matrices."""
    target = qtnvi.Target(
        lambda x: (coupling * (x - x.roll(1, 1)).cos() + field * x.cos()).sum(1),
        count,
        periodic=dict.fromkeys(range(count), TURN),
    )
    nodes, rng = circle(64), np.random.default_rng(1)
    step = np.exp(coupling * np.cos(nodes[:, None] - nodes) + field * np.cos(nodes)) * (nodes[1] - nodes[0])
    powers = [np.linalg.matrix_power(step, power) for power in range(count + 1)]
    masses = powers[count].diagonal() / powers[count].trace()
    drawn = [rng.choice(len(nodes), 4000, p=masses)]
    for site in range(1, count):
        drawn.append(_choose(step[drawn[-1]] * powers[count - site][:, drawn[0]].T, rng))
    return Solved(
        target, math.log(powers[count].trace()), nodes[np.array(drawn).T], np.full(count, masses @ np.exp(1j * nodes))
    )


def edges_of(side: int, is_torus: bool) -> np.ndarray:
    """Return the pairs of neighbours (2, E) of a square lattice in row order: first along the rows, then down."""
    sites, last = np.arange(side**2).reshape(side, side), side - 1 + is_torus
    across, down = (
        np.array([sites, np.roll(sites, -1, 1)])[:, :, :last],
        np.array([sites, np.roll(sites, -1, 0)])[:, :last],
    )
    return np.hstack([across.reshape(2, -1), down.reshape(2, -1)])


def spins(side: int = 8, coupling: float = CRITICAL, is_glass: bool = False) -> Solved:
    """The open Ising model, or a spin glass with couplings of either sign, by transfer matrices between whole rows."""
    rng, (first, second) = np.random.default_rng(0), edges_of(side, False)
    couplings = coupling * (rng.choice([-1.0, 1.0], len(first)) if is_glass else np.ones(len(first)))
    target = qtnvi.Target(
        lambda s: (s[:, first] * s[:, second]) @ torch.tensor(couplings),
        side**2,
        discrete=dict.fromkeys(range(side**2), (-1, 1)),
    )
    rows = np.array(list(itertools.product([-1.0, 1.0], repeat=side)))
    across, down = np.split(couplings, 2)
    within = np.exp(across.reshape(side, -1) @ (rows[:, 1:] * rows[:, :-1]).T)
    between, below = [np.exp(rows * own @ rows.T) for own in down.reshape(-1, side)], [within[-1]]
    for row in reversed(range(side - 1)):
        below.insert(0, within[row] * (between[row] @ below[0]))
    drawn = [_choose(np.tile(below[0], (4000, 1)), rng)]
    for row in range(1, side):
        drawn.append(_choose(between[row - 1][drawn[-1]] * below[row], rng))
    return Solved(target, math.log(below[0].sum()), np.hstack([rows[each] for each in drawn]))


def phi4(side: int, quartic: float, field: float = 0.0, sweeps: int = 400) -> tuple[qtnvi.Target, np.ndarray]:
    """Return phi^4 on a torus, and the last draws of 4000 Metropolis chains that also flip every sign at once.

    The action is the sum of (phi_i - phi_j)^2 over edges, and of -4 phi^2 + quartic phi^4 - field phi over sites.
    """
    (first, second), rng = edges_of(side, True), np.random.default_rng(1)
    target = qtnvi.Target(
        lambda x: (4 * x**2 - quartic * x**4 + field * x).sum(1) - ((x[:, first] - x[:, second]) ** 2).sum(1), side**2
    )
    x, colours = np.full((4000, side, side), math.sqrt(2 / quartic)), np.indices((side, side)).sum(0) % 2
    for _, colour in itertools.product(range(sweeps), (0, 1)):
        pull = field + 2 * sum(np.roll(x, shift, axis) for shift in (-1, 1) for axis in (1, 2))
        moved = x + rng.uniform(-1, 1, x.shape)
        gain = pull * (moved - x) - quartic * ((moved * moved) ** 2 - (x * x) ** 2)
        x = np.where((colours == colour) & (gain > -rng.exponential(size=x.shape)), moved, x)
        x[rng.logistic(size=len(x)) > 2 * field * x.sum((1, 2))] *= -1
    return target, x.reshape(len(x), -1)


def bayesian_network(
    nodes: int = 40, width: int = 5, levels: int = 2, is_declared: bool = True
) -> tuple[qtnvi.Target, np.ndarray]:
    """Return a network whose parents are cliques of a `width`-tree, with a child observed under each fifth node.

    With it come the marginals (nodes, levels), by cotengra's contraction of its tables.
    """
    rng, cliques, scopes = np.random.default_rng(0), [tuple(range(width))], [tuple(range(d + 1)) for d in range(width)]
    for d in range(width, nodes):
        scopes.append((*cliques[rng.integers(len(cliques))], d))
        cliques += [part for part in itertools.combinations(scopes[-1], width) if d in part]
    tables = [rng.dirichlet(np.ones(levels), [levels] * (len(scope) - 1)) for scope in scopes]
    scopes, tables = (
        scopes + [(d,) for d in range(0, nodes, 5)],
        tables + [rng.random(levels) for _ in range(0, nodes, 5)],
    )
    marginals = np.array([array_contract(tables, scopes, (d,), optimize="greedy") for d in range(nodes)])

    def factor(table: np.ndarray) -> "functools.partial[torch.Tensor]":
        return functools.partial(_look_up, torch.tensor(table).log())

    discrete: dict[int | str, int] = dict.fromkeys(range(nodes), levels)
    target = qtnvi.Target.from_factors(list(zip(scopes, map(factor, tables), strict=True)), nodes, discrete=discrete)
    box = qtnvi.Target(target._log_prob, nodes, discrete=discrete)
    return target if is_declared else box, marginals / marginals.sum(1, keepdims=True)


def _look_up(table: torch.Tensor, *values: torch.Tensor) -> torch.Tensor:
    return table[tuple(value.long() for value in values)]


def _choose(weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    below = weights.cumsum(1)
    return (below[:, :-1] < rng.random((len(below), 1)) * below[:, -1:]).sum(1)
