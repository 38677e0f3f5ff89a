"""Queries behind curved maps, against quadrature of the joint density and against closed forms."""

import pickle

import numpy as np
import pytest
from scipy.special import ndtr, ndtri, softmax

import qtnvi
from qtnvi.coordinates import Affine, Bounds, Triangular, Whitening
from qtnvi.queries import mixed
from tests import dense
from tests.curved import Funnel, kl_of, normal_behind, random_triangular

FACTOR = np.array([[0.2, 0.2, 0.0], [0.3, 0.0, 0.0], [-0.1, 0.1, 0.2]])
BOUNDS = Bounds(np.array([-np.inf, -np.inf, 0.0]), np.full(3, np.inf))
STEP = 0.05
U = np.arange(-50, 51) * STEP
X = [U, U, np.exp(U)]
WIDTHS = [np.full(len(U), STEP), np.full(len(U), STEP), STEP * X[2]]
GRID = np.stack(np.meshgrid(*X, indexing="ij"), axis=-1)


@pytest.fixture(scope="module")
def q():
    """An entangled chain, a little way from the vacuum."""
    state = dense.random_state(qtnvi.Chain(2), [2, 2, 2], float)
    network = state.circuit.network.copy(deep=True)
    for tensor in network:
        matrix = tensor.data.reshape(np.prod([tensor.ind_size(i) for i in tensor.left_inds]), -1)
        tensor.modify(
            data=np.linalg.qr(np.eye(*matrix.shape) + 0.15 * matrix)[0].reshape(tensor.shape),
            left_inds=tensor.left_inds,
        )
    parts = normal_behind(3, BOUNDS, Whitening(np.zeros(3), FACTOR), random_triangular(3, 0.08))._parts
    return qtnvi.Density(state.of(network, state.bases), *parts[1:])


@pytest.fixture(scope="module")
def masses(q):
    found = np.exp(q.log_prob(GRID)) * np.einsum("a,b,c", *WIDTHS)
    assert found.sum() == pytest.approx(1, abs=1e-6)
    return found


def kl_on_grid(masses, found, kept):
    points = np.stack(np.meshgrid(*(X[d] for d in kept), indexing="ij"), axis=-1)
    log_widths = sum(np.meshgrid(*(np.log(WIDTHS[d]) for d in kept), indexing="ij"))
    wanted, held = masses / masses.sum(), masses > 1e-14 * masses.max()
    return wanted[held] @ (np.log(wanted[held]) - (found.log_prob(points) + log_widths)[held])


def test_moments(q, masses):
    points = GRID.reshape(-1, 3)
    covariance = np.cov(points.T, aweights=masses.ravel(), ddof=0)
    np.testing.assert_allclose(q.mean(), masses.ravel() @ points, atol=3e-5)
    np.testing.assert_allclose(q.covariance(), covariance, atol=1e-4)
    np.testing.assert_allclose(q.sd() ** 2, q.covariance().diagonal())
    assert len(pickle.dumps(q)) < 1e6


@pytest.mark.parametrize("kept", [[0], [2], [2, 1], [0, 2]])
def test_an_estimated_marginal_is_about_as_near_as_it_says(q, masses, kept):
    found = q.marginal(kept)
    stage = found.report.stages[-1]
    assert "Sobol points, within about" in stage.note
    assert kl_on_grid(np.einsum(masses, range(3), kept), found, kept) < 3 * stage.kl < 0.003


@pytest.mark.parametrize("kept", [[1], [0, 1], [2, 0, 1]])
def test_the_leading_variables_have_exact_marginals(q, masses, kept):
    found = q.marginal(kept)
    assert found.report.stages[-1].note == "exact"
    assert abs(kl_on_grid(np.einsum(masses, range(3), kept), found, kept)) < 1e-6


def test_conditionals(q, masses):
    given = q.condition({0: X[0][53]})
    assert "from scores" in given.report.stages[-1].note
    assert kl_on_grid(masses[53], given, [1, 2]) < 3 * given.report.stages[-1].kl < 0.015
    assert abs(kl_on_grid(masses[47, 52], q.condition({0: X[0][47], 1: X[1][52]}), [2])) < 1e-5


@pytest.mark.parametrize("dim", [2, 3])
def test_a_conditional_keeps_both_of_its_modes(dim):
    shifts = np.zeros((1, dim))
    shifts[0, -1] = 2.0
    banana = Triangular(np.full(dim, 1e3), np.zeros((1, 2)), shifts, -np.ones((1, 1)), np.zeros((1, dim)))
    given, x = normal_behind(dim, banana).condition({dim - 1: 5.0}), np.linspace(-4, 4, 801)
    wanted = softmax(-(x**2) / 2 - (5 - 2 * x**2) ** 2 / 2)
    assert given.mean()[0] == pytest.approx(0, abs=0.05)
    assert given.sd()[0] ** 2 == pytest.approx(wanted @ x**2, rel=0.01)


def test_quantiles_in_the_bulk_and_beyond_the_draws():
    q, hub = normal_behind(2, Funnel(0.2)), np.linspace(-8, 8, 161)
    levels = np.array([1e-5, 0.001, 0.05, 0.5, 0.9, 1 - 1e-5])
    found = q.quantile(levels)
    np.testing.assert_allclose(found[1:-1, 0], ndtri(levels[1:-1]), atol=4e-3)
    reached = ndtri(ndtr(found[:, 1:] * np.exp(-0.2 * hub)) @ softmax(-(hub**2) / 2))
    np.testing.assert_allclose(reached[1:-1], ndtri(levels[1:-1]), atol=0.02)
    np.testing.assert_allclose(reached, ndtri(levels), atol=0.25)
    assert (np.diff(q.quantile([1e-9, 1e-7, 5e-5, 7e-5]), axis=0) >= 0).all()


@pytest.mark.parametrize(("slope", "count"), [(1.5, 1), (1.5, 2), (0.5, 4)])
@pytest.mark.slow
def test_a_funnel_without_its_scale(slope, count, tmp_path):
    normal_behind(6, Funnel(slope)).marginal(range(1, count + 1)).save(tmp_path / "fit.npz")
    x, log_p = Funnel(slope).leaves(5000, count)
    assert kl_of(log_p - qtnvi.load(tmp_path / "fit.npz").log_prob(x)) < 0.002


def test_any_map_permutes_exactly():
    q, order = normal_behind(3, Affine(np.arange(3.0), np.arange(1.0, 4)), Funnel(0.5)), [2, 0, 1]
    x = q.sample(5, seed=0)
    np.testing.assert_allclose(q.marginal(order).log_prob(x[:, order]), q.log_prob(x))


def test_many_variables_take_fewer_draws(monkeypatch):
    monkeypatch.setattr(mixed, "SETTINGS", mixed.Settings(marginal_numbers=2**20))
    q = normal_behind(200, Funnel(0.3))
    assert np.abs(q.mean()).max() < 0.03
    assert q._queries._draws.shape == (2**13, 200)
    x, log_p = Funnel(0.3).leaves(5000, 3)
    assert kl_of(log_p - q.marginal([197, 198, 199]).log_prob(x)) < 0.01
