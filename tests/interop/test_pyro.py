import contextlib

import numpy as np
import pytest
import torch
from scipy import stats

import qtnvi
from qtnvi import interop
from tests.interop import checks

pyro = checks.needs("pyro", "pyro")
dist = pyro.distributions
everything = checks.needs("tests.interop.zoo.pyro_models", "pyro").everything


@pytest.fixture(scope="module")
def target():
    return interop.from_pyro(everything, y=torch.tensor(checks.COUNTS).float())


@pytest.fixture
def float64():
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


def test_the_density_is_pyros_own(target, float64):
    from pyro.infer.mcmc.util import initialize_model

    y = torch.tensor(checks.COUNTS)
    strategy = pyro.infer.autoguide.init_to_value(values={"cuts": torch.arange(3.0)})
    start, potential, *_ = initialize_model(everything, (y,), max_plate_nesting=1, init_strategy=strategy)

    def own(point):
        point = torch.tensor(point, requires_grad=True)
        parts = point.split([value.numel() for value in start.values()])
        log_p = -potential({name: part.reshape(start[name].shape) for name, part in zip(start, parts, strict=True)})
        return log_p.item(), torch.autograd.grad(log_p, point)[0].numpy()

    checks.agrees(target, own)
    assert target.names[:4] == ["scale", "p", "w[0]", "w[1]"] and target.names[-1] == "B[1,2]"


@pytest.mark.parametrize("plated", [True, False])
def test_missing_data_are_fitted(plated):
    def model(y):
        mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
        with pyro.plate("data", 3) if plated else contextlib.nullcontext():
            pyro.sample("y", dist.Normal(mu, 1.0), obs=y, obs_mask=~y.isnan())

    checks.imputes(interop.from_pyro(model, torch.tensor([0.4, np.nan, 1.1], dtype=torch.float64)))


def test_large_data_go_in_small_pieces():
    runs = []

    def model(design, y):
        w = pyro.sample("w", dist.Normal(torch.zeros(10), 1.0).to_event(1))
        runs.append(pyro.factor("y", -((y - design @ w) ** 2).sum() / 2))  # one term, made from large arrays

    target = interop.from_pyro(model, *map(torch.tensor, checks.regression_data()))
    runs.clear()
    checks.is_the_regression(target, 256)
    assert 4 <= len(runs) <= 16


def test_a_batch_runs_the_model_once():
    runs = []
    target = interop.from_pyro(lambda y: runs.append(everything(y)), torch.tensor(checks.COUNTS))
    points = 100 * checks.points(target, 1000)
    target.score(points)  # the first large batch also has its memory measured
    runs.clear()
    target.score(points)
    assert len(runs) == 1


def test_a_chain_is_found():
    def model():
        level = 0.0
        for t in pyro.markov(range(len(checks.SERIES))):
            level = pyro.sample(f"level_{t}", dist.Normal(level, 1.0))
            pyro.sample(f"y_{t}", dist.StudentT(4.0, level), obs=torch.tensor(checks.SERIES[t]))

    checks.is_a_chain(interop.from_pyro(model))


def test_a_conjugate_model():
    def model(counts):
        rate = pyro.sample("rate", dist.Gamma(2.0, 1.0))
        with pyro.plate("data", len(counts)):
            pyro.sample("counts", dist.Poisson(rate), obs=counts)

    checks.is_conjugate(interop.from_pyro(model, torch.tensor(checks.COUNTS)))


def test_eight_schools(posterior):
    def model(y, sigma):
        mu, tau = pyro.sample("mu", dist.Normal(0.0, 5.0)), pyro.sample("tau", dist.HalfCauchy(5.0))
        with pyro.plate("school", 8):
            theta = pyro.deterministic("theta", mu + tau * pyro.sample("eta", dist.Normal(0.0, 1.0)), 0)
            pyro.sample("y", dist.Normal(theta, sigma), obs=y)

    target = interop.from_pyro(model, torch.tensor(checks.EFFECTS), torch.tensor(checks.ERRORS))
    checks.is_eight_schools(target, posterior)


def test_a_reparameterised_site_is_kept():
    from pyro.infer.reparam import LocScaleReparam

    model = pyro.poutine.reparam(lambda: pyro.sample("x", dist.Normal(1.0, 2.0)), {"x": LocScaleReparam(0.0)})
    target = interop.from_pyro(model)
    assert target.names == ["x_decentered"] and target.constrain([[0.0], [1.0]])["x"].tolist() == [1, 3]
    np.testing.assert_allclose(target.log_prob([0.0, 1.0]), stats.norm.logpdf([0, 1]))


def test_supports_may_depend_on_other_variables():
    def model():
        top = pyro.sample("top", dist.Exponential(1.0))
        pyro.sample("y", dist.Pareto(pyro.sample("low", dist.Uniform(0.0, top)), 1.0), obs=torch.tensor(0.25))

    target = interop.from_pyro(model)
    assert target.constrain([[np.log(0.4), 0.0]])["low"] == pytest.approx(0.2)
    expected = -0.4 + np.log(0.4) + np.log(1 / 4) + np.log(0.2 / 0.25**2)
    np.testing.assert_allclose(target.log_prob([[np.log(0.4), 0.0], [1.0, 0.0]]), [expected, -np.inf])


def test_a_model_that_branches_or_raises_is_looped():
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(x if x > 0 else 2 * x, 5 - x, validate_args=True), obs=torch.tensor(1.0))

    expected = stats.norm.logpdf([1, -1, 6]) + stats.norm.logpdf(1, [1, -2, np.nan], [4, 6, 1])
    with pytest.warns(UserWarning, match="point by point"):
        target = interop.from_pyro(model)
    np.testing.assert_allclose(target.log_prob([1.0, -1.0, 6.0]), expected)


def test_float32_modules_work_and_nothing_global_changes():
    layer = torch.nn.Linear(2, 1)

    def model():
        x = pyro.sample("x", dist.Normal(pyro.param("shift", lambda: torch.randn(2)), 1.0).to_event(1))
        pyro.sample("y", dist.Normal(pyro.module("layer", layer)(x), 1.0).to_event(1), obs=torch.ones(1))

    def settings():
        validation = (dist.is_validation_enabled(), torch.distributions.Distribution._validate_args)
        state = (torch.get_rng_state().tolist(), list(pyro.get_param_store()))
        return torch.get_default_dtype(), layer.weight.dtype, validation, state, dist.Normal.log_prob

    before, target = settings(), interop.from_pyro(model)
    weight = layer.weight.detach().double().numpy()
    with pyro.poutine.trace() as outer:
        np.testing.assert_allclose(target.score(np.eye(2)) - target.score(np.zeros(2)), -np.eye(2) - weight.T @ weight)
    assert settings() == before and not outer.trace.nodes


def subsampling():
    with pyro.plate("data", 10, subsample_size=2):
        pyro.sample("x", dist.Normal(0.0, 1.0))


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda: pyro.sample("S", dist.Wishart(torch.tensor(3.0), torch.eye(2))), "coordinates for 'S'"),
        (lambda: pyro.sample("x", dist.Normal(torch.randn(()), 1.0)), "is random"),
        (lambda: pyro.sample("y", dist.Bernoulli(0.5), obs=torch.tensor(2.0)), "its data"),
        (lambda: None, "no latent variable"),
        (subsampling, "'data' subsamples"),
        ("model", "model function"),
    ],
)
def test_refusals(model, message):
    with pytest.raises(qtnvi.QtnviError, match=message):
        interop.from_pyro(model)


def test_a_variable_that_comes_and_goes_is_refused():
    def model():
        if pyro.sample("x", dist.Normal(0.0, 1.0)) > 1:
            pyro.sample("extra", dist.Normal(0.0, 1.0))

    with pytest.raises(qtnvi.QtnviError, match="'extra' appears"), pytest.warns(UserWarning, match="point by point"):
        interop.from_pyro(model).log_prob([0.0, 2.0])
