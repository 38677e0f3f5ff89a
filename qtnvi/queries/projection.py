"""A density of one or two variables as a network: its square root is projected on Hermite functions."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from qtnvi.basis.narrowed import Narrowed
from qtnvi.coordinates import Coordinates
from qtnvi.density.state import State
from qtnvi.grids.frames import Frames
from qtnvi.grids.grid import grids_for, hermite
from qtnvi.network.sites import Site, network_of
from qtnvi.network.truncation import truncated_svd
from qtnvi.queries.base import Derived


class Settings(NamedTuple):
    sizes: tuple[int, ...] = (48, 96, 192)  # of the bases, tried in turn
    least_loss: float = 1e-7  # of the mass, which is about what lies beyond a frame
    truncated: float = 0.01  # the share of the error that a pair's bond may add


SETTINGS = Settings()


def projected(density: Callable[[Sequence[np.ndarray]], np.ndarray], frames: Frames, accuracy: float) -> Derived:
    """Return a network with a wire for each variable.

    Args:
        density: Gives the normalised density on the product of each variable's nodes.
        accuracy: The error that it has already, below which there is nothing to gain.
    """
    for size in SETTINGS.sizes:
        bases = [hermite(size)] * len(frames.centre)
        grids = grids_for(frames, bases, 1.0)
        amplitude = np.sqrt(density([grid.nodes for grid in grids]))
        for grid in grids:
            amplitude = np.tensordot(amplitude, grid.functions * np.exp(grid.log_weights / 2)[:, None], (0, 0))
        lost = abs(1 - np.vdot(amplitude, amplitude))
        if lost < max(SETTINGS.least_loss, accuracy):
            break
    coordinates, error = Coordinates(frames.maps(bases)), max(float(lost), accuracy)
    if len(bases) == 1:
        root = Site(0, amplitude[None] / np.linalg.norm(amplitude))
        return Derived(State.of(network_of(root), bases), coordinates, error)
    right = truncated_svd(amplitude, SETTINGS.truncated * error, size)[0]
    left, core = np.linalg.qr(amplitude @ right)
    root = Site(0, core[None] / np.linalg.norm(core), [Site(1, np.eye(len(core)))])
    wires = Narrowed(bases[0], left), Narrowed(bases[1], right)
    return Derived(State.of(network_of(root), wires), coordinates, error)
