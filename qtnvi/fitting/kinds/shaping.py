"""A density with discrete or periodic variables, in the topology that a user asks for."""

import math
from dataclasses import replace

import numpy as np

from qtnvi.approximation import Approximation
from qtnvi.basis.indicators import MOST_LEVELS, indicators
from qtnvi.coordinates import Coordinates, Levels
from qtnvi.density.hybrid import Behind, Hybrid
from qtnvi.errors import UnsupportedError
from qtnvi.grids import multiply
from qtnvi.routes.base import Options
from qtnvi.routes.conversion.convert import convert
from qtnvi.summing import networks


def reshaped(density: Behind, topology: str, options: Options, rng: np.random.Generator) -> tuple[Behind, str, float]:
    """Return it with its topology in words, and the nats that were lost. A controlled gate of tables stays."""
    state, lost = density.state, 0.0
    if isinstance(state, Hybrid) and state.continuous:
        if state.dim < len(state.kinds):
            raise UnsupportedError("this marginal is held as the whole fit; convert that, and take the marginal again")
        parts = []
        for part in state.parts:
            assert part.inner is not None
            inner, words, own = reshaped(part.inner, topology, options, rng)
            parts.append(replace(part, inner=inner))
            lost += math.exp(part.log_weight) * own
        return Behind(Hybrid(state.kinds, parts, state.kept), density.coordinates), words, lost
    if isinstance(state, Hybrid):
        density, lost = _as_chain(state, options)
        topology = "Chain: the roots of the variables' tables, multiplied together"
    if any(isinstance(step, Levels) for step in density.coordinates.maps):
        if options.standardize not in (None, "diagonal", "none"):
            raise UnsupportedError("discrete and periodic variables cannot be whitened; leave standardize out")
        options = replace(options, standardize=None)
    work = convert(Approximation(*density, topology), options, [f"z{d}" for d in range(state.dim)], rng)
    try:
        while True:
            next(work)
    except StopIteration as end:
        found = end.value[0].for_the_user()
        return Behind(found.state, found.coordinates), found.topology, lost + end.value[1]


def _as_chain(state: Hybrid, options: Options) -> tuple[Behind, float]:
    gate, sizes = state.parts[0].gate, state.parts[0].gate.graph.sizes.tolist()
    if len(state.parts) > 1 or list(state.kept) != list(range(len(sizes))) or max(sizes) > MOST_LEVELS:
        raise UnsupportedError(
            f"only a whole fit, with up to {MOST_LEVELS} values for a variable, can become a network"
        )
    order, grids = multiply.chain_order(networks.graph_of(gate.graph)), list(map(networks.level_grid, sizes))
    tables = networks.listed_tables(gate.graph, gate.base, order)
    growth: multiply.Growth | None = multiply.Growth.of(order, gate.graph.links, options.tolerance / 2, options.bond)
    while growth is not None:
        product = multiply.multiply(tables, grids, order, growth.truncation)
        growth = growth.after(product)
    found = product.project(grids, list(map(indicators, sizes)), is_narrowed=False)
    return Behind(found.state, Coordinates((Levels(state.kinds),))), multiply.KL_PER_LOST_WEIGHT * found.lost
