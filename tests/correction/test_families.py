import numpy as np
import pytest

from qtnvi.correction.families import moments


def test_copies_of_a_draw_add_nothing_to_its_precision():
    values = np.random.default_rng(0).standard_normal((50, 2))
    error = moments(np.full(350, 1 / 350), np.arange(50).repeat(7), values.repeat(7, axis=0))[2]
    np.testing.assert_allclose(error, values.var(0, ddof=1) / 50)


def test_one_family_is_one_draw():
    _, variance, error = moments(np.full(9, 1 / 9), np.zeros(9, int), np.arange(9.0))
    assert error == pytest.approx(variance)
