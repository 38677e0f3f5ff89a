"""The one place that asks the target."""

import numpy as np
import pytest
import torch

import qtnvi
from qtnvi.targets.oracle import Limit, Oracle, OutOfEvaluations

X = np.random.default_rng(0).normal(size=(100, 3))


def recorded(function):
    sizes = []
    return sizes, lambda x: sizes.append(len(x)) or function(x)


def quadratic(x):
    return -(x**2).sum(-1) / 2


def test_log_p_and_the_score_come_from_one_call():
    sizes, log_prob = recorded(quadratic)
    oracle = Oracle(qtnvi.Target(log_prob, dim=3, batch_size=64))
    log_p, score = oracle.ask(X, log_prob=True, score=True)
    assert sizes == [64, 36] and oracle.evaluations == 100
    np.testing.assert_allclose(log_p, quadratic(X))
    np.testing.assert_allclose(score, -X)


def test_a_request_past_the_limit_is_not_begun():
    sizes, log_prob = recorded(quadratic)
    oracle = Oracle(qtnvi.Target(log_prob, dim=3, batch_size=8))
    oracle.limit = Limit(99)
    with pytest.raises(OutOfEvaluations):
        oracle.ask(X, log_prob=True, score=False)
    assert not sizes and oracle.affordable() == 99


@pytest.mark.parametrize("backend", ["torch", "numpy"])
def test_batches_shrink_as_the_data_grow(backend):
    def most_rows(rows):
        data = np.ones((3, rows)) if backend == "numpy" else torch.ones(3, rows, dtype=torch.float64)
        oracle = Oracle(qtnvi.Target(lambda x: -((x @ data) ** 2).sum(-1), dim=3, backend=backend))
        oracle.ask(X[:17], log_prob=True, score=False)
        return oracle.rows

    assert most_rows(10) == 4096
    assert 64 <= most_rows(2000) <= 128  # in cache
    assert 2**25 < most_rows(400_000) * 400_000 * 8 <= 2**28


def test_a_fit_keeps_to_the_batch_size():
    sizes, log_prob = recorded(quadratic)
    q = qtnvi.fit(qtnvi.Target(log_prob, dim=3, batch_size=50), seed=0)
    assert max(sizes) == 50 and sum(sizes) == q.report.evaluations


@pytest.mark.parametrize(
    "keywords",
    [
        {"log_prob": lambda x: -(x @ x) / 2},
        {"log_prob": lambda x: -float(x @ x) / 2, "backend": "numpy"},
        {"log_prob": lambda x: -float(x @ x) / 2, "score": lambda x: list(-x), "backend": "numpy"},
    ],
)
def test_a_function_of_one_point(keywords):
    target = qtnvi.Target(dim=3, vectorized=False, **keywords)
    np.testing.assert_allclose(target.log_prob(X), quadratic(X))
    np.testing.assert_allclose(target.score(X), -X, atol=1e-8)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [({"batch_size": 0}, "batch_size"), ({"vectorized": "no"}, "vectorized"), ({"vectorized": False}, "shape")],
)
def test_bad_ways_to_batch_are_refused(keywords, message):
    with pytest.raises(qtnvi.QtnviError, match=message):
        qtnvi.Target(lambda x: -(x**2), dim=3, **keywords).log_prob(X)
