"""Every query of a density with kinds, against a grid over its target."""

import math

import numpy as np
import pytest
import quimb.tensor as qtn
import torch
from scipy import stats
from scipy.special import logsumexp

import qtnvi
from qtnvi.bench.kinds import graphs
from qtnvi.cli import main
from qtnvi.density import archive

K, S, AXIS = np.arange(20.0, 40), np.array([-1.0, 1]), np.linspace(-5, 5, 61)
STEP = AXIS[1] - AXIS[0]


def log_prob(x):
    k, a, s, b = x.T
    return -((k - 28 - 1.5 * a) ** 2) / 18 - a**2 / 2 - (b - 0.5 * a) ** 2 + 0.1 * s * (k - 30) + 0.3 * s * b


TARGET = qtnvi.Target(log_prob, names=["k", "a", "s", "b"], discrete={"k": range(20, 40), "s": (-1, 1)})


@pytest.fixture(scope="module")
def q():
    return qtnvi.fit(TARGET, seed=0, tolerance=1e-3)


@pytest.fixture(scope="module")
def grid():
    x = np.stack(np.meshgrid(K, AXIS, S, AXIS, indexing="ij"), -1)
    log_p = TARGET.log_prob(x)
    return x, np.exp(log_p - logsumexp(log_p))


def test_moments_quantiles_and_boxes(q, grid):
    x, masses = grid[0].reshape(-1, 4), grid[1].ravel()
    np.testing.assert_allclose(q.mean(), masses @ x, atol=0.01)
    np.testing.assert_allclose(q.covariance(), np.cov(x.T, aweights=masses, ddof=0), atol=0.02, rtol=0.005)
    below = grid[1].sum((1, 2, 3)).cumsum()
    assert q.quantile([0.1, 0.6])[:, 0].tolist() == K[np.searchsorted(below, [0.1, 0.6])].tolist()
    low, high = q.hdi(0.8)[:, 0]
    assert (
        masses[(x[:, 0] >= low) & (x[:, 0] <= high)].sum()
        >= 0.8
        > np.max(below[int(high - low) :] - below[: -int(high - low)])
    )
    box = q.probability({"k": (25, 27), "s": (-1, -1), "b": (STEP / 2, None)})
    assert box == pytest.approx(
        masses[(x[:, 0] >= 25) & (x[:, 0] <= 27) & (x[:, 2] == -1) & (x[:, 3] > STEP / 2)].sum(), abs=2e-3
    )


@pytest.mark.parametrize("kept", [[0], [2, 0], [3, 0], [1, 3], [1, 2, 3]])
def test_marginals_are_masses_in_the_discrete_variables(q, grid, kept, tmp_path):
    x, masses = grid[0].reshape(-1, 4), grid[1]
    cells = np.random.default_rng(0).choice(len(x), 60, p=masses.ravel())
    exact = np.broadcast_to(masses.sum(tuple({0, 1, 2, 3} - set(kept)), keepdims=True), masses.shape).ravel()[cells]
    q.marginal(kept).save(tmp_path / "marginal")
    found = qtnvi.load(tmp_path / "marginal").log_prob(x[cells][:, kept]) + len({1, 3} & set(kept)) * math.log(STEP)
    assert np.abs(found - np.log(exact)).mean() < 0.02


@pytest.mark.parametrize("given", [{0: 14}, {1: 36}, {2: 1, 3: 27}, {1: 24, 3: 33}])
def test_conditionals_on_either_kind(q, grid, given):
    index = tuple(given.get(d, slice(None)) for d in range(4))
    x, masses = grid[0][index].reshape(-1, 4), grid[1][index].ravel()
    found, kept = q.condition({d: x[0, d] for d in given}), [d for d in range(4) if d not in given]
    covariance = np.cov(x[:, kept].T, aweights=masses, ddof=0)
    assert np.abs((found.mean() - masses @ x[:, kept] / masses.sum()) / np.sqrt(covariance.diagonal())).max() < 0.02
    np.testing.assert_allclose(found.sd(), np.sqrt(covariance.diagonal()), rtol=0.02)


def test_an_undeclared_value_has_no_density(q):
    with pytest.raises(qtnvi.QtnviError, match="density is zero there"):
        q.condition({"k": 25.5})
    assert q.probability({"k": (25.2, 25.8)}) == 0


def test_the_score_is_of_the_continuous_variables(q):
    x = q.sample(20, seed=0)
    steps = 1e-5 * np.eye(4)[[1, 3], None]
    differences = (q.log_prob(x + steps) - q.log_prob(x - steps)).T / 2e-5
    np.testing.assert_allclose(q.score(x)[:, [1, 3]], differences, atol=1e-5)
    assert not q.score(x)[:, [0, 2]].any()
    assert not TARGET.score(x)[:, [0, 2]].any()
    tracked = torch.tensor(x, requires_grad=True)
    np.testing.assert_allclose(torch.autograd.grad(q.log_prob(tracked).sum(), tracked)[0], q.score(x), atol=1e-9)


def test_weights_give_the_evidence(q, grid):
    exact = logsumexp(TARGET.log_prob(grid[0])) + 2 * math.log(STEP)
    weighted = q.importance(TARGET, ess=3000, seed=0)
    assert weighted.ess >= 3000
    assert weighted.log_evidence == pytest.approx(exact, abs=3e-3)
    with pytest.raises(qtnvi.QtnviError, match="'k' ranges over"):
        q.importance(qtnvi.Target(log_prob, names=TARGET.names))


def test_a_file_and_its_csv_keep_integers(q, tmp_path, capsys):
    q.save(tmp_path / "fit")
    np.testing.assert_array_equal(qtnvi.load(tmp_path / "fit").sample(5, seed=0), q.sample(5, seed=0))
    assert main(["sample", str(tmp_path / "fit"), "--draws", "3"]) == 0
    for line in capsys.readouterr().out.splitlines()[1:]:
        k, _, s, _ = line.split(",")
        assert int(k) in K
        assert int(s) in S


@pytest.mark.parametrize("key", ["entries", "inputs", "monomials", "span"])
def test_a_damaged_gate_is_refused(q, tmp_path, key):
    q.save(tmp_path / "fit")
    saved = archive.read(tmp_path / "fit")
    saved["hybrid"]["parts"][0]["polynomials"][0][key].flat[0] = np.nan if key == "span" else 1e6
    archive.write(tmp_path / "fit", saved)
    with pytest.raises(qtnvi.QtnviError, match="damaged"):
        qtnvi.load(tmp_path / "fit")


def test_a_plot_has_a_bar_for_each_value(q):
    figure = q.plot(["s", "k"])
    heights = [bar.get_height() for bar in figure.axes[0].patches]
    np.testing.assert_allclose(heights, np.exp(q.marginal("s").log_prob(S)), atol=0.01)


@pytest.mark.parametrize("is_alone", [True, False])
def test_an_angle_at_its_seam_has_circular_summaries(is_alone):
    dim, rate = 2 - is_alone, 2 * math.pi / 360
    target = qtnvi.Target(
        lambda x: 3 * ((x[:, 0] - 350) * rate).cos() - (x[:, 1:] ** 2).sum(1), dim, periodic={0: (0, 360)}
    )
    q, law = qtnvi.fit(target, seed=0, tolerance=1e-3), stats.vonmises(3)
    row, ends = q.summary().iloc[0], (350 + law.ppf([0.05, 0.95]) / rate) % 360
    sd = math.sqrt(-2 * math.log(law.expect(np.cos))) / rate
    np.testing.assert_allclose(row[["mean", "sd", "5%", "95%"]], [350, sd, *ends], atol=0.7)
    np.testing.assert_allclose(row[["hdi_low", "hdi_high"]], ends, atol=2)
    assert q.probability({0: (340, 20)}) == pytest.approx(law.cdf(30 * rate) - law.cdf(-10 * rate), abs=3e-3)
    assert q.probability({0: (-20, 20)}) == q.probability({0: (340, 20)})
    assert q.marginal(0).log_prob(170 + 720) == pytest.approx(q.marginal(0).log_prob(170))


def test_a_discrete_network_goes_out_to_quimb_and_back(tmp_path):
    known = graphs.spins(3)
    q = qtnvi.fit(known.target, seed=0)
    amplitudes = q.network.to_dense([f"k{d}" for d in range(9)]).ravel()
    x = 2.0 * np.array(list(np.ndindex(*[2] * 9))) - 1
    np.testing.assert_allclose(amplitudes**2, np.exp(known.target.log_prob(x) - known.log_evidence), atol=1e-12)
    cut = q.to(qtnvi.Chain(bond=3))
    cut.save(tmp_path / "cut")
    exact = amplitudes**2 @ (q.log_prob(x) - qtnvi.load(tmp_path / "cut").log_prob(x))
    assert cut.check(known.target, seed=0).report.kl == pytest.approx(exact, rel=0.25)
    given = q.condition({0: 1})
    assert given.mean()[0] == pytest.approx(q.covariance()[0, 1])
    assert given.mean()[0] == pytest.approx(amplitudes**2 @ (x[:, 0] * x[:, 1]))


def test_a_network_on_a_fourier_basis_is_of_angles():
    q = qtnvi.from_network(qtn.MPS_product_state([np.array([1.0, -1, 0])]), qtnvi.Fourier(3))
    z = np.linspace(-9, 9, 7)
    np.testing.assert_allclose(np.exp(q.log_prob(z)), (0.5**0.5 - np.cos(z)) ** 2 / (2 * math.pi))
    assert abs(q.mean()[0]) == pytest.approx(math.pi)
