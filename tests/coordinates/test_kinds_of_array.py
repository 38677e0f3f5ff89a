"""Each map has one formula for NumPy and torch. The other tests here hold torch's answers to autograd's Jacobians."""

import numpy as np
import pytest
import torch

from qtnvi.coordinates import MAPS
from tests.gates import every_map


def test_every_kind_of_map_is_tried():
    assert {step.kind for step in every_map()} == set(MAPS)


@pytest.mark.parametrize("count", [0, 1, 7])
@pytest.mark.parametrize("step", every_map(), ids=lambda step: step.kind)
def test_numpy_and_torch_agree(step, count):
    points = np.random.default_rng(0).normal(size=(count, 4))
    for direction in (step.inverse, step.forward):
        given = points.copy()
        found, wanted = direction(points), direction(torch.tensor(points))
        np.testing.assert_array_equal(points, given)
        for array, tensor in zip(found, wanted, strict=True):
            assert isinstance(array, np.ndarray)
            np.testing.assert_allclose(array, tensor.numpy(), rtol=1e-11, atol=1e-13, strict=True)
        points = found[0]
