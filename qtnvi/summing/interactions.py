"""Which discrete variables of a black box interact, learnt from configurations at which the tables so far are wrong.

Each is cut down to the fewest moves from the anchor that still make them wrong. Those variables have an interaction of
their own, of whatever order, or a constraint. Bisection finds each in about log N evaluations.

Reference: Zeller and Hildebrandt (2002), "Simplifying and isolating failure-inducing input", IEEE TSE 28.
"""

import itertools
import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from qtnvi.errors import UnsupportedError
from qtnvi.imports import nx
from qtnvi.numerics.sum_product import MOST_WORK, FactorGraph, Scope
from qtnvi.summing.design import Design, by_slices, subsets
from qtnvi.summing.source import Source


class Settings(NamedTuple):
    faint: tuple[float, float] = (1e-5, 1e-11)  # nats, and the share of log p, by which tables may be off
    tests: int = 192  # configurations of each sort in a round
    few: int = 256  # configurations, which are all asked with no search
    whole: tuple[int, int] = (2**20, 2**16)  # the most that are, if nothing else will do: with no h, and with one
    links: tuple[int, int] = (2000, 12)  # at most: so many, and so many more for each variable
    widest: int = 9  # variables in one link


SETTINGS = Settings()


def is_wrong(tabled: np.ndarray, log_p: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        allowed = SETTINGS.faint[0] + SETTINGS.faint[1] * np.fmin(np.abs(log_p), np.abs(tabled))
        return ~((tabled == log_p) | (np.abs(tabled - log_p) < allowed))


def find_interactions(
    source: Source,
    h: np.ndarray,
    anchor: np.ndarray,
    rng: np.random.Generator,
    links: Iterable[Scope] = (),
    suspects: np.ndarray | None = None,
) -> Design:
    """Return a design whose tables pass the tests at one point h, as far as more links can make them.

    Args:
        suspects: Configurations to test first.
    """
    count, known, tests = len(source.sizes), set(links), SETTINGS.tests
    states = math.prod(source.sizes.tolist())
    may_be_whole = states <= SETTINGS.whole[bool(source.continuous)]
    while count > 1 and states > SETTINGS.few:
        design = by_slices(source, anchor, known)
        values = design.checked_tables(h)

        def fails(levels: np.ndarray, graph: FactorGraph = design.graph, values: np.ndarray = values) -> np.ndarray:
            log_p = source.log_prob(h, levels)
            source.require_numbers(h, levels, log_p)
            return is_wrong(graph.evaluate(values, levels), log_p)

        levels = _tests(design, values, tests, rng)
        levels, suspects = levels if suspects is None else np.vstack([suspects, levels]), None
        wrong = levels[fails(levels)]
        found = set(_fewest_moves(wrong[: max(tests // 3, 1)], anchor, fails, rng))
        found -= {part for link in known for part in subsets(link)}
        if not len(wrong) or not (found or may_be_whole):
            return design
        known, tests = _with_cliques(known | found, source.sizes), max(6 * min(len(found), count), SETTINGS.tests)
        entries = sum(math.prod(source.sizes[list(link)].tolist()) for link in known)
        is_many = len(known) > SETTINGS.links[0] + SETTINGS.links[1] * count or entries > SETTINGS.whole[0]
        is_tangled = is_many or max(map(len, known), default=0) > SETTINGS.widest
        if may_be_whole and (is_tangled or not found or entries > states / 4):
            break
        if is_tangled:
            raise UnsupportedError(
                f"these {count} variables interact in too many ways to tabulate: {len(known):,} groups of up to "
                f"{max(map(len, known))} so far, among {states:.3g} configurations. Write the model so that each term "
                "reads only a few of them, or give them continuous stand-ins, as a horseshoe does for indicators"
            )
    return by_slices(source, anchor, [tuple(range(count))])


def _with_cliques(links: set[Scope], sizes: np.ndarray) -> set[Scope]:
    """Once three variables interact, take each small clique around them for a link. A sum has to carry it anyway."""
    larger = [link for link in links if len(link) > 2]
    if not larger or len(links) > SETTINGS.links[0]:
        return links
    graph = nx.Graph(pair for link in links for pair in itertools.combinations(link, 2))
    cliques = itertools.islice(nx.find_cliques(graph.subgraph(itertools.chain(*larger))), 2 * len(sizes))
    small = {tuple(sorted(clique)) for clique in cliques if math.prod(sizes[clique].tolist()) <= SETTINGS.few}
    return (links - {part for clique in small for part in subsets(clique)}) | small


def neighbours(source: Source, levels: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return each configuration with two variables moved, by a step or anywhere. They are often side by side."""
    moved, rows, count = levels.copy(), np.arange(len(levels)), len(source.sizes)
    first = rng.integers(count, size=len(rows))
    second = np.where(rng.random(len(rows)) < 0.5, (first + 1) % count, rng.integers(count, size=len(rows)))
    for d in first, second:
        steps = np.where(rng.random(len(rows)) < 0.5, rng.choice([-1, 1], len(rows)), rng.integers(source.sizes[d]))
        moved[rows, d] = (moved[rows, d] + steps) % source.sizes[d]
    return moved


def _tests(design: Design, values: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return some that the tables allow, some with any share of the variables moved, and the neighbours of a few."""
    source, graph = design.source, design.graph
    if np.isfinite(values).all():
        anywhere = source.random_levels(count, rng)
    else:
        if graph.work > MOST_WORK:
            graph = FactorGraph(graph.sizes, [])
        support = np.where(np.isfinite(values[:, : graph.length]), 0.0, -np.inf)
        support[:, -1] = 0.0
        anywhere = graph.draw(support, rng.random((count, len(source.sizes))))
    shares = len(source.sizes) ** -rng.random((count, 1))
    some = np.where(rng.random(anywhere.shape) < 2 * shares, anywhere, design.anchor)
    return np.vstack([anywhere, some, neighbours(source, some, rng)])


def _fewest_moves(
    wrong: np.ndarray, anchor: np.ndarray, fails: Callable[[np.ndarray], np.ndarray], rng: np.random.Generator
) -> list[Scope]:
    """Take each one's moves in a random order. The last of the shortest run that fails is needed, and is kept."""
    ranks = np.where(wrong == anchor, 2.0, rng.random(wrong.shape)).argsort(1).argsort(1)
    needed, high = np.zeros(wrong.shape, bool), (wrong != anchor).sum(1)

    def still_fails(rows: np.ndarray, moved: np.ndarray) -> np.ndarray:
        return fails(np.where(moved, wrong[rows], anchor))

    live = np.flatnonzero(high)
    while len(live):
        low = np.zeros(len(wrong), int)
        while len(rows := live[high[live] - low[live] > 1]):
            middle = (low[rows] + high[rows]) // 2
            failed = still_fails(rows, needed[rows] | (ranks[rows] < middle[:, None]))
            high[rows[failed]], low[rows[~failed]] = middle[failed], middle[~failed]
        high[live] -= 1
        needed[live] |= ranks[live] == high[live, None]
        live = live[(high[live] > 0) & (needed[live].sum(1) <= SETTINGS.widest) & ~still_fails(live, needed[live])]
    for _ in range(2):  # errors that cancel can leave a move that is not needed
        for place in range(SETTINGS.widest + 1):
            rows = np.flatnonzero(needed.sum(1) > max(place, 2))
            fewer = needed[rows] & (needed[rows].cumsum(1) != place + 1)
            failed = still_fails(rows, fewer)
            needed[rows[failed]] = fewer[failed]
    return [tuple(np.flatnonzero(row).tolist()) for row in needed if row.sum() > 1]
