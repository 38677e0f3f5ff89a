"""Smooth invertible maps from a user's variables x to the wires' coordinates z."""

from qtnvi.coordinates.affine import Affine
from qtnvi.coordinates.base import Map
from qtnvi.coordinates.bounds import Bounds
from qtnvi.coordinates.composed import Coordinates
from qtnvi.coordinates.controlled import Controlled
from qtnvi.coordinates.leading import LeadingTriangular, LeadingWhitening
from qtnvi.coordinates.levels import Levels, Untouched
from qtnvi.coordinates.polytope import Polytope
from qtnvi.coordinates.stretch import Stretch
from qtnvi.coordinates.switch import Switch
from qtnvi.coordinates.taper import Taper
from qtnvi.coordinates.triangular import Triangular
from qtnvi.coordinates.whitening import Whitening

__all__ = [
    "MAPS",
    "Affine",
    "Bounds",
    "Controlled",
    "Coordinates",
    "Levels",
    "Map",
    "Polytope",
    "Stretch",
    "Switch",
    "Taper",
    "Triangular",
    "Untouched",
    "Whitening",
]

_KINDS = (
    Bounds,
    Polytope,
    Taper,
    Affine,
    Stretch,
    Whitening,
    Triangular,
    Controlled,
    LeadingWhitening,
    LeadingTriangular,
    Switch,
)
MAPS: dict[str, type[Map]] = {step.kind: step for step in _KINDS}
"""The maps that a saved fit or a checkpoint may hold, by their names there."""
