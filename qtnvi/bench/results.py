"""A benchmark's folder: results.csv with a row for each run, and the draws that some runs keep for figures."""

import csv
import io
import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock

from qtnvi.density.archive import replacing
from qtnvi.errors import FormatError, PathError

Row = dict[str, Any]


class Results:
    """Every change replaces the file whole, so a kill loses no finished run."""

    def __init__(self, folder: str | Path) -> None:
        self.folder = Path(folder)
        self._file = self.folder / "results.csv"
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise PathError(f"cannot make the folder {folder}: {error.strerror}") from error

    def rows(self, benchmark: str | None = None) -> list[Row]:
        """Return the rows of one benchmark or of all, as text."""
        if not self._file.exists():
            return []
        try:
            with self._file.open(encoding="utf-8-sig", newline="") as text:
                reader = csv.DictReader(text, restval="")
                if {"benchmark", "case", "status"} <= set(reader.fieldnames or ()):
                    return [row for row in reader if benchmark in (None, row["benchmark"])]
        except (UnicodeError, csv.Error):
            pass
        raise FormatError(f"{self._file} does not hold qtnvi's results as CSV in UTF-8; choose another folder")

    def add(self, row: Row, draws: np.ndarray | None = None) -> None:
        """Keep a row, in place of any for the same case."""
        if draws is not None:
            (self.folder / "draws").mkdir(exist_ok=True)
            with replacing(self._draws_file(row)) as binary:
                np.save(binary, draws.astype(np.float32))
        with FileLock(self.folder / ".lock"):  # several commands may share a folder
            self._write_rows({(each["benchmark"], each["case"]): each for each in [*self.rows(), row]}.values())

    def draws(self, row: Row) -> np.ndarray | None:
        """Return the draws that a run kept, if it did."""
        file = self._draws_file(row)
        return np.load(file) if file.exists() else None

    def write(self, name: str, text: str) -> None:
        """Put a text file in the folder."""
        with replacing(self.folder / name) as binary:
            binary.write(text.encode())

    def _write_rows(self, rows: Collection[Row]) -> None:
        text = io.StringIO()
        writer = csv.DictWriter(text, list(dict.fromkeys(key for each in rows for key in each)), lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)
        self.write("results.csv", text.getvalue())

    def _draws_file(self, row: Row) -> Path:
        return self.folder / "draws" / (re.sub(r"\W+", "-", row["case"]) + ".npy")
