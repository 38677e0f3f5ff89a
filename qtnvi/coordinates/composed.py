"""The whole change of variables."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from qtnvi.arrays import Array, as_tensor, for_each_row, namespace
from qtnvi.coordinates.base import Map, Mapped, Undone
from qtnvi.coordinates.bounds import Bounds
from qtnvi.coordinates.levels import OfKinds
from qtnvi.coordinates.polytope import Polytope
from qtnvi.imports import torch
from qtnvi.kinds import Kind
from qtnvi.resources import chunks

Ask = Callable[[np.ndarray], list[np.ndarray]]

_TRACKED_NUMBERS, _FEWEST_ROWS = 2**21, 32
"""In one working array under autograd, which holds about ten; and the rows under which torch's overhead rules."""


@dataclass(frozen=True)
class Coordinates:
    """Maps in sequence, the user's side first. With none, the wires are the user's variables."""

    maps: tuple[Map, ...] = ()

    @property
    def separable(self) -> bool:
        """Whether each wire carries one of the user's variables."""
        return all(step.separable for step in self.maps)

    @property
    def kinds(self) -> tuple[Kind, ...]:
        """Each variable's, or none at all if they are all on a line."""
        return self.maps[0].kinds if self.maps and isinstance(self.maps[0], OfKinds) else ()

    @property
    def graph_bytes(self) -> int:
        """About how much autograd holds for each point in the maps that are wide."""
        return 64 * sum(step.footprint for step in self.maps)

    @property
    def opening(self) -> Coordinates:
        """The first maps, which open the bounds and any slanted walls."""
        return Coordinates(self._openers)

    def walled(self, dim: int) -> np.ndarray:
        """Return which coordinates of `opening` are the logarithm of a distance from a wall: (dim,)."""
        if self._openers and isinstance(last := self._openers[-1], Polytope):
            return np.isin(np.arange(dim), last.walled)
        return np.isfinite(self.bounds(dim)).any(1)

    def is_unresolved(self, x: np.ndarray) -> np.ndarray:
        """Return which of the user's points are so near a wall that their distance from it is lost to rounding."""
        return self._openers[-1].is_unresolved(x) if self._openers else np.zeros(len(x), bool)

    def nearest_resolved(self, u: np.ndarray) -> np.ndarray:
        """Return points in the coordinates of `opening`, moved away from the walls until they are not that near."""
        return self._openers[-1].nearest_resolved(u) if self._openers else u

    def then(self, *maps: Map) -> Coordinates:
        """Add maps on the wires' side."""
        return Coordinates((*self.maps, *maps))

    def after(self, start: Coordinates) -> Coordinates:
        """Return the maps from the wires of `start` to these. Usually they are those that were added to it."""
        pairs = zip(self.maps, start.maps, strict=False)
        shared = len(list(itertools.takewhile(lambda pair: pair[0].equals(pair[1]), pairs)))
        return Coordinates((*map(Undone, reversed(start.maps[shared:])), *self.maps[shared:]))

    def without_bounds(self) -> Coordinates:
        """Return the maps that follow the opening of the bounds."""
        return Coordinates(tuple(step for step in self.maps if not isinstance(step, Bounds)))

    def bounds(self, dim: int) -> np.ndarray:
        """Return each variable's bounds: (dim, 2)."""
        if self.maps and isinstance(self.maps[0], Bounds):
            return np.column_stack([self.maps[0].lower, self.maps[0].upper])
        return np.tile([-np.inf, np.inf], (dim, 1))

    def select(self, columns: Sequence[int]) -> Coordinates:
        """Return separable coordinates for some of their variables."""
        return Coordinates(tuple(step.select(columns) for step in self.maps))

    def restrict(self, columns: Sequence[int]) -> tuple[Coordinates, list[int]] | None:
        """Return the coordinates of some variables alone and their wires, if they depend on no other wire."""
        maps, wires = [], list(columns)
        for step in self.maps:
            found = step.restrict(wires)
            if found is None:
                return None
            maps.append(found[0])
            wires = found[1]
        return Coordinates(tuple(maps)), wires

    def contains(self, x: Array) -> Array:
        """Return which of the user's entries are finite, within bounds, and among any declared values."""
        first = self.maps[0] if self.maps else None
        return first.contains(x) if isinstance(first, Bounds | OfKinds) else namespace(x).isfinite(x)

    def rounded_inwards(self, x: np.ndarray) -> np.ndarray:
        """Move entries that have rounded on to a bound, where there is no density, to the next number inside."""
        bounds = self.maps[0] if self.maps else None
        if not isinstance(bounds, Bounds):
            return x
        for end, other in ((bounds.lower, bounds.upper), (bounds.upper, bounds.lower)):
            x = np.where((x == end) & np.isfinite(end), np.nextafter(end, other), x)
        return x

    def forward(self, x: Array) -> Mapped[Array]:
        """Return z(x) and log |dz/dx|."""
        return _through((step.forward for step in self.maps), x)

    def inverse(self, z: Array) -> Mapped[Array]:
        """Return x(z) and log |dx/dz|."""
        return _through((step.inverse for step in reversed(self.maps)), z)

    def pull_back(self, x: np.ndarray, score: Callable[[np.ndarray], np.ndarray], jacobian: bool = True) -> np.ndarray:
        """Return the score at x of the density whose score on the wires is `score(z)`.

        Without `jacobian` it is the plain chain rule, as for a difference of two scores.
        """
        return self._chain_rule(self.forward, x, lambda z: [score(z)], jacobian)[0]

    def push_forward(self, z: np.ndarray, score: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Return the score at z, on the wires, of the density whose score for the user is `score(x)`."""
        return self._chain_rule(self.inverse, z, lambda x: [score(x)])[0]

    def push_answers(self, z: np.ndarray, ask: Ask) -> list[np.ndarray]:
        """Return on the wires what one call of `ask(x)` gives for the user: perhaps log p, and last the score."""
        if any(type(step).push_score is Map.push_score for step in self.maps):
            return self._chain_rule(self.inverse, z, ask)
        points, total = [np.asarray(z, float)], np.zeros(len(z))
        with np.errstate(all="ignore"):
            for step in reversed(self.maps):
                image, log_det = step.inverse(points[-1])
                points, total = [*points, image], total + log_det
        *log_p, score = ask(points.pop())
        with np.errstate(all="ignore"):
            for step in self.maps:
                score = step.push_score(points.pop(), score)
            return [*(each + total for each in log_p), score]

    def pull_answers(self, x: np.ndarray, ask: Ask) -> list[np.ndarray]:
        """Return for the user what one call of `ask(z)` gives on the wires."""
        return self._chain_rule(self.forward, x, ask)

    def to_wires(self, x: np.ndarray) -> np.ndarray:
        """Return z(x) for a NumPy batch."""
        return self.forward(np.asarray(x))[0]

    def to_user(self, z: np.ndarray) -> np.ndarray:
        """Return x(z) for a NumPy batch."""
        return self.inverse(np.asarray(z))[0]

    @property
    def _openers(self) -> tuple[Bounds | Polytope, ...]:
        if not (self.maps and isinstance(self.maps[0], Bounds)):
            return ()
        return tuple(step for step in self.maps[:2] if isinstance(step, Bounds | Polytope))

    def _chain_rule(
        self, direction: Callable[[torch.Tensor], Mapped], points: np.ndarray, ask: Ask, jacobian: bool = True
    ) -> list[np.ndarray]:
        """Carry log p, if there is one, and the score through the maps. `ask` is called once, with all the images.

        Autograd keeps every working array. So a wide map goes once without it, and then again a few rows at a time.
        """

        def answers_at(images: torch.Tensor, log_det: torch.Tensor) -> list[np.ndarray]:
            *log_p, score = ask(images.detach().numpy())
            return [*((as_tensor(each) + log_det.detach()).numpy() for each in log_p), score]

        width = sum(step.footprint for step in self.maps)
        pieces = (
            list(chunks(len(points), width, max(_TRACKED_NUMBERS, _FEWEST_ROWS * width))) if width else [slice(None)]
        )
        answers, result = [], np.empty(points.shape)
        if len(pieces) > 1:
            mapped = (direction(as_tensor(points[rows])) for rows in pieces)
            answers = answers_at(*[torch.cat(parts) for parts in zip(*mapped, strict=True)])
        with torch.inference_mode(False), torch.enable_grad():
            for rows in pieces:
                tracked = as_tensor(points[rows]).clone().requires_grad_()
                images, log_det = direction(tracked)
                answers = answers or answers_at(images, log_det)
                total = (images * as_tensor(answers[-1][rows])).sum() + jacobian * log_det.sum()
                result[rows] = torch.autograd.grad(total, tracked)[0].numpy()
        return [*answers[:-1], result]


def _through(steps: Iterable[Callable[[Array], Mapped[Array]]], points: Array) -> Mapped[Array]:
    total = for_each_row(points, 0.0)
    with np.errstate(all="ignore"):  # a far point overflows, which callers look for in the result
        for step in steps:
            points, log_det = step(points)
            total = total + log_det
    return points, total
