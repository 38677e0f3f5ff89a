"""Each baseline on a target that its family holds, or whose best member is known."""

import importlib.util

import numpy as np
import pytest
import scipy.stats
import torch

import qtnvi
from qtnvi.bench.baselines import DivergedError
from qtnvi.bench.baselines.expansions import eigenvi, quanvi
from qtnvi.bench.baselines.flow import nf
from qtnvi.bench.baselines.gaussians import advi, bam, gsm
from qtnvi.bench.baselines.mixture import Mixture, mog
from qtnvi.targets.view import View

EXACT = scipy.stats.multivariate_normal([0.5, -0.3], [[1.2, 0.4], [0.4, 0.7]])
POINTS = EXACT.rvs(4000, random_state=0)


def view_of(score, dim=2):
    return View.of(qtnvi.Target(score=score, dim=dim, backend="numpy", batch_size=4096))


def gaussian_score(x):
    return np.linalg.solve(EXACT.cov, (EXACT.mean - x).T).T


def require_one_density(q):
    """Its log density has mass 1, its score is the gradient of that, and its draws have that mean."""
    grid = np.stack(np.meshgrid(*[np.linspace(-9, 9, 121)] * 2), axis=-1).reshape(-1, 2)
    mass = np.exp(q.log_prob(grid)) * 0.15**2
    slopes = [(q.log_prob(POINTS[:5] + step) - q.log_prob(POINTS[:5] - step)) / 2e-6 for step in 1e-6 * np.eye(2)]
    assert mass.sum() == pytest.approx(1, abs=1e-3)
    np.testing.assert_allclose(q.score(POINTS[:5]), np.transpose(slopes), atol=1e-5)
    np.testing.assert_allclose(q.sample(20_000, seed=0).mean(0), mass @ grid, atol=0.05)


@pytest.mark.parametrize(
    ("method", "settings", "kl"),
    [
        (gsm, {"steps": 200, "batch": 2}, 1e-12),
        (bam, {"steps": 200, "batch": 8}, 1e-12),
        (advi, {"steps": 600, "batch": 128, "rate": 1e-2}, 3e-3),
        (nf, {"steps": 120, "batch": 256}, 2e-2),
        (eigenvi, {"size": 8, "points": 5000}, 1e-3),
        (quanvi, {"steps": 300, "batch": 1000}, 1e-2),
    ],
)
def test_a_method_recovers_a_gaussian_from_its_score(method, settings, kl):
    if method is nf and not importlib.util.find_spec("zuko"):
        pytest.skip("needs the extra bench")
    view, state = view_of(gaussian_score), torch.get_rng_state()
    q = method(view, np.random.default_rng(0), **settings)
    gaps = EXACT.logpdf(POINTS) - q.log_prob(POINTS)
    assert np.mean(gaps + np.expm1(-gaps)) < kl
    assert torch.equal(state, torch.get_rng_state())
    require_one_density(q)


@pytest.mark.parametrize("natural", [False, True])
def test_the_mixture_recovers_a_mixture(natural):
    means, variances = np.array([[-2.0, 0.0], [2.0, 1.0]]), np.array([0.5, 1.5])

    def log_prob(x):
        squares = ((x[:, None] - torch.tensor(means)) ** 2).sum(-1)
        return (-squares / torch.tensor(2 * variances) - torch.tensor(variances).log()).logsumexp(-1)

    view, start = (
        View.of(qtnvi.Target(log_prob, dim=2, batch_size=4096)),
        Mixture(np.array([[-1.0, 1.0], [1.0, 0.0]]), np.ones(2)),
    )
    q = mog(view, np.random.default_rng(0), start=start, steps=500, batch=20, rate=0.05, natural=natural)
    np.testing.assert_allclose([*q.means.ravel(), *q.variances], [*means.ravel(), *variances], atol=1e-3)
    assert view.oracle.evaluations == 500 * 2 * 20
    require_one_density(q)


@pytest.mark.parametrize(
    ("method", "settings"),
    [(gsm, {}), (bam, {}), (advi, {"rate": 0.1}), (mog, {"rate": 0.1, "start": Mixture(np.zeros((1, 2)), np.ones(1))})],
)
def test_a_broken_score_is_a_divergence(method, settings):
    with pytest.raises(DivergedError):
        method(view_of(lambda x: x * np.nan), np.random.default_rng(0), steps=10, batch=4, **settings)


def test_an_update_that_lands_where_there_is_no_score_is_undone():
    """The first batch points far away, and the target has a score only within 8 of zero."""
    stranded = []

    def score(x):
        inside = (np.abs(x) < 8).all(-1, keepdims=True)
        stranded.append(not inside.any())
        return np.full_like(x, 1e3) if len(stranded) == 1 else np.where(inside, gaussian_score(x), np.nan)

    q = bam(view_of(score), np.random.default_rng(0), steps=100, batch=512)
    assert stranded[1]
    np.testing.assert_allclose(q.mean, EXACT.mean, atol=1e-6)
