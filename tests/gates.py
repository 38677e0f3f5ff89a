"""Random Gaussian gates, and densities behind them whose wires are all entangled."""

import numpy as np

import qtnvi
from qtnvi.coordinates import Affine, Bounds, Controlled, Coordinates, Polytope, Stretch, Switch, Taper, Whitening
from qtnvi.coordinates.leading import LeadingTriangular, LeadingWhitening, leading
from qtnvi.density.report import Report
from qtnvi.density.state import State
from qtnvi.grids.grid import hermite
from qtnvi.network.sites import Site, canonical, network_of
from qtnvi.variables import Variables
from tests.curved import random_triangular

REPORT = Report(True, "built by hand", 0.0, None, None, None, None, (), "Chain", 0, ())


def gate(order, hubs, rng, size=0.15):
    """The other variables form a binary tree, in which row i has the parent i // 2."""
    rest, nodes = len(order) - hubs, rng.normal(size=(3, hubs))
    links = np.array([(i, j) for i in range(1, rest + 1) for j in sorted({0, i // 2})], float)
    log_scales, gains = (size * rng.normal(size=(4 + hubs, count)) for count in (rest, len(links)))
    centre, lengths, mean = rng.normal(0, 0.3, hubs), rng.uniform(2, 3, hubs), rng.normal(size=rest)
    slopes = rng.normal(0, 2 * size, len(links))
    return Controlled(np.array(order, float), centre, lengths, nodes, mean, log_scales, links, slopes, gains)


def hub_maps():
    whitening = LeadingWhitening(np.array([0.2, -0.1]), np.array([[0.8, 0.3], [-0.2, 0.6]]))
    shifts, log_scales = np.array([[0.1, 0.0], [0.0, 0.2]]), np.array([[0.1, 0.0], [0.0, 0.15]])
    terms = np.array([[-1.0, -1.0], [0.0, 0.0]]), np.array([[-1.0], [0.0]])
    return whitening, LeadingTriangular(np.full(2, 3.0), terms[0], shifts, terms[1], log_scales)


def gated(dim, bond=2, noise=0.04, stretch=True):
    """Return a density with the hubs x3 and x1, of which x3 is positive. So is x0."""
    rng = np.random.default_rng(0)
    order, lower = [3, 1, *rng.permutation([d for d in range(dim) if d not in (1, 3)])], np.full(dim, -np.inf)
    lower[[0, 3]] = 0.0
    gates = gate(order, 2, rng), gate(range(dim), 2, rng, 0.03)
    last = Stretch(np.full(dim, 3.0)), Affine(np.zeros(dim), np.full(dim, 1 / 3))
    maps = Bounds(lower, np.full(dim, np.inf)), *gates, *hub_maps(), *(last if stretch else ())
    children = []
    for d in reversed(range(dim)):
        array = noise * rng.normal(size=(bond if d else 1, 3, *[bond] * len(children)))
        array.flat[0] = 1.0
        if d and bond > 1:
            array[1, 1] += 0.5
        children = [Site(d, array, children)]
    state = State.of(network_of(canonical(children[0])), [hermite(3)] * dim)
    return qtnvi.Density(state, Coordinates(maps), Variables.of(dim, None), REPORT)


def every_map():
    """Return a map of each kind, on four variables."""
    rng, free = np.random.default_rng(0), np.full(4, np.inf)
    walls = np.array([[1.0, 0, 0, 0, 2], [-1, 0, 0, 0, 3], [0.5, 1, 0, 0, 1], [1, 1, -1, 0, 2]])
    return [
        Bounds(np.array([-np.inf, 1.0, -np.inf, -2.0]), np.array([np.inf, np.inf, 3.0, 5.0])),
        Polytope(-free, free, np.eye(4) + 0.1 * rng.normal(size=(4, 4)), walls),
        Affine(rng.normal(size=4), rng.uniform(0.5, 2, 4)),
        Stretch(rng.uniform(0.5, 2, 4)),
        Taper(np.array([0.1, 0.0, -0.2, 0.3]), np.array([0.9, 0.0, -1.5, -2.0])),
        Whitening(rng.normal(size=4), np.eye(4) + 0.3 * rng.normal(size=(4, 4))),
        random_triangular(4),
        Switch(),
        gate(np.array([2, 0, 3, 1]), 2, rng),
        leading(Whitening(rng.normal(size=2), np.eye(2) + 0.3 * rng.normal(size=(2, 2)))),
        leading(random_triangular(2)),
    ]
