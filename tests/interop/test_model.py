"""What every adapter's target shares."""

import numpy as np
import pytest

import qtnvi
from qtnvi.interop.model import ModelTarget, Parameters
from qtnvi.interop.rows import in_pieces

PARAMETERS = Parameters(lambda x: {"mu": x[:, 0], "sigma": np.exp(x[:, 1])})
TARGET = ModelTarget(PARAMETERS, score=lambda x: -x, dim=2, names=["mu", "log_sigma"])


def test_constrain_reads_a_frame_by_its_names():
    frame = pytest.importorskip("pandas").DataFrame({"log_sigma": [0.0], "mu": [3.0]})
    assert TARGET.constrain(frame) == {"mu": 3.0, "sigma": 1.0}


def test_constrain_refuses_what_is_not_numbers():
    with pytest.raises(qtnvi.QtnviError, match="must be numbers"):
        TARGET.constrain([["a", "b"]])


def test_a_row_that_raises_is_nan_among_integers():
    def doubled(x):
        if (x == 3).any():
            raise ValueError
        return [2 * x[:, 0].astype(int)]

    x = np.arange(6.0)[:, None]
    assert in_pieces(doubled, x[:3], 2, [()])[0].dtype == int
    np.testing.assert_array_equal(in_pieces(doubled, x, 2, [()])[0], [0, 2, 4, np.nan, 8, 10])
