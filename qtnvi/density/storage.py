"""The parts of a density as plain values and arrays, and back. See docs/file-format.md."""

from dataclasses import MISSING, asdict, fields
from typing import Any, TypeVar

import numpy as np
from quimb.tensor import Tensor, TensorNetwork

from qtnvi.basis.base import Basis
from qtnvi.basis.fourier import Fourier
from qtnvi.basis.hermite import Hermite
from qtnvi.basis.indicators import MOST_LEVELS, Indicators, indicators
from qtnvi.basis.narrowed import Narrowed
from qtnvi.basis.piecewise import ORDER, Piecewise, gram_defect, piecewise
from qtnvi.basis.spans import suits
from qtnvi.coordinates import MAPS, Bounds, Coordinates, Levels, Map, Switch
from qtnvi.density import archive
from qtnvi.density.ancestor import Ancestor
from qtnvi.density.branches import Branches
from qtnvi.density.hybrid import Hybrid
from qtnvi.density.kind_storage import decode_hybrid, decode_kinds, encode_hybrid, encode_kinds
from qtnvi.density.report import Report, decode_report
from qtnvi.density.sample import Sample
from qtnvi.density.stan_repair import with_names_in_order
from qtnvi.density.state import State
from qtnvi.errors import FormatError, check_choice, check_integer
from qtnvi.network.isometry import inputs_of, isometry, isometry_defect, matrix_shape
from qtnvi.network.labels import is_reserved
from qtnvi.variables import Variables

Parts = tuple[State, Coordinates, Variables, Report]

_ROUNDING = 1e-6
"""How far from orthonormal a tensor or a basis may be."""
_MOST_NARROWINGS = 16
_FIGURES = "ess", "log_evidence", "log_evidence_error"
_Item = TypeVar("_Item")


def save_parts(
    path: archive.FilePath,
    parts: Parts,
    ancestors: tuple[Ancestor, ...] = (),
    stan: tuple[str, str] | None = None,
    checkpoint: dict[str, Any] | None = None,
    corrected: Sample | None = None,
) -> None:
    """Write a density, with the text of its Stan program and data, or what a fit resumes from, if they are given."""
    state, coordinates, variables, report = parts
    content = {"names": variables.names, **_encode_density(state, coordinates), "report": asdict(report)}
    if ancestors:
        content["ancestors"] = [
            {**_encode_density(each.state, each.coordinates), "kl": each.kl, "kept": each.kept, "given": each.given}
            for each in ancestors
        ]
    if corrected is not None:
        figures = {name: float(getattr(corrected, name)) for name in _FIGURES}
        content["corrected"] = {"draws": corrected.x, "families": np.asarray(corrected.families, float), **figures}
    source = {} if stan is None else {"stan": {"code": stan[0], "data": stan[1], "ordered": True}}
    resume = {} if checkpoint is None else {"checkpoint": checkpoint}
    archive.write(path, {**content, **source, **resume})


def load_parts(path: archive.FilePath) -> tuple[Parts, tuple[Ancestor, ...], Sample | None]:
    """Read a density, its ancestors and any corrected draws, and check that each is what it claims to be."""
    saved = archive.read(path)
    try:
        with np.errstate(all="ignore"):  # a damaged array may overflow, and then fails its check
            state, coordinates = _decode_density(saved)
            variables = Variables.of(state.dim, _texts(saved["names"])).with_kinds(coordinates.kinds)
            corrected = _decode_sample(saved["corrected"], state.dim) if "corrected" in saved else None
            ancestors = tuple(_decode_ancestor(entry, state.dim) for entry in saved.get("ancestors", []))
        report = decode_report(saved["report"])
    except KeyError as error:
        raise _damage_error(path, f"its header lacks {error}") from error
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise _damage_error(path, str(error)) from error
    match saved.get("stan"):
        case {"ordered": True}:
            pass
        case {"code": str(code)}:
            variables, report = with_names_in_order(path, code, variables, report)
    return (state, coordinates, variables, report), ancestors, corrected


def load_stan(path: archive.FilePath) -> tuple[str, str] | None:
    """Read the text of the Stan program and data, if the file has them."""
    match archive.read(path).get("stan"):
        case None:
            return None
        case {"code": str(code), "data": str(data)}:
            return code, data
    raise _damage_error(path, "its Stan program and data are not text")


def _damage_error(path: archive.FilePath, cause: str) -> FormatError:
    return FormatError(f"{path} is a damaged qtnvi fit: {cause}; {archive.IF_DAMAGED}")


def _encode_density(state: State, coordinates: Coordinates) -> dict[str, Any]:
    if isinstance(state, Hybrid):
        return {"hybrid": encode_hybrid(state, _encode_density)}
    if coordinates.kinds:
        return {**_encode_state(state), "kinds": encode_kinds(coordinates.kinds)}
    if not isinstance(state, Branches):
        return {**_encode_state(state), "maps": _encode_maps(coordinates)}
    places = {own: place for place, own in enumerate(dict.fromkeys(state.states))}
    branches = [
        {"log_weight": weight, "network": places[own], "maps": _encode_maps(maps)} for weight, own, maps in state
    ]
    return {"networks": list(map(_encode_state, places)), "branches": branches, "maps": _encode_maps(coordinates)}


def _encode_state(state: State) -> dict[str, Any]:
    tensors = [
        {"outputs": t.left_inds, "inputs": inputs_of(t), "tags": list(t.tags), "data": t.data}
        for t in state.circuit.tensors
    ]
    bases, wires = _encode_bases(state.bases)
    return {"tensors": tensors, "bases": bases, "wires": wires}


def _encode_maps(coordinates: Coordinates) -> list[dict[str, Any]]:
    return [{"kind": m.kind, **{f.name: getattr(m, f.name) for f in fields(m)}} for m in coordinates.maps]


def _decode_density(saved: dict[str, Any]) -> tuple[State, Coordinates]:
    if "hybrid" in saved:
        whole = decode_hybrid(saved["hybrid"], _decode_density)
        return whole, whole.coordinates
    if "kinds" in saved:
        return _decode_levels(saved)
    state = _decode_branches(saved) if "branches" in saved else _decode_state(saved)
    coordinates = _decode_maps(saved["maps"], check_integer("the number of variables", state.dim, 1))
    switches = [place for place, step in enumerate(coordinates.maps) if isinstance(step, Switch)]
    if switches != [len(coordinates.maps) - 1] * isinstance(state, Branches):
        raise ValueError("a switch must be the last map if it has branches, and is not allowed otherwise")
    return state, coordinates


def _decode_levels(saved: dict[str, Any]) -> tuple[State, Coordinates]:
    state = _decode_state(saved)
    kinds = decode_kinds(saved["kinds"], state.dim)
    if len(kinds) != state.dim or not all(map(suits, state.bases, kinds)):
        raise ValueError("its bases do not suit its variables' kinds")
    return state, Coordinates((Levels(kinds),))


def _decode_state(saved: dict[str, Any]) -> State:
    network = TensorNetwork([_decode_tensor(entry) for entry in saved["tensors"]], check_collisions=False)
    bases = _decode_bases(saved["bases"])
    return State.of(network, [_listed(bases, place) for place in saved["wires"]])


def _decode_branches(saved: dict[str, Any]) -> Branches:
    networks, entries = [_decode_state(entry) for entry in saved["networks"]], saved["branches"]
    states, logs = [_listed(networks, entry["network"]) for entry in entries], [e["log_weight"] for e in entries]
    if not (all(type(log) is float and log > -np.inf for log in logs) and abs(np.exp(logs).sum() - 1) < _ROUNDING):
        raise ValueError("its branches' weights do not add up to 1")
    maps = [_decode_maps(entry["maps"], states[0].dim) for entry in entries]
    if len({state.dim for state in states}) > 1 or any(isinstance(m, Switch | Bounds) for c in maps for m in c.maps):
        raise ValueError("its branches are not all on its own opened variables")
    return Branches(np.array(logs), states, maps)


def _decode_sample(entry: dict[str, Any], dim: int) -> Sample:
    x, families, figures = entry["draws"], entry["families"], [entry[name] for name in _FIGURES]
    is_shaped = _is_real(x, 2) and _is_real(families, 1) and x.shape == (len(families), dim) and not np.isnan(x).any()
    is_counted = is_shaped and np.isin(families, np.arange(len(x))).all()
    if not (is_counted and all(type(figure) is float for figure in figures) and figures[0] > 0):
        raise ValueError("its corrected draws do not fit its variables")
    return Sample(x, np.full(len(x), 1 / len(x)), figures[0], figures[1], figures[2], families.astype(int))


def _decode_ancestor(entry: dict[str, Any], dim: int) -> Ancestor:
    state, coordinates = _decode_density(entry)
    kl, kept, given = entry["kl"], tuple(entry["kept"]), tuple((d, value) for d, value in entry["given"])
    columns = [*kept, *(d for d, _ in given)]
    are_its_own = all(type(d) is int and 0 <= d < state.dim for d in columns) and len(set(columns)) == len(columns)
    if not (are_its_own and len(kept) == dim and all(type(v) is float and np.isfinite(v) for _, v in given)):
        raise ValueError("an ancestor's variables do not match its own")
    if not (type(kl) is float and kl >= 0):
        raise ValueError("an ancestor's KL is no number from zero up")
    return Ancestor(state, coordinates, kl, kept, given)


def _encode_bases(bases: tuple[Basis, ...]) -> tuple[list[dict[str, Any]], list[int]]:
    """List each distinct basis once, and each wire's place in that list. A user's own is kept as a table."""
    listed: list[dict[str, Any]] = []
    places: dict[int, int] = {}

    def place(basis: Basis) -> int:
        if id(basis) not in places:
            if type(basis) is Hermite:
                entry: dict[str, Any] = {"kind": "hermite", "size": basis.size}
            elif type(basis) in (Fourier, Indicators):
                entry = {"kind": type(basis).__name__.lower(), "size": basis.size}
            elif isinstance(basis, Narrowed):
                entry = {"kind": "narrowed", "base": place(basis.base), "combinations": basis.combinations}
            else:
                table = piecewise(basis)
                entry = {"kind": "piecewise", "edges": table.edges, "at_nodes": table.at_nodes}
            places[id(basis)] = len(listed)
            listed.append(entry)
        return places[id(basis)]

    return listed, [place(basis) for basis in bases]


def _decode_tensor(entry: dict[str, Any]) -> Tensor:
    outputs, inputs, data = _texts(entry["outputs"]), _texts(entry["inputs"]), entry["data"]
    indices = {*outputs, *inputs}
    if not (isinstance(data, np.ndarray) and data.size and data.ndim == len(indices) == len(outputs) + len(inputs)):
        raise ValueError("a tensor does not have an index of its own for each axis")
    if any(map(is_reserved, indices)):
        raise ValueError("a tensor has an index with a reserved name")
    tensor = isometry(data, outputs, inputs, _texts(entry["tags"]))
    rows, columns = matrix_shape(tensor)
    if rows < columns or not isometry_defect(tensor) < _ROUNDING:
        raise ValueError("a tensor is not an isometry")
    return tensor


def _decode_bases(entries: list[dict[str, Any]]) -> list[Basis]:
    bases: list[Basis] = []
    depths: list[int] = []
    for entry in entries:
        basis: Basis
        match entry:
            case {"kind": "hermite", "size": size}:
                basis, depth, defect = Hermite(size), 0, 0.0
            case {"kind": "fourier", "size": size}:
                basis, depth, defect = Fourier(size), 0, 0.0
            case {"kind": "indicators", "size": int(size)} if 0 < size <= MOST_LEVELS:
                basis, depth, defect = indicators(size), 0, 0.0
            case {"kind": "narrowed", "base": base, "combinations": matrix} if (
                _is_real(matrix, 2) and _listed(bases, base).size == len(matrix) >= matrix.shape[1]
            ):
                basis, depth = Narrowed(bases[base], matrix), depths[base] + 1
                defect = np.abs(matrix.T @ matrix - np.eye(basis.size)).max()
            case {"kind": "piecewise", "edges": edges, "at_nodes": table} if (
                _is_real(edges, 1)
                and _is_real(table, 3)
                and len(edges) in (2, len(table) + 1)
                and table.shape[1] == ORDER
                and table.shape[2] <= len(table) * ORDER
            ):
                basis, depth = Piecewise(edges, table), 0
                defect = gram_defect(basis)
            case _:
                raise ValueError(f"basis {len(bases)} is of no known kind or shape")
        if not defect < _ROUNDING:
            raise ValueError(f"basis {len(bases)} is not orthonormal")
        if depth > _MOST_NARROWINGS:
            raise ValueError(f"basis {len(bases)} is narrowed more than {_MOST_NARROWINGS} times over")
        bases.append(basis)
        depths.append(depth)
    return bases


def _decode_maps(entries: list[dict[str, Any]], dim: int) -> Coordinates:
    maps: list[Map] = []
    for entry in entries:
        kind = check_choice("kind of map", entry["kind"], MAPS)
        arrays = {f.name: entry[f.name] for f in fields(MAPS[kind]) if f.name in entry or f.default_factory is MISSING}
        step = MAPS[kind](**arrays)
        if not (all(map(_is_float, arrays.values())) and step.fits(dim)):
            raise ValueError(f"its {kind} map does not fit {dim} variables")
        if not step.is_invertible():
            raise ValueError(f"its {kind} map has no inverse")
        maps.append(step)
    if any(isinstance(step, Bounds) for step in maps[1:]):
        raise ValueError("it has bounds that do not come first")
    return Coordinates(tuple(maps))


def _texts(items: Any) -> list[str]:
    if not (isinstance(items, list) and all(isinstance(item, str) for item in items)):
        raise ValueError("its names, indices and tags must be lists of strings")
    return items


def _listed(items: list[_Item], place: Any) -> _Item:
    if type(place) is not int or not 0 <= place < len(items):
        raise ValueError("it refers to a basis or a network that it has not listed")
    return items[place]


def _is_real(array: Any, ndim: int) -> bool:
    return _is_float(array) and array.ndim == ndim and array.size > 0


def _is_float(array: Any) -> bool:
    return isinstance(array, np.ndarray) and array.dtype == float
