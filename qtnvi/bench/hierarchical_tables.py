"""The hierarchical benchmark's tables, made from the rows of results.csv alone."""

import math
import statistics
from collections.abc import Sequence

from qtnvi.bench.hierarchies.sets import COMPARED, HARDER, SCALING
from qtnvi.bench.methods import NUTPIE
from qtnvi.bench.results import Row
from qtnvi.bench.tables import Tables, _cell, _mark, _markdown, _median, _over, _reliable, grouped

KEY = (
    "Errors are the worst over seeds, and costs the median. KL is forward, on reference draws; a model with only a "
    "reported KL has no reference. A ‡ marks a log evidence that is checked by bridge sampling, and not exactly. "
    "nutpie's figures are for one warm-up and 1000 effective draws of its worst variable, less the cost of calling "
    "Python. A * marks one extrapolated from fewer, a † a chain with a mean over one sd from the reference's, and a > "
    "one stopped in its warm-up. Each ratio is that of nutpie's better metric to the default fit."
)


def hierarchical_tables(rows: Sequence[Row]) -> Tables:
    """Return the tables, each with a line for a model."""
    by_name = grouped(rows, lambda row: row["target"])
    models = {name: by_name[name] for name in COMPARED + SCALING + HARDER if name in by_name}
    fits = {name: _of("qtnvi", runs) for name, runs in models.items() if _of("qtnvi", runs)}
    raced = {name: runs for name, runs in models.items() if len(runs) > len(fits.get(name, ()))}
    compared = {name: runs for name, runs in raced.items() if name in COMPARED}
    others = {name: runs for name, runs in raced.items() if name not in COMPARED}
    made: Tables = {}
    if fits:
        made |= {"Accuracy of the default fit": _accuracy(fits), "Its cost": _costs(fits)}
    if compared:
        made["Beside nutpie"] = _race(compared)
    if others:
        made["Beside nutpie, on the larger and harder models"] = _race(others)
    return made


def _accuracy(fits: dict[str, list[Row]]) -> str:
    lines = []
    for name, runs in fits.items():
        errors = [_worst(runs, column) for column in ("kl", "trimmed_kl", "mean_error", "log_evidence_error")]
        if any(run.get("bridged") == "True" for run in runs):
            errors[-1] += "‡"
        lines.append([name, runs[0]["dim"], *errors, _worst(runs, "reported_kl"), _reliable(runs)])
    heads = ["model", "D", "KL", "without the worst 0.5%", "error of a mean, in sds", "error of the log evidence"]
    return _markdown([*heads, "reported KL", "reliable"], lines)


def _costs(fits: dict[str, list[Row]]) -> str:
    lines = []
    for name, runs in fits.items():
        counts = [_cell(_over(runs, "evaluations", pick), 3) for pick in (max, statistics.median)]
        seconds = [_median(runs, "cpu_seconds"), _median(runs, "own_cpu_seconds")]
        lines.append([name, runs[0]["dim"], *counts, *seconds, _worst(runs, "peak_gb")])
    heads = ["model", "D", "most evaluations", "median evaluations", "CPU s", "outside the target", "peak GB"]
    return _markdown(heads, lines)


def _race(models: dict[str, list[Row]]) -> str:
    lines = []
    ratios: dict[str, list[float]] = {"evaluations": [], "cpu_seconds": []}
    for name, runs in models.items():
        line, chains = [name, runs[0]["dim"]], [_of(method, runs) for method in NUTPIE]
        for column, digits in ("evaluations", 3), ("cpu_seconds", 2):
            ours, theirs = _over(_of("qtnvi", runs), column), [_over(own, column) for own in chains]
            line.append(_cell(ours, digits))
            line += [_marked(cost, digits, own) for cost, own in zip(theirs, chains, strict=True)]
            ran = [(cost, own) for cost, own in zip(theirs, chains, strict=True) if cost is not None]
            if ours and ran:
                least, better = min(ran, key=lambda pair: pair[0])
                ratios[column].append(least / ours)
                line.append(_marked(least / ours, 2, better))
            else:
                line.append("")
        lines.append(line)
    if all(ratios.values()):
        medians = [_cell(statistics.median(values), 2) for values in ratios.values()]
        wins = [f"{sum(ratio > 1 for ratio in values)} of {len(values)}" for values in ratios.values()]
        for title, (evaluations, seconds) in ("median", medians), ("ratios above 1", wins):
            lines.append([title, "", "", "", "", evaluations, "", "", "", seconds])
    peer = ["nutpie, diagonal", "nutpie, low rank", "ratio"]
    return _markdown(["model", "D", "evaluations", *peer, "CPU s", *peer], lines)


def _marked(value: float | None, digits: int, chains: Sequence[Row]) -> str:
    if value is None:
        return chains[0]["status"] if chains else ""
    bound = ">" if any(chain.get("stopped_in_warm_up") == "True" for chain in chains) else ""
    return bound + _cell(value, digits) + _mark(chains)


def _of(method: str, runs: Sequence[Row]) -> list[Row]:
    return [run for run in runs if run["method"] == method]


def _worst(runs: Sequence[Row], column: str) -> str:
    """A NaN is infinitely bad."""
    return _cell(_over(runs, column, lambda values: math.inf if any(map(math.isnan, values)) else max(values)), 2)
