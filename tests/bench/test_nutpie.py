"""nutpie as a peer, and the tables and plot that set it beside the default."""

from functools import partial

import numpy as np
import pytest

import qtnvi
from qtnvi.bench.nutpie_peer import Settings, nutpie_row, run_chain
from qtnvi.bench.results import Results
from qtnvi.bench.runner import Run, run_cases
from qtnvi.bench.tables import tables
from qtnvi.cli import main


@pytest.fixture
def ridge():
    pytest.importorskip("nutpie", reason="needs the extra bench")
    precision = np.linalg.inv([[1, 0.99], [0.99, 1]])
    return qtnvi.Target(lambda x: -(x @ precision * x).sum(-1) / 2, 2, score=lambda x: -x @ precision, backend="numpy")


def test_the_gradients_are_those_that_nutpie_reports(ridge):
    import nutpie

    def gradient(x):
        return -x @ x / 2, -x

    chain = run_chain(gradient, 2, 3, Settings(effective=1, block=200))
    model = nutpie.compiled_pyfunc.from_pyfunc(
        2, lambda: gradient, lambda *seeds: lambda x: {"x": x.copy()}, [np.dtype("float64")], [(2,)], ["x"]
    )
    trace = nutpie.sample(model, draws=200, chains=1, seed=3, progress_bar=False)
    np.testing.assert_array_equal(chain.draws, trace.posterior["x"][0])
    assert chain.gradients == trace.sample_stats["n_steps"].sum()
    # Its statistics leave out the search for a first step size.
    assert 0 <= chain.warm_up_gradients - trace.warmup_sample_stats["n_steps"].sum() < 50


@pytest.mark.slow
def test_a_capped_chain_is_extrapolated_and_a_low_rank_metric_is_cheaper_on_a_ridge(ridge):
    capped = nutpie_row("nutpie", ridge, 0, Settings(most_gradients=4000))[1]
    draws, whole = nutpie_row("nutpie-low-rank", ridge, 0)
    assert capped["extrapolated"] and not whole["extrapolated"]
    scaled = (capped["evaluations"] - capped["warm_up_gradients"]) * capped["effective_draws"] / 1000
    assert scaled == pytest.approx(4000, rel=0.02)
    assert whole["evaluations"] < capped["evaluations"] / 3
    assert 0 < whole["cpu_seconds"] <= whole["gross_cpu_seconds"]
    assert 0 < whole["overhead_seconds"] < 1e-3
    np.testing.assert_allclose(np.cov(draws.T), [[1, 0.99], [0.99, 1]], atol=0.2)


def test_an_error_in_the_target_ends_the_chain(ridge):
    with pytest.raises(RuntimeError):
        run_chain(lambda x: 1 / 0, 2, 0, Settings())


def test_the_table_has_the_worst_seed_and_nutpies_quicker_metric(tmp_path, capsys):
    fit = partial(dict, cpu_seconds=0.5, own_cpu_seconds=0.4, reliable=True)
    chain = partial(dict, gradient_seconds=2e-5, mean_error=0.1)
    cases = {
        Run("qtnvi", "a-b", 3, 0, "default"): partial(fit, kl=0.001, evaluations=1000),
        Run("qtnvi", "a-b", 3, 1, "default"): partial(fit, kl=0.004, evaluations=2000),
        Run("qtnvi", "a-b", 3, 0, "tolerance=1e-4"): partial(fit, kl=0.0001, evaluations=9000),
        Run("nutpie", "a-b", 3, 0, "default"): partial(chain, evaluations=10**6, cpu_seconds=9.0, extrapolated=True),
        Run("nutpie-low-rank", "a-b", 3, 0, "default"): partial(chain, evaluations=8000, cpu_seconds=0.2),
    }
    run_cases("nutpie", cases, Results(tmp_path))
    assert main(["bench", "nutpie", "--report", "--out", str(tmp_path)]) == 0
    text = capsys.readouterr().out
    assert "| a-b | 3 | 0.004 | 2,000 | 1,500 | 1,000,000* | 8,000 | 0.5 | 0.4 | 0.2 | 0.02 | 2 of 2 |" in text
    assert "| a-b | 3 | 0.004, 1,500 | 0.0001, 9,000 |" in text
    assert (tmp_path / "nutpie-evaluations.png").read_bytes().startswith(b"\x89PNG")


def test_a_posterior_keeps_its_fisher_divergence_beside_its_kl(tmp_path):
    cases = {
        Run("gsm", "own", 3, 0): partial(dict, fisher=2.5, kl=0.25, evaluations=100),
        Run("nutpie", "own", 3, 0): partial(dict, evaluations=700),
    }
    run_cases("posteriors", cases, Results(tmp_path))
    made = tables("posteriors", Results(tmp_path).rows())
    assert made["Forward Fisher divergence"].endswith("| own | 3 | 2.5 |\n")
    assert made["Forward KL, by bridge sampling"].endswith("| own | 3 | 0.25 |\n")
    assert made["Evaluations of the target"].endswith("| own | 3 | 100 | 700 |\n")
