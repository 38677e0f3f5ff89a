"""The Gaussian gate and the maps of the hubs, against dense algebra."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import qtnvi
from qtnvi.coordinates import Coordinates, composed
from qtnvi.targets.view import View
from tests.gates import gate, hub_maps

ORDER = [4, 2, 0, 7, 1, 6, 3, 5]
GATE = gate(ORDER, 2, np.random.default_rng(0))
POINTS = np.random.default_rng(1).normal(size=(70, 8))


def dense(step, hubs):
    """Return the mean and the lower triangle U of the other variables, in the gate's order."""
    t = (hubs - step.centre) / step.lengths
    features = np.concatenate([[1.0], t, np.sqrt(1 + ((t - step.nodes) ** 2).sum(1))])
    inverse_scales = np.exp(-features @ step.log_scales)
    matrix = np.diag([1.0, *inverse_scales])
    for (i, j), slope, gain in zip(step.links.astype(int), step.slopes, features @ step.gains, strict=True):
        matrix[i, j] -= slope * inverse_scales[i - 1] + gain
    return step.mean - np.linalg.solve(matrix[1:, 1:], matrix[1:, 0]), matrix[1:, 1:]


def test_the_gate_whitens_the_gaussian_that_its_hubs_choose():
    z, log_det = GATE.forward(torch.tensor(POINTS))
    for x, found, found_log_det in zip(POINTS[:, ORDER], z, log_det, strict=True):
        mean, factor = dense(GATE, x[:2])
        np.testing.assert_allclose(found, [*x[:2], *factor @ (x[2:] - mean)], atol=1e-12)
        assert float(found_log_det) == pytest.approx(np.linalg.slogdet(factor)[1], abs=1e-12)


@pytest.mark.parametrize("step", [GATE, *hub_maps()], ids=lambda step: step.kind)
def test_a_map_inverts_and_gives_its_jacobian(step):
    z = torch.tensor(POINTS[:4])
    x, log_det = step.inverse(z)
    back, inverse_log_det = step.forward(x)
    np.testing.assert_allclose(back, z, atol=1e-12)
    np.testing.assert_allclose(inverse_log_det, -log_det, atol=1e-12)
    for point, found in zip(z, log_det, strict=True):
        jacobian = torch.autograd.functional.jacobian(lambda p: step.inverse(p[None])[0][0], point)
        assert float(found) == pytest.approx(np.linalg.slogdet(jacobian)[1], abs=1e-12)


def test_the_hubs_maps_follow_their_formulas_and_let_the_others_pass():
    whitening, triangular = hub_maps()
    wanted = np.linalg.solve(whitening.factor, (POINTS[:, :2] - whitening.mean).T).T
    np.testing.assert_allclose(Coordinates((whitening,)).to_wires(POINTS), np.hstack([wanted, POINTS[:, 2:]]))
    a, b = POINTS[:, :2].T
    t = a / np.sqrt(1 + a**2 / 9)
    wanted = np.column_stack([(a - 0.1) * np.exp(-0.1), (b - 0.2 * t**2) * np.exp(-0.15 * t), POINTS[:, 2:]])
    np.testing.assert_allclose(Coordinates((triangular,)).to_wires(POINTS), wanted)


def test_scores_that_go_in_pieces_are_those_of_plain_autograd(monkeypatch):
    monkeypatch.setattr(composed, "_TRACKED_NUMBERS", 1)
    coordinates, calls = Coordinates((GATE, *hub_maps())), []

    def score(points):
        calls.append(len(points))
        return -points

    def by_autograd(direction):
        points = torch.tensor(POINTS, requires_grad=True)
        images, log_det = direction(points)
        log_p = log_det - (images**2).sum(1) / 2
        return log_p.detach(), torch.autograd.grad(log_p.sum(), points)[0]

    np.testing.assert_allclose(coordinates.pull_back(POINTS, score), by_autograd(coordinates.forward)[1], atol=1e-11)
    log_p, pushed = by_autograd(coordinates.inverse)
    np.testing.assert_allclose(coordinates.push_forward(POINTS, score), pushed, atol=1e-11)
    assert calls == [70, 70]
    view = View.of(qtnvi.Target(lambda x: -(x**2).sum(1) / 2, dim=8)).at(coordinates)
    view.score(POINTS)  # the first batch also probes the function
    before = view.oracle.evaluations
    for found, wanted in zip(view.log_prob_and_score(POINTS), (log_p, pushed), strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-11)
    assert view.oracle.evaluations - before == 70


@pytest.mark.parametrize(
    "change",
    [{"order": np.zeros(8)}, {"lengths": -GATE.lengths}, {"links": GATE.links[::-1]}, {"links": GATE.links + 0.5}],
    ids=["order", "lengths", "links out of order", "links not whole"],
)
def test_fields_that_make_no_gate_are_noticed(change):
    assert GATE.fits(8)
    assert GATE.is_invertible()
    with np.errstate(invalid="ignore"):
        assert not replace(GATE, **change).is_invertible()
