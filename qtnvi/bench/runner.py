"""Running a benchmark's cases, and keeping their results so that a killed run can go on."""

import csv
import io
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from qtnvi.density.archive import replacing
from qtnvi.errors import FitWarning, InputError, MissingExtraError, PathError, QtnviError

Row = dict[str, Any]
Cases = Mapping[str, Callable[[], Row]]
"""Each benchmark module has a function `cases(quick)` that returns these, by name."""


def run_cases(benchmark: str, cases: Cases, out: str | None, only: str | None) -> None:
    """Print a line for each case. With `out`, rows go to results.csv there, and finished ones are not run again."""
    if not (chosen := [name for name in cases if (only or "") in name]):
        raise InputError(f"no case's name holds {only!r}; the cases are {', '.join(cases)}")
    file = None if out is None else Path(out) / "results.csv"
    rows = {} if file is None else _read(file)
    for name in chosen:
        if rows.get((benchmark, name), {}).get("status") != "ok":
            rows[benchmark, name] = {"benchmark": benchmark, "case": name, **_run(cases[name])}
            if file is not None:
                _write(file, list(rows.values()))
        shown = {key: value for key, value in rows[benchmark, name].items() if value not in ("", "ok", name, benchmark)}
        print(f"{name}: " + ", ".join(f"{key} {value}" for key, value in shown.items()), flush=True)


def _run(case: Callable[[], Row]) -> Row:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FitWarning)  # rows record `reliable`
            row = case()
    except QtnviError as error:
        return {"status": f"{'skipped' if isinstance(error, MissingExtraError | PathError) else 'failed'}: {error}"}
    return {
        "status": "ok",
        **{key: f"{value:.4g}" if isinstance(value, float) else value for key, value in row.items()},
    }


def _read(file: Path) -> dict[tuple[str, str], Row]:
    file.parent.mkdir(parents=True, exist_ok=True)
    if not file.exists():
        return {}
    with file.open(encoding="utf-8-sig", newline="") as text:
        reader = csv.DictReader(text)
        if not {"benchmark", "case"} <= set(reader.fieldnames or ()):
            raise InputError(f"{file} does not hold qtnvi's results; choose another folder")
        return {(row["benchmark"], row["case"]): row for row in reader}


def _write(file: Path, rows: list[Row]) -> None:
    text = io.StringIO()
    writer = csv.DictWriter(text, list(dict.fromkeys(key for row in rows for key in row)), lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    with replacing(file) as binary:
        binary.write(text.getvalue().encode())
