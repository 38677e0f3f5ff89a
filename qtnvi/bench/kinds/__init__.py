"""Discrete and periodic variables, and lattices, against exact answers and beside two samplers."""

import tracemalloc
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

import qtnvi
from qtnvi.approximation.estimate import kl_terms
from qtnvi.bench.kinds import graphs, libraries
from qtnvi.bench.kinds.latent import SITES, exact, latent
from qtnvi.bench.measures import bridged_kl, cpu_timed, warm_up
from qtnvi.bench.results import Row
from qtnvi.bench.runner import Cases, Run
from qtnvi.bench.tables import Tables, _markdown, _plain, grouped

_PEER_DRAWS = 2000
_PEERS = {"numpyro enumeration": libraries.enumeration, "pymc compound step": libraries.compound_step}
_SOLVED: dict[str, tuple[int, Callable[[], graphs.Solved]]] = {
    "von Mises at its seam": (1, graphs.von_mises),
    "orbit": (3, graphs.orbit),
    "orbit, nearly circular": (3, partial(graphs.orbit, 0.03)),
    "ring of rotors": (20, graphs.rotors),
    "critical Ising": (64, graphs.spins),
    "spin glass": (64, partial(graphs.spins, coupling=1.0, is_glass=True)),
}
_PHI4 = {"phi^4": (6, 6.975), "phi^4, broken": (4, 2.0), "phi^4, broken, in a field": (4, 2.0, 0.02)}
_GROWN = {"pymc": "occupancy", "numpyro": "markov", "pyro": "mixture", "factors": "markov"}


def cases(quick: bool) -> Cases:
    """The setting says where a model comes from. CPU seconds include making the target, and any compiling."""
    found: dict[Run, Callable[[], Row]] = {}
    for name in ["change_point"] if quick else SITES:
        for source in ["black box"] if quick else ["black box", "pymc", "numpyro", "pyro"]:
            found[Run("latent", name, SITES[name], 0, source)] = partial(_latent, name, source)
        for peer in () if quick else _PEERS:
            if "pymc" in peer or name not in ("population", "n_mixture"):  # a Poisson variable cannot be enumerated
                found[Run("latent", name, SITES[name], 0, peer)] = partial(_peer, name, peer)
    for name, (dim, solve) in list(_SOLVED.items())[: 1 if quick else None]:
        found[Run("graph", name, dim, 0)] = partial(_solved, solve)
    if quick:
        return found
    found |= {Run("graph", name, int(own[0]) ** 2, 0): partial(_phi4, *own) for name, own in _PHI4.items()}
    for source in "factors", "black box":
        found[Run("graph", f"Bayesian network, {source}", 40, 0)] = partial(_network, source == "factors")
    for source, name in _GROWN.items():
        found |= {Run("growth", name, sites, 0, source): partial(_growth, name, source, sites) for sites in (200, 2000)}
    return found


def kinds_tables(rows: Sequence[Row]) -> Tables:
    def cell(row: Row | None) -> str:
        if row is None or row["status"] != "ok":
            return "" if row is None else row["status"]
        figures = [f"{float(row[key]):.1g}" for key in ("kl", "marginal_error", "evidence_error") if row.get(key)]
        return f"{', '.join(figures)}; {float(row['cpu_seconds']):.1f} s"

    methods, made = grouped(rows, lambda row: row["method"]), {}
    if "latent" in methods:
        sources = list(dict.fromkeys(row["setting"] for row in methods["latent"]))
        targets = {
            name: {row["setting"]: row for row in own}
            for name, own in grouped(methods["latent"], lambda row: row["target"]).items()
        }
        made["Discrete latents"] = _markdown(
            ["", *sources], [[name, *(cell(own.get(s)) for s in sources)] for name, own in targets.items()]
        )
    if "graph" in methods:
        made["Angles and lattices"] = _plain(
            methods["graph"], ["target", "dim", "kl", "error", "evaluations", "cpu_seconds"]
        )
    if "growth" in methods:
        made["Ten times the latents"] = _plain(
            methods["growth"], ["setting", "target", "dim", "reported_kl", "evaluations", "cpu_seconds", "megabytes"]
        )
    return made


def measure_latent(name: str, target: qtnvi.Target, q: qtnvi.Density, sites: int | None = None) -> Row:
    """Return the joint KL, the worst error of any site's probability, and that of the log evidence."""
    model, truth = latent(name, sites), exact(name, sites)
    h, log_det = model.constrain(truth.u)
    log_p = model.target.log_prob(np.hstack([h, truth.z])) - truth.log_evidence
    is_opened = target._bounds is None
    gaps = log_p + is_opened * log_det - q.log_prob(np.hstack([truth.u if is_opened else h, truth.z]))
    values = np.arange(model.levels, dtype=float)
    masses = np.exp([q.marginal(h.shape[1] + site).log_prob(values) for site in range(model.sites)])
    return {
        "kl": float(kl_terms(gaps).mean()),
        "marginal_error": float(np.abs(masses - truth.marginals).max()),
        "evidence_error": abs((q.report.log_evidence or 0.0) - truth.log_evidence),
    }


def measure_solved(known: graphs.Solved, q: qtnvi.Density) -> Row:
    """The `error` is that of the worst circular mean in sds, or with no angle that of the log evidence."""
    gaps = known.target.log_prob(known.draws) - known.log_evidence - q.log_prob(known.draws)
    error = abs((q.report.log_evidence or 0.0) - known.log_evidence)
    if known.moments is not None:
        angles, moments = np.flatnonzero(known.moments), known.moments[known.moments != 0]
        error = (
            np.abs(np.angle(np.exp(1j * q.mean()[angles]) / moments)) / np.sqrt(-2 * np.log(np.abs(moments)))
        ).max()
    return {"kl": float(kl_terms(gaps).mean()), "error": float(error)}


def _fit(make: Callable[[], qtnvi.Target]) -> tuple[qtnvi.Target, qtnvi.Density, Row]:
    warm_up()
    target, before = cpu_timed(make)
    q, seconds = cpu_timed(lambda: qtnvi.fit(target, seed=0, progress=False))
    figures = {"reliable": q.report.reliable, "reported_kl": q.report.kl, "evaluations": q.report.evaluations}
    return target, q, figures | {"cpu_seconds": before + seconds}


def _latent(name: str, source: str) -> Row:
    target, q, figures = _fit(lambda: libraries.SOURCES[source](latent(name)))
    return figures | measure_latent(name, target, q)


def _peer(name: str, peer: str) -> Row:
    z, seconds = cpu_timed(lambda: _PEERS[peer](latent(name), _PEER_DRAWS))
    masses = (z[..., None] == np.arange(latent(name).levels)).mean(0)
    return {"marginal_error": float(np.abs(masses - exact(name).marginals).max()), "cpu_seconds": seconds}


def _solved(solve: Callable[[], graphs.Solved]) -> Row:
    known = solve()
    _, q, figures = _fit(lambda: known.target)
    return figures | measure_solved(known, q)


def _phi4(*settings: float) -> Row:
    """The `error` is that of the chance that the mean field is positive."""
    target, draws = graphs.phi4(int(settings[0]), *settings[1:])  # type: ignore[arg-type]
    _, q, figures = _fit(lambda: target)
    field, totals = settings[2] if len(settings) > 2 else 0.0, np.abs(draws.sum(1))
    error = abs((q.sample(20_000, seed=0).sum(1) > 0).mean() - (1 / (1 + np.exp(-2 * field * totals))).mean())
    return figures | {"kl": bridged_kl(target, q, draws, target.log_prob(draws)), "error": float(error)}


def _network(is_declared: bool) -> Row:
    """The `error` is that of the worst marginal probability."""
    target, marginals = graphs.bayesian_network(is_declared=is_declared)
    _, q, figures = _fit(lambda: target)
    return figures | {"error": float(np.abs(q.mean() - marginals[:, 1]).max())}


def _growth(name: str, source: str, sites: int) -> Row:
    """A second fit gives the peak of the memory that Python and NumPy take, since tracing that is slow."""
    target, _, figures = _fit(lambda: libraries.SOURCES[source](latent(name, sites)))
    tracemalloc.start()
    try:
        qtnvi.fit(target, seed=0, progress=False)
        return figures | {"megabytes": tracemalloc.get_traced_memory()[1] / 1e6}
    finally:
        tracemalloc.stop()
