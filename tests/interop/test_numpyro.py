import numpy as np
import pytest
from scipy import stats

import qtnvi
from qtnvi import interop
from tests.interop import checks

numpyro = checks.needs("numpyro", "numpyro")
jax = checks.needs("jax", "numpyro")
dist, jnp = numpyro.distributions, jax.numpy


def everything(y):
    scale = numpyro.sample("scale", dist.HalfCauchy(2.0))
    p = numpyro.sample("p", dist.Uniform(-1.0, 3.0))
    w = numpyro.sample("w", dist.Dirichlet(jnp.array([1.0, 2.0, 3.0])))
    cuts = numpyro.sample("cuts", dist.ImproperUniform(dist.constraints.ordered_vector, (), (3,)))
    numpyro.factor("cuts_prior", -(cuts**2).sum())
    factor = numpyro.sample("L", dist.LKJCholesky(3, 2.0))
    with numpyro.plate("rows", 2):
        matrix = numpyro.sample("B", dist.MultivariateNormal(cuts, factor @ factor.T))
    numpyro.deterministic("twice", 2 * scale)
    with numpyro.plate("data", 5):
        numpyro.sample("y", dist.Normal(p + (matrix @ w).sum(), scale), obs=y)


@pytest.fixture(scope="module")
def target():
    return interop.from_numpyro(everything, y=jnp.asarray(checks.COUNTS))


def test_the_density_is_numpyros_own(target):
    def log_prob(x):
        parts = {"scale": x[0], "p": x[1], "w": x[2:4], "cuts": x[4:7], "L": x[7:10], "B": x[10:].reshape(2, 3)}
        return -numpyro.infer.util.potential_energy(everything, (checks.COUNTS,), {}, parts)

    compiled = jax.jit(jax.value_and_grad(log_prob))

    def own(point):
        with jax.enable_x64(True):
            return jax.device_get(compiled(point))

    checks.agrees(target, own)
    assert not jax.config.jax_enable_x64 and jnp.ones(1).dtype == np.float32


@pytest.mark.parametrize("check", [checks.constrains, checks.survives_the_tails, checks.travels])
def test_the_contract(target, check):
    check(target)


def test_batches_of_many_sizes_are_compiled_twice():
    runs = []
    target = interop.from_numpyro(lambda: runs.append(numpyro.sample("x", dist.Normal(numpyro.param("shift", 1.0)))))
    runs.clear()
    for size in (2, 7, 17, 129, 513, 5000):
        np.testing.assert_allclose(target.log_prob(x := np.linspace(-3, 3, size)), stats.norm.logpdf(x, 1))
    assert len(runs) == 2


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
        (lambda: numpyro.sample("k", dist.Bernoulli(0.5)), "'k' is discrete"),
        (lambda: None, "no latent variable"),
        (subsampling, "'data' subsamples"),
        ("model", "model function"),
    ],
)
def test_refusals(model, message):
    with pytest.raises(qtnvi.QtnviError, match=message):
        interop.from_numpyro(model)
