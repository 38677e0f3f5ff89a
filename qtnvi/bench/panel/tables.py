"""The panel's tables, made from the rows of results.csv alone."""

import statistics
from collections import Counter
from collections.abc import Sequence

from qtnvi.bench.moments import WRONG, worst_error
from qtnvi.bench.random_models import FAMILIES
from qtnvi.bench.results import Row
from qtnvi.bench.tables import Tables, _cell, _markdown, _median, _over, _plain, grouped

POOR_KL = 0.5
"""A fit that is farther from its target must not be marked reliable."""

_CLOSE = 0.05
_COSTLIER = 3.0
OUTCOMES = ("right", "corrected", "wrong", "unjudged", "unreliable", "unfinished", "refused", "failed")

KEY = (
    f"A fit that is marked reliable is wrong if a mean or an sd of it or of a marginal is off by over {WRONG} true "
    f"sds, or is finite where the true one is not, or if its KL is over {POOR_KL}. Else it is right, or unjudged if "
    f"the truth is unknown. It is close if those errors are within {_CLOSE}. A moment that the fit says is not "
    "determined is excused. An unreliable fit whose chains passed their checks is corrected if its summary is right, "
    "and else wrong too. An unfinished fit was given up at a limit of CPU time. Errors are the worst of the "
    "reliable fits, and costs the median."
)


def outcome(row: Row) -> str:
    """Return one of `OUTCOMES`, or "skipped"."""
    if row["status"] != "ok":
        return row["status"] if row["status"] in (*OUTCOMES, "skipped") else "failed"
    if row.get("reliable") != "True":
        if not row.get("effective_draws"):
            return "unreliable"
        return "unjudged" if not row.get("mean_error") else "corrected" if worst_error(row) <= WRONG else "wrong"
    if not row.get("mean_error"):
        return "unjudged"
    return "right" if worst_error(row) <= WRONG and float(row.get("kl") or 0) <= POOR_KL else "wrong"


def panel_tables(rows: Sequence[Row]) -> Tables:
    """Return the totals, a line for each target, and a list of any wrong fits."""
    older = [row for row in rows if not row.get("target")]  # from a release in which this suite had its own columns
    if older:
        newer = [row for row in rows if row.get("target")]
        listed = _plain(older, [key for key in older[0] if key != "benchmark"])
        return (panel_tables(newer) if newer else {}) | {"Runs of an earlier release": listed}
    lines = []
    for (name, _), runs in grouped(rows, _line_of).items():
        dims = sorted({int(run["dim"]) for run in runs})
        judged = [run for run in runs if outcome(run) in ("right", "corrected", "wrong")]
        counts = ", ".join(f"{count} {kind}" for kind, count in Counter(map(outcome, runs)).items())
        errors = _cell(_over(judged, "kl", max), 2), _cell(max(map(worst_error, judged), default=None), 2)
        size = f"{dims[0]}" if len(dims) == 1 else f"{dims[0]} to {dims[-1]}"
        costs = _cell(_over(runs, "evaluations"), 3), _median(runs, "cpu_seconds")
        lines.append([name, size if dims[0] else "", counts, *errors, *costs])
    heads = ["target", "D", "outcomes", "KL", "error, in sds", "evaluations", "CPU s"]
    made = {"Totals": _totals({"fits": rows}), "By target": _markdown(heads, lines)}
    wrong = [[_name(row), row.get("kl", ""), row.get("worst", "")] for row in rows if outcome(row) == "wrong"]
    return made | ({"Wrong and reliable": _markdown(["fit", "KL", "worst answer"], wrong)} if wrong else {})


def comparison(rows: Sequence[Row], others: Sequence[Row]) -> Tables:
    """Return the totals of the cases that two runs share, and those whose outcome or cost differs much."""
    before = {row["case"]: row for row in others}
    pairs = [(before[row["case"]], row) for row in rows if row["case"] in before]
    if not pairs:
        return {"Beside the other run": "The two runs have no case in common.\n"}
    changed = [
        [_name(new), outcome(old), outcome(new), *(_cell(_over([row], "evaluations"), 3) for row in (old, new))]
        for old, new in pairs
        if outcome(old) != outcome(new) or (outcome(new) == "right" and _cost_ratio(old, new) > _COSTLIER)
    ]
    heads = ["fit", "there", "here", "evaluations there", "evaluations here"]
    return {
        "Beside the other run": _totals({"there": [old for old, _ in pairs], "here": [new for _, new in pairs]}),
        **({"Fits that differ": _markdown(heads, changed)} if changed else {}),
    }


def _line_of(row: Row) -> tuple[str, str]:
    """Each D of a target has a line of its own, unless D is drawn at random."""
    is_random = any(row["target"] == family.__name__ for family in FAMILIES)
    return f"{row['target']} {row['setting']}".strip(), "" if is_random else row["dim"]


def _totals(runs: dict[str, Sequence[Row]]) -> str:
    """The medians count a fit that was given up at what it had spent by then."""

    def column(rows: Sequence[Row]) -> dict[str, str]:
        counts, right = Counter(map(outcome, rows)), [row for row in rows if outcome(row) == "right"]
        return {
            "all": str(len(rows) - counts["skipped"]),
            **{kind: str(counts[kind]) for kind in OUTCOMES},
            "right and close": str(sum(worst_error(row) <= _CLOSE for row in right)),
            "right, with an excuse": str(sum(int(row.get("excused") or 0) > 0 for row in right)),
            "median evaluations": _cell(_over(rows, "evaluations"), 3),
            "median CPU s": _cell(_over(rows, "cpu_seconds", statistics.median), 3),
        }

    columns = [column(rows) for rows in runs.values()]
    return _markdown(["", *runs], [[name, *(each[name] for each in columns)] for name in columns[0]])


def _cost_ratio(old: Row, new: Row) -> float:
    fewer, more = sorted(float(row["evaluations"]) for row in (old, new))
    return more / fewer


def _name(row: Row) -> str:
    return row["case"].removeprefix("qtnvi ")
