"""The examples run as they are, and agree with exact answers."""

import re
import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.special import softmax

import qtnvi
from qtnvi.bench.forward_backward import LatentChain, forward_backward
from qtnvi.bench.hierarchies.volatility import Volatility
from qtnvi.bench.kinds.graphs import spins

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Run an example, see that it has drawn something, and return what it defined."""

    def run(name, *arguments):
        script = EXAMPLES / f"{name}.py"
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [str(script), *arguments])
        plt.switch_backend("agg")
        defined = runpy.run_path(str(script), run_name="__main__")
        plt.close("all")
        assert plt.imread(tmp_path / f"{name}.png").std() > 0
        return defined

    return run


@pytest.mark.parametrize(
    ("name", "package", "grid"), [("stochastic_volatility", "arch", (-7, 8)), ("nile", "statsmodels", (-200, 2200))]
)
def test_a_latent_chain_on_real_data(name, package, grid, run):
    pytest.importorskip(package, reason=f'the data ship with {package}: pip install ".[examples]"')
    defined = run(name)
    q = defined["q"]
    errors = forward_backward(LatentChain(q.dim, defined["first"], defined["step"], defined["observe"]), *grid).errors(
        q
    )
    assert errors["mean_error"] < 0.03
    assert errors["log_evidence_error"] < 0.03


def test_varying_intercepts_reach_the_neck_that_nuts_does_not(run):
    pytest.importorskip("pymc", reason='pip install ".[pymc]"')
    defined = run("varying_intercepts")
    exact, fitted, log_tau = defined["exact"], defined["fitted"], defined["log_tau"]
    assert defined["q"].report.reliable
    assert np.abs(fitted - exact).sum() * (log_tau[1] - log_tau[0]) < 0.02
    assert defined["ours"]["tau"].min() < defined["nuts"]["tau"].min()


def test_volatility_with_unknown_parameters_agrees_with_its_oracle(run):
    pytest.importorskip("arch", reason='the data ship with arch: pip install ".[examples]"')
    defined = run("volatility_parameters")
    q, oracle = defined["q"], Volatility(defined["y"].numpy() ** 2)
    parameters = q.marginal(defined["parameters"])
    x = parameters.sample(300, seed=0)
    level, memory, noise = x.T
    h = np.column_stack([level, np.arctanh(memory), np.log(noise)])
    weights = softmax(oracle.log_marginal(h) - np.log((1 - memory**2) * noise) - parameters.log_prob(x))
    assert weights @ np.log(len(x) * weights) < 0.02  # the KL of the three parameters
    assert np.abs((weights @ oracle.mean(h) - q.mean()) / q.sd())[3:].max() < 0.1


def test_updates_by_decade_agree_with_one_fit_to_all_the_data(run):
    pytest.importorskip("statsmodels", reason='the data ship with statsmodels: pip install ".[examples]"')
    defined = run("updating")
    q, whole = defined["q"], defined["whole"]
    assert np.abs((q.mean() - whole.mean()) / whole.sd()).max() < 0.05
    np.testing.assert_allclose(q.sd(), whole.sd(), rtol=0.03)
    assert defined["log_evidence"] == pytest.approx(whole.report.log_evidence, abs=0.1)


def test_the_change_point_agrees_with_a_sum_over_the_noise(run):
    pytest.importorskip("statsmodels", reason='the data ship with statsmodels: pip install ".[examples]"')
    defined = run("change_point")
    y, variances, logs = defined["flow"].numpy() - 1000, np.geomspace(80, 250, 200) ** 2, []
    for cut in range(1, 100):  # each mean integrates out
        wide = [variances + len(part) * 300**2 for part in (y[:cut], y[cut:])]
        means = sum(
            len(part) * part.mean() ** 2 / own + np.log(own) for part, own in zip((y[:cut], y[cut:]), wide, strict=True)
        )
        logs.append(
            -((cut * y[:cut].var() + (100 - cut) * y[cut:].var()) / variances + 98 * np.log(variances) + means) / 2
        )
    found = np.exp(defined["q"].marginal("year").log_prob(np.arange(1872, 1971)))
    np.testing.assert_allclose(found, softmax(logs).sum(1), atol=2e-3)


def test_the_survey_covers_its_truth(run):
    pytest.importorskip("pymc", reason='pip install ".[pymc]"')
    defined = run("survey")
    sites, truth = defined["sites"], defined["truth"]
    assert defined["q"].report.reliable
    assert ((sites["5%"] <= truth) & (truth <= sites["95%"])).mean() > 0.8


def test_the_lattice_agrees_with_transfer_matrices(run):
    defined, known = run("lattice"), spins()
    assert defined["fits"][3].report.log_evidence == pytest.approx(known.log_evidence, abs=1e-9)
    assert defined["order"][3] == pytest.approx(np.sqrt((known.draws.mean(1) ** 2).mean()), abs=0.015)


def test_the_topologies_rank_as_their_bonds_allow(run):
    defined = run("topologies", "topologies.png", "3")  # a small basis, for speed
    fits = defined["fits"].set_index(["family", "size"])
    kl, parameters = fits["kl"], fits["parameters"]
    # A window of 1 is seven unit vectors, and a window of 2 is a chain whose bond is the basis size.
    assert parameters["staircase, by window", 1] == 7 * (3 - 1)
    assert kl["staircase, by window", 2] == pytest.approx(kl["chain, by bond", 3], rel=0.05)
    assert kl["tree, by bond", 2] < kl["chain, by bond", 2] < kl["staircase, by window", 1]
    assert kl["brick wall, by depth", 2] < kl["brick wall, by depth", 1] < kl["staircase, by window", 1]
    assert kl["MERA, by bond", 3] == pytest.approx(defined["floor"], rel=0.05)
    np.testing.assert_allclose(fits["reported"], kl, rtol=0.25)


@pytest.mark.parametrize("script", sorted(EXAMPLES.glob("*.py")), ids=lambda script: script.name)
def test_an_example_uses_only_public_names(script):
    text = script.read_text("utf-8")
    assert set(re.findall(r"(?:from|import) (qtnvi\S*)", text)) == {"qtnvi"}
    assert set(re.findall(r"\bqtnvi\.(\w+)", text)) <= {*qtnvi.__all__, "targets", "interop"}
