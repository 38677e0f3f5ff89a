"""The tables of `qtnvi bench queries`."""

from collections.abc import Sequence

from qtnvi.bench.results import Row
from qtnvi.bench.tables import Tables, _markdown, grouped

_SUMMARIES = {
    "hdi_error": "worst end, in sds",
    "hdi_stated": "largest stated",
    "hdi_within": "ends within two errors",
    "box_error": "worst probability",
    "box_stated": "largest stated",
    "box_within": "boxes within two errors",
}


def queries_tables(rows: Sequence[Row]) -> Tables:
    """A case that did not end well shows its status."""
    kinds, found = grouped(rows, lambda row: row["method"]), {}
    if "marginal" in kinds:
        sizes, lines = sorted({row["setting"] for row in kinds["marginal"]}), []
        for name, runs in grouped(kinds["marginal"], lambda row: row["target"]).items():
            cells = {run["setting"]: f"{_cell(run, 'kl')} ({_cell(run, 'reported_kl')})" for run in runs}
            lines.append([name, runs[0]["dim"], _cell(runs[0], "fit_kl"), *(cells.get(size, "") for size in sizes)])
        found["KL of marginals"] = _markdown(["fit", "D", "its KL", *(f"{size} variables" for size in sizes)], lines)
    if "summaries" in kinds:
        lines = [[row["target"], *(_cell(row, column) for column in _SUMMARIES)] for row in kinds["summaries"]]
        found["Intervals and probabilities"] = _markdown(["fit", *_SUMMARIES.values()], lines)
    if "loo" in kinds:
        heads = ["library", "elpd_loo", "NUTS's", "p_loo", "NUTS's"]
        found["Leave-one-out"] = _markdown(heads, [_loo_line(row) for row in kinds["loo"]])
    return found


def _loo_line(row: Row) -> list[str]:
    sources = "", "nuts_"
    elpd = [f"{_cell(row, s + 'elpd_loo', '.2f')} ± {_cell(row, s + 'standard_error', '.2f')}" for s in sources]
    return [row["target"], *elpd, *(_cell(row, s + "p_loo", ".2f") for s in sources)]


def _cell(row: Row, column: str, form: str = ".2g") -> str:
    if row["status"] != "ok":
        return row["status"]
    return row[column] if "/" in row[column] else format(float(row[column]), form)
