"""Discrete and circular latent variables, as each library's users write them."""

import math

import numpy as np
import pytest
import torch
from scipy import special, stats

import qtnvi
from qtnvi.bench.kinds import libraries, measure_latent
from qtnvi.bench.kinds.latent import latent


@pytest.mark.parametrize(
    ("library", "name", "sites"),
    [
        ("pymc", "change_point", None),
        ("pymc", "occupancy", 60),
        ("numpyro", "markov", 40),
        ("pyro", "n_mixture", 20),
    ],
)
def test_latent_models(library, name, sites):
    pytest.importorskip(library)
    target = libraries.SOURCES[library](latent(name, sites))
    q = qtnvi.fit(target, seed=0)
    found = measure_latent(name, target, q, sites)
    assert found["kl"] < 0.02
    assert found["marginal_error"] < 0.01
    assert found["evidence_error"] < 0.02
    if name == "change_point":
        row = q.summary(target).loc["z"]
        assert row[["5%", "50%", "95%"]].tolist() == q.quantile([0.05, 0.5, 0.95])[:, 2].tolist()
        assert qtnvi.interop.to_arviz(q, target, 10).posterior["z"].dtype.kind == "i"


def test_pymc_counts_are_cut_where_no_mass_is_left_and_ends_may_move():
    pm = pytest.importorskip("pymc")
    with pm.Model():
        first = pm.DiscreteUniform("first", -2, 3)
        pm.DiscreteUniform("second", first, 5)
        pm.Binomial("kept", pm.NegativeBinomial("total", mu=6, alpha=1), 0.5)
        pm.ZeroInflatedPoisson("inflated", 0.25, 4)
        pm.Truncated("truncated", pm.Poisson.dist(2), lower=1)
        q = qtnvi.fit(qtnvi.interop.from_pymc(), seed=0)
    np.testing.assert_allclose(q.mean(), [0.5, 2.75, 6, 3, 1, 2 / -math.expm1(-2)], rtol=1e-3)
    assert q.report.log_evidence == pytest.approx(0, abs=1e-4)


@pytest.mark.parametrize("library", ["pymc", "numpyro", "pyro"])
def test_a_circular_variable_at_its_seam(library):
    module, y = pytest.importorskip(library), np.array([3.0, -3.0, 2.8, -2.9])
    if library == "pymc":
        with module.Model():
            module.VonMises("y", module.VonMises("mu", 0, 0.5), 2, observed=y)
            target = qtnvi.interop.from_pymc()
    else:
        laws, data = module.distributions, torch.tensor(y) if library == "pyro" else y

        def model():
            module.sample("y", laws.VonMises(module.sample("mu", laws.VonMises(0.0, 0.5)), 2.0), obs=data)

        target = getattr(qtnvi.interop, f"from_{library}")(model)
    pull = 0.5 + 2 * np.exp(1j * y).sum()
    q = qtnvi.fit(target, seed=0)
    row = q.summary(target).loc["mu"]
    assert row["mean"] == pytest.approx(np.angle(pull), abs=2e-3)
    assert row["sd"] == pytest.approx(math.sqrt(-2 * math.log(special.i1(abs(pull)) / special.i0(abs(pull)))), rel=0.01)
    assert q.log_prob(-3.0) == pytest.approx(stats.vonmises.logpdf(-3.0, abs(pull), np.angle(pull)), abs=1e-3)
