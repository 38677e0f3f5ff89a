"""sqrt(p) as a chain, for a graph too wide for exact tables: each factor's root is multiplied in, with truncation.

    G━━G━━G━━G━━G━━G          A factor is diagonal on the grids, and has low rank between its variables. It is zipped
    │  f──┼──┼──f  │          in from the left with room to spare, and a sweep back cuts each bond in canonical form.

The weight that is dropped is about half the KL. What is dropped early could matter later, if the factors still to come
favoured it. So each is first balanced, by Sinkhorn's scaling, to favour no value of any one of its variables.

References:
    Stoudenmire and White (2010), "Minimally entangled typical thermal state algorithms",
    https://arxiv.org/abs/1002.1305
    Sinkhorn and Knopp (1967), "Concerning nonnegative matrices and doubly stochastic matrices", Pacific J. Math. 21.
"""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qtnvi.basis.base import Basis
from qtnvi.basis.narrowed import Narrowed
from qtnvi.deadline import check_deadline
from qtnvi.density.state import State
from qtnvi.errors import UnsupportedError
from qtnvi.grids.grid import Grid
from qtnvi.grids.project import Projection, Truncation
from qtnvi.grids.tabulate import Scope, Table
from qtnvi.imports import nx
from qtnvi.network.sites import Site, canonical, network_of
from qtnvi.network.truncation import truncated_svd
from qtnvi.numerics.sum_product import spread
from qtnvi.records import Record


class Settings(NamedTuple):
    room: float = 1.25  # times the largest bond, while a factor is zipped in
    scalings: int = 30
    level: float = 0.01  # nats, within which a margin is level
    bonds: tuple[int, ...] = (16, 32, 48, 64, 96, 128, 192, 256)
    most_work: float = 1e11  # bonds crossed, times the largest's cube, times a leg's square: about a minute
    most_crossed: int = 300_000  # bonds, each of which takes a fraction of a millisecond however small
    decay: float = 2.0  # the power of the largest bond by which the loss falls, about
    hopeless: float = 1.0  # nats, past which even the largest bond that could be afforded is not tried
    floor: float = 1e-6  # the least weight of a node, when a factor's rank is chosen


SETTINGS = Settings()
KL_PER_LOST_WEIGHT = 2.0


class Growth(Record):
    """The largest bond to try next, for factors that cross so many bonds in all."""

    crossed: int
    goal: float
    bond: int
    most: int

    @classmethod
    def of(cls, order: Sequence[int], scopes: Iterable[Scope], goal: float, most: int | None = None) -> "Growth":
        crossed = spans(order, scopes)
        if crossed > SETTINGS.most_crossed:
            raise UnsupportedError(
                f"this graph is too wide for tables, and too large for a chain: its factors would cross {crossed:,} "
                "bonds. A chain holds a lattice of up to about 10 x 10"
            )
        most = most or SETTINGS.bonds[-1]
        return cls(crossed, goal, min(SETTINGS.bonds[0], most), most)

    @property
    def truncation(self) -> Truncation:
        each = self.goal / (4 * KL_PER_LOST_WEIGHT * max(self.crossed, 1))
        return Truncation(each, each, self.bond)

    def after(self, product: "Product") -> "Growth | None":
        """Return None if the product is near enough, or if no bond that can be afforded would make it of use."""
        kl, leg = KL_PER_LOST_WEIGHT * product.lost, np.mean([array.shape[1] for array in product.arrays])
        sizes = sorted({min(bond, self.most) for bond in SETTINGS.bonds})
        sizes = [bond for bond in sizes if bond > self.bond and self.crossed * bond**3 * leg**2 <= SETTINGS.most_work]
        guesses = kl * (self.bond / np.array(sizes)) ** SETTINGS.decay
        if kl < self.goal or product.capped < product.lost / 4 or not sizes or guesses[-1] > SETTINGS.hopeless:
            return None
        wanted = sizes[min(int((guesses > self.goal).sum()), len(sizes) - 1)]
        return replace(self, bond=max(bond for bond in sizes if bond <= max(min(wanted, 3 * self.bond), sizes[0])))


class Product(NamedTuple):
    """A chain in canonical form about its first site."""

    order: list[int]
    arrays: list[np.ndarray]
    """(bond, leg, bond)."""
    legs: list[np.ndarray]
    """For each site, its leg's orthonormal functions on the grid: (nodes, leg)."""
    lost: float
    capped: float

    def marginals(self) -> list[np.ndarray]:
        """Return each variable's probabilities at its nodes."""
        above, found = np.ones((1, 1)), {}
        for d, array, leg in zip(self.order, self.arrays, self.legs, strict=True):
            weighted = np.tensordot(above, array, 1)
            found[d] = ((leg @ np.tensordot(weighted, array, ((0, 2), (0, 2)))) * leg).sum(1).clip(0.0)
            above = np.tensordot(weighted, array, ((0, 1), (0, 1)))
        return [found[d] for d in range(len(found))]

    def project(self, grids: Sequence[Grid], bases: Sequence[Basis], is_narrowed: bool) -> Projection:
        """Return it on some bases, or on as many of their combinations as its legs have."""
        sites, wires, unresolved, above = [], list(bases), np.zeros(len(bases)), np.ones((1, 1))
        for d, array, leg in zip(self.order, self.arrays, self.legs, strict=True):
            overlap, weighted = grids[d].functions.T @ leg, np.tensordot(above, array, 1)
            rho, above = (np.tensordot(weighted, array, (axes, axes)) for axes in ((0, 2), (0, 1)))
            unresolved[d] = max(1 - np.trace(overlap @ rho @ overlap.T), 0.0)
            if is_narrowed:
                combinations, overlap = np.linalg.qr(overlap)
                wires[d] = Narrowed(bases[d], combinations)
            sites.append(Site(d, overlap @ array))
        sites[-1].array = sites[-1].array[..., 0]
        for site, following in itertools.pairwise(sites):
            site.children = [following]
        root = canonical(sites[0])
        assert root is not None
        return Projection(State.of(network_of(root), wires), unresolved, self.lost, self.capped)


def chain_order(graph: nx.Graph) -> list[int]:
    """Return the user's own order, or the reverse Cuthill-McKee one if the edges then span fewer bonds."""
    orders = sorted(graph), list(nx.utils.reverse_cuthill_mckee_ordering(graph))
    return min(orders, key=lambda order: spans(order, graph.edges))


def spans(order: Sequence[int], scopes: Iterable[Scope]) -> int:
    """Return how many bonds the factors cross in all, to which the work is proportional."""
    place = {d: number for number, d in enumerate(order)}
    return sum(max(place[d] for d in scope) - min(place[d] for d in scope) for scope in scopes if scope)


def multiply(tables: Iterable[Table], grids: Sequence[Grid], order: Sequence[int], truncation: Truncation) -> Product:
    """Return sqrt(p) on the grids, where log p is the sum of the tables."""
    place = {d: number for number, d in enumerate(order)}
    alone, links = _balanced(tables, [grid.log_weights for grid in grids], place)
    chain = _Chain([_root(alone[d]) for d in order], truncation)
    for scope in sorted(links, key=lambda scope: [place[d] for d in scope]):
        check_deadline()
        chain.apply([place[d] for d in scope], _root(links[scope]))
    chain.move_to(0)
    return Product(list(order), chain.arrays, chain.legs, chain.lost, chain.capped)


def _root(values: np.ndarray) -> np.ndarray:
    return np.exp((values - values.max()) / 2)


def _balanced(
    tables: Iterable[Table], log_weights: Sequence[np.ndarray], place: dict[int, int]
) -> tuple[list[np.ndarray], dict[Scope, np.ndarray]]:
    """Return the same sum as a table for each variable, and others that have level margins and lie in no other."""
    alone, links, holding = [each.copy() for each in log_weights], dict[Scope, np.ndarray](), dict[int, list[Scope]]()
    for table in sorted(tables, key=lambda table: -len(table.variables)):
        own = table.variables
        if len(own) == 1:
            alone[own[0]] += table.values
        elif own:
            home = next((scope for scope in holding.get(own[0], ()) if set(own) <= set(scope)), None)
            if home is None:
                home = tuple(sorted(own, key=place.__getitem__))
                for d in home:
                    holding.setdefault(d, []).append(home)
            links[home] = links.get(home, 0.0) + spread(table.values, own, home)
    for scope, values in links.items():
        for turn, (axis, d) in itertools.product(range(SETTINGS.scalings), enumerate(scope)):
            weights = spread(log_weights[d], (d,), scope)
            others = sum(spread(log_weights[other], (other,), scope) for other in scope) - weights
            margin = _log_sum(values + others, tuple(k for k in range(len(scope)) if k != axis))
            values = values - np.where(np.isfinite(margin), margin, 0.0)
            alone[d] += margin.ravel()
            if turn and axis and not np.ptp(margin[np.isfinite(margin)]) > SETTINGS.level:
                break
        links[scope] = values
    return alone, links


def _log_sum(values: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    top = values.max(axes, keepdims=True).clip(-1e300)
    with np.errstate(divide="ignore"):
        return top + np.log(np.exp(values - top).sum(axes, keepdims=True))


class _Chain:
    """In canonical form about the site `centre`."""

    def __init__(self, roots: Sequence[np.ndarray], truncation: Truncation) -> None:
        self.legs = [(root / np.linalg.norm(root))[:, None] for root in roots]
        self.arrays, self.centre = [np.ones((1, 1, 1)) for _ in roots], 0
        self.lost = self.capped = 0.0
        self._masses, self._truncation = [leg[:, 0] ** 2 for leg in self.legs], truncation

    def move_to(self, place: int) -> None:
        while self.centre != place:
            array, step = self.arrays[self.centre], 1 if place > self.centre else -1
            if step > 0:
                q, r = np.linalg.qr(array.reshape(-1, array.shape[2]))
                pair = q.reshape(*array.shape[:2], -1), np.tensordot(r, self.arrays[self.centre + 1], 1)
            else:
                q, r = np.linalg.qr(array.reshape(len(array), -1).T)
                pair = q.T.reshape(-1, *array.shape[1:]), self.arrays[self.centre - 1] @ r.T
            self.arrays[self.centre], self.arrays[self.centre + step] = pair
            self.centre += step

    def apply(self, places: list[int], root: np.ndarray) -> None:
        """Multiply by a table over the sites at some ascending places."""
        self.move_to(places[0])
        cores, arrays, largest = self._cores(places, root), self.arrays, self._truncation.largest_bond
        carried = np.eye(len(arrays[self.centre]))[:, None]  # (new bond, the factor's, old bond)
        for place in range(places[0], places[-1] + 1):
            block = np.tensordot(carried, arrays[place], 1)
            if place in cores:
                block = self._through(place, cores[place], block)
            block = block.swapaxes(1, 2)
            if place == places[-1]:
                arrays[place] = block[:, :, 0] / np.linalg.norm(block)
                break
            flat = block.reshape(len(block) * block.shape[1], -1)
            isometry = self._cut(flat.T, self._truncation.per_bond / 4, int(SETTINGS.room * largest))
            arrays[place] = isometry.reshape(*block.shape[:2], -1)
            carried = (isometry.T @ flat).reshape(-1, *block.shape[2:])
            carried /= np.linalg.norm(carried)
        for place in range(places[-1], places[0] - 1, -1):
            if place in cores:
                self._narrow(place)
            if place > places[0]:
                flat = arrays[place].reshape(len(arrays[place]), -1)
                isometry = self._cut(flat, self._truncation.per_bond, largest)
                arrays[place] = isometry.T.reshape(-1, *arrays[place].shape[1:])
                arrays[place - 1] = arrays[place - 1] @ (flat @ isometry)

    def _cores(self, places: list[int], root: np.ndarray) -> dict[int, np.ndarray]:
        """Return a table as a train (rank, nodes, rank) by TT-SVD, with its nodes weighted by their present masses.

        The cores on the right are orthonormal under those, which is what zipping from the left takes them to be.
        """
        weights = [np.sqrt(self._masses[place] + SETTINGS.floor) for place in places]
        cores, rest = {}, root[..., None]
        for number in range(len(places) - 1, 0, -1):
            left = np.prod(np.broadcast_arrays(*np.ix_(*weights[:number])), axis=0).reshape(-1, 1)
            flat = (rest * weights[number][:, None]).reshape(len(left), -1)
            isometry = self._cut(flat * left, self._truncation.per_bond, flat.shape[1])
            cores[places[number]] = isometry.T.reshape(-1, *rest.shape[-2:]) / weights[number][:, None]
            rest = (flat @ isometry).reshape(*rest.shape[:-2], -1)
        return cores | {places[0]: rest[None]}

    def _through(self, place: int, core: np.ndarray, block: np.ndarray) -> np.ndarray:
        """Take a block (bond, rank, leg, bond) through a core, and give the site the leg that it then needs."""
        operator = np.einsum("rns,nl->nsrl", core, self.legs[place])
        flat = np.moveaxis(block, 0, 2).reshape(operator[0, 0].size, -1)
        operator = operator.reshape(*operator.shape[:2], -1)
        rho = np.tensordot(operator @ (flat @ flat.T), operator, ((1, 2), (1, 2)))
        energies, vectors = np.linalg.eigh(rho)
        self.legs[place] = leg = vectors[:, energies.cumsum() >= self._truncation.per_bond / 4 * energies.sum()]
        found = np.tensordot(leg.T, operator, 1) @ flat
        return found.reshape(*found.shape[:2], len(block), -1).transpose(2, 1, 0, 3)

    def _narrow(self, place: int) -> None:
        array, budget = self.arrays[place], self._truncation.per_wire or 0.0
        flat = array.swapaxes(1, 2).reshape(-1, array.shape[1])
        isometry = self._cut(flat, budget, array.shape[1])
        self.arrays[place], self.legs[place] = isometry.T @ array, self.legs[place] @ isometry
        rho = (flat @ isometry).T @ (flat @ isometry)
        self._masses[place] = ((self.legs[place] @ rho) * self.legs[place]).sum(1).clip(0.0) / np.trace(rho)

    def _cut(self, matrix: np.ndarray, budget: float, most: int) -> np.ndarray:
        isometry, lost, forced = truncated_svd(matrix, budget, most)
        self.lost, self.capped = self.lost + lost, self.capped + forced * lost
        return isometry
