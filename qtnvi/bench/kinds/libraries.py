"""The same six models as their libraries' users write them, with the sites left in."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy.special import logit

import qtnvi
from qtnvi.bench.kinds.latent import VISITS, Latent, draw_sites
from qtnvi.errors import import_extra


def pymc_model(model: Latent) -> Any:
    pm, y, sites = import_extra("pymc", "pymc"), model.data, model.sites
    with pm.Model() as found:
        if model.name == "change_point":
            early, late, z = pm.Exponential("early", 1), pm.Exponential("late", 1), pm.DiscreteUniform("z", 0, 110)
            pm.Poisson("y", pm.math.switch(np.arange(111) <= z, early, late), observed=y)
        elif model.name == "population":
            seen = pm.Beta("seen", 1, 1)
            pm.Binomial("y", pm.Poisson("z", 300), seen, observed=y)
        elif model.name == "occupancy":
            present, seen = pm.Beta("present", 1, 1), pm.Beta("seen", 1, 1)
            z = pm.Bernoulli("z", present, shape=sites, initval=np.ones(sites, int))
            pm.Binomial("y", VISITS, z * seen, observed=y)
        elif model.name == "n_mixture":
            mean, seen = pm.Gamma("mean", 4, 0.5), pm.Beta("seen", 1, 1)
            pm.Binomial("y", pm.Poisson("z", mean, shape=sites, initval=y.max(1) + 2)[:, None], seen, observed=y)
        else:
            means, chance = pm.Normal("means", [-1.5, 1.5], 0.5), pm.Beta("chance", 1, 1)
            z = pm.Bernoulli("z", 0.5 if model.is_chain else chance, shape=sites)
            if model.is_chain:
                pm.Potential("moves", pm.math.log(2 * pm.math.switch(pm.math.eq(z[1:], z[:-1]), chance, 1 - chance)))
            pm.Normal("y", means[z], 1, observed=y)
    return found


def numpyro_model(model: Latent) -> Callable[[], None]:
    numpyro, xp = import_extra("numpyro", "numpyro"), import_extra("jax.numpy", "numpyro")
    return _written_for(model, numpyro, numpyro.distributions, xp, lambda array: xp.asarray(array))


def pyro_model(model: Latent) -> Callable[[], None]:
    pyro = import_extra("pyro", "pyro")
    return _written_for(model, pyro, pyro.distributions, torch, lambda array: torch.tensor(np.asarray(array, float)))


def _written_for(model: Latent, library: Any, laws: Any, xp: Any, array: Callable[[Any], Any]) -> Callable[[], None]:
    sample, plate = library.sample, library.plate

    def share(name: str) -> Any:
        return sample(name, laws.Beta(1.0, 1.0))

    def step(means: Any, moves: Any, name: str, before: Any, y: Any) -> tuple[Any, None]:
        z = sample(f"z{name}", laws.Categorical(moves[before]))
        sample(f"y{name}", laws.Normal(means[z], 1.0), obs=y)
        return z, None

    def run() -> None:
        y = array(model.data)
        if model.name == "change_point":
            early, late = (sample(name, laws.Exponential(1.0)) for name in ("early", "late"))
            z = sample("z", laws.Categorical(xp.ones(111) / 111))
            with plate("years", 111):
                sample("y", laws.Poisson(xp.where(xp.arange(111) <= z, early, late)), obs=y)
        elif model.name == "population":
            seen, z = share("seen"), sample("z", laws.Poisson(300.0))
            with plate("visits", VISITS):
                sample("y", laws.Binomial(z, seen), obs=y)
        elif model.name == "occupancy":
            present, seen = share("present"), share("seen")
            with plate("sites", model.sites):
                sample("y", laws.Binomial(VISITS, sample("z", laws.Bernoulli(present)) * seen), obs=y)
        elif model.name == "n_mixture":
            mean, seen = sample("mean", laws.Gamma(4.0, 0.5)), share("seen")
            with plate("sites", model.sites):
                z = sample("z", laws.Poisson(mean))
                with plate("visits", VISITS):
                    sample("y", laws.Binomial(z, seen), obs=y.T)
        else:
            means, chance = sample("means", laws.Normal(array([-1.5, 1.5]), 0.5).to_event(1)), share("chance")
            rows = [[chance, 1 - chance], [1 - chance, chance], [0.5 + 0 * chance] * 2]
            moves, z = xp.stack([xp.stack(row) for row in rows]), 2
            if not model.is_chain:
                with plate("sites", model.sites):
                    step(means, moves, "", 1, y)
            elif xp is torch:
                for site in range(model.sites):
                    z = step(means, moves, f"[{site}]", z, y[site])[0]
            else:
                scan = import_extra("numpyro.contrib.control_flow", "numpyro").scan
                scan(lambda before, seen: step(means, moves, "", before, seen), z, y)

    return run


def of_factors(model: Latent) -> qtnvi.Target:
    """Return the hidden Markov chain as declared factors."""
    centres, count = (-1.5, 1.5), model.sites

    def emission(site: Any, low: Any, high: Any, z: Any) -> Any:
        return (
            -((torch.tensor(model.data)[site.long()] - torch.where(z == 1, high, low)) ** 2 + math.log(2 * math.pi)) / 2
        )

    def move(chance: Any, before: Any, z: Any) -> Any:
        return torch.where(before == z, chance, 1 - chance).log()

    factors: list[Any] = [
        ((d,), lambda m, c=c: -2 * (m - c) ** 2 - math.log(math.pi) / 2) for d, c in enumerate(centres)
    ]
    factors += [((0, 1, 3 + site), partial(emission, torch.tensor(site))) for site in range(count)]
    factors += [((2, 2 + site, 3 + site), move) for site in range(1, count)]
    return qtnvi.Target.from_factors(
        factors, count + 3, bounds={2: (0, 1)}, discrete=dict.fromkeys(range(3, count + 3), 2)
    )


SOURCES: dict[str, Callable[[Latent], qtnvi.Target]] = {
    "black box": lambda model: model.target,
    "pymc": lambda model: qtnvi.interop.from_pymc(pymc_model(model)),
    "numpyro": lambda model: qtnvi.interop.from_numpyro(numpyro_model(model)),
    "pyro": lambda model: qtnvi.interop.from_pyro(pyro_model(model)),
    "factors": of_factors,
}


def compound_step(model: Latent, draws: int) -> np.ndarray:
    """Return the sites' draws from `pymc.sample` with its defaults, which is NUTS and Metropolis in turn."""
    options = {"chains": 2, "cores": 1, "random_seed": 0, "progressbar": False, "compute_convergence_checks": False}
    trace = import_extra("pymc", "pymc").sample(draws // 2, model=pymc_model(model), **options)
    return trace.posterior["z"].to_numpy().reshape(draws, -1)


def enumeration(model: Latent, draws: int) -> np.ndarray:
    """Return them from NUTS with the sites enumerated, and then a draw of those at each of its own."""
    jax, infer = import_extra("jax", "numpyro"), import_extra("numpyro.infer", "numpyro")
    funsor = import_extra("numpyro.contrib.funsor", "peers")
    with jax.enable_x64(True):
        run = funsor.config_enumerate(numpyro_model(model))
        chain = infer.MCMC(
            infer.NUTS(run, init_strategy=infer.init_to_median), num_warmup=1000, num_samples=draws, progress_bar=False
        )
        chain.run(jax.random.key(0))
        if model.is_chain:  # NumPyro cannot draw the sites of a scan, so its user would do so by hand
            found = chain.get_samples()
            return draw_sites(
                model, np.column_stack([found["means"], logit(found["chance"])]), np.random.default_rng(0)
            )
        z = infer.Predictive(run, chain.get_samples(), infer_discrete=True)(jax.random.key(1))["z"]
    return np.asarray(z).reshape(draws, -1)
