"""PyMC's zoo. Each function fills the model of the enclosing `with` block."""

import warnings
from functools import cache, partial

import numpy as np

from qtnvi import interop
from tests.interop import checks
from tests.interop.zoo.case import ABOVE, AMONG, BELOW, BOUNDED, MISSING, Case, by_name, spelled

pm = checks.needs("pymc", "pymc")
pytensor = checks.needs("pytensor", "pymc")
pt = pytensor.tensor
scan = partial(pytensor.scan, return_updates=False)
until = checks.needs("pytensor.scan.utils", "pymc").until


def everything():
    scale, p = pm.HalfCauchy("scale", 2), pm.Uniform("p", -1, 3)
    w = pm.Dirichlet("w", [1.0, 2.0, 3.0])
    cuts = pm.Normal("cuts", shape=3, transform=pm.distributions.transforms.ordered, initval=[-1, 0, 1])
    pm.Potential("cuts_prior", -(cuts**2).sum())
    factor = pm.Deterministic("L", pm.LKJCholeskyCov("packed", n=3, eta=2, sd_dist=pm.Exponential.dist(1))[0])
    matrix = pm.MvNormal("B", cuts, chol=factor, shape=(2, 3))
    pm.Deterministic("twice", 2 * scale)
    pm.Normal("y", p + (matrix @ w).sum(), scale, observed=checks.COUNTS)


def names():
    pm.Normal("c", 3.0)
    pm.Normal("a", spelled("a", (2, 3)))
    pm.LogNormal("b", spelled("b", (2,)))


def uniform():
    pm.Uniform("y", 0.0, pm.LogNormal("theta"), observed=BOUNDED)


def pareto():
    pm.Pareto("y", 2.0, pm.LogNormal("theta"), observed=BOUNDED)


def truncated():
    pm.TruncatedNormal("y", 1.0, 2.0, lower=pm.LogNormal("theta"), observed=BOUNDED)


def missing():
    with warnings.catch_warnings(action="ignore"):
        pm.Normal("y", pm.Normal("mu"), observed=np.array(MISSING))


def zero_sum():
    effects = pm.ZeroSumNormal("effects", sigma=pm.HalfNormal("sigma"), shape=3)
    table = pm.ZeroSumNormal("table", n_zerosum_axes=2, shape=(3, 4))
    pm.Normal("y", (effects + table[:, 0])[[0, 2, 1, 1, 0]], observed=checks.COUNTS)


def elementwise():
    """The Ops for which PyTensor knows no NumPy function."""
    slope, x = pm.Normal("slope"), np.linspace(-40, 40, 9)
    pm.Bernoulli("y", logit_p=slope * x / 4, observed=x > 15)
    pm.Potential("wide", -pt.softplus(100 * slope * x).sum())
    pm.Potential(
        "rest", (pt.log1mexp(-(slope**2) - x**2) + pt.clip(slope + x, -1, 2) + (slope > x).astype(float)).sum()
    )


def smoothed():
    """A scan with a latent sequence, a state, and an output that is not fed back."""

    def step(shock, level, rho):
        return rho * level + shock, pt.tanh(level)

    shocks, rho = pm.Normal("shocks", shape=6), pm.Uniform("rho", -1, 1)
    levels, squashed = scan(step, sequences=[shocks], outputs_info=[pm.Normal("first"), None], non_sequences=[rho])
    pm.Normal("y", levels + squashed, observed=checks.SERIES)


def two_lags():
    def step(y, older, newer, weights):
        return weights[0] * older + weights[1] * newer + y

    start = {"initial": pt.constant(np.array([0.1, 0.2])), "taps": [-2, -1]}
    weights = pm.Normal("weights", shape=2)
    levels = scan(step, sequences=[pt.constant(checks.SERIES)], outputs_info=[start], non_sequences=[weights])
    pm.Normal("y", levels, observed=checks.SERIES)


def checked_in_a_scan():
    """A parameter goes out of range within the scan."""

    def step(y, sigma):
        return pm.logp(pm.Normal.dist(0.0, sigma), y)

    pm.Potential("y", scan(step, sequences=[pt.constant(checks.SERIES)], non_sequences=[pm.Normal("sigma")]).sum())


def stopping():
    """Each point takes its own number of steps."""
    x = pm.Normal("x")

    def step(last):
        return last / 2, until(last < 1)

    pm.Potential("rest", -scan(step, outputs_info=[1 + x**2], n_steps=20)[-1])


@cache
def model_of(fill):
    with pm.Model() as model:
        fill()
    return model


def compiled(fill, target):
    """PyMC's own functions, run in Python, since on a new machine they take minutes to compile."""
    model = model_of(fill)
    with pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"):
        log_prob, score = model.compile_logp(mode="FAST_COMPILE"), model.compile_dlogp(mode="FAST_COMPILE")
        shapes = model.eval_rv_shapes()
    places = by_name(target.names, {value.name: tuple(shapes[value.name]) for value in model.value_vars})
    order = np.argsort(np.concatenate([place.ravel() for place in places.values()]))

    @np.errstate(all="ignore")
    @pytensor.config.change_flags(cxx="")
    def own(x):
        point = {name: x[place] for name, place in places.items()}
        try:
            return float(log_prob(point)), score(point)[order]
        except pm.logprob.utils.ParameterValueError:  # within a scan, PyMC raises
            return -np.inf, x

    return own


def case(fill, **expected):
    return Case(fill.__name__, lambda: interop.from_pymc(model_of(fill)), partial(compiled, fill), **expected)


CASES = [
    case(everything, also=checks.OF_EVERYTHING),
    case(
        names,
        spelled=["c", "a[0,0]", "a[0,1]", "a[0,2]", "a[1,0]", "a[1,1]", "a[1,2]", "b_log__[0]", "b_log__[1]"],
        parameters={"c": 3, "a": spelled("a", (2, 3)), "b": np.exp([20, 21])},
    ),
    case(uniform, inside=ABOVE, outside=AMONG + BELOW),
    case(pareto, inside=BELOW, outside=AMONG + ABOVE),
    case(truncated, inside=BELOW, outside=AMONG + ABOVE),
    case(missing, means={"mu": 0.5, "y_unobserved[0]": 0.5}),
    case(zero_sum),
    case(elementwise),
    case(smoothed),
    case(two_lags),
    case(checked_in_a_scan, inside=[[0.5], [2.0]], outside=[[-1.0]]),
    case(stopping, looped=True),
]
