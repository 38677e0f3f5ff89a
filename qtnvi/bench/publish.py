"""Tables and plots as files beside results.csv."""

from collections.abc import Callable, Sequence

from qtnvi.bench.corrected_tables import KEY as _CORRECTED_KEY
from qtnvi.bench.corrected_tables import corrected_tables
from qtnvi.bench.evidence.tables import KEY as _EVIDENCE_KEY
from qtnvi.bench.evidence.tables import evidence_tables
from qtnvi.bench.figures import figures
from qtnvi.bench.hierarchical_tables import KEY as _HIERARCHICAL_KEY
from qtnvi.bench.hierarchical_tables import hierarchical_tables
from qtnvi.bench.kinds import kinds_tables
from qtnvi.bench.networks import networks_tables
from qtnvi.bench.panel.suites import SUITES
from qtnvi.bench.panel.tables import KEY as _PANEL_KEY
from qtnvi.bench.panel.tables import comparison, panel_tables
from qtnvi.bench.queries.tables import queries_tables
from qtnvi.bench.results import Results, Row
from qtnvi.bench.tables import Tables, tables
from qtnvi.density.archive import replacing
from qtnvi.errors import InputError

_KEY = (
    "A divergence is the forward KL, or the forward Fisher divergence for a posterior. It is the mean ±sd over seeds, "
    "or for the flow the median, with (diverged/run) and [the paper's figure]."
)
_NUTPIE_KEY = (
    "Errors are the worst over seeds, and seconds the median. nutpie's figures are for one warm-up and 1000 effective "
    "draws of its worst variable, less the cost of calling Python. A * marks one extrapolated from fewer, and a † a "
    "chain with a mean over one sd from the reference's."
)
_KEYS = {
    "synthetic": _KEY,
    "posteriors": _KEY,
    "ablations": f"{_KEY} Seconds are the median of CPU time.",
    "nutpie": _NUTPIE_KEY,
    "hierarchical": _HIERARCHICAL_KEY,
    "evidence": _EVIDENCE_KEY,
    **dict.fromkeys(SUITES, _PANEL_KEY),
    "corrected": _CORRECTED_KEY,
    "scores": f"{_NUTPIE_KEY} Means and sds are compared with those of Laplace's approximation.",
}
_OWN_TABLES: dict[str, Callable[[Sequence[Row]], Tables]] = {
    **dict.fromkeys(SUITES, panel_tables),
    "corrected": corrected_tables,
    "evidence": evidence_tables,
    "hierarchical": hierarchical_tables,
    "kinds": kinds_tables,
    "networks": networks_tables,
    "queries": queries_tables,
}
_QUICK = "These are the shortened runs of --quick. They are not comparable with the paper's figures or the manual's."


def tables_of(benchmark: str, rows: Sequence[Row]) -> Tables:
    """Return any benchmark's tables, by title."""
    return _OWN_TABLES[benchmark](rows) if benchmark in _OWN_TABLES else tables(benchmark, rows)


def write_tables(benchmark: str, results: Results, against: Results | None = None) -> str:
    """Write BENCHMARK.md, and return its text. It ends with a comparison with any other run."""
    rows = results.rows(benchmark)
    if not rows:
        raise InputError(f"{results.folder} holds no results of the benchmark {benchmark}")
    notes = [_KEYS.get(benchmark), _QUICK if rows[0].get("version") == "quick" else None]
    made = tables_of(benchmark, rows) | ({} if against is None else comparison(rows, against.rows(benchmark)))
    sections = [f"## {title}\n\n{table}" for title, table in made.items()]
    text = "\n".join([f"{note}\n" for note in notes if note] + sections)
    results.write(f"{benchmark}.md", text)
    return text


def write_plots(benchmark: str, results: Results) -> None:
    """Write the benchmark's figures as PNG."""
    for name, figure in figures(benchmark, results):
        with replacing(results.folder / f"{name}.png") as file:
            figure.savefig(file, format="png", dpi=110)
