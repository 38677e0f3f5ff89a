import contextlib

import numpy as np
import pytest
from scipy import stats

import qtnvi
from qtnvi import interop
from tests.interop import checks

numpyro = checks.needs("numpyro", "numpyro")
jax = checks.needs("jax", "numpyro")
dist, jnp = numpyro.distributions, jax.numpy


def bounded(y):
    numpyro.sample("y", dist.Uniform(0.0, numpyro.sample("theta", dist.LogNormal())), obs=y)


@pytest.mark.filterwarnings("error:.*point by point")
@pytest.mark.parametrize("validating", [True, False])
def test_a_support_holds_whatever_the_validation_and_nothing_global_changes(validating):
    def settings():
        kind = dist.Distribution
        return kind._validate_args, kind._validate_sample, kind.validate_args, jnp.ones(1).dtype

    with numpyro.validation_enabled(validating):
        before = settings()
        found = interop.from_numpyro(bounded, np.array([0.5, 2.0])).log_prob([0.0, 1.0])
        assert settings() == before
    np.testing.assert_allclose(found, [-np.inf, stats.norm.logpdf(1) - 2], rtol=1e-14)


@pytest.mark.parametrize("plated", [True, False])
def test_missing_data_are_fitted(plated):
    def model(y):
        mu = numpyro.sample("mu", dist.Normal())
        with numpyro.plate("data", 3) if plated else contextlib.nullcontext():
            numpyro.sample("y", dist.Normal(mu), obs=y, obs_mask=~np.isnan(y))

    checks.imputes(interop.from_numpyro(model, np.array([0.4, np.nan, 1.1])))


def test_a_masked_entry_that_is_read_stays():
    def model():
        z = numpyro.sample("z", dist.Normal().expand([3]).mask(np.array([True, False, False])))
        numpyro.sample("y", dist.Normal(z[1]), obs=2.0)

    target = interop.from_numpyro(model)
    assert target.names == ["z[0]", "z[1]"]
    np.testing.assert_allclose(target.score([1.0, 0.5]), [-1, 1.5])


def test_large_data_take_little_memory_and_no_padding():
    def model(design, y):
        w = numpyro.sample("w", dist.Normal().expand([10]))
        numpyro.sample("y", dist.Normal(design @ w), obs=y)

    target = interop.from_numpyro(model, *checks.regression_data())
    joint = target._both.__self__._joint
    compiled = joint._batched[joint._both]._compiled
    checks.is_the_regression(target, 3)
    assert list(compiled) == [1]
    checks.is_the_regression(target, 300)
    assert max(function.memory_analysis().temp_size_in_bytes for function in compiled.values()) < 2**27


def test_batches_of_many_sizes_are_compiled_twice():
    runs = []
    target = interop.from_numpyro(lambda: runs.append(numpyro.sample("x", dist.Normal(numpyro.param("shift", 1.0)))))
    runs.clear()
    for size in (2, 7, 17, 129, 513, 5000):
        np.testing.assert_allclose(target.log_prob(x := np.linspace(-3, 3, size)), stats.norm.logpdf(x, 1))
    assert len(runs) == 2
    target.score(x)
    assert len(runs) == 4
    target._both(x[:, None])
    assert len(runs) == 4


def test_a_scanned_chain_is_found():
    from numpyro.contrib.control_flow import scan

    def step(level, y):
        level = numpyro.sample("level", dist.LogNormal(jnp.log(level), 1.0))
        numpyro.sample("y", dist.StudentT(4.0, level), obs=y)
        return level, None

    target = interop.from_numpyro(lambda y: scan(step, 1.0, y), checks.SERIES)
    checks.is_a_chain(target)
    np.testing.assert_allclose(target.constrain(x := checks.points(target))["level"], np.exp(x))


def test_a_conjugate_model():
    def model(counts):
        numpyro.sample("counts", dist.Poisson(numpyro.sample("rate", dist.Gamma(2.0, 1.0))), obs=counts)

    checks.is_conjugate(interop.from_numpyro(model, checks.COUNTS))


def test_eight_schools(posterior):
    def model(y, sigma):
        mu, tau = numpyro.sample("mu", dist.Normal(0.0, 5.0)), numpyro.sample("tau", dist.HalfCauchy(5.0))
        with numpyro.plate("school", 8):
            theta = numpyro.sample("theta", dist.Normal(mu, tau))
            numpyro.sample("y", dist.Normal(theta, sigma), obs=y)

    noncentred = numpyro.handlers.reparam(model, {"theta": numpyro.infer.reparam.LocScaleReparam(0)})
    checks.is_eight_schools(interop.from_numpyro(noncentred, checks.EFFECTS, checks.ERRORS), posterior)


def test_a_model_that_branches_is_looped():
    def model():
        x = numpyro.sample("x", dist.Normal())
        numpyro.sample("y", dist.Normal(x if x > 0 else 2 * x), obs=1.0)

    with pytest.warns(UserWarning, match="point by point"):
        target = interop.from_numpyro(model)
    np.testing.assert_allclose(target.score([1.0, -1.0])[:, 0], [-1, 7])
    assert dist.Distribution._validate_args == dist.distribution._VALIDATION_ENABLED


def test_a_model_without_a_gradient_gets_differences():
    def model():
        x = numpyro.sample("x", dist.Normal())
        numpyro.factor("f", jax.lax.while_loop(lambda v: v > 100, lambda v: v / 2, x))

    np.testing.assert_allclose(interop.from_numpyro(model).score([3.0, -1.0])[:, 0], [-2, 2])


def subsampling():
    with numpyro.plate("data", 10, subsample_size=2):
        numpyro.sample("x", dist.Normal())


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda: None, "no latent variable"),
        (subsampling, "'data' subsamples"),
        ("model", "model function"),
    ],
)
def test_refusals(model, message):
    with pytest.raises(qtnvi.QtnviError, match=message):
        interop.from_numpyro(model)
