"""What a checkpoint is a checkpoint of: one target, under one set of options."""

import hashlib
from collections.abc import Iterable
from typing import Any

import numpy as np

from qtnvi.ansatz.base import Ansatz
from qtnvi.ansatz.given import Given
from qtnvi.approximation import Approximation
from qtnvi.basis.base import Basis
from qtnvi.density.sampling import draw
from qtnvi.density.state import State
from qtnvi.kinds import alike
from qtnvi.routes.base import Options
from qtnvi.targets.view import View
from qtnvi.variables import Seed

_PROBES = 16


def settings(view: View, options: Options, seed: Seed, earlier: State | None) -> dict[str, str]:
    """Word all that decides a fit's result, but for the target's own values, in the same way in any process."""
    start = repr("random" if options.random_start else "projection")
    return {
        "dim": str(view.dim),
        "names": f"{view.variables} {_digest(view.variables.names)}",
        "bounds": f"on {view.bounded.sum()} variables {_digest([view.coordinates.bounds(view.dim)])}",
        "target": "a log density" if view.has_log_prob else "a score alone",
        **({} if view.target._prior is None else {"prior": f"a fit #{view.target._prior.digest}"}),
        **({"kinds": _digest(alike(view.variables.kinds).items())} if view.variables.kinds else {}),
        "preset": repr("paper" if options.paper else None),
        "start": start if earlier is None else f"a fit {_digest(t.data for t in earlier.circuit.tensors)}",
        **{name: repr(getattr(options, name)) for name in ("tolerance", "standardize", "estimator", "steps")},
        **({"search": "'wide'"} if options.wide_search else {}),
        "dtype": options.dtype.__name__,
        "ansatz": "None" if options.ansatz is None else _ansatz(options.ansatz),
        "basis": "None" if options.bases is None else _bases(options.bases),
        "seed": f"a {type(seed.bit_generator).__name__}" if isinstance(seed, np.random.Generator) else str(seed),
    }


def probe(view: View, found: Approximation) -> dict[str, np.ndarray]:
    """Return the target's values at a few points in and around a fit of it. They stand for the target itself."""
    z = draw(found.state, _PROBES, np.random.default_rng(0))
    points = found.coordinates.after(view.coordinates).to_user(z)
    if not view.variables.kinds:
        points[::4] += 2 * (points[::4] - np.median(points, axis=0))
    return {"points": points, "values": _values(view, points)}


def answers_alike(view: View, probes: dict[str, np.ndarray]) -> bool:
    """Return whether a target has the values that `probe` found, but for the rounding of another machine."""
    return np.allclose(_values(view, probes["points"]), probes["values"], rtol=1e-8, atol=1e-6, equal_nan=True)


def _values(view: View, points: np.ndarray) -> np.ndarray:
    return view.log_prob(points) if view.has_log_prob else view.score(points)


def _ansatz(ansatz: Ansatz) -> str:
    """A user's own class may have no repr that outlives the process, so it goes by its plain attributes."""
    if isinstance(ansatz, Given):
        return f"{ansatz!r} {_digest(part for t in ansatz.network for part in (t.inds, np.asarray(t.data)))}"
    plain = {name: value for name, value in vars(ansatz).items() if name[0] != "_" and _is_plain(value)}
    shown = (f"{name}={repr(value) if len(repr(value)) < 20 else _digest([value])}" for name, value in plain.items())
    return f"{type(ansatz).__name__}({', '.join(shown)})"


def _is_plain(value: object) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_is_plain, value))
    return value is None or isinstance(value, str | int | float | np.number)


def _bases(bases: tuple[Basis, ...]) -> str:
    shapes = [(type(basis).__name__, basis.size, np.round(basis.reach, 6).tolist()) for basis in bases]
    return f"{shapes[0][0]}({shapes[0][1]}), ... {_digest(shapes)}"


def _digest(parts: Iterable[Any]) -> str:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part.tobytes() if isinstance(part, np.ndarray) else ascii(part).encode())
    return f"#{digest.hexdigest()[:12]}"
