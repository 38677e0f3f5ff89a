"""Models in from other libraries, and results out. Each library is an optional extra, imported when it is used."""

from qtnvi.interop.arviz_draws import to_arviz
from qtnvi.interop.bridgestan import from_bridgestan
from qtnvi.interop.numpyro_models import from_numpyro
from qtnvi.interop.pymc_models import from_pymc
from qtnvi.interop.pyro_models import from_pyro
from qtnvi.interop.stan import from_posteriordb, from_stan
from qtnvi.interop.torch_view import to_torch

__all__ = [
    "from_bridgestan",
    "from_numpyro",
    "from_posteriordb",
    "from_pymc",
    "from_pyro",
    "from_stan",
    "to_arviz",
    "to_torch",
]
