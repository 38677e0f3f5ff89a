"""The parts of a density as plain values and arrays, and back. See docs/file-format.md."""

from dataclasses import asdict, fields
from typing import Any

import numpy as np
from quimb.tensor import TensorNetwork

from qtnvi.basis.base import Basis
from qtnvi.basis.hermite import Hermite
from qtnvi.basis.maps import Affine, Bounds, Coordinates, Map, Stretch, Whitening
from qtnvi.basis.narrowed import Narrowed
from qtnvi.basis.piecewise import ORDER, Piecewise, piecewise
from qtnvi.density import archive
from qtnvi.density.report import Report
from qtnvi.density.state import State
from qtnvi.errors import FormatError
from qtnvi.network.isometry import inputs_of, isometry, isometry_defect
from qtnvi.variables import Variables

Parts = tuple[State, Coordinates, Variables, Report]

_MAPS: dict[str, type[Map]] = {"bounds": Bounds, "affine": Affine, "stretch": Stretch, "whitening": Whitening}


def save_parts(
    path: archive.FilePath, parts: Parts, stan: tuple[str, str] | None = None, checkpoint: dict[str, Any] | None = None
) -> None:
    """Write a density, with the text of its Stan program and data, or what a fit resumes from, if they are given."""
    state, coordinates, variables, report = parts
    kinds = {kind: name for name, kind in _MAPS.items()}
    tensors = [
        {"outputs": t.left_inds, "inputs": inputs_of(t), "tags": list(t.tags), "data": t.data}
        for t in state.circuit.tensors
    ]
    bases, wires = _encode_bases(state.bases)
    maps = [{"kind": kinds[type(m)], **{f.name: getattr(m, f.name) for f in fields(m)}} for m in coordinates.maps]
    content = {"names": variables.names, "tensors": tensors, "bases": bases, "wires": wires, "maps": maps}
    source = {} if stan is None else {"stan": {"code": stan[0], "data": stan[1]}}
    resume = {} if checkpoint is None else {"checkpoint": checkpoint}
    archive.write(path, {**content, "report": asdict(report), **source, **resume})


def load_parts(path: archive.FilePath) -> Parts:
    """Read a density, and check that it is one."""
    saved = archive.read(path)
    try:
        variables = Variables.of(len(saved["wires"]), saved["names"])
        tensors = [isometry(t["data"], t["outputs"], t["inputs"], t["tags"]) for t in saved["tensors"]]
        if not all(isometry_defect(tensor) < 1e-6 for tensor in tensors):
            raise ValueError("a tensor is not an isometry")
        bases = _decode_bases(saved["bases"])
        state = State.of(TensorNetwork(tensors, check_collisions=False), [bases[n] for n in saved["wires"]])
        maps = tuple(_decode_map(step, len(variables)) for step in saved["maps"])
        return state, Coordinates(maps), variables, Report.from_dict(saved["report"])
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise FormatError(f"{path} is a damaged qtnvi fit: {error}") from error


def load_stan(path: archive.FilePath) -> tuple[str, str] | None:
    """Read the text of the Stan program and data, if the file has them."""
    match archive.read(path).get("stan"):
        case None:
            return None
        case {"code": str(code), "data": str(data)}:
            return code, data
    raise FormatError(f"{path} is a damaged qtnvi fit: its Stan program and data are not text")


def _encode_bases(bases: tuple[Basis, ...]) -> tuple[list[dict[str, Any]], list[int]]:
    """List each distinct basis once, and each wire's place in that list. A user's own is kept as a table."""
    listed: list[dict[str, Any]] = []
    places: dict[int, int] = {}

    def place(basis: Basis) -> int:
        if id(basis) not in places:
            if type(basis) is Hermite:
                entry: dict[str, Any] = {"kind": "hermite", "size": basis.size}
            elif isinstance(basis, Narrowed):
                entry = {"kind": "narrowed", "base": place(basis.base), "combinations": basis.combinations}
            else:
                table = piecewise(basis)
                entry = {"kind": "piecewise", "edges": table.edges, "at_nodes": table.at_nodes}
            places[id(basis)] = len(listed)
            listed.append(entry)
        return places[id(basis)]

    return listed, [place(basis) for basis in bases]


def _decode_bases(entries: list[dict[str, Any]]) -> list[Basis]:
    bases: list[Basis] = []
    for entry in entries:
        match entry:
            case {"kind": "hermite", "size": size}:
                bases.append(Hermite(size))
            case {"kind": "narrowed", "base": base, "combinations": matrix} if len(matrix) == bases[base].size:
                bases.append(Narrowed(bases[base], matrix))
            case {"kind": "piecewise", "edges": edges, "at_nodes": table} if table.shape[1:-1] == (ORDER,):
                bases.append(Piecewise(edges, table))
            case _:
                raise ValueError(f"basis {len(bases)} is of no known kind or shape")
    return bases


def _decode_map(step: dict[str, Any], dim: int) -> Map:
    arrays = {name: value for name, value in step.items() if name != "kind"}
    if any(set(array.shape) != {dim} or np.isnan(array).any() for array in arrays.values()):
        raise ValueError(f"a coordinate map does not fit {dim} variables")
    return _MAPS[step["kind"]](**arrays)
