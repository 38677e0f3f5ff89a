"""Topologies: the default on graphs that are not chains, each ansatz by name, and separated modes."""

from collections.abc import Callable
from functools import partial

import qtnvi
from qtnvi.bench import graph_models as models
from qtnvi.bench.measures import scored_fit, warm_up
from qtnvi.bench.runner import Cases, Row


def cases(quick: bool) -> Cases:
    """Every target is a black box."""
    dim, seeds = (8, 2) if quick else (30, 10)
    loops = models.second_order, models.cycle, models.planar_states, models.shared_parameter
    ansatzes = qtnvi.Staircase(), qtnvi.Chain(8), qtnvi.Tree(8), qtnvi.Brickwall()
    return {
        f"tree D={dim + 10}": partial(_default, models.tree, dim + 10),
        **{f"{model.__name__} D={dim}": partial(_default, model, dim) for model in loops},
        **{f"gmm3 D=6 {type(ansatz).__name__}": partial(_named, ansatz) for ansatz in ansatzes},
        "modes from log p": partial(_modes, seeds, None),
        **{f"modes from the score, rank={rank}": partial(_modes, seeds, rank) for rank in (1, 2)},
    }


def _default(model: Callable[[int], models.Known], dim: int) -> Row:
    warm_up()
    known = model(dim)
    q, row = scored_fit(known.target, known.draws, known.target.log_prob(known.draws))
    return {**row, "topology": q.report.topology}


def _named(ansatz: qtnvi.Ansatz) -> Row:
    target = qtnvi.targets.synthetic("gmm3", 6)
    draws = target.sample(10_000, seed=1)
    return scored_fit(target, draws, target.log_prob(draws), ansatz=ansatz, basis=qtnvi.Hermite(8))[1]


def _modes(seeds: int, rank: int | None) -> Row:
    """The weight that each seed's fit gives the mode of weight 0.8, at D = 8. A rank means the score alone."""
    target = models.two_modes(8, 0.8)
    target = target if rank is None else qtnvi.Target(score=target.score, dim=8)
    ansatz = None if rank is None else qtnvi.Chain(rank=rank)
    fits = [qtnvi.fit(target, ansatz=ansatz, seed=seed, progress=False) for seed in range(seeds)]
    weights = [float((q.sample(100_000, seed=0).sum(-1) > 0).mean()) for q in fits]
    return {
        "least_weight": min(weights),
        "most_weight": max(weights),
        "warned": f"{sum(not q.report.reliable for q in fits)} of {seeds}",
        "seconds": max(q.report.seconds for q in fits),
    }
