"""Which discrete variables each of a model's terms reads, from the terms that change when some of them move.

Many variables are moved in groups, by the digits of their numbers and then at random, and a term keeps a variable only
if it followed every group of that one's. That is group testing, and takes a number of evaluations like log N.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qtnvi.numerics.sum_product import Scope
from qtnvi.summing.design import Design, by_terms
from qtnvi.summing.interactions import is_wrong
from qtnvi.summing.source import Source


class Settings(NamedTuple):
    groups: int = 16
    hashes: int = 5  # random groupings, each of which clears most pairs that the digits leave by chance
    tests: int = 24  # random configurations in a round
    most_rounds: int = 30
    widest: int = 4096  # entries of a term on over two variables, past which it is likely a sum of smaller ones


SETTINGS = Settings()


def design_of_terms(
    source: Source,
    h: np.ndarray,
    anchor: np.ndarray,
    rng: np.random.Generator,
    known: Sequence[Scope] | None = None,
    suspects: np.ndarray | None = None,
) -> Design | None:
    """Return the design of the target's terms. None if one reads too many variables to be a table.

    Args:
        known: What each has been seen to read.
        suspects: Configurations to test first.
    """
    terms = source.target._terms
    assert terms is not None
    if terms.scopes is not None:
        numbers = {d: number for number, d in enumerate(source.summed)}
        scopes = [tuple(sorted(numbers[d] for d in scope if d in numbers)) for scope in terms.scopes]
        return None if _is_wide(source, scopes) else by_terms(source, anchor, scopes)
    count, top = terms.count, source.sizes - 1
    scopes, pairs = list(known or [()] * count), [] if known else [(0 * top, top), (top, 0 * top)]
    for _ in range(SETTINGS.most_rounds):
        for base, other in pairs:
            found = _followers(source, h, base, other, count, rng)
            if found is None:
                return None
            for term, d in found.tolist():
                scopes[term] = scopes[term] if d in scopes[term] else tuple(sorted((*scopes[term], d)))
        if _is_wide(source, scopes):
            return None
        design = by_terms(source, anchor, scopes)
        levels = source.random_levels(SETTINGS.tests, rng)
        pairs, suspects = _misses(design, h, levels if suspects is None else np.vstack([suspects, levels]), rng), None
        if not pairs:
            return design
    return None


def _is_wide(source: Source, scopes: Sequence[Scope]) -> bool:
    sizes = source.sizes.tolist()
    return any(len(scope) > 2 and math.prod(sizes[d] for d in scope) > SETTINGS.widest for scope in set(scopes))


def _differ(values: np.ndarray, others: np.ndarray) -> np.ndarray:
    return is_wrong(1e4 * values, 1e4 * others) & ~(np.isnan(values) & np.isnan(others))  # one term rounds little


def _misses(
    design: Design, h: np.ndarray, levels: np.ndarray, rng: np.random.Generator
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return some pairs of configurations that agree on a term's scope, and not on its value.

    The design's own are tested too, since they hold every level of every variable.
    """
    source, graph, scopes = design.source, design.graph, design.scopes
    assert scopes is not None
    answers = design.answers(h)[0][0]
    values = np.vstack([answers, source.oracle.terms(source.points(h, levels), len(scopes))])
    levels, numbers = np.vstack([design.configurations(), levels]), {s: k for k, s in enumerate(graph.scopes)}
    entries = graph.entries(levels)[:, [numbers[scope] for scope in scopes]]
    twins = design.matrix.indices[design.matrix.indptr[entries]] // len(scopes)
    rows, terms = np.nonzero(_differ(values, np.take_along_axis(answers, twins, 0)))
    chosen = rng.permutation(len(rows))[: 2 + 8 * SETTINGS.groups // len(source.sizes)]
    pairs = [(levels[rows[k]], levels[twins[rows[k], terms[k]]]) for k in chosen]
    return [*pairs, *((b, a) for a, b in pairs)]


def _followers(
    source: Source, h: np.ndarray, base: np.ndarray, other: np.ndarray, terms: int, rng: np.random.Generator
) -> np.ndarray | None:
    """Return the pairs (term, variable) for which moving the variable from `base` to `other` changes the term."""
    count, groups = len(base), SETTINGS.groups
    at_base = source.oracle.terms(source.points(h, base[None]), terms)

    def follows(labels: np.ndarray) -> np.ndarray:
        moved = np.where(np.arange(labels.max() + 1)[:, None] == labels, other, base)
        return _differ(source.oracle.terms(source.points(h, moved), terms), at_base).T

    digits = math.ceil(math.log(max(count, 2), groups))
    if count <= groups * (digits + SETTINGS.hashes):
        return np.argwhere(follows(np.arange(count)))
    pairs = np.column_stack([np.arange(terms), np.zeros(terms, int)])
    for digit in range(digits):
        followed = follows(np.arange(count) // groups**digit % groups)
        if (followed.sum(1) > groups / 2).any():
            return None
        rows, values = np.nonzero(followed[pairs[:, 0]])
        pairs = pairs[rows] + np.outer(values * groups**digit, [0, 1])
    pairs = pairs[pairs[:, 1] < count]
    for _ in range(SETTINGS.hashes):
        labels = rng.permutation(count) % groups
        pairs = pairs[follows(labels)[pairs[:, 0], labels[pairs[:, 1]]]]
    return pairs
