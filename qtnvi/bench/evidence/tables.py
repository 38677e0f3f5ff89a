"""The tables of the benchmark `evidence`, made from the rows of results.csv alone."""

import statistics
from collections.abc import Sequence

from qtnvi.bench.evidence import ROUGH, SAVAGE_DICKEY, UPDATING
from qtnvi.bench.results import Row
from qtnvi.bench.tables import Tables, _cell, _markdown, grouped

KEY = "Errors of the evidence are in nats, and those of means in sds. Evaluations are the median."
_UPDATING = {
    "mean_error": "worst mean",
    "sd_error": "worst sd",
    "log_evidence_error": "summed log evidence",
    "stated_evidence_error": "its stated error",
    "evaluations": "evaluations an update",
    "whole_evaluations": "of the one fit",
}


def evidence_tables(rows: Sequence[Row]) -> Tables:
    """Return those of the three tables that have rows."""
    runs = grouped((row for row in rows if row["status"] == "ok"), lambda row: row["setting"])
    found, fits = {}, [*runs.get("", ()), *runs.get(ROUGH, ())]
    if UPDATING in runs:
        lines = [[run["seed"], *(_cell(float(run[name]), 2) for name in _UPDATING)] for run in runs[UPDATING]]
        found["Twenty updates against one fit"] = _markdown(["seed", *_UPDATING.values()], lines)
    if fits:
        groups = grouped(fits, lambda row: ", ".join(filter(None, [row["method"], row["setting"]])))
        heads = ["written in", "fits", "reliable", "worst error", "median error", "median stated", "within two errors"]
        found["Evidence against exact answers"] = _markdown(heads, [_evidence(*pair) for pair in groups.items()])
    if SAVAGE_DICKEY in runs:
        models = grouped(runs[SAVAGE_DICKEY], lambda row: row["target"])
        heads = ["model", "worst error, null below", "null above", "within 10%"]
        heads += ["corrected: null below", "null above", "within 10%"]
        lines = [[model, *_ratios("plain", each), *_ratios("corrected", each)] for model, each in models.items()]
        found["Savage-Dickey ratios 4 sds out"] = _markdown(heads, lines)
    return found


def _column(runs: list[Row], name: str) -> list[float]:
    return [float(run[name]) for run in runs]


def _evidence(label: str, runs: list[Row]) -> list[str]:
    errors, stated = _column(runs, "log_evidence_error"), _column(runs, "stated_evidence_error")
    covered = sum(error < 2 * each for error, each in zip(errors, stated, strict=True))
    figures = (_cell(value, 2) for value in (max(errors), statistics.median(errors), statistics.median(stated)))
    return [label, str(len(runs)), str(sum(run["reliable"] == "True" for run in runs)), *figures, str(covered)]


def _ratios(kind: str, runs: list[Row]) -> list[str]:
    below, above = _column(runs, f"{kind}_below"), _column(runs, f"{kind}_above")
    close = sum(abs(error) < 0.1 for error in below + above)
    return [*(f"{max(errors, key=abs):+.1%}" for errors in (below, above)), f"{close} of {2 * len(runs)}"]
