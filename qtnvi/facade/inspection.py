"""Looking inside a density: its networks, their spectra, and pictures."""

from quimb.tensor import TensorNetwork

from qtnvi.basis.maps import Coordinates
from qtnvi.density.report import Report
from qtnvi.density.state import State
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
