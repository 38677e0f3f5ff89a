import numpy as np
import pytest
import torch

from qtnvi.coordinates import Affine, Bounds, Coordinates
from qtnvi.explore.opening import opening


def random_polytope(seed, dim=3):
    """Some planes around a point, in a box that is open on some sides."""
    rng = np.random.default_rng(seed)
    centre, scale = 5 * rng.standard_normal(dim), 10 ** rng.uniform(-2, 2, dim)
    normals = rng.standard_normal((1 + seed, dim)) / scale
    rows = np.column_stack([normals, rng.uniform(0.5, 2, len(normals)) - normals @ centre])
    box = Bounds(*(centre + sign * scale * rng.choice([1.0, np.inf], dim) for sign in (-1, 1)))
    return opening(box, rows, np.empty((0, dim)), centre, scale), rows, box, centre, scale


@pytest.mark.parametrize("seed", range(6))
def test_it_is_a_bijection_from_the_inside_with_the_right_determinant(seed):
    maps, rows, box, centre, scale = random_polytope(seed)
    rng = np.random.default_rng(0)
    x = centre + 1.5 * scale * rng.standard_normal((400, 3))
    inside = (x @ rows[:, :-1].T + rows[:, -1] > 0).all(1) & box.contains(torch.tensor(x)).all(-1).numpy()
    z, log_det = maps.forward(torch.tensor(x))
    assert np.array_equal(log_det.isfinite(), inside) and 10 < inside.sum() < 400
    back, log_back = maps.inverse(z[inside])
    np.testing.assert_allclose((back.numpy() - x[inside]) / scale, 0, atol=1e-8)
    np.testing.assert_allclose(log_back, -log_det[inside], atol=1e-7)
    jacobian = torch.autograd.functional.jacobian(lambda p: maps.forward(p[None])[0][0], torch.tensor(x[inside][0]))
    assert jacobian.slogdet()[1] == pytest.approx(float(log_det[inside][0]), abs=1e-8)
    anywhere = maps.to_user(z[inside][0].numpy() + 2 * rng.standard_normal((400, 3)))
    assert (anywhere @ rows[:, :-1].T + rows[:, -1] > 0).all()


def test_coordinates_lead_to_others_that_they_do_not_extend():
    bounds, x = Bounds(np.zeros(2), np.full(2, np.inf)), np.array([[0.5, 2.0]])
    one = Coordinates((bounds, Affine(np.ones(2), np.ones(2))))
    other = Coordinates((Bounds(np.zeros(2), np.full(2, 3.0)),))
    np.testing.assert_allclose(other.after(one).to_wires(one.to_wires(x)), np.log(x / (3 - x)))
    assert one.after(Coordinates((Bounds(bounds.lower.copy(), bounds.upper.copy()),))).maps == one.maps[1:]
