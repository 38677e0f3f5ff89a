"""Kinds and gates of tables as plain values and arrays, and back. See docs/file-format.md."""

from collections.abc import Callable, Sequence
from dataclasses import fields
from typing import Any

import numpy as np

from qtnvi.coordinates import Bounds, Coordinates
from qtnvi.density.hidden import Hidden
from qtnvi.density.hybrid import Behind, Hybrid, Part
from qtnvi.density.state import State
from qtnvi.density.tables import Controls, Polynomials, TableGate
from qtnvi.kinds import Discrete, Kind, Periodic, alike
from qtnvi.numerics.sum_product import MOST_WORK, FactorGraph

Encode = Callable[[State, Coordinates], dict[str, Any]]
Decode = Callable[[dict[str, Any]], tuple[State, Coordinates]]


def encode_kinds(kinds: Sequence[Kind]) -> dict[str, Any]:
    listed = [
        {"variables": columns, **({"values": k.array} if isinstance(k, Discrete) else {"period": [k.low, k.high]})}
        for k, columns in alike(kinds).items()
    ]
    return {"count": len(kinds), "listed": listed}


def decode_kinds(saved: dict[str, Any], most: int) -> tuple[Kind, ...]:
    """There may be up to `most` variables."""
    _require(type(saved["count"]) is int and 0 < saved["count"] <= most, "its kinds are of too many variables")
    kinds: list[Kind] = [None] * saved["count"]
    for entry in saved["listed"]:
        kind = (
            Discrete.of("a variable", entry["values"][:])
            if "values" in entry
            else Periodic.of("a variable", entry["period"])
        )
        _require(isinstance(kind, Periodic) or np.array_equal(kind.array, entry["values"]), "its values do not ascend")
        for d in _places(entry["variables"], len(kinds)):
            kinds[d] = kind
    return tuple(kinds)


def encode_hybrid(state: Hybrid, encode: Encode) -> dict[str, Any]:
    def of_part(part: Part) -> dict[str, Any]:
        gate, hidden = part.gate, part.hidden
        controls = {"lower": gate.controls.bounds.lower, "upper": gate.controls.bounds.upper}
        return {
            "log_weight": float(part.log_weight),
            "inner": part.inner and encode(*part.inner),
            "centres": part.centres,
            "overlap": float(part.overlap),
            "gate": {"links": gate.graph.links, "base": gate.base, **controls},
            "polynomials": [
                {_KEYS.get(f.name, f.name): getattr(group, f.name) for f in fields(group)} for group in gate.groups
            ],
            "hidden": hidden and {**vars(hidden), "shown": hidden.shown and encode(*hidden.shown)},
        }

    return {"kinds": encode_kinds(state.kinds), "kept": state.kept, "parts": list(map(of_part, state.parts))}


_KEYS = {"offset": "shift"}
"""The container keeps the word "offset" for its own arrays."""


def decode_hybrid(saved: dict[str, Any], decode: Decode) -> Hybrid:
    first = saved["parts"][0]
    kinds = decode_kinds(saved["kinds"], len(first["centres"]) + len(first["gate"]["base"]))
    blank = Hybrid(kinds, (), _places(saved["kept"], len(kinds)))
    sizes, count = [len(kind) for kind in kinds if isinstance(kind, Discrete)], len(blank.continuous)
    frequencies = np.array([2 * np.pi / getattr(kinds[d], "period", np.inf) for d in blank.continuous])

    def density(entry: dict[str, Any] | None, dim: int) -> Behind | None:
        _require(entry is None or not {"hybrid", "kinds"} & entry.keys(), "a part's density has kinds of its own")
        found = None if entry is None else Behind(*decode(entry))
        _require((0 if found is None else found.state.dim) == dim, "a part's density does not fit its variables")
        return found

    def part_of(entry: dict[str, Any]) -> Part:
        gate, hidden = entry["gate"], entry["hidden"]
        graph = FactorGraph(sizes, [tuple(_places(scope, len(sizes))) for scope in gate["links"]])
        base, bounds = _array(gate["base"], graph.length, is_finite=False), Bounds(gate["lower"], gate["upper"])
        _require(bounds.fits(count) and bounds.is_invertible(), "a gate's bounds do not fit its variables")
        is_summed = (base < np.inf).all() and graph.work <= MOST_WORK and np.isfinite(graph.log_sums(base[None])[0])
        _require(bool(is_summed), "a gate's tables cannot be summed")
        groups = tuple(_polynomials(each, graph.length, 2 * count) for each in entry["polynomials"])
        _require((hidden is None) == (len(blank.shown) == count), "its traced variables do not match their rule")
        if hidden is not None:
            known, gaussians = len(blank.shown), len(hidden["means"])
            nodes, width = _array(hidden["nodes"], len(hidden["nodes"]), count - known), count * bool(known)
            means, factors = (
                _array(hidden["means"], gaussians, width),
                _array(hidden["factors"], gaussians, width, width),
            )
            is_sound = len(nodes) and (not known or (gaussians and (factors.diagonal(0, 1, 2) > 0).all()))
            _require(bool(is_sound), "the rule for its traced variables is empty")
            hidden = Hidden(density(hidden["shown"], known), nodes, means, factors)
        _require(type(entry["log_weight"]) is float and 0 <= entry["overlap"] <= 0.5, "a part has a bad number")
        own = TableGate(graph, base, Controls(bounds, frequencies), groups)
        centres = _array(entry["centres"], count)
        return Part(entry["log_weight"], density(entry["inner"], count), own, centres, entry["overlap"], hidden)

    parts = list(map(part_of, saved["parts"]))
    _require(abs(np.exp([part.log_weight for part in parts]).sum() - 1) < 1e-6, "its parts' weights do not add up to 1")
    return Hybrid(kinds, parts, blank.kept)


def _polynomials(entry: dict[str, Any], length: int, controls: int) -> Polynomials:
    (inputs, width), (count, rank) = entry["whitening"].shape, entry["coefficients"].shape
    return Polynomials(
        _integers(_array(entry["entries"], len(entry["entries"])), 0, length),
        _integers(_array(entry["inputs"], inputs), 0, controls),
        _array(entry["whitening"], inputs, width),
        _array(entry["shift"], width),
        _integers(_array(entry["monomials"], count, max(entry["monomials"].shape[-1], 1)), -1, width),
        _array(entry["coefficients"], count, rank),
        _array(entry["span"], rank, len(entry["entries"])),
    )


def _array(array: Any, *shape: int, is_finite: bool = True) -> np.ndarray:
    is_sound = isinstance(array, np.ndarray) and array.dtype == float and array.shape == shape
    _require(is_sound and bool(not is_finite or np.isfinite(array).all()), "an array of a gate is not as it should be")
    return array


def _integers(array: np.ndarray, low: int, high: int) -> np.ndarray:
    _require(
        bool(((array == np.rint(array)) & (low <= array) & (array < high)).all()), "a gate's index is out of range"
    )
    return array.astype(int)


def _places(items: Any, count: int) -> list[int]:
    is_sound = isinstance(items, list) and all(type(d) is int and 0 <= d < count for d in items)
    _require(is_sound and 0 < len(set(items)) == len(items), "it refers to a variable that it does not have")
    return items


def _require(is_sound: bool, fault: str) -> None:
    if not is_sound:
        raise ValueError(fault)
