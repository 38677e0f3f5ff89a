"""The vectors that close wires at a point in the user's coordinates."""

from collections.abc import Mapping

import numpy as np

from qtnvi.coordinates import Coordinates
from qtnvi.density.evaluate import log_density
from qtnvi.density.state import State
from qtnvi.variables import as_tensor

_FARTHEST = 1e100


def point_vectors(state: State, coordinates: Coordinates, values: Mapping[int, float]) -> dict[int, np.ndarray]:
    """Return phi(z(x)) sqrt(dz/dx) for each variable. It is zero outside the variable's bounds."""
    vectors = {}
    for d, x in values.items():
        mapped, basis = _on_wire(coordinates, d, x), state.bases[d]
        vectors[d] = (
            np.zeros(basis.size) if mapped is None else basis.table(np.array(mapped[0])) * np.exp(mapped[1] / 2)
        )
    return vectors


def joint_point_vectors(state: State, coordinates: Coordinates, x: np.ndarray) -> dict[int, np.ndarray]:
    """Return phi(z(x)) for every wire, behind any maps. Each takes an even share of sqrt |dz/dx|."""
    point = as_tensor(x[None])
    z, log_det = (part[0].numpy() for part in coordinates.forward(point))
    if not (coordinates.contains(point).all() and np.abs(z).max() < _FARTHEST):
        return {d: np.zeros(basis.size) for d, basis in enumerate(state.bases)}
    return {d: basis.table(np.array(z[d])) * np.exp(log_det / (2 * state.dim)) for d, basis in enumerate(state.bases)}


def conditioning_vectors(
    state: State, coordinates: Coordinates, given: Mapping[int, float]
) -> dict[int, np.ndarray] | None:
    """Return phi(z(x)) for each variable, scaled so that the state closed by them all has mass 1.

    The scale is shared out evenly, so evidence far in the tails overflows nothing. None if the density there is zero.
    """
    if not given:
        return {}
    z = {}
    for d, x in given.items():
        mapped = _on_wire(coordinates, d, x)
        if mapped is None:
            return None
        z[d] = mapped[0]
    log_q = log_density(state.marginal(list(z)), np.array([list(z.values())]))[0]
    if not np.isfinite(log_q):
        return None
    scaled = {d: state.bases[d].scaled_tables(np.array([z[d]]), False) for d in z}
    share = np.exp((sum(log_scale[0] for _, log_scale in scaled.values()) - log_q / 2) / len(z))
    return {d: share * tables[0][0] for d, (tables, _) in scaled.items()}


def _on_wire(coordinates: Coordinates, d: int, x: float) -> tuple[float, float] | None:
    """Return z and log dz/dx for one variable, or None where it has no density."""
    own, point = coordinates.select([d]), as_tensor(np.array([[x]]))
    if not own.contains(point).item():
        return None
    z, log_slope = (part.item() for part in own.forward(point))
    return (z, log_slope) if abs(z) < _FARTHEST else None
