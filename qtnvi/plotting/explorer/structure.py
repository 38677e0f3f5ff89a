"""What the page can say of each gate, bond and wire. Gates are numbered in causal order, the maps last."""

from collections.abc import Sequence

from quimb.tensor import Tensor

from qtnvi.density.spectra import entropy, gate_spectra
from qtnvi.display import printable
from qtnvi.errors import TooLargeError
from qtnvi.network.boundaries import absorb_boundaries
from qtnvi.network.circuit import Circuit
from qtnvi.network.environments import Environments
from qtnvi.network.isometry import inputs_of
from qtnvi.network.labels import wire
from qtnvi.plotting.changes import Changes
from qtnvi.plotting.explorer.packing import Json
from qtnvi.plotting.scene import Change
from qtnvi.plotting.text import caption


def structure_of(circuit: Circuit, changes: Changes, names: Sequence[str]) -> Json:
    """Return the gates, the bonds and the wires of the named variables. A gate's `feeds` lead back through its cone."""
    gates = [_tensor(circuit, tensor) for tensor in circuit.tensors]
    last = [circuit.source[wire(d)] for d in range(len(changes.variables))]
    for row in changes.rows:
        for change, wires, controls in row:
            gates.append(_change(change, sorted({last[d] for d in (*wires, *controls)})))
            for d in wires:
                last[d] = len(gates) - 1
    wire_of = {name: d for d, name in enumerate(changes.variables)}
    costs = _costs(circuit, len(names))
    ends = [
        {"wire": d, "source": circuit.source[wire(d)], "last": last[d], "cost": costs[d]}
        for d in (wire_of[name] for name in names)
    ]
    return {"gates": gates, "bonds": _bonds(circuit), "wires": ends}


def _tensor(circuit: Circuit, tensor: Tensor) -> Json:
    def with_sizes(indices: Sequence[str]) -> str:
        return ", ".join(f"{index} ({tensor.ind_size(index)})" for index in indices) or "none"

    facts = {
        "shape": " \N{MULTIPLICATION SIGN} ".join(map(str, tensor.shape)),
        "entries": f"{tensor.size:,}, {tensor.dtype}",
        "tags": ", ".join(map(str, tensor.tags)),
        "outputs": with_sizes(tensor.left_inds),
        "inputs": with_sizes(inputs_of(tensor)),
    }
    return {
        "caption": caption(tensor),
        "name": caption(tensor) or printable(" ".join(tensor.left_inds)),
        "isMap": False,
        "facts": [(label, printable(text)) for label, text in facts.items()],
        "feeds": sorted({circuit.source[index] for index in inputs_of(tensor)}),
    }


def _change(change: Change, feeds: list[int]) -> Json:
    facts = [("maps", ", ".join(change.maps)), *(("", printable(text)) for text in change.details)]
    return {"caption": change.caption, "name": change.caption, "isMap": True, "facts": facts, "feeds": feeds}


def _bonds(circuit: Circuit) -> list[Json]:
    """The indices between two gates make one bond. It has no spectrum at a fixed input or in too wide a circuit."""
    try:
        spectra = gate_spectra(circuit)
    except TooLargeError:
        spectra = {}
    joining: dict[tuple[int, int], list[str]] = {}
    for index, sink in circuit.sink.items():
        joining.setdefault((circuit.source[index], sink), []).append(index)
    bonds = []
    for ends, indices in joining.items():
        weights = spectra.get(tuple(sorted(indices)))
        bonds.append(
            {
                "ends": ends,
                "indices": [printable(index) for index in indices],
                "shape": [circuit.size(index) for index in indices],
                "weights": None if weights is None else [float(f"{weight:.4g}") for weight in weights],
                "entropy": None if weights is None else entropy(weights),
            }
        )
    return bonds


def _costs(circuit: Circuit, dim: int) -> list[Json | None]:
    """Return what it takes to contract each wire's density matrix down its cone, or None if memory would not do."""
    environments = Environments(absorb_boundaries(circuit))
    costs: list[Json | None] = []
    for d in range(dim):
        try:
            products, largest = environments.cost((wire(d),))
        except TooLargeError:
            costs.append(None)
        else:
            costs.append({"products": products, "largest": largest})
    return costs
