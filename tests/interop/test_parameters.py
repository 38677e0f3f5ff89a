"""Queries in a model's own parameters, from each library, against closed forms.

The model is its prior: a Dirichlet simplex, the order statistics of three normals, an LKJ correlation, a log-normal
scale, and a normal whose mean is the log of that.
"""

import math

import numpy as np
import pytest
import torch
from scipy import stats

import qtnvi

LEVELS = np.array([0.05, 0.3, 0.5, 0.95])
STAN = """
parameters { simplex[3] p; ordered[3] c; corr_matrix[2] R; real<lower=0> sigma; real mu; }
model {
  p ~ dirichlet([4, 6, 10]); c ~ normal(0, 1); R ~ lkj_corr(3);
  sigma ~ lognormal(0, 0.5); mu ~ normal(log(sigma), 1);
}
generated quantities { real total = mu + log(sigma); real precision = 1 / sigma^2; }
"""


def of_pymc():
    pm = pytest.importorskip("pymc")
    with pm.Model():
        pm.Dirichlet("p", [4, 6, 10])
        pm.Normal("c", 0, 1, shape=3, transform=pm.distributions.transforms.ordered, initval=[-1, 0, 1])
        pm.LKJCorr("R", n=2, eta=3)
        sigma = pm.LogNormal("sigma", 0, 0.5)
        pm.Deterministic("total", pm.Normal("mu", pm.math.log(sigma), 1) + pm.math.log(sigma))
        pm.Deterministic("precision", sigma**-2)
        return qtnvi.interop.from_pymc(), 0


def of_numpyro():
    numpyro = pytest.importorskip("numpyro")
    laws, xp = numpyro.distributions, pytest.importorskip("jax.numpy")

    def model():
        numpyro.sample("p", laws.Dirichlet(np.array([4.0, 6, 10])))
        c = numpyro.sample("c", laws.ImproperUniform(laws.constraints.ordered_vector, (), (3,)))
        numpyro.factor("prior", -(c**2).sum() / 2)
        numpyro.sample("R", laws.LKJ(2, 3.0))
        sigma = numpyro.sample("sigma", laws.LogNormal(0, 0.5))
        numpyro.deterministic("total", numpyro.sample("mu", laws.Normal(xp.log(sigma), 1)) + xp.log(sigma))
        numpyro.deterministic("precision", sigma**-2)

    return qtnvi.interop.from_numpyro(model), 0


def of_pyro():
    pyro = pytest.importorskip("pyro")
    laws = pyro.distributions

    def model():
        pyro.sample("p", laws.Dirichlet(torch.tensor([4.0, 6, 10])))
        c = pyro.sample("c", laws.ImproperUniform(laws.constraints.ordered_vector, (), (3,)))
        pyro.factor("prior", -(c**2).sum() / 2)
        root = pyro.sample("root", laws.LKJCholesky(2, torch.tensor(3.0)))
        pyro.deterministic("R", root @ root.mT)
        sigma = pyro.sample("sigma", laws.LogNormal(0.0, 0.5))
        pyro.deterministic("total", pyro.sample("mu", laws.Normal(sigma.log(), 1.0)) + sigma.log())
        pyro.deterministic("precision", sigma**-2)

    return qtnvi.interop.from_pyro(model), 0


def of_stan():
    pytest.importorskip("httpstan")
    return qtnvi.interop.from_stan(STAN), 1


@pytest.fixture(scope="module", params=[of_pymc, of_numpyro, of_pyro, of_stan])
def fitted(request):
    target, first = request.param()
    q = qtnvi.fit(target, seed=0, tolerance=2e-3)
    labels = list(q.summary(target).index)
    correlation = next(label for label in (f"R[{first + 1},{first}]", "R[0]") if label in labels)
    return q, target, {"p": f"p[{first + 2}]", "c": f"c[{first + 2}]", "R": correlation}, labels


def laws_of(names):
    """Return each parameter's label, CDF, quantile function and sd."""
    laws = {names["p"]: stats.beta(10, 10), names["R"]: stats.beta(3, 3, -1, 2), "total": stats.norm(0, math.sqrt(2))}
    laws |= {"sigma": stats.lognorm(0.5), "precision": stats.lognorm(1.0)}
    largest = names["c"], lambda x: stats.norm.cdf(x) ** 3, lambda p: stats.norm.ppf(p ** (1 / 3)), 0.748
    return [largest, *((label, law.cdf, law.ppf, law.std()) for label, law in laws.items())]


def test_probabilities_and_quantiles(fitted):
    q, target, names, _ = fitted
    for label, cdf, ppf, sd in laws_of(names):
        low, high = ppf(0.2), ppf(0.9)
        assert q.probability({label: (low, high)}, target=target) == pytest.approx(0.7, abs=0.01), label
        marginal = q.marginal(label, target=target)
        assert marginal.names == [label]
        np.testing.assert_allclose(marginal.quantile(LEVELS)[:, 0], ppf(LEVELS), atol=0.03 * sd, err_msg=label)
        assert marginal.probability({0: (None, low)}) == pytest.approx(cdf(low), abs=0.01)
    assert q.probability({"sigma": (-3, 0)}, target=target) == 0
    assert q.marginal(["mu", "sigma"], target=target).log_prob([0.3, 1.2]) == pytest.approx(
        stats.lognorm.logpdf(1.2, 0.5) + stats.norm.logpdf(0.3, math.log(1.2)), abs=0.03
    )


def test_intervals(fitted):
    q, target, names, labels = fitted
    found = q.hdi(0.8, target=target)
    for label, _, ppf, sd in laws_of(names):
        starts = np.linspace(1e-6, 0.2 - 1e-6, 2000)
        best = starts[(ppf(starts + 0.8) - ppf(starts)).argmin()]
        np.testing.assert_allclose(found[:, labels.index(label)], ppf(np.array([best, best + 0.8])), atol=0.06 * sd)


def test_conditionals(fitted):
    q, target, names, _ = fitted
    given = q.condition({"precision": 0.5}, target=target)
    assert given.mean()[given.names.index("mu")] == pytest.approx(math.log(2) / 2, abs=0.03)
    assert given.probability({"total": (math.log(2), None)}, target=target) == pytest.approx(0.5, abs=0.015)
    with pytest.raises(qtnvi.QtnviError, match="no monotone function"):
        q.condition({names["c"]: 1.0}, target=target)
    with pytest.raises(qtnvi.QtnviError, match="never gives it that value"):
        q.condition({"sigma": -1.0}, target=target)
    with pytest.raises(qtnvi.QtnviError, match="have no density"):
        q.marginal("p", target=target)


def test_a_label_that_means_the_unconstrained_value_says_so(fitted, tmp_path):
    q, target, _, _ = fitted
    q.save(tmp_path / "fit")
    q = qtnvi.load(tmp_path / "fit")
    q.probability({"mu": (0, None)})
    if "sigma" in q.names:
        with pytest.warns(UserWarning, match="sigma here means the unconstrained value"):
            assert q.probability({"sigma": (0, None)}) == pytest.approx(0.5, abs=0.01)
        assert q.summary()["unconstrained"][["sigma", "mu"]].tolist() == [1, 0]
    assert "precision" in q.explore(target=target)._repr_html_()


def test_parameters_beside_discrete_variables():
    pm = pytest.importorskip("pymc")
    with pm.Model():
        count = pm.Poisson("count", pm.Gamma("rate", 6, 2))
        pm.Deterministic("both", count + pm.Bernoulli("one", pm.Uniform("chance", 0.2, 0.6)))
        target = qtnvi.interop.from_pymc()
    q, counts = qtnvi.fit(target, seed=0, tolerance=2e-3), stats.nbinom(6, 2 / 3)
    given = q.condition({"count": 5}, target=target)
    assert given.mean()[given.names.index("rate")] == pytest.approx(11 / 3, rel=0.01)
    joint = q.marginal(["rate", "count"], target=target).log_prob([2.5, 3])
    assert joint == pytest.approx(stats.gamma.logpdf(2.5, 6, scale=0.5) + stats.poisson.logpmf(3, 2.5), abs=0.02)
    both = np.exp(q.marginal("both", target=target).log_prob(3))
    assert both == pytest.approx(0.6 * counts.pmf(3) + 0.4 * counts.pmf(2), abs=0.01)


def test_new_predictors_are_not_taken_for_the_fitted_data():
    pm = pytest.importorskip("pymc")
    with pm.Model():
        x = pm.Data("x", np.arange(5.0))
        pm.Normal("y", pm.Normal("b") * x, 1, observed=np.arange(5.0), shape=x.shape)
        target = qtnvi.interop.from_pymc()
        pm.set_data({"x": np.arange(8.0)})
        with pytest.raises(qtnvi.QtnviError, match="sample_posterior_predictive"):
            qtnvi.interop.from_pymc()
        tree = qtnvi.interop.to_arviz(qtnvi.fit(target, seed=0), target, 10)
    assert tree["posterior_predictive"]["y"].shape == (1, 10, 5)


def test_functions_of_a_discrete_variable_keep_to_its_values():
    pm = pytest.importorskip("pymc")
    with pm.Model():
        count = pm.Binomial("count", 30, pm.Beta("p", 2, 3))
        pm.Deterministic("tenths", count * 0.1)
        pm.Deterministic("left", 1900 - count)
        pm.Deterministic("share", (count > 12) * pm.Normal("x"))
        pm.Bernoulli("rare", [1e-7, 1e-5])
        target = qtnvi.interop.from_pymc()
    q, law = qtnvi.fit(target, seed=0, tolerance=2e-3), stats.betabinom(30, 2, 3)
    for box in {"tenths": (0.3, 1.2)}, {"tenths": (0.25, 1.21)}, {"left": (1888, 1897)}:
        assert q.probability(box, target=target) == pytest.approx(law.cdf(12) - law.cdf(2), abs=0.005)
    assert q.probability({"tenths": (0.31, 0.32)}, target=target) == 0
    for label, chance in ("rare[0]", 1e-7), ("rare[1]", 1e-5):
        assert q.probability({label: (1, 1)}, target=target) == pytest.approx(chance, rel=0.01)
    for values in {"tenths": 1.2}, {"left": 1888}:
        given = q.condition(values, target=target)
        assert given.marginal("p", target=target).mean()[0] == pytest.approx(14 / 35, abs=0.003)
    assert np.exp(q.marginal("tenths", target=target).log_prob(1.2)) == pytest.approx(law.pmf(12), abs=0.003)
    with pytest.raises(qtnvi.QtnviError, match="never gives it that value"):
        q.condition({"tenths": 1.25}, target=target)
    with pytest.raises(qtnvi.QtnviError, match="at one value"):
        q.marginal("share", target=target)


def test_an_angle_in_degrees():
    numpyro = pytest.importorskip("numpyro")

    def model():
        numpyro.deterministic("degrees", numpyro.sample("angle", numpyro.distributions.VonMises(1, 20)) * 180 / math.pi)

    target = qtnvi.interop.from_numpyro(model)
    q, levels = qtnvi.fit(target, seed=0), np.array([0.1, 0.5, 0.9])
    found = q.marginal("degrees", target=target).quantile(levels)[:, 0]
    np.testing.assert_allclose(found, np.degrees(stats.vonmises(20, 1).ppf(levels)), atol=0.3)
    with pytest.raises(qtnvi.QtnviError, match="other than an angle"):
        q.condition({"degrees": 57.0}, target=target)
