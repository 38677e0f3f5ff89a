"""The six of `models`, as a user of each library would write them."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy import stats
from scipy.special import gammaln, log_expit

import qtnvi
from qtnvi import interop
from qtnvi.bench.evidence import models as data
from qtnvi.errors import import_extra

_BOUNDS: dict[str, Any] = {
    "coin": {0: (0, 1)},
    "die": {0: (0, 1), 1: (0, 1)},
    "regression": {3: (0, None)},
    "robust": {1: (0, None)},
    "schools": {1: (0, None)},
}
_STAN = """
data {
  int which, tosses, heads;
  array[3] int faces;
  matrix[20, 3] design;
  vector[20] response;
  matrix[60, 2] features;
  array[60] int outcomes;
  vector[15] readings;
  vector[8] effects, errors;
}
parameters {
  array[which == 1] real<lower=0, upper=1> p;
  array[which == 2] simplex[3] shares;
  vector[{0, 0, 3, 2, 1, 9}[which]] b;
  array[{0, 0, 1, 0, 1, 1}[which]] real<lower=0> s;
}
model {
  if (which == 1) target += beta_lpdf(p | 2, 2) + binomial_lpmf(heads | tosses, p[1]);
  if (which == 2) target += dirichlet_lpdf(shares[1] | rep_vector(2, 3)) + multinomial_lpmf(faces | shares[1]);
  if (which == 3) {
    target += inv_gamma_lpdf(s | 3, 2) + normal_lpdf(b | 0, 2 * sqrt(s[1]));
    target += normal_lpdf(response | design * b, sqrt(s[1]));
  }
  if (which == 4) target += normal_lpdf(b | 0, 2.5) + bernoulli_logit_lpmf(outcomes | features * b);
  if (which == 5) {
    target += normal_lpdf(b | 0, 5) + normal_lpdf(s | 0, 2) + log(2);
    target += student_t_lpdf(readings | 4, b[1], s[1]);
  }
  if (which == 6) {
    target += normal_lpdf(b[1] | 0, 5) + cauchy_lpdf(s | 0, 5) + log(2) + normal_lpdf(b[2:] | 0, 1);
    target += normal_lpdf(effects | b[1] + s[1] * b[2:], errors);
  }
}
"""
"""All six in one program, since each takes a minute to compile."""
_ARRAYS = ("faces", "design", "response", "features", "outcomes", "readings", "effects", "errors")


def _arrays(convert: Callable[[np.ndarray], Any]) -> dict[str, Any]:
    return {name: convert(getattr(data, name.upper())) for name in _ARRAYS}


def _double(array: Any) -> torch.Tensor:
    return torch.as_tensor(array, dtype=torch.float64)


def _numpy(model: str) -> qtnvi.Target:
    normal = stats.norm.logpdf

    def log_prob(x: np.ndarray) -> np.ndarray:
        first, second = x[:, :1], x[:, 1:2]
        if model == "coin":
            terms = [stats.beta.logpdf(x, 2, 2), stats.binom.logpmf(data.HEADS, data.TOSSES, x)]
        elif model == "die":  # by breaking a stick, whose Jacobian is the last term
            logs = np.log(np.hstack([first, (1 - first) * second, (1 - first) * (1 - second)]))
            constant = gammaln(6) + gammaln(data.FACES.sum() + 1) - gammaln(data.FACES + 1).sum()
            terms = [(data.FACES + 1) * logs, constant + np.log1p(-first)]
        elif model == "regression":
            b, sd = x[:, :3], np.sqrt(x[:, 3:])
            terms = [stats.invgamma.logpdf(x[:, 3:], 3, scale=2), normal(b, 0, 2 * sd)]
            terms.append(normal(data.RESPONSE, b @ data.DESIGN.T, sd))
        elif model == "logistic":
            terms = [normal(x, 0, 2.5), log_expit(x @ data.FEATURES.T * (2 * data.OUTCOMES - 1))]
        elif model == "robust":
            terms = [normal(first, 0, 5), stats.halfnorm.logpdf(second, 0, 2)]
            terms.append(stats.t.logpdf(data.READINGS, 4, first, second))
        else:
            terms = [normal(first, 0, 5), stats.halfcauchy.logpdf(second, 0, 5), normal(x[:, 2:])]
            terms.append(normal(data.EFFECTS, first + second * x[:, 2:], data.ERRORS))
        return np.hstack(terms).sum(-1)

    quiet = np.errstate(all="ignore")(log_prob)
    return qtnvi.Target(quiet, data.DIMS[model], bounds=_BOUNDS.get(model), backend="numpy")


def _torch(model: str) -> qtnvi.Target:
    given, laws = _arrays(_double), torch.distributions

    def log_density(law: Any, value: Any, *parameters: Any) -> torch.Tensor:
        return law(*map(_double, parameters), validate_args=False).log_prob(_double(value))

    normal = functools.partial(log_density, laws.Normal)

    def log_prob(x: torch.Tensor) -> torch.Tensor:
        first, second = x[:, :1], x[:, 1:2]
        if model == "coin":
            terms = [log_density(laws.Beta, x, 2, 2), log_density(laws.Binomial, data.HEADS, data.TOSSES, x)]
        elif model == "die":
            shares = torch.hstack([first, (1 - first) * second, (1 - first) * (1 - second)])
            counts = laws.Multinomial(int(data.FACES.sum()), logits=shares.log(), validate_args=False)
            terms = [log_density(laws.Dirichlet, shares, [2, 2, 2]), counts.log_prob(given["faces"]), (-first).log1p()]
        elif model == "regression":
            b, sd = x[:, :3], x[:, 3:].sqrt()
            terms = [log_density(laws.InverseGamma, x[:, 3:], 3, 2), normal(b, 0, 2 * sd)]
            terms.append(normal(given["response"], b @ given["design"].T, sd))
        elif model == "logistic":
            signed = x @ given["features"].T * (2 * given["outcomes"] - 1)
            terms = [normal(x, 0, 2.5), torch.nn.functional.logsigmoid(signed)]
        elif model == "robust":
            terms = [normal(first, 0, 5), log_density(laws.HalfNormal, second, 2)]
            terms.append(log_density(laws.StudentT, given["readings"], 4, first, second))
        else:
            terms = [normal(first, 0, 5), log_density(laws.HalfCauchy, second, 5), normal(x[:, 2:], 0, 1)]
            terms.append(normal(given["effects"], first + second * x[:, 2:], given["errors"]))
        return torch.column_stack(terms).sum(-1)

    return qtnvi.Target(log_prob, data.DIMS[model], bounds=_BOUNDS.get(model))


def _pymc(model: str) -> qtnvi.Target:
    pm = import_extra("pymc", "pymc")
    with pm.Model() as built:
        if model == "coin":
            pm.Binomial("y", data.TOSSES, pm.Beta("p", 2, 2), observed=data.HEADS)
        elif model == "die":
            pm.Multinomial("y", data.FACES.sum(), pm.Dirichlet("shares", [2, 2, 2]), observed=data.FACES)
        elif model == "regression":
            sd = pm.InverseGamma("variance", 3, 2) ** 0.5
            pm.Normal("y", data.DESIGN @ pm.Normal("b", 0, 2 * sd, shape=3), sd, observed=data.RESPONSE)
        elif model == "logistic":
            pm.Bernoulli("y", logit_p=data.FEATURES @ pm.Normal("b", 0, 2.5, shape=2), observed=data.OUTCOMES)
        elif model == "robust":
            pm.StudentT("y", 4, mu=pm.Normal("mu", 0, 5), sigma=pm.HalfNormal("sigma", 2), observed=data.READINGS)
        else:
            theta = pm.Normal("mu", 0, 5) + pm.HalfCauchy("tau", 5) * pm.Normal("eta", shape=8)
            pm.Normal("y", theta, data.ERRORS, observed=data.EFFECTS)
    return interop.from_pymc(built)


def _pyro_model(model: str, sample: Any, laws: Any, array: Callable[[Any], Any]) -> None:
    """Pyro and NumPyro spell it alike."""
    given = _arrays(array)

    def normals(name: str, sd: Any, count: int) -> Any:
        return sample(name, laws.Normal(array(np.zeros(count)), sd).to_event(1))

    if model == "coin":
        sample("y", laws.Binomial(data.TOSSES, sample("p", laws.Beta(2.0, 2.0))), obs=array(data.HEADS))
    elif model == "die":
        shares = sample("shares", laws.Dirichlet(array([2.0, 2.0, 2.0])))
        sample("y", laws.Multinomial(int(data.FACES.sum()), shares), obs=given["faces"])
    elif model == "regression":
        sd = sample("variance", laws.InverseGamma(3.0, 2.0)) ** 0.5
        sample("y", laws.Normal(given["design"] @ normals("b", 2 * sd, 3), sd).to_event(1), obs=given["response"])
    elif model == "logistic":
        logits = given["features"] @ normals("b", 2.5, 2)
        sample("y", laws.Bernoulli(logits=logits).to_event(1), obs=given["outcomes"])
    elif model == "robust":
        law = laws.StudentT(4.0, sample("mu", laws.Normal(0.0, 5.0)), sample("sigma", laws.HalfNormal(2.0)))
        sample("y", law.expand(data.READINGS.shape).to_event(1), obs=given["readings"])
    else:
        mu, tau = sample("mu", laws.Normal(0.0, 5.0)), sample("tau", laws.HalfCauchy(5.0))
        sample("y", laws.Normal(mu + tau * normals("eta", 1.0, 8), given["errors"]).to_event(1), obs=given["effects"])


def _numpyro(model: str) -> qtnvi.Target:
    numpyro, laws = import_extra("numpyro", "numpyro"), import_extra("numpyro.distributions", "numpyro")
    array = import_extra("jax.numpy", "numpyro").asarray
    return interop.from_numpyro(lambda: _pyro_model(model, numpyro.sample, laws, array))


def _pyro(model: str) -> qtnvi.Target:
    pyro, laws = import_extra("pyro", "pyro"), import_extra("pyro.distributions", "pyro")
    return interop.from_pyro(lambda: _pyro_model(model, pyro.sample, laws, _double))


def _stan(model: str) -> qtnvi.Target:
    numbers = {"which": 1 + list(data.DIMS).index(model), "tosses": data.TOSSES, "heads": data.HEADS}
    return interop.from_stan(_STAN, numbers | _arrays(np.asarray))


LIBRARIES = {"torch": _torch, "NumPy": _numpy, "PyMC": _pymc, "NumPyro": _numpyro, "Pyro": _pyro, "Stan": _stan}


@functools.cache
def target(library: str, model: str) -> qtnvi.Target:
    return LIBRARIES[library](model)
