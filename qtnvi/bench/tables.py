"""Markdown tables, made from the rows of results.csv alone."""

import math
import statistics
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from qtnvi.bench.methods import METHODS
from qtnvi.bench.published import PUBLISHED
from qtnvi.bench.results import Row
from qtnvi.targets.toys import NAMES

Tables = dict[str, str]
"""By title."""

_STAGES = ("paper", "basis", "start", "training", "real", "complex")


def tables(benchmark: str, rows: Sequence[Row]) -> Tables:
    """Return a benchmark's tables. In a cell, the paper's figure follows ours in square brackets."""
    if benchmark in ("synthetic", "posteriors"):
        measure = "Forward KL" if benchmark == "synthetic" else "Forward Fisher divergence"
        return {
            measure: _pivot(rows, "method", _beside_the_paper),
            "CPU seconds of a fit": _costs(rows, lambda runs: _median(runs, "cpu_seconds")),
            "Evaluations of the target": _costs(rows, lambda runs: _median(runs, "evaluations")),
            "Seeds in each cell": _costs(rows, _seeds),
        }
    if benchmark == "ablations":
        groups = studies(rows)
        return {
            **({"What training changed": changes} if (changes := _training(groups)) else {}),
            **{name: _pivot(runs, "setting", _with_seconds) for name, runs in groups.items()},
            "Seeds in each cell": _markdown(list(groups), [[_seeds(runs) for runs in groups.values()]]),
        }
    if benchmark == "speed":
        columns = "method", "target", "dim", "kl", "fisher", "seconds", "sample_seconds", "log_prob_seconds", "status"
        races = grouped(rows, lambda row: row["setting"].partition("=")[2])
        return {race: _plain(runs, columns) for race, runs in races.items()}
    if benchmark == "reliability":
        return {"Verdicts by the true KL": _verdicts(rows)}
    return {benchmark: _plain(rows, [key for key in rows[0] if key != "benchmark"])}


def grouped(rows: Iterable[Row], key: Callable[[Row], Any]) -> dict[Any, list[Row]]:
    """Return the rows with each value of `key`, in the order in which those first appear."""
    groups = defaultdict(list)
    for row in rows:
        groups[key(row)].append(row)
    return dict(groups)


def studies(rows: Iterable[Row]) -> dict[str, list[Row]]:
    """Group an ablation's runs by what they vary, in the order of its values. Workers finish them in any order."""

    def place(row: Row) -> tuple[str, int]:
        study, _, value = row["setting"].partition("=")
        return study, int(value) if value.isdigit() else _STAGES.index(value)

    return grouped(sorted(rows, key=place), lambda row: place(row)[0])


def divergence(row: Row) -> float:
    """Return a run's KL or Fisher divergence. A run with neither, or with a NaN, is infinitely bad."""
    value = float(row.get("kl") or row.get("fisher") or math.inf)
    return math.inf if math.isnan(value) else value


def _pivot(rows: Sequence[Row], column: str, cell: Callable[[list[Row]], str]) -> str:
    heads = list(grouped(rows, lambda row: row[column]))
    heads = [method for method in METHODS if method in heads] if column == "method" else heads
    lines = []
    for (target, dim), runs in _by_target(rows).items():
        cells = grouped(runs, lambda row: row[column])
        lines.append([target, dim, *(cell(cells[head]) if head in cells else "" for head in heads)])
    return _markdown(["target", "D", *(head.rpartition("=")[2] for head in heads)], lines)


def _training(groups: dict[str, list[Row]]) -> str:
    """Compare each start with the same start after training. A fit that discards its training repeats the start."""

    def line(study: str, target: str, pairs: Sequence[tuple[Row, Row]]) -> list[str]:
        changes = [divergence(b) / divergence(a) - 1 for a, b in pairs if divergence(a) != divergence(b)]
        slower = statistics.median(float(b["cpu_seconds"]) / float(a["cpu_seconds"]) for a, b in pairs)
        listed = ", ".join(f"{change:+.1%}" for change in sorted(changes))
        return [study, target, f"{len(changes)} of {len(pairs)}", listed, _number(slower, 2)]

    lines, unchanged = [], []
    for study, runs in groups.items():
        for (target, _), own in _by_target(runs).items():
            stages = grouped([run for run in own if run["status"] == "ok"], lambda row: row["setting"])
            starts, ends = (stages.get(f"{study}={stage}", []) for stage in ("start", "training"))
            pairs = [(a, b) for a in starts for b in ends if a["seed"] == b["seed"]]
            if any(divergence(a) != divergence(b) for a, b in pairs):
                lines.append(line(study, target, pairs))
            else:
                unchanged += pairs
    lines += [line("any", "all the rest", unchanged)] if unchanged else []
    heads = "study", "target", "training kept", "change in the divergence", "times as long"
    return _markdown(heads, lines) if lines else ""


def _verdicts(rows: Sequence[Row]) -> str:
    """Count the wrong verdicts. A fit that ended in an error is among the poor ones, and is not marked reliable."""

    def share(runs: Sequence[Row], low: float, high: float, reliable: bool) -> str:
        within = [run for run in runs if low < divergence(run) <= high]
        return f"{sum((run.get('reliable') == 'True') == reliable for run in within)} of {len(within)}"

    groups = grouped(rows, lambda row: row["target"].replace("_", " ")) | {"all": list(rows)}
    groups["of those, by the score alone"] = [row for row in rows if row["setting"]]
    bands = (0.5, math.inf, True), (0.05, 0.5, False), (-math.inf, 0.05, False)
    heads = "family", "KL above 0.5, marked reliable", "0.05 to 0.5, unreliable", "under 0.05, unreliable", "errors"
    lines = (
        [name, *(share(runs, *band) for band in bands), str(sum(run["status"] != "ok" for run in runs))]
        for name, runs in groups.items()
    )
    return _markdown(heads, lines)


def _by_target(rows: Sequence[Row]) -> dict[tuple[str, str], list[Row]]:
    def place(row: Row) -> tuple[bool, int, int]:
        synthetic = row["target"] in NAMES
        return not synthetic, int(row["dim"]), NAMES.index(row["target"]) if synthetic else 0

    return grouped(sorted(rows, key=place), lambda row: (row["target"], row["dim"]))


def _costs(rows: Sequence[Row], cell: Callable[[list[Row]], str]) -> str:
    """The synthetic targets of one size cost much the same, so they share a line."""
    return _pivot([row | {"target": "all"} if row["target"] in NAMES else row for row in rows], "method", cell)


def _beside_the_paper(runs: list[Row]) -> str:
    first = runs[0]
    published = PUBLISHED.get((first["target"], int(first["dim"]), first["setting"] or first["method"]))
    return _summary(runs) + (f" [{published}]" if published else "")


def _with_seconds(runs: list[Row]) -> str:
    seconds = _median(runs, "cpu_seconds")
    return _beside_the_paper(runs) + (f", {seconds} s" if seconds else "")


def _summary(runs: list[Row]) -> str:
    """The mean and sd over seeds. As in the paper, a flow gets its median and its share of divergent runs."""
    if not (ran := [run for run in runs if run["status"] in ("ok", "diverged")]):
        return runs[0]["status"]
    good = [divergence(run) for run in ran if run["status"] == "ok"]
    lost = f" ({len(ran) - len(good)}/{len(ran)})"
    failed = f", {len(runs) - len(ran)} not run to the end" if len(ran) < len(runs) else ""
    if not good:
        return f"diverged{lost}{failed}"
    if runs[0]["method"] == "nf":
        return _number(statistics.median(map(divergence, ran))) + lost + failed
    spread = f" ±{_number(statistics.stdev(good), 1)}" if len(good) > 1 and statistics.mean(good) > 0.01 else ""
    return _number(statistics.mean(good)) + spread + (lost if len(good) < len(ran) else "") + failed


def _seeds(runs: list[Row]) -> str:
    counts = sorted({len(each) for each in grouped(runs, lambda row: row["case"].rpartition(" seed=")[0]).values()})
    return str(counts[0]) if len(counts) == 1 else f"{counts[0]} to {counts[-1]}"


def _median(runs: list[Row], column: str) -> str:
    values = [float(run[column]) for run in runs if run.get(column)]
    return _number(statistics.median(values), 2) if values else ""


def _number(value: float, digits: int = 3) -> str:
    if abs(value) < 1e-9:
        return "0"
    rounded = float(f"{value:.{min(digits, 2) if abs(value) < 0.01 else digits}g}")
    return f"{rounded:,.0f}" if 1000 <= abs(rounded) < 1e9 else f"{rounded:g}"


def _plain(rows: Sequence[Row], columns: Sequence[str]) -> str:
    def shown(text: str) -> str:
        return _number(float(text)) if "." in text and text.strip("0123456789.e+-") == "" else text

    filled = [column for column in columns if any(row.get(column) not in (None, "", "ok") for row in rows)]
    return _markdown([c.replace("_", " ") for c in filled], [[shown(row[c]) for c in filled] for row in rows])


def _markdown(heads: Sequence[str], lines: Iterable[Sequence[str]]) -> str:
    cells = (
        [" ".join(cell.replace("|", "\\|").split()) for cell in line] for line in (heads, ["---"] * len(heads), *lines)
    )
    return "".join(f"| {' | '.join(line)} |\n" for line in cells)
