"""Drawing a network with either back end."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from matplotlib.axes import Axes
from quimb.tensor import TensorNetwork

from qtnvi.ansatz.build import check_network
from qtnvi.coordinates import Coordinates
from qtnvi.density.branches import Branches
from qtnvi.density.dependence import dependence_of
from qtnvi.density.hybrid import Hybrid
from qtnvi.density.spectra import gate_spectra
from qtnvi.density.state import State
from qtnvi.errors import InputError, TooLargeError, check_choice, import_extra
from qtnvi.network.labels import BRA, ISOMETRIC
from qtnvi.plotting import interactive, static
from qtnvi.plotting.changes import Changes
from qtnvi.plotting.layout import scene_of
from qtnvi.plotting.plates import fold_plates
from qtnvi.plotting.positions import read_positions
from qtnvi.plotting.text import drawable, with_numbers


def draw_network(
    network: TensorNetwork,
    names: Mapping[str, str],
    backend: str,
    ax: Any = None,
    positions: Any = None,
    changes: Changes | None = None,
    note: str = "",
) -> Any:
    """Return a matplotlib or a plotly figure. `names` has the text for open indices, and `changes` follow them."""
    check_choice("backend", backend, ("matplotlib", "plotly"))
    if ax is not None and backend == "plotly":
        raise InputError('ax= is a matplotlib Axes, which backend="plotly" cannot draw into; leave out one of them')
    if ax is not None and not (isinstance(ax, Axes) and ax.name == "rectilinear"):
        raise InputError(f"ax must be one plain matplotlib Axes, such as a panel of plt.subplots, not {ax!r}")
    shown, changes = with_numbers(network), changes or Changes()
    given = {} if positions is None else read_positions(positions, shown, changes.wires)
    if not given:
        shown, changes = fold_plates(shown, changes)
    if backend == "plotly":
        import_extra("plotly", "plot")
        return interactive.paint(scene_of(shown, names, changes, given), names, _spectra(network), note)
    names = {index: drawable(name) for index, name in names.items()}
    changes = changes._replace(variables=[drawable(name) for name in changes.variables])
    return static.paint(partial(scene_of, shown, names, changes, given), ax, note)


def describe_fit(state: State, coordinates: Coordinates) -> str:
    """Return the note under a density's drawing."""
    if isinstance(state, Hybrid):
        return "The network is of the continuous variables alone." * bool(state.discrete)
    try:
        note = f"Dependence: {dependence_of(state, coordinates)}."
    except TooLargeError:
        note = "Dependence: not measured, since the network is too large to contract."
    return f"{note} The ancilla a0 picks among {len(state.states)} branches." if isinstance(state, Branches) else note


def _spectra(network: TensorNetwork) -> interactive.Spectra:
    """Return the spectra of the ket's bonds. A network that is no circuit, or too wide a one, is drawn without."""
    ket = TensorNetwork([tensor for tensor in network if ISOMETRIC in tensor.tags and BRA not in tensor.tags])
    try:
        spectra = gate_spectra(check_network(ket))
    except (InputError, TooLargeError):
        return {}
    return {index: (bond, weights) for bond, weights in spectra.items() for index in bond}
