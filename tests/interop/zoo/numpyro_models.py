"""NumPyro's zoo. Each model takes its data, and runs compiled or looped, on NumPy's arrays or JAX's."""

from functools import cache, partial

import numpy as np

from qtnvi import interop
from tests.interop import checks
from tests.interop.zoo.case import ABOVE, AMONG, BELOW, BOUNDED, MISSING, SEEN, Case, by_name, spelled

numpyro = checks.needs("numpyro", "numpyro")
jax = checks.needs("jax", "numpyro")
dist, jnp, sample = numpyro.distributions, jax.numpy, numpyro.sample


def everything(y):
    scale = sample("scale", dist.HalfCauchy(2.0))
    p = sample("p", dist.Uniform(-1.0, 3.0))
    w = sample("w", dist.Dirichlet(jnp.array([1.0, 2.0, 3.0])))
    cuts = sample("cuts", dist.ImproperUniform(dist.constraints.ordered_vector, (), (3,)))
    numpyro.factor("cuts_prior", -(cuts**2).sum())
    factor = sample("L", dist.LKJCholesky(3, 2.0))
    with numpyro.plate("rows", 2):
        matrix = sample("B", dist.MultivariateNormal(cuts, factor @ factor.T))
    numpyro.deterministic("twice", 2 * scale)
    with numpyro.plate("data", 5):
        sample("y", dist.Normal(p + (matrix @ w).sum(), scale), obs=y)


def names(y):
    sample("c", dist.Normal(3.0))
    with numpyro.plate("columns", 3), numpyro.plate("rows", 2):
        sample("a", dist.Normal(spelled("a", (2, 3))))
    sample("b", dist.LogNormal(spelled("b", (2,))).to_event(1))


def uniform(y):
    sample("y", dist.Uniform(0.0, sample("theta", dist.LogNormal(0.0, 1.0))), obs=y)


def pareto(y):
    sample("y", dist.Pareto(sample("theta", dist.LogNormal(0.0, 1.0)), 2.0), obs=y)


def truncated(y):
    sample("y", dist.TruncatedNormal(1.0, 2.0, low=sample("theta", dist.LogNormal(0.0, 1.0))), obs=y)


def mixture(y):
    """Data beyond the bound belong to the other component."""
    parts = [dist.Uniform(0.0, sample("theta", dist.LogNormal(0.0, 1.0))), dist.Uniform(0.0, 1.5)]
    law = dist.MixtureGeneral(dist.Categorical(jnp.array([0.25, 0.75])), parts, support=dist.constraints.positive)
    sample("y", law, obs=y)


def missing(y):
    mu = sample("mu", dist.Normal())
    with numpyro.plate("data", 3):
        sample("y", dist.Normal(mu), obs=y, obs_mask=SEEN)


def missing_and_positive(y):
    """The missing value has a Jacobian, and is read again."""
    mu = sample("mu", dist.Normal())
    with numpyro.plate("data", 3):
        filled = sample("y", dist.Gamma(2.0, jnp.exp(mu)), obs=y, obs_mask=SEEN)
    sample("total", dist.Normal(filled.sum()), obs=3.0)


def ragged(y):
    with numpyro.plate("groups", 3), numpyro.handlers.mask(mask=SEEN):
        sample("y", dist.Normal(sample("z", dist.Normal())), obs=y)


def branching(model, y):
    """The same density, from code that JAX cannot trace."""
    with numpyro.handlers.trace() as sites:
        model(y)
    first = next(site for site in sites.values() if site["type"] == "sample" and not site["is_observed"])
    if jnp.sum(first["value"]) > np.inf:
        raise AssertionError


@cache
def potential(model, data, variables):
    """NumPyro's potential as its NUTS compiles it. Entries that are not among `variables` are held at zero."""
    with jax.enable_x64(True):
        y = jnp.nan_to_num(jnp.array(data), nan=1.0)
        started = numpyro.handlers.substitute(
            numpyro.handlers.seed(model, 0), substitute_fn=numpyro.infer.init_to_uniform
        )
        sites = numpyro.handlers.trace(started).get_trace(y)
    shapes = {
        name: dist.biject_to(site["fn"].support).inverse_shape(np.shape(site["value"]))
        for name, site in sites.items()
        if site["type"] == "sample" and not site["is_observed"]
    }
    places = by_name(variables, shapes)

    def log_prob(x):
        parts = {name: jnp.append(x, 0.0)[place] for name, place in places.items()}
        with numpyro.validation_enabled(True):  # off by default in NumPyro 0.19
            return -numpyro.infer.util.potential_energy(model, (y,), {}, parts)

    compiled = jax.enable_x64(True)(jax.jit(jax.value_and_grad(log_prob)))
    return lambda x: jax.device_get(compiled(x))


def routes(model, data=(), looped=(False, True), arrays=(np, jnp), **expected):
    def array(library):
        with jax.enable_x64(True):
            return library.array(data)

    def build(loop, library):
        return interop.from_numpyro(partial(branching, model) if loop else model, array(library))

    def reference(target):
        return potential(model, tuple(data), tuple(target.names))

    return [
        Case(
            f"{model.__name__}-{'looped' if loop else 'batched'}-{library.__name__}",
            partial(build, loop, library),
            reference,
            looped=loop,
            **expected,
        )
        for loop in looped
        for library in arrays
    ]


CASES = [
    *routes(everything, checks.COUNTS, looped=[False], arrays=[jnp], also=checks.OF_EVERYTHING),
    *routes(
        names,
        arrays=[np],
        spelled=["c", "a[0,0]", "a[0,1]", "a[0,2]", "a[1,0]", "a[1,1]", "a[1,2]", "b[0]", "b[1]"],
        parameters={"c": 3, "a": spelled("a", (2, 3)), "b": np.exp([20, 21])},
    ),
    *routes(uniform, BOUNDED, inside=ABOVE, outside=AMONG + BELOW),
    *routes(pareto, BOUNDED, inside=BELOW, outside=AMONG + ABOVE),
    *routes(truncated, BOUNDED, inside=BELOW, outside=AMONG + ABOVE),
    *routes(mixture, BOUNDED, arrays=[np], inside=ABOVE, outside=AMONG),
    *routes(missing, MISSING, means={"mu": 0.5, "y_unobserved[1]": 0.5}),
    *routes(missing_and_positive, MISSING, arrays=[np]),
    *routes(ragged, MISSING, arrays=[np], means={"z[0]": 0.2, "z[2]": 0.55}),
]
