"""The table of the benchmark `corrected`, made from the rows of results.csv alone."""

import math
import statistics
from collections.abc import Sequence

from qtnvi.bench.methods import NUTPIE
from qtnvi.bench.results import Row
from qtnvi.bench.tables import Tables, _cell, _markdown, grouped

KEY = (
    "Each correction asks for 1000 effective draws. A z-score is the error of a variable's mean or variance over its "
    "stated standard error. nutpie's figures are for one warm-up and as many effective draws of its worst variable. "
    "A * marks one extrapolated from fewer, and a > one stopped in its warm-up."
)
_HEADS = ["model", "D", "fit held by", "its KL", "finished", "within two errors", "rms z", "worst evidence error"]
_HEADS += ["stated", "evaluations", "nutpie, diagonal", "nutpie, low rank"]


def corrected_tables(rows: Sequence[Row]) -> Tables:
    """Return one table, with a line for a model. Runs that the budget ended are in every figure."""
    lines = []
    for name, all_runs in grouped((row for row in rows if row["status"] == "ok"), lambda row: row["target"]).items():
        by_method = grouped(all_runs, lambda row: row["method"])
        peers = [_gradients(by_method[method][0]) if method in by_method else "" for method in NUTPIE]
        own = _figures(by_method["qtnvi"]) if "qtnvi" in by_method else [""] * (len(_HEADS) - 4)
        lines.append([name, all_runs[0]["dim"], *own, *peers])
    return {"Corrected draws from poor fits": _markdown(_HEADS, lines)}


def _figures(runs: list[Row]) -> list[str]:
    def column(name: str) -> list[float]:
        return [float(run[name]) for run in runs]

    return [
        runs[0]["setting"],
        _cell(column("kl")[0], 2),
        f"{sum(run['complete'] == 'True' for run in runs)} of {len(runs)}",
        f"{statistics.mean(column('within_two_errors')):.0%}",
        f"{math.sqrt(statistics.mean(z**2 for z in column('rms_z'))):.2f}",
        _cell(max(column("log_evidence_error")), 2),
        _cell(statistics.median(column("stated_evidence_error")), 2),
        _cell(statistics.median(column("evaluations")), 3),
    ]


def _gradients(chain: Row) -> str:
    before = ">" if chain["stopped_in_warm_up"] == "True" else ""
    after = "*" if chain["extrapolated"] == "True" else ""
    return f"{before}{_cell(float(chain['evaluations']), 3)}{after}"
