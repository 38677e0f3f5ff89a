import matplotlib.pyplot as plt
import numpy as np
import pytest

import qtnvi
from qtnvi import interop
from qtnvi.interop.model import ModelTarget, Parameters
from tests.interop import checks

az = checks.needs("arviz", "arviz")
checks.needs("arviz_base", "arviz")


def log_prob(x):
    return -(x**2).sum(-1) / 2


def model(constrain, **labels):
    return ModelTarget(Parameters(constrain, **labels), log_prob=log_prob, dim=2)


@pytest.fixture(scope="module")
def q():
    return qtnvi.fit(qtnvi.Target(log_prob, dim=2), seed=0)


def test_a_plain_target_has_its_variables_and_both_densities(q):
    tree, x = interop.to_arviz(q, qtnvi.Target(log_prob, dim=2), draws=50, seed=3), q.sample(50, seed=3)
    np.testing.assert_array_equal(tree["posterior"]["x1"], x[None, :, 1])
    np.testing.assert_allclose(tree["sample_stats"]["lp"][0], log_prob(x))
    np.testing.assert_allclose(tree["sample_stats"]["log_q"][0], log_prob(x) - np.log(2 * np.pi), atol=1e-3)
    assert list(interop.to_arviz(q, qtnvi.Target(score=lambda x: -x, dim=2))["sample_stats"]) == ["log_q"]


def test_a_model_is_labelled_and_arviz_reads_it(q):
    target = model(
        lambda x: {"a/scale": np.exp(x[:, 0]), "outer": x[:, :, None] * x[:, None]},
        dims={"outer": (None, "side")},
        coords={"side": ("left", "right"), "unused": (1, 2, 3)},
    )
    tree = interop.to_arviz(q, target)
    assert tree["posterior"]["outer"].dims == ("chain", "draw", "outer_dim_0", "side")
    data = az.from_datatree(tree) if az.__version__.startswith("0.") else tree
    summary = az.summary(data, kind="stats")
    assert float(summary.loc["a::scale", "mean"]) == pytest.approx(np.exp(0.5), abs=0.1)
    assert float(summary.loc["outer[1, right]", "mean"]) == pytest.approx(1, abs=0.1)
    az.plot_forest(data)
    az.plot_trace(data)
    plt.close("all")


@pytest.mark.parametrize(
    ("names", "levels"),
    [
        (["ward", "year"], ["ward", "year"]),
        (["x", "draw"], ["x_", "draw_"]),
        ([None, None], ["cell_level_0", "cell_level_1"]),
        (None, ["cell_level_0", "cell_level_1"]),
    ],
)
def test_a_multi_index_labels_an_axis(q, names, levels):
    cells = (("north", 2020), ("south", 2021))
    if names is not None:
        cells = checks.needs("pandas", "arviz").MultiIndex.from_tuples(cells, names=names)
    target = model(lambda x: {"x": x + np.array([0, 100])}, dims={"x": ["cell"]}, coords={"cell": cells})
    tree = interop.to_arviz(q, target)
    x, expected = tree["posterior"]["x"], q.sample(4000, seed=0)[:, 1] + 100
    assert [x[level].values.tolist() for level in levels] == [["north", "south"], [2020, 2021]]
    np.testing.assert_array_equal(x.sel(cell="south, 2021")[0], expected)
    np.testing.assert_array_equal(x.set_index(cell=levels).sel({levels[0]: "south"}).squeeze(), expected)
    data = az.from_datatree(tree) if az.__version__.startswith("0.") else tree
    assert az.summary(data, kind="stats")["mean"].astype(float).tolist() == pytest.approx([0, 100], abs=0.1)


def test_tuples_of_unequal_lengths_are_plain_labels(q):
    cells = (("all",), ("south", 2021))
    tree = interop.to_arviz(q, model(lambda x: {"x": x}, dims={"x": ["cell"]}, coords={"cell": cells}))
    assert tree["posterior"]["cell"].values.tolist() == ["all", "south, 2021"]


def test_refusals(q):
    target = qtnvi.Target(log_prob, dim=2)
    for arguments, message in [
        ((target, q), "a Density and then"),
        ((q.marginal([1, 0]), target), "the whole fit"),
        ((q, target, 0), "draws must be"),
        ((q, model(lambda x: {"draw": x[:, 0]})), "'draw'"),
    ]:
        with pytest.raises(qtnvi.QtnviError, match=message):
            interop.to_arviz(*arguments)


def test_corrected_draws_are_the_targets_and_say_what_they_are_worth(q):
    posterior = interop.to_arviz(q, qtnvi.Target(lambda x: log_prob(x - 2), dim=2), ess=500)["posterior"]
    assert float(posterior["x1"].mean()) == pytest.approx(2, abs=0.12)
    assert 400 < posterior.attrs["ess"] < 2000
    assert posterior.attrs["log_evidence"] == pytest.approx(np.log(2 * np.pi), abs=0.2)
