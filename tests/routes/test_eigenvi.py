"""EigenVI against a dense matrix and closed forms, and as an oracle for the trained staircase."""

import numpy as np
import pytest
import scipy.stats

import qtnvi
from qtnvi.routes import eigenvi
from tests import dense

pytestmark = pytest.mark.filterwarnings("ignore::qtnvi.FitWarning")
TARGET, SIZES = qtnvi.targets.synthetic("gmm3", 3), (4, 5, 3)
BASES = [qtnvi.Hermite(size) for size in SIZES]
NODES = np.linspace(-9, 9, 41)


@pytest.fixture(scope="module")
def matrix():
    return dense.fisher_matrix(TARGET.score, SIZES, NODES, np.full(len(NODES), NODES[1] - NODES[0]))


def eigenvalues(q):
    return next(stage.losses for stage in q.report.stages if stage.name == "solve")


def test_the_matrix_is_the_dense_one(matrix):
    z = np.stack(np.meshgrid(NODES, NODES, NODES, indexing="ij"), axis=-1).reshape(-1, 3)
    found = eigenvi.fisher_matrix(z, np.full(len(z), (NODES[1] - NODES[0]) ** 3), TARGET.score(z), BASES)
    np.testing.assert_allclose(found, matrix, atol=1e-9)


@pytest.mark.parametrize("rank", [1, 3])
@pytest.mark.parametrize("largest_direct", [0, 100])
@pytest.mark.slow
def test_the_state_is_maximally_mixed_on_the_lowest_eigenvectors(matrix, rank, largest_direct, monkeypatch, tmp_path):
    monkeypatch.setattr(eigenvi, "SETTINGS", eigenvi.Settings(largest_direct=largest_direct))
    qtnvi.eigenvi(TARGET, basis=BASES, rank=rank, standardize="none", seed=0).save(tmp_path / "q.npz")
    q, (values, vectors) = qtnvi.load(tmp_path / "q.npz"), np.linalg.eigh(matrix)
    psi, points = vectors[:, :rank].reshape(*SIZES, rank) / np.sqrt(rank), TARGET.sample(20, seed=0)
    np.testing.assert_allclose(eigenvalues(q), values[:rank], rtol=2e-3)
    np.testing.assert_allclose(np.exp(q.log_prob(points)), dense.density(psi, [0, 1, 2], points), rtol=0.02)
    np.testing.assert_allclose(q.mean(), dense.moments(psi)[0], atol=2e-3)


@pytest.mark.slow
def test_sampled_points_estimate_the_same_matrix(matrix, monkeypatch):
    lowest = np.linalg.eigvalsh(matrix)[0]
    uniform = qtnvi.eigenvi(TARGET, basis=BASES, standardize="none", points=100_000, seed=0)
    monkeypatch.setattr(eigenvi, "SETTINGS", eigenvi.Settings(most_nodes=8000))
    weighted = qtnvi.eigenvi(TARGET, basis=BASES, standardize="none", seed=0)
    np.testing.assert_allclose([eigenvalues(uniform)[0], eigenvalues(weighted)[0]], lowest, rtol=0.08)


@pytest.mark.parametrize("rank", [1, 2])
@pytest.mark.slow
def test_a_staircase_with_a_full_window_reaches_the_eigenvalue(matrix, rank):
    options = {"basis": BASES, "standardize": "none", "seed": 0}
    trained = qtnvi.fit(
        TARGET, ansatz=qtnvi.Staircase(window=3, rank=rank), start="random", estimator="quadrature", **options
    )
    psi = dense.amplitudes(trained.network, 3).reshape(len(matrix), -1)
    oracle = np.mean(eigenvalues(qtnvi.eigenvi(TARGET, rank=rank, **options)))
    assert np.trace(psi.conj().T @ matrix @ psi).real == pytest.approx(oracle, rel=3e-3)


@pytest.mark.parametrize("standardize", ["full", "diagonal"])
def test_defaults_recover_a_bounded_target_far_from_zero(standardize):
    def log_prob(x):
        return 4 * x[:, 0].log() - x[:, 0] / 20 - ((x[:, 1] - 300) / 0.1) ** 2 / 2

    q = qtnvi.eigenvi(qtnvi.Target(log_prob, dim=2, bounds={0: (0, None)}), standardize=standardize, seed=0)
    exact = np.column_stack(
        [scipy.stats.gamma(5, scale=20).ppf([0.1, 0.9]), scipy.stats.norm(300, 0.1).ppf([0.1, 0.9])]
    )
    assert q.report.reliable
    np.testing.assert_allclose((q.quantile([0.1, 0.9]) - exact) / [45, 0.1], 0, atol=0.03)


@pytest.mark.parametrize(
    ("dim", "options", "cause"),
    [
        (20, {}, "GB.*qtnvi.fit"),
        (2000, {}, "10\\^602 rows"),
        (2, {"basis": qtnvi.Hermite(2), "rank": 5}, "rank=5"),
        (2, {"points": 0}, "points"),
        (2, {"points": 10**12}, "GB.*points="),
        (2, {"standardize": "ful"}, "'full'"),
        (2, {"steps": 3}, "unknown option"),
    ],
)
def test_a_refusal_comes_before_the_target_is_called(dim, options, cause):
    target = qtnvi.Target(score=lambda x: pytest.fail("the target was called"), dim=dim)
    with pytest.raises(qtnvi.QtnviError, match=cause):
        qtnvi.eigenvi(target, **options)


def test_a_small_matrix_with_large_tables_is_refused(monkeypatch):
    monkeypatch.setattr("qtnvi.resources.available_memory", lambda: 10**9)
    target = qtnvi.Target(score=lambda x: pytest.fail("the target was called"), dim=2)
    with pytest.raises(qtnvi.QtnviError, match="building EigenVI's matrix"):
        qtnvi.eigenvi(target, basis=qtnvi.Hermite(60))
