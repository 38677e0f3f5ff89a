"""One variable's term of the Fisher divergence behind a mixing map, as an operator on one wire.

There the score reads every wire, and the term's own operator is too large to hold. So the others are averaged out
under q, as for the local energy of variational Monte Carlo. For draws z_n with score errors e_n,

    M = mean_n e_n^2 phi(z_n) phi(z_n)^T / q(z_n),      tr(rho M) = mean_n e_n^2,

where phi, rho and q are those of the one wire. M holds for this state only.
"""

import numpy as np
from quimb.tensor import Tensor

from qtnvi.coordinates import Bounds, Coordinates
from qtnvi.density.branches import Branches
from qtnvi.density.evaluate import log_density_and_score
from qtnvi.density.moments import wire_densities
from qtnvi.density.sampling import draw
from qtnvi.density.state import State
from qtnvi.network.labels import OPERATOR, bra, wire
from qtnvi.targets.view import View

_DRAWS = 4096
"""The mean of a squared normal error is then known to 2%."""


def averaged_operator(view: View, state: State, coordinates: Coordinates, d: int) -> list[Tensor]:
    """Return M on wire d, for the derivative by variable d in units of its sd, with its bounds opened."""
    opened = view.at(Coordinates(tuple(step for step in coordinates.maps if isinstance(step, Bounds))))
    inner, z = coordinates.without_bounds(), draw(state, _DRAWS, np.random.default_rng(0))
    u = inner.to_user(z)
    errors = inner.pull_back(u, lambda at: log_density_and_score(state, at)[1]) - opened.finite_score(u)
    if isinstance(state, Branches):  # a wire has no one meaning, so M is a multiple of the identity
        matrix = u[:, d].var() * (errors[:, d] ** 2).mean() * np.eye(state.bases[d].size)
        return [Tensor(matrix, (wire(d), bra(wire(d))), (OPERATOR, f"M{d}"))]
    phi = state.bases[d].table(z[:, d])
    weights = u[:, d].var() * errors[:, d] ** 2 / ((phi @ wire_densities(state)[d]) * phi).sum(1)
    return [Tensor((phi.T * weights) @ phi / _DRAWS, (wire(d), bra(wire(d))), (OPERATOR, f"M{d}"))]
