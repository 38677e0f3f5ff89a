"""What the page answers from: the network itself where it can, and otherwise draws."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qtnvi.basis.base import Basis
from qtnvi.basis.indicators import Indicators
from qtnvi.basis.narrowed import Narrowed
from qtnvi.basis.piecewise import NODES, WEIGHTS, Piecewise, piecewise
from qtnvi.coordinates import Affine, Bounds, Coordinates, Levels, Map
from qtnvi.density.hybrid import Hybrid
from qtnvi.density.sampling import draw
from qtnvi.density.state import State
from qtnvi.kinds import Discrete, Kind, Periodic
from qtnvi.plotting.explorer.columns import pack_draws
from qtnvi.plotting.explorer.packing import SCRIPTED_MAPS, Json, pack, pack_maps
from qtnvi.resources import chunks


class Settings(NamedTuple):
    most_numbers: int = 4_000_000
    """In an embedded network. They make a page of 21 MB, which a notebook can still hold."""
    most_products: float = 5e8
    """In one sweep over the sites, which then takes a browser about a second."""
    drawn_numbers: int = 3_000_000
    """In the embedded draws, which make a page of 8 MB."""
    most_draws: int = 50_000
    """Every move of a pin searches them, which must fit in a frame."""
    fewest_draws: int = 1000
    """Fewer do not give a marginal its shape, so past 3,000 variables the page grows."""


SETTINGS = Settings()


def answers_of(state: State, coordinates: Coordinates, kinds: Sequence[Kind]) -> Json:
    """Return the network if the page can contract it, or else draws with the reason for them."""
    if isinstance(state, Hybrid):
        return _draws(state, coordinates, kinds, "The fit's variables have no wires of their own")
    maps = [_scale_angles(step) if isinstance(step, Levels) else step for step in coordinates.maps]
    if not all(isinstance(step, SCRIPTED_MAPS) for step in maps):
        return _draws(state, coordinates, kinds, "The fit's maps mix the variables")
    wires = [_factors(basis, kind) for basis, kind in zip(state.bases, kinds, strict=True)]
    tables = {id(table): table for table, _ in wires if table is not None}
    parts = 2 if any(np.iscomplexobj(site.array) for site in state.sites) else 1
    numbers = parts * sum(site.array.size for site in state.sites)
    numbers += sum(table.at_nodes.size for table in tables.values())
    numbers += sum(combinations.size for _, combinations in wires if combinations is not None)
    products = parts**2 * sum(2 * site.array.size * sum(site.array.shape) for site in state.sites)
    if numbers > SETTINGS.most_numbers or products > SETTINGS.most_products:
        return _draws(state, coordinates, kinds, "The network is too large to contract in a page")

    table_number = {key: number for number, key in enumerate(tables)}
    site_number = {site: number for number, site in enumerate(state.sites)}
    return {
        "kind": "network",
        "maps": pack_maps(maps),
        "rule": {"nodes": NODES.tolist(), "weights": WEIGHTS.tolist()},
        "tables": [
            {"size": table.size, "breaks": table.breaks.tolist(), "powers": pack(table.powers)}
            for table in tables.values()
        ],
        "wires": [
            {"table": table_number.get(id(table)), "combinations": None if matrix is None else pack(matrix)}
            for table, matrix in wires
        ],
        "sites": [
            {
                "variable": None if site.variable is None else int(site.variable),
                "shape": site.array.shape,
                "children": [site_number[child] for child in site.children],
                "re": pack(site.array.real),
                "im": pack(site.array.imag) if np.iscomplexobj(site.array) else None,
            }
            for site in state.sites
        ],
    }


def draw_count(dim: int) -> int:
    return int(np.clip(SETTINGS.drawn_numbers // dim, SETTINGS.fewest_draws, SETTINGS.most_draws))


def bounds_of(state: State, coordinates: Coordinates) -> np.ndarray:
    """Return each variable's bounds (D, 2). A `Hybrid` keeps them in its parts."""
    if not isinstance(state, Hybrid):
        return coordinates.bounds(state.dim)
    bounds = np.tile([-np.inf, np.inf], (len(state.kinds), 1))
    own = np.array([part.inner.coordinates.bounds(part.inner.state.dim) for part in state.parts if part.inner])
    for place, d in enumerate(state.continuous):
        if state.kinds[d] is None:
            bounds[d] = own[:, place, 0].min(), own[:, place, 1].max()
    return bounds[list(state.kept)]


def _scale_angles(levels: Levels) -> Map:
    """Return what `Levels` does to angles. The page finds a discrete value's level itself."""
    fields = [
        (kind.low + kind.period / 2, kind.period / math.tau) if isinstance(kind, Periodic) else (0.0, 1.0)
        for kind in levels.kinds
    ]
    return Affine(*np.transpose(fields))


def _factors(basis: Basis, kind: Kind) -> tuple[Piecewise | None, np.ndarray | None]:
    """Return a basis as polynomials on cells, which many wires may share, and any combinations that it takes.

    A discrete wire needs no polynomials: its combinations are of the indicators of its values.
    """
    if isinstance(kind, Discrete):
        return None, None if isinstance(basis, Indicators) and basis.size == len(kind) else basis.table(
            np.arange(len(kind), dtype=float)
        )
    if isinstance(basis, Narrowed):
        return piecewise(basis.base), basis.combinations
    return piecewise(basis), None


def _draws(state: State, coordinates: Coordinates, kinds: Sequence[Kind], reason: str) -> Json:
    count, bounds = draw_count(state.dim), bounds_of(state, coordinates)
    opened, opening = coordinates.without_bounds(), Coordinates((Bounds(*bounds.T),))
    points = draw(state, count, np.random.default_rng(0))
    for rows in chunks(count, 8 * state.dim):
        # A hybrid's draws are the user's values, and any other's are on the wires.
        points[rows] = opening.to_wires(points[rows]) if isinstance(state, Hybrid) else opened.to_user(points[rows])
    return pack_draws(points, bounds, kinds, reason)
