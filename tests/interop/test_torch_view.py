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
