"""What a target from any modelling library must satisfy."""

from concurrent.futures import ThreadPoolExecutor

import cloudpickle
import numpy as np
import pytest
from scipy import stats

import qtnvi
from qtnvi import interop
from qtnvi.targets.graph import dependency_graph
from qtnvi.targets.view import View

COUNTS = np.array([3.0, 1.0, 4.0, 1.0, 5.0])
EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
SERIES = np.array([0.3, -0.2, 0.9, 1.4, 0.8, 1.1])


def needs(module, extra):
    return pytest.importorskip(module, reason=f"needs the extra {extra}")


def points(target, n=5):
    return np.random.default_rng(0).normal(size=(n, target.dim))


def agrees(target, own):
    """`own` gives the library's log density and score at one point."""
    x = points(target)
    log_p, score = map(np.array, zip(*map(own, x), strict=True))
    print("errors:", np.abs(target.log_prob(x) - log_p).max(), np.abs(target.score(x) - score).max())
    np.testing.assert_allclose(target.log_prob(x), log_p, rtol=0, atol=1e-8)
    np.testing.assert_allclose(target.score(x), score, rtol=0, atol=1e-8)


def constrains(target):
    """The model has a positive `scale`, an interval `p`, a simplex `w`, an ordered `cuts` and a Cholesky `L`."""
    values = target.constrain(points(target))
    assert (values["scale"] > 0).all() and ((values["p"] > -1) & (values["p"] < 3)).all()
    assert values["w"].shape == (5, 3) and np.allclose(values["w"].sum(-1), 1)
    assert (np.diff(values["cuts"]) > 0).all() and values["B"].shape == (5, 2, 3)
    assert values["L"].shape == (5, 3, 3) and not np.triu(values["L"], 1).any()
    np.testing.assert_allclose(values["twice"], 2 * values["scale"], rtol=1e-14)
    assert target.constrain(np.empty((0, target.dim)))["w"].shape == (0, 3)


def survives_the_tails(target):
    x = points(target, 40)
    far = x * np.resize([1, 30, 1e3, 1e200], 40)[:, None]
    np.testing.assert_allclose(target.log_prob(far)[::4], target.log_prob(x)[::4], rtol=1e-12)
    np.testing.assert_allclose(target.score(far)[::4], target.score(x)[::4], rtol=1e-9)


def travels(target):
    x = points(target, 24)
    score, copy = target.score(x), cloudpickle.loads(cloudpickle.dumps(target))
    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_allclose(np.concatenate(list(pool.map(copy.score, np.split(x, 8)))), score, rtol=1e-9)


OF_EVERYTHING = (constrains, survives_the_tails, travels)


def is_a_chain(target):
    rng = np.random.default_rng(0)
    graph = dependency_graph(View.of(target), points(target, 2), np.ones(target.dim), rng)
    assert sorted(map(sorted, graph.edges)) == [[t, t + 1] for t in range(len(SERIES) - 1)]


def regression_data(rows=100_000, columns=10):
    rng = np.random.default_rng(0)
    design = rng.normal(size=(rows, columns))
    return design, design.sum(1) + rng.normal(size=rows)


def is_the_regression(target, count):
    """The model is w ~ N(0, 1) and y ~ N(design w, 1), on `regression_data`."""
    design, y = regression_data()
    w = points(target, count)
    np.testing.assert_allclose(target.score(w), design.T @ y - w @ (design.T @ design) - w, rtol=0, atol=1e-7)


def imputes(target):
    """The model is mu ~ N(0, 1) and y ~ N(mu, 1), with y = [0.4, missing, 1.1]."""
    assert target.names == ["mu", "y_unobserved[1]"]
    q = qtnvi.fit(target, seed=0)
    np.testing.assert_allclose(q.mean(), [0.5, 0.5], atol=1e-3)
    np.testing.assert_allclose(q.sd() ** 2, [1 / 3, 4 / 3], rtol=1e-3)
    values = target.constrain([[0.0, 7.0]])
    np.testing.assert_array_equal(values["y"], [[0.4, 7.0, 1.1]])
    np.testing.assert_array_equal(values["y_unobserved"], [[np.nan, 7.0, np.nan]])


def is_conjugate(target):
    """The model is rate ~ Gamma(2, 1) and COUNTS ~ Poisson(rate)."""
    needs("arviz_base", "arviz")
    tree = interop.to_arviz(qtnvi.fit(target, seed=0), target, draws=20_000)
    exact = stats.gamma(2 + COUNTS.sum(), scale=1 / (1 + len(COUNTS)))
    distance = stats.kstest(tree["posterior"]["rate"].values[0], exact.cdf).statistic
    print("KS distance:", distance)
    assert distance < 0.02


def is_eight_schools(target, posterior):
    needs("arviz_base", "arviz")
    z = posterior("eight_schools_noncentered").reference_draws()
    mu, tau = z[:, -2], np.exp(z[:, -1])
    tree = interop.to_arviz(qtnvi.fit(target, seed=0), target, draws=20_000)
    for name, reference in {"mu": mu, "tau": tau, "theta": mu[:, None] + tau[:, None] * z[:, :-2]}.items():
        error = np.abs(tree["posterior"][name].values[0].mean(0) - reference.mean(0)) / reference.std(0)
        print("error in sd:", name, error.max())
        assert error.max() < 0.05
    return tree
