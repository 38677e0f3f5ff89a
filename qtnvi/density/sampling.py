"""Exact draws, one wire after another down the tree, at O(D) a draw.

Everything below a site is an isometry, so the density of its leg needs only the vector that comes
down its parent bond. Where a site has several children, all but the last are drawn from a mixture
over the indices of those still to come, and their amplitudes are then carried back up.

This is perfect, or ancestral, sampling: q(z) = q(z_1) q(z_2 | z_1) ... q(z_D | z_1, ..., z_(D-1)).

Reference: Ferris and Vidal (2012), "Perfect sampling with unitary tensor networks", https://arxiv.org/abs/1201.3974
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from qtnvi.density.branches import Branches
from qtnvi.density.hybrid import Hybrid
from qtnvi.density.inversion import Inverter, draw_leg
from qtnvi.density.state import State
from qtnvi.density.sweep import close, normalize
from qtnvi.network.sites import Site
from qtnvi.resources import CHUNK_ELEMENTS, chunks, require_memory, row_workers

_LEAST = 1e-15
_MOST_ROWS = 16384
_CACHED_ELEMENTS = 2**16
_PRODUCTS_TO_INVERT = 3000
"""To invert one CDF takes as long as so many terms of a matrix product."""
_DRAWS_AN_INTEGRAL = 256
"""To tabulate one term of a CDF costs as much as to use it for so many draws."""


@dataclass
class _Visit:
    """A site whose leg is drawn, while its children are."""

    site: Site
    rest: np.ndarray
    """The state of the children not yet drawn: (n, their bonds together)."""
    vectors: list[np.ndarray] | None
    """The leg's and the finished children's vectors, if an ancestor waits for this subtree's amplitude."""
    finished: int = 0


class _Uniforms(NamedTuple):
    """Where the next random numbers of a block of draws come from."""

    for_index: Callable[[], np.ndarray]
    """(n, 1)."""
    for_wire: Callable[[], np.ndarray]
    """(n, 2) or (n, 1), as `draw_leg` takes them."""


def draw(state: State, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return `count` draws of the wires' coordinates: (count, D)."""
    if isinstance(state, Hybrid):
        _require_room(count, state.dim)
        shapes = [(rows.stop - rows.start, uniforms_in_a_draw(state)) for rows in chunks(count, len(state.kinds))]
        return np.vstack([state.draw(rng.random(s), lambda own, u: _plain_draws(own, len(u), rng)) for s in shapes])
    if isinstance(state, Branches):
        _require_room(count, state.dim)
        return _by_branch(state, rng.random(count), lambda own, rows: _plain_draws(own, len(rows), rng))
    return _draw(state, count, lambda n: _Uniforms(lambda: rng.random((n, 1)), lambda: rng.random((n, 2))))


def uniforms_in_a_draw(state: State) -> int:
    """Return how many a draw takes in all: one for each wire and ancilla, and for each branch but a site's last."""
    if isinstance(state, Hybrid):
        return 1 + len(state.kinds)
    if isinstance(state, Branches):
        return max(map(uniforms_in_a_draw, state.states))
    return sum(max(len(site.children), 1) for site in state.sites)


def draw_at(state: State, uniforms: np.ndarray, rng: np.random.Generator | None = None) -> np.ndarray:
    """Return the draws that points of the unit cube stand for: (n, D) -> (n, D).

    For a pure chain this is the inverse of the Rosenblatt transform, and smooth. Ancillas and branches are discrete
    choices, which `rng` makes. Without it they take further columns, up to `uniforms_in_a_draw`, as a `Hybrid`
    always does.
    """
    if isinstance(state, Hybrid):
        return state.draw(uniforms, lambda own, u: _draws_at(own, u, rng or np.random.default_rng(0)))
    if isinstance(state, Branches):
        ladder, first = np.append(0.0, np.exp(state.log_weights).cumsum()), uniforms[:, 0]
        k = np.searchsorted(ladder[1:-1], first, "right")  # what is left of the first number is uniform again
        rest = np.column_stack([((first - ladder[k]) / np.diff(ladder)[k]).clip(_LEAST, 1 - _LEAST), uniforms[:, 1:]])
        return _by_branch(state, first, lambda own, rows: _draws_at(own, rest[rows], rng))
    done = 0

    def source(n: int) -> _Uniforms:
        nonlocal done
        columns, done = iter(uniforms[done : done + n].T), done + n

        def column() -> np.ndarray:
            return next(columns).copy()[:, None]

        return _Uniforms(column if rng is None else lambda: rng.random((n, 1)), column)

    return _draw(state, len(uniforms), source)


def _by_branch(state: Branches, uniforms: np.ndarray, source: Callable[[State, np.ndarray], np.ndarray]) -> np.ndarray:
    """Measure the ancilla, and take each branch's rows from its own network."""
    z = np.empty((len(uniforms), state.dim))
    chosen = np.searchsorted(np.exp(state.log_weights).cumsum()[:-1], uniforms, "right")
    for k in np.unique(chosen):
        rows = np.flatnonzero(chosen == k)
        z[rows] = state.maps[k].to_user(source(state.states[k], rows))
    return z


def _plain_draws(state: State, count: int, rng: np.random.Generator) -> np.ndarray:
    return rng.standard_normal((count, state.dim)) if state.is_vacuum else draw(state, count, rng)


def _draws_at(state: State, uniforms: np.ndarray, rng: np.random.Generator | None) -> np.ndarray:
    return ndtri(uniforms[:, : state.dim]) if state.is_vacuum else draw_at(state, uniforms, rng)


def _require_room(count: int, dim: int) -> None:
    size = 8 * (count * dim + min(count * dim, 8 * CHUNK_ELEMENTS))
    require_memory(size, f"holding {count} draws", "ask for fewer at a time")


def _draw(state: State, count: int, source: Callable[[int], _Uniforms]) -> np.ndarray:
    _require_room(count, state.dim)
    z = np.empty((count, state.dim))
    widest = max(site.array[0].size // site.array.shape[1] + site.array.shape[1] for site in state.sites)
    for rows in (
        chunks(count, 1, min(_MOST_ROWS, CHUNK_ELEMENTS // widest, 8 * CHUNK_ELEMENTS // state.dim)) if count else ()
    ):
        size = rows.stop - rows.start
        with row_workers(size, size * (_PRODUCTS_TO_INVERT + state.mean_site_size)) as run:
            z[rows] = _draw_block(state, size, source(size), run).T
    return z


def _draw_block(state: State, count: int, uniforms: _Uniforms, run: Callable) -> np.ndarray:
    """Return draws with a row for each wire."""
    z = np.empty((state.dim, count))
    inverters: dict[int, Inverter] = {}

    def visit(site: Site, incoming: np.ndarray, awaited: bool) -> _Visit:
        if site.variable is None:
            amplitudes = (incoming @ site.array.reshape(len(site.array), -1)).reshape(count, site.array.shape[1], -1)
            chosen, rest = _measure(amplitudes, uniforms.for_index())
            features = np.eye(site.array.shape[1])[chosen]
        else:
            basis, numbers = state.bases[site.variable], uniforms.for_wire()
            by_bond = numbers.shape[1] > 1 and _suits_bond(site, incoming)
            if by_bond:
                inverter = Inverter.of(basis, site.array.reshape(len(site.array), basis.size, -1).transpose(2, 0, 1))
            else:
                if id(basis) not in inverters:
                    inverters.clear()  # runs of wires share a basis, and a table for every wire would be large
                    inverters[id(basis)] = Inverter.of(basis)
                inverter = inverters[id(basis)]
            z[site.variable], features, rest = _draw_wire(site, incoming, inverter, by_bond, numbers, run)
        return _Visit(site, rest, [features.T] if awaited else None)

    stack = [visit(state.sites[0], np.ones((count, 1)), False)]
    while stack:
        top = stack[-1]
        waiting = len(top.site.children) - top.finished
        if waiting:
            child = top.site.children[top.finished]
            joint = top.rest.reshape(count, len(child.array), -1)
            incoming = top.rest if waiting == 1 else _measure(joint.swapaxes(1, 2), uniforms.for_index())[1]
            if waiting == 1 and top.vectors is None:
                stack.pop()
            stack.append(visit(child, incoming, waiting > 1 or top.vectors is not None))
            continue
        stack.pop()
        if top.vectors is not None:
            amplitude, parent = close(top.site.array, top.vectors), stack[-1]
            normalize(amplitude)
            parent.rest = np.einsum("cn,ncr->nr", amplitude, parent.rest.reshape(count, len(amplitude), -1))
            parent.finished += 1
            if parent.vectors is not None:
                parent.vectors.append(amplitude)
    return z


def _measure(amplitudes: np.ndarray, uniforms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Draw the middle index of (n, size, rest) by the Born rule, and return it with what is left."""
    weights = (np.abs(amplitudes) ** 2).sum(-1)
    cumulative = weights.cumsum(-1)
    chosen = (cumulative[:, :-1] <= uniforms * cumulative[:, -1:]).sum(-1)
    rows = np.arange(len(weights))
    return chosen, amplitudes[rows, chosen] / np.sqrt(weights[rows, chosen, None])


def _suits_bond(site: Site, incoming: np.ndarray) -> bool:
    """Return whether a wire's CDFs are cheaper as quadratic forms in the incoming vector than in its amplitudes."""
    bond, size = site.array.shape[:2]
    is_real = not (np.iscomplexobj(incoming) or np.iscomplexobj(site.array))
    by_bond, by_amplitudes = bond * (bond + 1) // 2, size * (size + 1) // 2
    return is_real and len(incoming) * (by_amplitudes - by_bond) > _DRAWS_AN_INTEGRAL * site.array[0, 0].size * by_bond


def _draw_wire(
    site: Site, incoming: np.ndarray, inverter: Inverter, by_bond: bool, uniforms: np.ndarray, run: Callable
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return z, phi(z), and the state of the site's children."""
    count, size = len(incoming), site.array.shape[1]
    matrix = site.array.reshape(len(site.array), size, -1).swapaxes(1, 2).reshape(len(site.array), -1)
    position, features = np.empty(count), np.empty((count, size))
    rest = np.empty((count, matrix.shape[1] // size), dtype=np.result_type(incoming, matrix))

    def job(rows: slice) -> None:
        for part in chunks(rows.stop - rows.start, matrix.shape[1], max(_CACHED_ELEMENTS, 64 * matrix.shape[1])):
            part = slice(rows.start + part.start, rows.start + part.stop)
            amplitudes = (incoming[part] @ matrix).reshape(part.stop - part.start, -1, size)
            if np.iscomplexobj(amplitudes):  # real and imaginary parts are two components of the mixture
                amplitudes = np.stack([amplitudes.real, amplitudes.imag], 2).reshape(len(amplitudes), -1, size)
            outputs = position[part], features[part], rest[part].view(float)
            vectors = np.ascontiguousarray(incoming[part]) if by_bond else None
            draw_leg(amplitudes, uniforms[part], inverter.powers, inverter.cumulative, *outputs, vectors)

    run(job)
    return inverter.table.at(position), features, rest
