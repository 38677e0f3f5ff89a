"""Moments that double precision cannot hold."""

import os

import numpy as np
import pytest

import qtnvi
from qtnvi.coordinates import Affine, Bounds, Whitening
from tests import dense
from tests.curved import random_triangular

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
POSITIVE = Bounds(np.array([-np.inf, 0.0]), np.full(2, np.inf))


@pytest.mark.parametrize("moment", ["mean", "sd", "covariance"])
@pytest.mark.parametrize("wide", [Affine(np.zeros(2), np.array([1, 300.0])), Whitening(np.zeros(2), np.diag([1, 3e2]))])
def test_a_moment_that_overflows_names_its_variable(moment, wide):
    q = dense.random_density(qtnvi.Chain(2), [2, 2], maps=(POSITIVE, wide))
    with pytest.raises(qtnvi.QtnviError, match=f"{q.names[1]!r} overflows"):
        getattr(q, moment)()
    assert np.isfinite(q.quantile(0.5)).all()
    assert np.isfinite(getattr(q.marginal([0]), moment)()).all()


@pytest.mark.parametrize("query", [qtnvi.Density.sd, qtnvi.Density.covariance, lambda q: q.marginal([0])])
def test_a_whitened_covariance_that_overflows_is_refused(query):
    q = dense.random_density(qtnvi.Chain(2), [2, 2], maps=(Whitening(np.zeros(2), np.array([[1, 1], [0, 1e200]])),))
    with pytest.raises(qtnvi.QtnviError, match="overflows"):
        query(q)


def test_draws_are_mapped_once_each_and_alike_on_any_number_of_cores(monkeypatch):
    step = random_triangular(3)
    plain, curved = (dense.random_density(qtnvi.Chain(2), [2] * 3, float, maps=maps) for maps in ([], [step]))
    found = []
    for cores in (1, 3):
        monkeypatch.setattr(os, "sched_getaffinity", lambda _, cores=cores: range(cores), raising=False)
        found.append(curved.sample(9000, seed=0))
    np.testing.assert_array_equal(*found)
    np.testing.assert_allclose(found[0], step.inverse(plain.sample(9000, seed=0))[0], atol=1e-12)
