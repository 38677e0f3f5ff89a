"""Pyro's zoo. Each model takes its data, and runs under vmap or looped."""

from contextlib import contextmanager
from functools import partial

import numpy as np
import torch

from qtnvi import interop
from tests.interop import checks
from tests.interop.zoo.case import ABOVE, AMONG, BELOW, BOUNDED, MISSING, SEEN, Case, by_name, spelled

pyro = checks.needs("pyro", "pyro")
dist, sample = pyro.distributions, pyro.sample
prune_subsample_sites = pyro.poutine.util.prune_subsample_sites


def everything(y):
    scale = sample("scale", dist.HalfCauchy(2.0))
    p = sample("p", dist.Uniform(-1.0, 3.0))
    w = sample("w", dist.Dirichlet(torch.tensor([1.0, 2.0, 3.0])))
    cuts = sample("cuts", dist.ImproperUniform(dist.constraints.ordered_vector, (), (3,)))
    pyro.factor("cuts_prior", -(cuts**2).sum())
    factor = sample("L", dist.LKJCholesky(3, 2.0))
    with pyro.plate("rows", 2):
        matrix = sample("B", dist.MultivariateNormal(cuts, factor @ factor.T))
    pyro.deterministic("twice", 2 * scale)
    with pyro.plate("data", 5), pyro.poutine.scale(scale=0.5), pyro.poutine.mask(mask=y > 1):
        sample("y", dist.Normal(p + (matrix @ w).sum(), scale), obs=y)


def names(y):
    sample("c", dist.Normal(3.0, 1.0))
    with pyro.plate("columns", 3), pyro.plate("rows", 2):
        sample("a", dist.Normal(torch.tensor(spelled("a", (2, 3))), 1.0))
    sample("b", dist.LogNormal(torch.tensor(spelled("b", (2,))), 1.0).to_event(1))


def uniform(y):
    sample("y", dist.Uniform(0.0, sample("theta", dist.LogNormal(0.0, 1.0))), obs=y)


def pareto(y):
    sample("y", dist.Pareto(sample("theta", dist.LogNormal(0.0, 1.0)), 2.0), obs=y)


def shifted(y):
    """The bound is that of a law inside a transform."""
    shift = dist.transforms.AffineTransform(sample("theta", dist.LogNormal(0.0, 1.0)), 1.0)
    sample("y", dist.TransformedDistribution(dist.Exponential(1.0), [shift]), obs=y)


def residuals(y):
    """The bound is fixed, and the data move."""
    sample("y", dist.HalfNormal(1.0), obs=y - sample("theta", dist.LogNormal(0.0, 1.0)))


def factored(y):
    pyro.factor("y", dist.Exponential(1.0).log_prob(y - sample("theta", dist.LogNormal(0.0, 1.0))).sum())


def missing(y):
    mu = sample("mu", dist.Normal(0.0, 1.0))
    with pyro.plate("data", 3):
        sample("y", dist.Normal(mu, 1.0), obs=y, obs_mask=torch.tensor(SEEN))


def missing_and_positive(y):
    """The missing value has a Jacobian, and is read again."""
    mu = sample("mu", dist.Normal(0.0, 1.0))
    with pyro.plate("data", 3):
        filled = sample("y", dist.Gamma(2.0, mu.exp()), obs=y, obs_mask=torch.tensor(SEEN))
    sample("total", dist.Normal(filled.sum(), 1.0), obs=torch.tensor(3.0))


def ragged(y):
    with pyro.plate("groups", 3), pyro.poutine.mask(mask=torch.tensor(SEEN)):
        sample("y", dist.Normal(sample("z", dist.Normal(0.0, 1.0)), 1.0), obs=y)


def branching(model, y):
    """The same density, from code that vmap cannot batch."""
    trace = prune_subsample_sites(pyro.poutine.trace(model).get_trace(y))
    if trace.nodes[trace.stochastic_nodes[0]]["value"].sum() > np.inf:
        raise AssertionError


@contextmanager
def validated_float64():
    validating = torch.distributions.Distribution._validate_args
    torch.distributions.Distribution.set_default_validate_args(True)
    torch.set_default_dtype(torch.float64)
    try:
        yield
    finally:
        torch.set_default_dtype(torch.float32)
        torch.distributions.Distribution.set_default_validate_args(validating)


def origin(site):
    transform = dist.transforms.biject_to(site["fn"].support)
    return transform(torch.zeros(transform.inverse_shape(site["fn"].shape())))


def potential(model, data, target):
    """The sum that Pyro's NUTS makes. Entries that are not the target's variables are held at zero.

    Outside a support, Pyro's validation raises.
    """
    y = torch.tensor(data, dtype=torch.float64).nan_to_num(1.0)
    with validated_float64(), pyro.validation_enabled(False), torch.random.fork_rng():
        with pyro.infer.autoguide.initialization.InitMessenger(origin):
            trace = prune_subsample_sites(pyro.poutine.trace(model).get_trace(y))
        sites = dict(trace.iter_stochastic_nodes())
        transforms = {name: dist.transforms.biject_to(site["fn"].support) for name, site in sites.items()}
    shapes = {name: tuple(transforms[name].inverse_shape(site["value"].shape)) for name, site in sites.items()}
    places = by_name(target.names, shapes)

    @validated_float64()
    def own(point):
        x = torch.tensor(point, requires_grad=True)
        free = {name: torch.cat([x, torch.zeros(1)])[torch.tensor(place)] for name, place in places.items()}
        values = {name: transforms[name](part) for name, part in free.items()}
        try:
            log_p = pyro.poutine.trace(pyro.condition(model, values)).get_trace(y).log_prob_sum()
        except ValueError as error:
            assert "within the support" in str(error)
            return -np.inf, point
        for name, transform in transforms.items():
            log_p = log_p + transform.log_abs_det_jacobian(free[name], values[name]).sum()
        return log_p.item(), torch.autograd.grad(log_p, x)[0].numpy()

    return own


def routes(model, data=(), **expected):
    def build(loop):
        return interop.from_pyro(partial(branching, model) if loop else model, torch.tensor(data, dtype=torch.float64))

    return [
        Case(
            f"{model.__name__}-{'looped' if loop else 'batched'}",
            partial(build, loop),
            partial(potential, model, data),
            looped=loop,
            **expected,
        )
        for loop in (False, True)
    ]


CASES = [
    *routes(everything, checks.COUNTS, also=checks.OF_EVERYTHING),
    *routes(
        names,
        spelled=["c", "a[0,0]", "a[0,1]", "a[0,2]", "a[1,0]", "a[1,1]", "a[1,2]", "b[0]", "b[1]"],
        parameters={"c": 3, "a": spelled("a", (2, 3)), "b": np.exp([20, 21])},
    ),
    *routes(uniform, BOUNDED, inside=ABOVE, outside=AMONG + BELOW),
    *routes(pareto, BOUNDED, inside=BELOW, outside=AMONG + ABOVE),
    *routes(shifted, BOUNDED, inside=BELOW, outside=AMONG + ABOVE),
    *routes(residuals, BOUNDED, inside=BELOW, outside=AMONG + ABOVE),
    *routes(factored, BOUNDED, inside=BELOW, outside=AMONG + ABOVE),
    *routes(missing, MISSING, means={"mu": 0.5, "y_unobserved[1]": 0.5}),
    *routes(missing_and_positive, MISSING),
    *routes(ragged, MISSING, means={"z[0]": 0.2, "z[2]": 0.55}),
]
