"""Sums over discrete variables, and the search for their tables, against enumeration."""

import itertools

import numpy as np
import pytest
import torch
from scipy.special import logsumexp, softmax

import qtnvi
from qtnvi.numerics.sum_product import FactorGraph
from qtnvi.summing.design import by_slices
from qtnvi.summing.source import Source
from qtnvi.summing.sums import Sums
from qtnvi.summing.tabulation import Tabulation
from qtnvi.targets.oracle import Oracle


def every(sizes):
    return np.array(list(itertools.product(*map(range, sizes))))


def source_of(target):
    return Source(Oracle(target), {d: kind.array for d, kind in enumerate(target._variables.kinds) if kind})


@pytest.mark.parametrize("seed", range(5))
def test_sums_probabilities_and_draws_match_enumeration(seed):
    rng = np.random.default_rng(seed)
    sizes = rng.permutation([1, 2, 2, 3, 3, 4])
    graph = FactorGraph(sizes, [tuple(rng.permutation(6)[: rng.integers(2, 4)].tolist()) for _ in range(5)])
    values, levels = rng.normal(size=(3, graph.length)), every(sizes)
    values[:, rng.integers(graph.starts[6], graph.length - 1)] = -np.inf
    heights = np.array(
        [
            sum(
                row[graph.table(k)].reshape(shape)[tuple(levels[:, scope].T)]
                for k, (scope, shape) in enumerate(zip(graph.scopes, graph.shapes, strict=True))
            )
            for row in values
        ]
    )
    totals, shares = graph.probabilities(values)
    masses = softmax(heights, 1)
    np.testing.assert_allclose(totals, logsumexp(heights, 1), atol=1e-12)
    np.testing.assert_allclose(shares[:, graph.table(2)], masses @ np.eye(sizes[2])[levels[:, 2]], atol=1e-12)
    drawn = graph.draw(values[:1], rng.random((40_000, 6)))
    counts = np.bincount(np.ravel_multi_index(drawn.T, sizes), minlength=len(levels))
    assert np.abs(counts / 40_000 - masses[0]).max() < 0.01
    assert not counts[masses[0] == 0].any()


@pytest.mark.parametrize("seed", range(4))
def test_interactions_of_any_order_are_found_even_where_they_cancel(seed):
    rng = np.random.default_rng(seed)
    groups = [rng.permutation(30)[:size] for size in [2] * 20 + [3] * 4 + [5]]
    signs = rng.choice([-1.0, 1.0], len(groups))

    def log_prob(s):
        return sum(sign * s[:, group].prod(1) for sign, group in zip(signs, groups, strict=True))

    target = qtnvi.Target(log_prob, 30, backend="numpy", discrete=dict.fromkeys(range(30), (-1, 1)))
    tables, levels = Tabulation(source_of(target), rng), rng.integers(2, size=(500, 30))
    np.testing.assert_allclose(
        tables.design.graph.evaluate(tables.sums.first, levels), log_prob(2 * levels - 1), atol=1e-9
    )
    pairs = [pair for link in tables.design.graph.links for pair in itertools.combinations(link, 2)]
    assert all(any(set(pair) <= set(group) for group in groups) for pair in pairs)


@pytest.mark.parametrize("tails", ["normal", "student"])
def test_interpolated_sums_and_scores_match_those_of_full_tables(tails):
    y = torch.tensor(np.random.default_rng(0).normal(size=40))

    def log_prob(x):
        squares = (y - torch.where(x[:, 2:] == 1, x[:, :1], x[:, 1:2])) ** 2
        return -(squares / 2 if tails == "normal" else 2 * (squares / 3).log1p()).sum(1)

    def marginal(h):
        squares = (y[:, None] - h[:, None]) ** 2
        return (-squares / 2 if tails == "normal" else -2 * (squares / 3).log1p()).logsumexp(2).sum(1)

    rng, target = np.random.default_rng(0), qtnvi.Target(log_prob, 42, discrete=dict.fromkeys(range(2, 42), 2))
    sums = Sums(by_slices(source_of(target), np.zeros(40, int), []), np.array([[0.3, -0.2]]), rng)
    h, truth = rng.normal(size=(300, 2)), qtnvi.Target(marginal, 2)
    log_p, score = sums.log_prob_and_score(h)
    np.testing.assert_allclose(log_p, truth.log_prob(h), atol=1e-3)
    np.testing.assert_allclose(score, truth.score(h), atol=1e-2)
    if tails == "normal":
        assert sums.source.oracle.evaluations < 300 * 41 / 3
