import cProfile
import pstats
import tracemalloc

import numpy as np
import pytest
from scipy import stats

import qtnvi
from qtnvi import interop
from tests.interop import checks

pm = checks.needs("pymc", "pymc")
pytensor = checks.needs("pytensor", "pymc")


@pytest.fixture
def without_a_compiler():
    """On a new machine PyTensor takes minutes to compile a model's own functions."""
    with pytensor.config.change_flags(cxx=""):
        yield


@pytest.mark.parametrize("name", ["zero_sum", "smoothed", "two_lags", "elementwise"])
def test_a_batch_is_not_looped_in_python(name):
    zoo = checks.needs("tests.interop.zoo.pymc_models", "pymc")
    target = interop.from_pymc(zoo.model_of(getattr(zoo, name)))

    def python_calls(count):
        x = checks.points(target, count)
        with cProfile.Profile() as profile:
            target.score(x)
        return pstats.Stats(profile).total_calls

    assert python_calls(500) < 10 * python_calls(1)


def test_large_data_take_little_memory():
    design, y = checks.regression_data()
    with pm.Model():
        pm.Normal("y", design @ pm.Normal("w", shape=10), observed=y)
        target = interop.from_pymc()
    tracemalloc.start()
    try:
        checks.is_the_regression(target, 256)
        assert tracemalloc.get_traced_memory()[1] < 2e8
    finally:
        tracemalloc.stop()


def test_a_multi_index_reaches_arviz():
    checks.needs("arviz_base", "arviz")
    cells = checks.needs("pandas", "pymc").MultiIndex.from_product([["north"], [2020, 2021]])
    with pm.Model(coords={"cell": cells}):
        pm.Normal("x", [1.0, 5.0], 0.01, dims="cell")
        target = interop.from_pymc()
    x = interop.to_arviz(qtnvi.fit(target, seed=0), target)["posterior"]["x"]
    assert float(x.sel(cell="north, 2021").mean()) == pytest.approx(5, abs=1e-3)


def test_a_chain_is_found():
    with pm.Model():
        level = pm.GaussianRandomWalk("level", init_dist=pm.Normal.dist(), shape=len(checks.SERIES))
        pm.StudentT("y", nu=4, mu=level, observed=checks.SERIES)
        checks.is_a_chain(interop.from_pymc())


def test_a_scan(without_a_compiler):
    with pm.Model():
        x = pm.Normal("x")
        powers = pytensor.scan(
            lambda last, x: last * x, outputs_info=[x], non_sequences=[x], n_steps=3, return_updates=False
        )
        pm.Potential("quartic", -powers[-1])
        np.testing.assert_allclose(interop.from_pymc().score([1.0, -2.0])[:, 0], [-5, 34])


def test_a_conjugate_model():
    with pm.Model() as model:
        pm.Poisson("counts", pm.Gamma("rate", 2, 1), observed=checks.COUNTS)
        checks.is_conjugate(interop.from_pymc(model))


def test_eight_schools(posterior):
    with pm.Model(coords={"school": list("ABCDEFGH")}) as model:
        mu, tau = pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5)
        theta = pm.Deterministic("theta", mu + tau * pm.Normal("eta", dims="school"), dims="school")
        pm.Normal("y", theta, checks.ERRORS, observed=checks.EFFECTS)
    theta = checks.is_eight_schools(interop.from_pymc(model), posterior)["posterior"]["theta"]
    assert theta.dims == ("chain", "draw", "school") and "".join(theta["school"].values) == "ABCDEFGH"


def test_a_bad_parameter_is_a_zero_density_and_data_are_held():
    with pm.Model() as model:
        y = pm.Data("data", [1.0])
        pm.Deterministic("fixed", 2 * y)
        pm.Normal("y", 0, pm.Normal("sigma"), observed=y)
        target = interop.from_pymc(model)
        pm.set_data({"data": [5.0]})
    expected = stats.norm.logpdf(2) + stats.norm.logpdf(1, 0, 2)
    np.testing.assert_allclose(target.log_prob([2.0, -1.0]), [expected, -np.inf])
    assert target.constrain(np.ones((3, 1)))["fixed"].tolist() == [[2.0]] * 3


def test_a_black_box_gets_differences():
    @pytensor.compile.ops.wrap_py(itypes=[pytensor.tensor.dscalar], otypes=[pytensor.tensor.dscalar])
    def solver(x):
        if x > 5:
            raise ValueError("no solution")
        return np.asarray(-(x**2))

    with pm.Model():
        pm.Potential("fit", solver(pm.Normal("x")))
        np.testing.assert_allclose(interop.from_pymc().score([1.0, 6.0, -2.0])[:, 0], [-3, np.nan, 6])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: pm.Normal("y", observed=1), "no latent variable"),
        (
            lambda: pm.Normal("y", pm.Normal("x"), observed=pm.Minibatch(np.ones(9), batch_size=2), total_size=9),
            "is random",
        ),
    ],
)
def test_refusals(build, message):
    with pm.Model() as model:
        build()
    with pytest.raises(qtnvi.QtnviError, match=message):
        interop.from_pymc(model)


def test_a_model_is_needed():
    with pytest.raises(qtnvi.QtnviError, match="with block"):
        interop.from_pymc()
