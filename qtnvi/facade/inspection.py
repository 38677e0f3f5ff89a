"""Looking inside a density: its networks, their spectra, and pictures."""

from typing import Any

from quimb.tensor import TensorNetwork

from qtnvi.basis.maps import Coordinates
from qtnvi.density.report import Report
from qtnvi.density.state import State
from qtnvi.network.labels import wire
from qtnvi.variables import Variables


class Inspectable:
    """The part of `Density` that shows how it is made."""

    _state: State
    _coordinates: Coordinates
    _variables: Variables
    _report: Report

    @property
    def network(self) -> TensorNetwork:
        """A copy of the circuit. Its open indices are the wires k0, k1, ... and the ancillas a0, a1, ..."""
        return self._state.circuit.network.copy(deep=True)

    def draw(self, backend: str = "matplotlib") -> Any:
        """Return a figure of the circuit. With "plotly" it zooms, and shows each gate's details on hover."""
        from qtnvi.plotting.drawing import draw_network

        names = {wire(d): name for d, name in enumerate(self._wire_names)}
        return draw_network(self._state.circuit.network, names, backend)

    @property
    def _wire_names(self) -> tuple[str, ...]:
        """The variables' names, or z0, z1, ... where whitening has mixed them."""
        if self._coordinates.separable:
            return self._variables.names
        return tuple(f"z{d}" for d in range(self._state.dim))
