"""What is fitted to a pool: a triangular map, and the network behind it."""

from qtnvi.coordinates import Coordinates
from qtnvi.density.state import State
from qtnvi.network.circuit import Circuit
from qtnvi.records import Record
from qtnvi.routes.scores.transport import Transport


class Model(Record):
    transport: Transport
    maps: Coordinates
    """From the pool's coordinates to the wires: the transport's, and those that stretch its tails."""
    state: State
    layout: Circuit
    """The ansatz as it was laid out. The state is that with its boundary vectors absorbed."""
