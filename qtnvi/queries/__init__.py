"""Answers in the user's coordinates. How exact they can be depends on the maps in front of the network."""

import numpy as np

import qtnvi.kernels  # noqa: F401 (before quimb)
from qtnvi.coordinates import Bounds, Coordinates, Levels, Polytope, Whitening
from qtnvi.density.branches import Branches
from qtnvi.density.hybrid import Hybrid
from qtnvi.density.state import State
from qtnvi.queries.base import Derived, Queries
from qtnvi.queries.branched import BranchQueries, GaussianBranchQueries
from qtnvi.queries.gated import GatedQueries
from qtnvi.queries.gaussian import GaussianQueries
from qtnvi.queries.hybrid import HybridQueries
from qtnvi.queries.kinds import LevelQueries
from qtnvi.queries.mixed import MixedQueries
from qtnvi.queries.separable import SeparableQueries
from qtnvi.queries.walled import WalledQueries
from qtnvi.queries.whitened import WhitenedQueries

_STRAYED = 0.05
"""The sds by which a marginal's moment may differ from that of its draws."""


def queries_for(state: State, coordinates: Coordinates) -> Queries:
    """Return the most exact way that applies. The last applies to any map."""
    if isinstance(state, Hybrid):
        return HybridQueries(state, queries_for)
    if coordinates.maps and isinstance(coordinates.maps[0], Levels):
        return LevelQueries(state, coordinates)
    if coordinates.separable:
        return SeparableQueries(state, coordinates)
    if isinstance(state, Branches) and Coordinates(coordinates.maps[:-1]).separable:
        general = BranchQueries(state, coordinates, queries_for)
        return general if state.mixture is None else GaussianBranchQueries(general, state, coordinates)
    if GatedQueries.applies(coordinates):
        return GatedQueries(state, coordinates, queries_for)
    maps = coordinates.maps
    if [type(step) for step in maps if not step.separable] == [Whitening]:
        is_gaussian = isinstance(maps[-1], Whitening) and state.is_vacuum
        return (GaussianQueries if is_gaussian else WhitenedQueries)(state, coordinates)
    has_walls = len(maps) > 1 and isinstance(maps[0], Bounds) and isinstance(maps[1], Polytope) and len(maps[1].walls)
    return (WalledQueries if has_walls else MixedQueries)(state, coordinates)


def strayed_moments(derived: Derived) -> np.ndarray:
    """Return which means and which sds are not as they should be: (2, k). A density can be near in nats, and not so."""
    if derived.moments is None:
        return np.zeros((2, derived.state.dim), bool)
    own = queries_for(derived.state, derived.coordinates)
    with np.errstate(all="ignore"):
        shifts = np.abs([own.mean(), np.sqrt(own.variance())] - derived.moments) / derived.moments[1]
    return ~(shifts < _STRAYED)
