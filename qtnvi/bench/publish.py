"""Tables and plots as files beside results.csv."""

from qtnvi.bench.figures import figures
from qtnvi.bench.results import Results
from qtnvi.bench.tables import tables
from qtnvi.density.archive import replacing
from qtnvi.errors import InputError


def write_tables(benchmark: str, results: Results) -> str:
    """Write BENCHMARK.md, and return its text."""
    if not (rows := results.rows(benchmark)):
        raise InputError(f"{results.folder} holds no results of the benchmark {benchmark}")
    text = "\n".join(f"## {title}\n\n{table}" for title, table in tables(benchmark, rows).items())
    results.write(f"{benchmark}.md", text)
    return text


def write_plots(benchmark: str, results: Results) -> None:
    """Write the benchmark's figures as PNG."""
    for name, figure in figures(benchmark, results):
        with replacing(results.folder / f"{name}.png") as file:
            figure.savefig(file, format="png", dpi=110)
