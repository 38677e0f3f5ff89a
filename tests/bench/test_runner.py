"""Running, resuming and reporting benchmarks."""

import csv
import math
import re
from functools import partial
from pathlib import Path

import numpy as np
import pytest

from qtnvi.bench.baselines import DivergedError
from qtnvi.bench.publish import tables_of
from qtnvi.bench.random_awkward import bent_ridges, trenches
from qtnvi.bench.random_models import FAMILIES, numerical_errors
from qtnvi.bench.random_positives import empty_categories, vague_gammas
from qtnvi.bench.results import Results
from qtnvi.bench.runner import Run, run_cases
from qtnvi.bench.tables import grouped, tables
from qtnvi.cli import main
from qtnvi.errors import PathError

TOO_STEEP = (bent_ridges, empty_categories, vague_gammas, trenches, numerical_errors)
"""For an even grid. Other files try these."""
DOCS = Path(__file__).parents[2] / "docs"


def raising(error):
    raise error


def test_a_killed_run_goes_on_and_repeats_only_what_could_not_run(tmp_path):
    results, calls = Results(tmp_path), []
    first = {
        "good": lambda: {"kl": 1.5},
        "wild": partial(raising, DivergedError("it blew up")),
        "absent": partial(raising, PathError("no clone")),
        "killed": partial(raising, KeyboardInterrupt()),
    }
    with pytest.raises(KeyboardInterrupt):
        run_cases("demo", first, results)
    assert [row["status"] for row in results.rows()] == ["ok", "diverged", "skipped"]
    run_cases("demo", {name: lambda name=name: calls.append(name) or {"kl": 2.5} for name in first}, results)
    assert calls == ["absent", "killed"]
    assert [(row["kl"], row["note"]) for row in results.rows()] == [("1.5", ""), ("", "it blew up"), *[("2.5", "")] * 2]


def test_dask_workers_fill_the_same_rows(tmp_path):
    pytest.importorskip("distributed")
    cases = {Run("gsm", "ring", 5, seed): partial(dict, kl=seed / 2) for seed in range(4)}
    run_cases("demo", cases, Results(tmp_path), workers=2)
    assert sorted((row["seed"], row["kl"]) for row in Results(tmp_path).rows()) == [
        (str(seed), f"{seed / 2:g}") for seed in range(4)
    ]


def test_the_command_writes_results_tables_and_plots(tmp_path, capsys):
    filters = ["--method", "eigenvi", "qtnvi", "--target", "gaussian", "--dim", "5", "20", "--seeds", "1"]
    assert main(["bench", "synthetic", "--out", str(tmp_path), *filters]) == 0
    with (tmp_path / "results.csv").open() as file:
        rows = {(row["method"], row["dim"]): row for row in csv.DictReader(file)}
    assert rows.pop(("eigenvi", "20"))["status"] == "too large"
    assert len(rows) == 3
    assert all(float(row["kl"]) < 0.01 and float(row["seconds"]) and int(row["evaluations"]) for row in rows.values())
    assert "| gaussian | 20 | too large [too large] |" in (text := (tmp_path / "synthetic.md").read_text("utf-8"))
    assert text in capsys.readouterr().out
    assert (tmp_path / "synthetic.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["synthetic", "--method", "gms"], "choose from gsm"),
        (["limits", "--dim", "5"], "--only"),
        (["synthetic", "--seeds", "0"], "--seeds"),
        (["synthetic", "--report"], "--out"),
        (["synthetic", "--report", "--out", "no such folder"], "--out"),
        (["synthetic", "--quick", "--target", "ring"], "left by --quick has the target 'ring'"),
        (["ablations", "--method", "qtnvi", "--target", "gmm3"], "left by --method has the target"),
        (["ablations", "--only", "seed=3", "--seeds", "2"], "left by --seeds has 'seed=3'"),
    ],
)
def test_a_bad_filter_is_named(arguments, cause, capsys):
    assert main(["bench", *arguments]) == 1
    assert cause in capsys.readouterr().err


def test_a_cell_counts_divergent_runs_and_the_flow_gets_a_median(tmp_path):
    outcomes = [{"kl": 1.0}, {"kl": 3.0}, {"kl": math.nan, "status": "diverged"}]
    cases = {Run(m, "ring", 7, n): partial(dict, row) for m in ("gsm", "nf") for n, row in enumerate(outcomes)}
    run_cases("synthetic", cases, Results(tmp_path))
    assert "| ring | 7 | 2 ±1 (1/3) | 3 (1/3) |" in tables("synthetic", Results(tmp_path).rows())["Forward KL"]


@pytest.mark.parametrize("values", [["3", "5", "11"], ["paper", "basis", "start", "training"]])
def test_an_ablation_is_in_order_however_its_runs_finished(values, tmp_path):
    run = partial(dict, kl=0.5, cpu_seconds=1.0)
    cases = {Run("qtnvi", "ring", 7, 0, f"study={value}"): run for value in reversed(values)}
    run_cases("ablations", cases, Results(tmp_path))
    assert f"| D | {' | '.join(values)} |" in tables("ablations", Results(tmp_path).rows())["study"]


def test_training_is_compared_with_the_start_of_its_own_seed(tmp_path):
    outcomes = {"ring": [(2.0, 1.0), (4.0, 4.0), (8.0, 10.0)], "gmm3": [(3.0, 3.0), (5.0, 5.0)]}
    cases = {
        Run("qtnvi", target, 7, seed, f"study={stage}"): partial(dict, kl=kl, cpu_seconds=seconds)
        for target, pairs in outcomes.items()
        for seed, pair in enumerate(pairs)
        for stage, kl, seconds in zip(("start", "training"), pair, (2.0, 6.0), strict=True)
    }
    cases[Run("qtnvi", "gmm3", 7, 2, "study=start")] = partial(dict, kl=1.0, cpu_seconds=1.0)
    run_cases("ablations", cases, Results(tmp_path))
    made = tables("ablations", Results(tmp_path).rows())
    assert made["What training changed"].splitlines()[2:] == [
        "| study | ring | 2 of 3 | -50.0%, +25.0% | 3 |",
        "| any | all the rest | 0 of 2 |  | 3 |",
    ]
    assert made["Seeds in each cell"].endswith("| 2 to 3 |\n")


def test_the_manual_shows_the_committed_results():
    """Each line `<!-- benchmark: title -->` is followed by that table. The manual need not show every table."""
    manual = "".join(page.read_text(encoding="utf-8") for page in DOCS.glob("*.md"))
    results = grouped(Results(DOCS / "results").rows(), lambda row: row["benchmark"])
    made = {benchmark: tables_of(benchmark, rows) for benchmark, rows in results.items()}
    pasted = re.findall(r"^<!-- (?!frame)(\w+): (.+) -->\n+((?:\|.*\n)*)", manual, flags=re.MULTILINE)
    stale = [f"{name}: {title}" for name, title, table in pasted if table != made.get(name, {}).get(title)]
    assert pasted and not stale


@pytest.mark.parametrize("family", [f for f, dims in FAMILIES.items() if dims[0] <= 2 and f not in TOO_STEEP])
@pytest.mark.parametrize("seed", range(3))
def test_a_random_target_is_the_normalised_density_of_its_draws(family, seed):
    """The share of the draws in a box is the integral of the density over it."""
    known = family(2, np.random.default_rng(seed))
    low, high = np.quantile(known.draws, [0.3, 0.7], axis=0)
    grid = low + (high - low) * (np.indices((60, 60)).reshape(2, -1).T + 0.5) / 60
    share = ((low < known.draws) & (known.draws < high)).all(-1).mean()
    assert np.exp(known.target.log_prob(grid)).mean() * np.prod(high - low) == pytest.approx(share, abs=0.01)


def test_a_quick_run_does_not_mix_with_a_full_one(tmp_path, capsys):
    run_cases("chains", {"synthetic xshape D=5": partial(dict, kl=0.5)}, Results(tmp_path))
    assert main(["bench", "chains", "--quick", "--out", str(tmp_path)]) == 1
    assert "holds the full version" in capsys.readouterr().err


def test_a_quick_table_says_that_it_is(tmp_path, capsys):
    cases = {Run("quanvi", "ring", 5, 0, "window=1"): partial(dict, kl=0.5)}
    run_cases("ablations", cases, Results(tmp_path), version="quick")
    assert main(["bench", "ablations", "--report", "--out", str(tmp_path)]) == 0
    assert "shortened runs of --quick" in (text := capsys.readouterr().out)
    assert "What training changed" not in text


def test_a_posterior_of_the_paper_is_one_target_under_either_name(posterior, tmp_path):
    filters = ["--target", "gp_pois_regr-gp_regr", "gp_regr", "--method", "qtnvi", "--seeds", "1"]
    assert main(["bench", "posteriors", "--out", str(tmp_path), *filters]) == 0
    assert [row["target"] for row in Results(tmp_path).rows()] == ["gp_regr"]
