import mpmath
import numpy as np
import pytest
import torch

import qtnvi
from qtnvi.basis.narrowed import Narrowed
from qtnvi.basis.piecewise import piecewise
from tests import dense
from tests.ansatz.documented import Sines


def exact(k, z):
    z = mpmath.mpf(z)
    polynomial = mpmath.hermite(k, z / mpmath.sqrt(2)) / mpmath.sqrt(2) ** k
    return polynomial * mpmath.exp(-(z**2) / 4) / mpmath.sqrt(mpmath.factorial(k) * mpmath.sqrt(2 * mpmath.pi))


@pytest.mark.parametrize("z", [0.3, -13.9, 14.1, 27.0, -60.0, 1e3, 1e8])
def test_hermite_functions_and_slopes_at_size_200_and_far_out(z):
    (values, slopes), log_scale = qtnvi.Hermite(200).scaled_tables(np.array([z]), derivatives=True)
    with mpmath.workdps(60):
        for k in (190, 199) if abs(z) > 100 else (0, 1, 50, 199):
            slope = (mpmath.sqrt(k) * exact(max(k - 1, 0), z) - mpmath.sqrt(k + 1) * exact(k + 1, z)) / 2
            for found, wanted in ((values[0, k], exact(k, z)), (slopes[0, k], slope)):
                assert np.sign(found) == mpmath.sign(wanted)
                size = np.log(abs(found)) + log_scale[0]
                assert size == pytest.approx(float(mpmath.log(abs(wanted))), rel=1e-14, abs=1e-10)


@pytest.mark.parametrize("size", [1, 5, 200])
def test_hermite_quadrature_shows_them_orthonormal(size):
    nodes, weights = qtnvi.Hermite(size).quadrature(2.0)
    table = qtnvi.Hermite(size).table(nodes)
    np.testing.assert_allclose((table.T * weights) @ table, np.eye(size), atol=1e-11)


def test_hermite_in_torch_is_differentiable_twice():
    z = torch.tensor([-15.0, -0.4, 2.2], dtype=torch.float64, requires_grad=True)
    np.testing.assert_allclose(qtnvi.Hermite(7).values(z).detach(), dense.hermite(z.detach(), 7), rtol=1e-12)
    assert torch.autograd.gradcheck(qtnvi.Hermite(7).values, z)
    assert torch.autograd.gradgradcheck(qtnvi.Hermite(7).values, z)


def test_piecewise_tables_match_their_bases():
    combinations = np.linalg.qr(np.random.default_rng(0).normal(size=(30, 4)))[0]
    for basis in (qtnvi.Hermite(30), Narrowed(qtnvi.Hermite(30), combinations), Sines()):
        z = np.linspace(*basis.interval, 501)[1:-1]
        np.testing.assert_allclose(piecewise(basis).table(z), basis.table(z), atol=1e-8)
        np.testing.assert_allclose(piecewise(basis).table(z, True), basis.table(z, True), atol=1e-4)


def test_a_users_basis_fits_and_is_saved_without_its_class(tmp_path):
    target = qtnvi.targets.synthetic("gmm3", 3)
    q, draws = qtnvi.fit(target, basis=Sines(), seed=0), target.sample(2000, seed=0)
    assert np.mean(target.log_prob(draws) - q.log_prob(draws)) < 0.005
    q.save(tmp_path / "fit.npz")
    np.testing.assert_allclose(qtnvi.load(tmp_path / "fit.npz").log_prob(draws), q.log_prob(draws), atol=1e-6)


@pytest.mark.parametrize("seed", [2, 3, 4])
def test_a_basis_on_an_interval_is_laid_over_the_whole_tail(seed):
    target = qtnvi.targets.synthetic("gmm3", 3)
    q = qtnvi.fit(target, basis=Sines(), seed=seed)
    assert np.isfinite(q.log_prob(target.sample(20_000, seed=0))).all()


def test_a_basis_that_is_not_orthonormal_is_refused():
    class Doubled(Sines):
        def values(self, z):
            return 2 * super().values(z)

    with pytest.raises(qtnvi.QtnviError, match="not orthonormal"):
        qtnvi.fit(qtnvi.targets.synthetic("gaussian", 2), basis=Doubled())
