"""The hierarchical benchmark's cases, figures and tables."""

from functools import partial

import numpy as np
import pytest

import qtnvi
from qtnvi.bench import hierarchical
from qtnvi.bench.hierarchies.oracle import Solution
from qtnvi.bench.nutpie_peer import Settings, nutpie_row
from qtnvi.bench.results import Results
from qtnvi.bench.runner import Run, run_cases
from qtnvi.cli import main


@pytest.mark.parametrize("exact", [True, False])
def test_a_fit_of_a_shifted_normal_has_its_known_errors(exact):
    q = qtnvi.fit(qtnvi.Target(lambda x: -((x - 0.5) ** 2).sum(-1) / 2, 2), seed=0, progress=False)
    target = qtnvi.Target(lambda x: 1 - (x**2).sum(-1) / 2, 2)
    draws, log_evidence = np.random.default_rng(0).standard_normal((10_000, 2)), 1 + np.log(2 * np.pi)
    known = Solution(draws, target.log_prob(draws), log_evidence if exact else None, np.zeros(2), len(draws))
    row = hierarchical.accuracy(target, q, known)
    assert [row["kl"], row["mean_error"], row["log_evidence_error"]] == pytest.approx([0.25, 0.5, 1], abs=0.03)
    assert row["kl"] - row["trimmed_kl"] == pytest.approx(0.0103, abs=0.002)  # the top 0.5% average 2.89 sds of 0.71
    assert row["bridged"] != exact


def test_nutpie_runs_its_first_seeds_and_not_on_the_largest_models():
    runs = hierarchical.cases(False, ["funnel_10", "groups_10000"], peer_seeds=2)
    assert sum(run.method == "qtnvi" for run in runs) == 8
    assert {(run.target, run.seed) for run in runs if run.method != "qtnvi"} == {("funnel_10", 0), ("funnel_10", 1)}


def test_a_chain_stopped_in_its_warm_up_gives_what_it_spent():
    pytest.importorskip("nutpie", reason="needs the extra bench")
    target = qtnvi.Target(lambda x: -(x**2).sum(-1) / 2, 2)
    draws, row = nutpie_row("nutpie", target, 0, Settings(most_warm_up_seconds=0.0))
    assert not len(draws) and row["stopped_in_warm_up"] and not row["extrapolated"]
    assert 0 < row["evaluations"] == row["warm_up_gradients"] < 1100


def test_the_tables_have_the_worst_seed_and_nutpies_better_metric(tmp_path, capsys):
    fit = partial(dict, cpu_seconds=2.0, own_cpu_seconds=1.5, reliable=True, reported_kl=0.01, evaluations=1000)
    scored = partial(fit, trimmed_kl=0.001, mean_error=0.02, log_evidence_error=0.03)
    cases = {
        Run("qtnvi", "rats", 65, 0): partial(scored, kl=0.002),
        Run("qtnvi", "rats", 65, 1): partial(scored, kl=0.004, evaluations=3000),
        Run("nutpie", "rats", 65, 0): partial(dict, evaluations=90_000, cpu_seconds=1.0, extrapolated=True),
        Run("nutpie-low-rank", "rats", 65, 0): partial(dict, evaluations=20_000, cpu_seconds=3.0),
        Run("qtnvi", "gp_pois_regr", 13, 0): partial(scored, kl=0.05, bridged=True),
        Run("nutpie", "gp_pois_regr", 13, 0): partial(dict, evaluations=30_000, cpu_seconds=9, stopped_in_warm_up=True),
        Run("nutpie-low-rank", "gp_pois_regr", 13, 0): lambda: 1 / 0,
        Run("qtnvi", "irt_2pl", 144, 0): partial(fit, reliable=False),
    }
    run_cases("hierarchical", cases, Results(tmp_path))
    assert main(["bench", "hierarchical", "--report", "--out", str(tmp_path)]) == 0
    text = capsys.readouterr().out
    assert "| rats | 65 | 0.004 | 0.001 | 0.02 | 0.03 | 0.01 | 2 of 2 |" in text
    assert "| gp_pois_regr | 13 | 0.05 | 0.001 | 0.02 | 0.03‡ | 0.01 | 1 of 1 |" in text
    assert "| irt_2pl | 144 |  |  |  |  | 0.01 | 0 of 1 |" in text
    assert "| rats | 65 | 2,000 | 90,000* | 20,000 | 10 | 2 | 1* | 3 | 0.5* |" in text
    assert "| gp_pois_regr | 13 | 1,000 | >30,000 | failed | >30 | 2 | >9 | failed | >4.5 |" in text
    assert "| median |  |  |  |  | 20 |  |  |  | 2.5 |" in text
    assert "| ratios above 1 |  |  |  |  | 2 of 2 |  |  |  | 1 of 2 |" in text
