"""Every method on posteriordb's posteriors, by the forward Fisher divergence and KL. Reference draws only score."""

import functools
from collections.abc import Collection
from functools import partial

import numpy as np

import qtnvi
from qtnvi.bench.baselines import Approximation, DivergedError
from qtnvi.bench.baselines.gaussians import Gaussian
from qtnvi.bench.measures import bridged_kl, fisher_row, measured, moment_errors
from qtnvi.bench.methods import METHODS, NUTPIE, for_posterior
from qtnvi.bench.nutpie_peer import nutpie_row
from qtnvi.bench.runner import Cases, Row, Run
from qtnvi.errors import FormatError
from qtnvi.interop.stan import from_posteriordb
from qtnvi.interop.stan_program import Program
from qtnvi.interop.stan_target import StanTarget
from qtnvi.targets.database import Database
from qtnvi.targets.stan_names import Entry

_PAPERS = {
    "gp_regr": "gp_pois_regr-gp_regr",
    "hmm_example": "hmm_example-hmm_example",
    "hmm_drive_0": "bball_drive_event_0-hmm_drive_0",
}
"""The paper's settings and figures go by its own names. These are posteriordb's."""
PICTURED = "hmm_drive_0"


def cases(quick: bool, targets: Collection[str] = (), peer_seeds: int = 0) -> Cases:
    """The paper's three, or any that are named. The clone is the one in the variable POSTERIORDB."""
    names = targets or list(_PAPERS)[: 1 if quick else None]
    seeds = range(1 if quick else 4)
    methods = [METHODS + NUTPIE if seed < peer_seeds else METHODS for seed in seeds]
    runs = (Run(m, name, posterior(name)[0].dim, seed) for seed in seeds for name in names for m in methods[seed])
    return {run: partial(_case, run) for run in runs}


def usual_name(name: str) -> str:
    """Return the paper's name for one of its posteriors, and any other name as it is."""
    return {full: short for short, full in _PAPERS.items()}.get(name, name)


@functools.cache
def posterior(name: str) -> tuple[qtnvi.Target, np.ndarray]:
    """Return a posterior and its unconstrained reference draws. One that qtnvi lacks in torch goes through Stan."""
    database, name = Database.at(None), _PAPERS.get(name, name)
    if database.is_built_in(name):
        built_in = qtnvi.targets.posteriordb(name)
        return built_in, built_in.reference_draws()
    return through_stan(name)


@functools.cache
def through_stan(name: str) -> tuple[StanTarget, np.ndarray]:
    """Return a posterior from its Stan program, and its unconstrained reference draws."""
    database = Database.at(None)
    draws, target = database.draws(database.full_name(name)), from_posteriordb(name)
    assert isinstance(target, StanTarget) and isinstance(target._engine, Program)
    program = target._engine
    keys = [Entry.of(flat).label for flat in program.parameter_names]
    missing = [key for key in keys if key not in draws]
    if missing:
        raise FormatError(f"the reference draws of {name} lack the parameter {missing[0]}, so they cannot score a fit")
    return target, program.unconstrain(np.column_stack([draws[key] for key in keys]))


def _case(run: Run) -> Row:
    target, draws = posterior(run.target)
    if run.method in NUTPIE:
        own, cost = nutpie_row(run.method, target, run.seed)
        return cost | moment_errors(own.mean(0), own.std(0), draws.mean(0), draws.std(0))
    q, cost = _fitted(run.method, run.target, run.seed)
    row = fisher_row(target, q, draws) | cost
    if row["status"] == "ok":
        row["kl"] = bridged_kl(target, q, draws, target.log_prob(draws))
    if run.method == "qtnvi" and isinstance(q, qtnvi.Density):
        row |= moment_errors(q.mean(), q.sd(), draws.mean(0), draws.std(0))
    if run.seed == 0 and run.target == PICTURED and isinstance(q, qtnvi.Density):
        row["draws"] = q.sample(3000, seed=0)
    return row


@functools.lru_cache(maxsize=len(METHODS))
def _fitted(method: str, name: str, seed: int) -> tuple[Approximation, Row]:
    """The Gaussian that a method begins from is shared, and is not counted in its cost."""

    def earlier(other: str) -> Gaussian:
        try:
            gaussian = _fitted(other, name, seed)[0]
        except DivergedError as error:
            raise DivergedError(f"{other}, from which it starts, diverged: {error}") from error
        assert isinstance(gaussian, Gaussian)
        return gaussian

    return measured(for_posterior(method, name, earlier), posterior(name)[0], seed)
