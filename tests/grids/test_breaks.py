import numpy as np
import pytest
import torch

import qtnvi
from qtnvi.basis.cells import Cells
from qtnvi.basis.piecewise import gram_defect
from qtnvi.grids.breaks import breaks_along
from qtnvi.grids.frames import FIVE_SDS, Frames, Outline
from qtnvi.targets.view import View


def test_jumps_and_kinks_are_found_unless_they_are_slanted():
    def log_prob(x):
        a, b, c = x.unbind(-1)
        return (a > 0.4) * b - (a + 1.3).abs() - (b - 0.2).abs() - (b - c).abs() + (3 * c).sin() - (x**2).sum(-1)

    view, points = View.of(qtnvi.Target(log_prob, dim=3)), np.array([[0.1, 0.5, -0.6], [0.3, 0.9, 1.1]])
    frames = Frames.around(Outline.gaussian(np.full(3, 0.005), np.full(3, 0.55), FIVE_SDS))
    found = [breaks_along(view, d, frames, points) for d in range(3)]
    assert [each.jumps for each in found] == [True, False, False]
    for each, truth in zip(found, ([-1.3, 0.4], [0.2], []), strict=True):
        np.testing.assert_allclose(each.places, truth, atol=2e-5)


def test_the_peak_of_a_heavy_tailed_density_is_no_break():
    view = View.of(qtnvi.Target(lambda x: -(x**2).log1p().sum(-1), dim=1))
    frames = Frames.around(Outline(np.array([[-1e6], [-1.8], [0.0], [1.8], [1e6]]), FIVE_SDS))
    assert not len(breaks_along(view, 0, frames, np.array([[0.1], [0.3]])).places)


def test_cells_are_orthonormal_and_their_fast_tables_match_autograd():
    basis, z = Cells.between(np.array([-2.0, -0.3, -0.29, 1.0]), (-1.0, 1.0)), np.array([-3, -1.1, -0.295, 0.7])
    nodes, weights = basis.quadrature(1.0)
    np.testing.assert_allclose(basis.table(nodes).T * weights @ basis.table(nodes), np.eye(9), atol=1e-10)
    assert gram_defect(basis) < 1e-12
    slow, _ = qtnvi.Basis.scaled_tables(basis, z, True)
    np.testing.assert_allclose(basis.scaled_tables(z, True)[0], slow, atol=1e-8)


@pytest.mark.parametrize("standardize", ["diagonal", "full"])
def test_a_staircase_density_has_the_right_mass_on_each_step(standardize):
    heights, levels = torch.tensor([0.1, 0.5, 0.05, 0.35], dtype=torch.float64), torch.tensor([0.0, 1.0, -1.0, 0.5])

    def log_prob(x):
        step = x[:, 0].long().clamp(0, 3)
        return heights[step].log() - (x[:, 1] - levels[step]) ** 2 / 2

    target = qtnvi.Target(log_prob, dim=2, bounds={0: (0, 4)})
    q = qtnvi.fit(target, seed=0, standardize=standardize, max_evaluations=300_000)
    x = np.array([[0.99, 0.0], [1.01, 1.0], [2.99, -1.0], [3.01, 0.5]])
    np.testing.assert_allclose(q.log_prob(x), target.log_prob(x) - np.log(2 * np.pi) / 2, atol=0.08)
