"""What each part is worth: the paper's four studies of QuanVI, and ours of the default fit.

A setting is "study=value". Ours compare a chain's projection with the same after Stiefel training.
The benchmark `parts` does the like for dense posteriors.
"""

import itertools
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

import qtnvi
from qtnvi.bench import synthetic
from qtnvi.bench.baselines.expansions import quanvi
from qtnvi.bench.methods import Method, default
from qtnvi.bench.runner import Cases, Run
from qtnvi.targets.toys import NAMES
from qtnvi.targets.view import View

Study = tuple[str, str, int, str, Method]
"""A method's name, the target, D, the setting, and the fit."""

_CHAINS = {"xshape": 10, "ring": 10, "funnel": 10}


def cases(quick: bool) -> Cases:
    """The quick version has the paper's studies at their first two values, and a tenth of the steps.

    A step costs about K^3 times more with each wire of the window, so the widest follow every seed of the rest.
    """
    found = {}
    for studies in ([*_ours(quick), *_papers(quick), *_windows(quick, 1, 2, 3)], [*_windows(quick, 4, 5)]):
        for seed in range(1 if quick else 5):
            for method, target, dim, setting, fit in studies:
                run = Run(method, target, dim, seed, setting)
                found[run] = partial(synthetic.scored, fit, run)
    return found


def _windows(quick: bool, *windows: int) -> Iterator[Study]:
    dims, targets, steps = ([5], NAMES[1:2], 200) if quick else ([5, 10, 20], NAMES[1:], 2000)
    for dim, window, target in itertools.product(dims, windows, targets):
        if window <= (2 if quick else 4 if dim == 20 else 5):
            fit = partial(quanvi, steps=steps, ansatz=qtnvi.Staircase(window))
            yield "quanvi", target, dim, f"window={window}", fit


def _papers(quick: bool) -> Iterator[Study]:
    fit = partial(quanvi, steps=200 if quick else 2000)
    most = 2 if quick else None
    for count in range(6)[:most]:
        starved = partial(quanvi, ansatz=qtnvi.Staircase(ancillas=count), steps=500, batch=100)
        yield "quanvi", "xshape", 10, f"ancillas={count}", starved
    for size in (3, 5, 7, 9, 11)[:most]:
        yield "quanvi", "ring", 5, f"size={size}", partial(fit, basis=qtnvi.Hermite(size))
    for dtype in ("real", "complex"):
        yield "quanvi", "funnel", 5, f"dtype={dtype}", partial(fit, dtype=dtype, batch=5000)


def _ours(quick: bool) -> Iterator[Study]:
    targets = {"xshape": 5} if quick else _CHAINS
    published, from_random, trained = (200, 30, 10) if quick else (2000, 300, 100)
    for target, dim in targets.items():
        fits: dict[str, Method] = {
            "parts=paper": partial(default, preset="paper", steps=published),
            "parts=basis": partial(default, start="random", steps=from_random),
            "parts=start": partial(default, steps=0),
            "parts=training": partial(default, steps=trained),
        }
        limited: dict[str, Callable[..., qtnvi.Density]] = {
            "small bond": partial(default, ansatz=qtnvi.Chain(bond=2)),
            "small basis": partial(default, basis=qtnvi.Hermite(6)),
            "score alone": _from_score,
        }
        for study, fit in limited.items():
            fits |= {f"{study}=start": partial(fit, steps=0), f"{study}=training": partial(fit, steps=trained)}
        yield from (("qtnvi", target, dim, setting, fit) for setting, fit in fits.items())


def _from_score(view: View, rng: np.random.Generator, steps: int = 0) -> qtnvi.Density:
    blind = View.of(qtnvi.Target(score=view.target.score, dim=view.dim))
    q = default(blind, rng, steps=steps)
    view.oracle.evaluations += blind.oracle.evaluations
    return q
