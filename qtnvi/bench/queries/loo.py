"""One robust regression in four libraries: `az.loo` from `to_arviz`, and from NUTS.

NUTS is nutpie's, on the library's own log density. Its draws' log likelihood is written here with SciPy, so that it
owes nothing to `to_arviz`.
"""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.stats
import torch

import qtnvi
from qtnvi import interop
from qtnvi.bench.nutpie_peer import Settings, nutpie_row
from qtnvi.bench.runner import Row
from qtnvi.errors import import_extra
from qtnvi.interop.model import ModelTarget

_ROWS, _COLUMNS, _FREEDOM = 60, 4, 4.0
DIM = _COLUMNS + 1

STAN = """
data {
  int N;
  int K;
  matrix[N, K] X;
  vector[N] y;
}
parameters {
  vector[K] beta;
  real<lower=0> sigma;
}
model {
  beta ~ normal(0, 2);
  sigma ~ exponential(1);
  y ~ student_t(4, X * beta, sigma);
}
generated quantities {
  vector[N] log_lik;
  for (n in 1:N) log_lik[n] = student_t_lpdf(y[n] | 4, X[n] * beta, sigma);
  array[N] real y_rep = student_t_rng(4, X * beta, sigma);
}
"""


def data() -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    design = rng.normal(size=(_ROWS, _COLUMNS)) + 0.7 * rng.normal(size=(_ROWS, 1))
    return design, design @ np.linspace(-1, 1, _COLUMNS) + 0.8 * rng.standard_t(3, _ROWS)


def _pymc(design: np.ndarray, y: np.ndarray) -> ModelTarget:
    pm = import_extra("pymc", "pymc")
    with pm.Model():
        beta, sigma = pm.Normal("beta", 0, 2, shape=_COLUMNS), pm.Exponential("sigma", 1)
        pm.StudentT("y", nu=_FREEDOM, mu=design @ beta, sigma=sigma, observed=y)
        return interop.from_pymc()


def _sampling(library: Any, laws: Any, design: Any, y: Any) -> None:
    beta = library.sample("beta", laws.Normal(0.0, 2.0).expand([_COLUMNS]).to_event(1))
    sigma = library.sample("sigma", laws.Exponential(1.0))
    with library.plate("rows", _ROWS):
        library.sample("y", laws.StudentT(_FREEDOM, design @ beta, sigma), obs=y)


def _numpyro(design: np.ndarray, y: np.ndarray) -> ModelTarget:
    numpyro = import_extra("numpyro", "numpyro")
    return interop.from_numpyro(_sampling, numpyro, numpyro.distributions, design, y)


def _pyro(design: np.ndarray, y: np.ndarray) -> ModelTarget:
    pyro = import_extra("pyro", "pyro")
    return interop.from_pyro(_sampling, pyro, pyro.distributions, torch.tensor(design), torch.tensor(y))


def _stan(design: np.ndarray, y: np.ndarray) -> ModelTarget:
    return interop.from_stan(STAN, {"N": _ROWS, "K": _COLUMNS, "X": design, "y": y})


LIBRARIES: dict[str, Callable[[np.ndarray, np.ndarray], ModelTarget]] = {
    "PyMC": _pymc,
    "NumPyro": _numpyro,
    "Pyro": _pyro,
    "Stan": _stan,
}


def log_likelihood(values: dict[str, np.ndarray]) -> np.ndarray:
    """Return that of each row at each draw of the constrained parameters: (n, rows)."""
    design, y = data()
    return scipy.stats.t.logpdf(y, _FREEDOM, values["beta"] @ design.T, values["sigma"][:, None])


def compared(library: str) -> Row:
    target = LIBRARIES[library](*data())
    elpd, error, parameters = _loo(interop.to_arviz(qtnvi.fit(target, seed=0), target))
    values = target.constrain(nutpie_row("nutpie", target, 0, Settings(effective=2000))[0])
    groups = {"posterior": {"sigma": values["sigma"][None]}, "log_likelihood": {"y": log_likelihood(values)[None]}}
    by_nuts = _loo(import_extra("arviz_base", "arviz").from_dict(groups))
    ours = {"elpd_loo": elpd, "standard_error": error, "p_loo": parameters}
    return ours | {"nuts_elpd_loo": by_nuts[0], "nuts_standard_error": by_nuts[1], "nuts_p_loo": by_nuts[2]}


def _loo(tree: Any) -> tuple[float, float, float]:
    with warnings.catch_warnings(action="ignore", category=FutureWarning):  # ArviZ 0.x announces version 1
        az = import_extra("arviz", "arviz")
    if az.__version__.startswith("0."):
        found = az.loo(az.from_datatree(tree))
        return float(found.elpd_loo), float(found.se), float(found.p_loo)
    found = az.loo(tree)
    return float(found.elpd), float(found.se), float(found.p)
