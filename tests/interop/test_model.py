"""What every adapter's target shares."""

import numpy as np
import pytest

import qtnvi
from qtnvi.interop.model import ModelTarget, Parameters

PARAMETERS = Parameters(lambda x: {"mu": x[:, 0], "sigma": np.exp(x[:, 1])})
TARGET = ModelTarget(PARAMETERS, score=lambda x: -x, dim=2, names=["mu", "log_sigma"])


def test_constrain_reads_a_frame_by_its_names():
    frame = pytest.importorskip("pandas").DataFrame({"log_sigma": [0.0], "mu": [3.0]})
    assert TARGET.constrain(frame) == {"mu": 3.0, "sigma": 1.0}


def test_constrain_refuses_what_is_not_numbers():
    with pytest.raises(qtnvi.QtnviError, match="must be numbers"):
        TARGET.constrain([["a", "b"]])
