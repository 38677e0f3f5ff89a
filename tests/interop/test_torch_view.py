import pickle
import subprocess
import sys

import numpy as np
import pytest
import torch
from scipy import stats

import qtnvi
from qtnvi import interop
from tests.interop import checks


@pytest.fixture(scope="module")
def q():
    def log_prob(x):
        return 2 * x[:, 0].log() - x[:, 0] - x[:, 1] ** 2 / 2 + x[:, 2].log() + 2 * (1 - x[:, 2]).log()

    return qtnvi.fit(qtnvi.Target(log_prob, dim=3, bounds={0: (0, None), 2: (0, 1)}), tolerance=1e-4, seed=0)


def test_shapes_and_values(q):
    law = interop.to_torch(q).expand([4, 1]).expand([4, 2])
    x = law.sample([5])
    assert isinstance(law, torch.distributions.Distribution) and x.shape == (5, 4, 2, 3) and law.event_shape == (3,)
    exact = stats.gamma(3).logpdf(x[..., 0]) + stats.norm.logpdf(x[..., 1]) + stats.beta(2, 3).logpdf(x[..., 2])
    np.testing.assert_allclose(law.log_prob(x), exact, atol=0.1)
    assert law.log_prob(x[0, 0, 0]).shape == (4, 2) and law.sample([0]).shape == (0, 4, 2, 3)
    np.testing.assert_allclose(law.mean[3, 1], [3, 0, 0.4], atol=0.02)
    np.testing.assert_allclose(law.variance[3, 1], [3, 1, 0.04], rtol=0.03)
    assert torch.equal(pickle.loads(pickle.dumps(law)).log_prob(x), law.log_prob(x))


def test_the_support_and_the_gradient(q):
    law = interop.to_torch(q)
    x = torch.tensor([[1, -9, 0.5], [-1, 0, 0.5], [1, 0, 1.5], [1, torch.nan, 0.5]])
    assert law.support.check(x).tolist() == [True, False, False, False]
    np.testing.assert_array_equal(law.log_prob(x)[1:], [-np.inf, -np.inf, np.nan])
    inside = torch.distributions.biject_to(law.support)(torch.linspace(-1, 1, 6).double().reshape(2, 3))
    (gradient,) = torch.autograd.grad(law.log_prob(inside.requires_grad_()).sum(), inside)
    np.testing.assert_allclose(gradient, q.score(inside.detach().numpy()), atol=1e-8)
    assert torch.autograd.gradgradcheck(law.log_prob, inside)
    assert torch.autograd.gradcheck(torch.vmap(law.log_prob), inside)
    assert interop.to_torch(q.marginal([1])).support.check(torch.tensor([[-5.0], [5.0]])).tolist() == [True, True]


def test_torch_func_gives_the_derivatives_of_a_normal():
    precision = torch.tensor([[2.0, 0.6], [0.6, 1.0]], dtype=torch.float64)
    target = qtnvi.Target(lambda x: -((x @ precision) * x).sum(-1) / 2, dim=2)
    log_prob, func = interop.to_torch(qtnvi.fit(target, tolerance=1e-8, seed=0)).log_prob, torch.func
    x = torch.tensor([[0.3, -1.0], [1.0, 0.5], [-0.7, 0.2]], dtype=torch.float64)
    score = -x @ precision
    for found, expected in [
        (func.grad(log_prob)(x[0]), score[0]),
        (func.vmap(func.grad(log_prob))(x), score),
        (func.vmap(func.grad(log_prob), in_dims=1)(x.T), score),
        (func.grad(lambda x: func.vmap(log_prob)(x).sum())(x), score),
        (func.jacfwd(log_prob)(x[0]), score[0]),
        (func.hessian(log_prob)(x[0]), -precision),
        (func.vmap(func.jacrev(func.jacrev(log_prob)))(x), -precision.expand(3, 2, 2)),
    ]:
        torch.testing.assert_close(found, expected, rtol=0, atol=3e-4)


def test_torch_func_agrees_with_differences_and_is_zero_outside(q):
    log_prob, func = interop.to_torch(q).log_prob, torch.func
    x = torch.tensor([[1.5, -0.4, 0.3], [-1.0, 0.0, 0.5]], dtype=torch.float64)
    steps = 1e-6 * torch.eye(3, dtype=torch.float64)
    function = log_prob
    for _ in range(3):
        differences = (func.vmap(function)(x[0] + steps) - func.vmap(function)(x[0] - steps)) / 2e-6
        function = func.jacrev(function)
        inside, outside = func.vmap(function)(x)
        torch.testing.assert_close(inside, differences, rtol=1e-6, atol=5e-6)
        assert not outside.any()


def test_transforms_that_would_be_wrong_are_refused(q):
    log_prob, x = interop.to_torch(q).log_prob, torch.tensor([1.5, -0.4, 0.3], dtype=torch.float64)
    with pytest.raises(qtnvi.QtnviError, match="two forward derivatives"):
        torch.func.jacfwd(torch.func.jacfwd(log_prob))(x)
    with pytest.raises(qtnvi.QtnviError, match="cannot be traced"):
        torch.func.linearize(log_prob, x)


def test_draws_follow_torchs_seed(q):
    law = interop.to_torch(q)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        first, second = law.sample(), law.sample()
        torch.manual_seed(0)
        assert torch.equal(law.sample(), first) and not torch.equal(first, second)


@pytest.mark.filterwarnings("error:the model cannot be batched")
def test_it_is_a_prior_and_a_proposal_in_pyro(q):
    pyro = checks.needs("pyro", "pyro")
    law = interop.to_torch(q)

    def model():
        with pyro.plate("copies", 2):
            rate = pyro.sample("x", law)[..., 0]
            pyro.sample("count", pyro.distributions.Poisson(rate), obs=torch.tensor(4.0))

    def guide():
        with pyro.plate("copies", 2):
            pyro.sample("x", law)

    with torch.random.fork_rng():
        torch.manual_seed(0)
        weights = pyro.infer.importance.vectorized_importance_weights(
            model, guide, num_samples=5000, max_plate_nesting=1
        )[0]
        chain = pyro.infer.MCMC(pyro.infer.NUTS(model, max_tree_depth=2), 5, 5, disable_progbar=True)
        chain.run()
    assert weights.exp().mean().item() == pytest.approx(stats.nbinom(3, 0.5).pmf(4) ** 2, rel=0.05)
    assert law.support.check(chain.get_samples()["x"]).all()

    updated = interop.from_pyro(model)
    x = updated.constrain(z := checks.points(updated))["x"]
    jacobian = np.log(x[..., 0] * x[..., 2] * (1 - x[..., 2]))
    np.testing.assert_allclose(
        updated.log_prob(z), (q.log_prob(x) + stats.poisson.logpmf(4, x[..., 0]) + jacobian).sum(1)
    )


def test_bad_input(q):
    with pytest.raises(qtnvi.QtnviError, match="takes a Density"):
        interop.to_torch("fit.npz")
    with pytest.raises(qtnvi.QtnviError, match=r"shape \(..., 3\)"):
        interop.to_torch(q).log_prob(torch.zeros(2))


@pytest.mark.parametrize("extra", ["pyro", "numpyro", "pymc"])
def test_a_missing_extra_is_named(extra, monkeypatch):
    monkeypatch.setitem(sys.modules, extra, None)
    with pytest.raises(qtnvi.QtnviError, match=rf"\[{extra}\]"):
        getattr(interop, f"from_{extra}")(print)


def test_no_extra_is_imported_early():
    code = "import sys, qtnvi.interop; assert not {'pyro', 'jax', 'pymc', 'arviz_base'} & sys.modules.keys()"
    subprocess.run([sys.executable, "-c", code], check=True)
