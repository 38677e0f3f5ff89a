"""The corner plot and the history show the right numbers."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats

import qtnvi
from qtnvi.coordinates import Affine, Bounds, Whitening
from qtnvi.density.report import Stage
from qtnvi.errors import InputError
from qtnvi.plotting.history import history_plot
from tests import dense

LOCATION, SCALE = np.array([1.0, -20.0, 300.0]), np.array([0.1, 2.0, 30.0])


def gaussian(dim, *maps):
    return dense.random_density(qtnvi.Chain(bond=1), [1] * dim, float, maps=maps)


@pytest.mark.parametrize("whitened", [False, True])
def test_curves_and_regions_are_those_of_a_gaussian(whitened):
    factor = SCALE[:, None] * (np.tri(3) if whitened else np.eye(3))
    q = gaussian(3, Whitening(LOCATION, factor) if whitened else Affine(LOCATION, SCALE))
    mean, covariance = LOCATION[[2, 0]], (factor @ factor.T)[np.ix_([2, 0], [2, 0])]
    first, pair, _ = q.plot(["x2", 0]).axes
    x, density = first.lines[0].get_data()
    np.testing.assert_allclose(
        density, stats.norm.pdf(x, mean[0], covariance[0, 0] ** 0.5), rtol=1e-2 if whitened else 1e-9
    )
    assert (pair.get_xlabel(), pair.get_ylabel()) == ("x2", "x0")
    for region, mass in zip(pair.collections, (0.99, 0.9, 0.5), strict=True):
        edge = region.get_paths()[0].vertices - mean
        radii = np.sqrt((edge @ np.linalg.inv(covariance) * edge).sum(-1))
        np.testing.assert_allclose(radii, stats.chi.ppf(mass, 2), rtol=0.03)


def test_a_bounded_variable():
    x, density = gaussian(1, Bounds(np.zeros(1), np.full(1, np.inf))).plot().axes[0].lines[0].get_data()
    np.testing.assert_allclose(density, stats.lognorm.pdf(x, 1), atol=1e-9)


def test_a_large_density_says_what_it_leaves_out():
    figure = gaussian(100).plot()
    assert len(figure.axes) == 15
    assert "first 5 of 100" in figure.get_supxlabel()


def test_reference_draws_go_by_all_columns_or_by_those_plotted():
    q, draws = gaussian(3), np.random.default_rng(0).normal([0, 0, 9], size=(200, 3))
    for reference in (draws, draws[:, [2, 0]], torch.tensor(draws, requires_grad=True), draws.tolist()):
        pair = q.plot([2, 0], reference=reference).axes[1]
        np.testing.assert_array_equal(pair.lines[0].get_xydata(), draws[:, [2, 0]])
        assert pair.get_xlim()[1] > 11
    np.testing.assert_array_equal(q.plot([2, 0, 1], draws).axes[1].lines[0].get_xydata(), draws[:, [2, 0]])
    q.plot(1, reference=draws[:, 1])


def test_names_stay_text(awkward):
    figure = awkward.plot([0, 1])
    figure.canvas.draw()
    assert figure.axes[1].get_xlabel() == awkward.names[0]


def test_bad_input_is_named():
    q = gaussian(30)
    for options, message in [
        ({"variables": []}, "1 to 20 variables"),
        ({"variables": range(30)}, "found 30"),
        ({"reference": np.zeros((10, 7))}, r"shape \(n, 30\)"),
        ({"reference": np.full((10, 30), np.inf)}, "finite"),
        ({"reference": np.zeros((0, 30))}, "one draw at least"),
        ({"reference": "draws"}, "must be numbers"),
        ({"references": None}, "did you mean 'reference'"),
    ]:
        with pytest.raises(InputError, match=message):
            q.plot(**options)


@pytest.mark.parametrize("kl", [0.01, 0.0, -1e-16])
def test_history(kl):
    stages = (Stage("locate", 0.5), Stage("train", 2.0, fisher=0.3, kl=kl, losses=(90.0, 4.0, 0.3)))
    figure = history_plot(replace(dense.REPORT, stages=stages))
    figure.canvas.draw()
    time, divergences, losses = figure.axes
    assert [bar.get_width() for bar in time.patches] == [0.5, 2.0]
    assert [line.get_xydata().tolist() for line in divergences.lines] == [[[kl, 1]], [[0.3, 1]]]
    assert tuple(losses.lines[0].get_ydata()) == stages[1].losses


def test_a_history_with_no_stages():
    figure = history_plot(replace(dense.REPORT, stages=()))
    figure.canvas.draw()
    assert figure.axes and not any(axes.patches or axes.lines for axes in figure.axes)
