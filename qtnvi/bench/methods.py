"""Every method at the settings of the QuanVI paper's appendix. Where that is silent, the method's usual ones."""

from collections.abc import Callable
from functools import partial

import numpy as np

import qtnvi
from qtnvi.bench.baselines import Approximation
from qtnvi.bench.baselines.expansions import eigenvi, quanvi
from qtnvi.bench.baselines.flow import nf
from qtnvi.bench.baselines.gaussians import Gaussian, advi, bam, gsm
from qtnvi.bench.baselines.mixture import Mixture, mog
from qtnvi.coordinates import Whitening
from qtnvi.targets.view import View

Method = Callable[[View, np.random.Generator], Approximation]
METHODS = ("gsm", "bam", "advi", "eigenvi", "mog", "nf", "quanvi-e0", "quanvi-e2", "qtnvi")
NUTPIE = ("nutpie", "nutpie-low-rank")
"""Samplers, with a diagonal metric and a low-rank one. Their rows have costs and no divergence."""
DEFAULT = "default"
"""The setting of a run with no options, in a benchmark that has others."""

_MIXTURES = {"gmm3": (10, 15, 1e-2, 2000), "ring": (10, 15, 1e-2, 2000), "funnel": (20, 20, 1e-3, 3500)}
"""The paper tunes the mixture for each target: its components, batch, rate and steps."""


def default(view: View, rng: np.random.Generator, **options: object) -> qtnvi.Density:
    """Call `fit` as a user would."""
    q = qtnvi.fit(view.target, seed=rng, progress=False, **options)  # type: ignore[arg-type]
    view.oracle.evaluations += q.report.evaluations
    return q


def for_synthetic(method: str, target: str, dim: int) -> Method:
    """Return a method as the paper runs it on a synthetic target."""
    components, batch, rate, steps = _MIXTURES.get(target, (5, 10, 1e-2, 2000))

    def mixture(view: View, rng: np.random.Generator) -> Mixture:
        start = Mixture(rng.uniform(-5, 5, (components, dim)), np.full(components, 5.0))
        return mog(view, rng, start=start, steps=steps, batch=batch, rate=rate)

    methods: dict[str, Method] = {
        "gsm": partial(gsm, steps=2000, batch=2),
        "bam": partial(bam, steps=2000, batch=dim - 1),
        "advi": partial(advi, steps=2000, batch=dim - 1, rate=1e-3),
        "eigenvi": partial(eigenvi, size=4 if dim <= 5 else 2, points=min(max(2000 * dim, 10_000), 200_000)),
        "mog": mixture,
        "nf": partial(nf, steps=2000, batch=min(max(256 * dim, 512), 8192)),
        "quanvi-e0": partial(quanvi, ansatz=qtnvi.Staircase(ancillas=0)),
        "quanvi-e2": partial(quanvi, ansatz=qtnvi.Staircase(ancillas=2)),
        "qtnvi": default,
    }
    return methods[method]


def for_posterior(method: str, posterior: str, earlier: Callable[[str], Gaussian]) -> Method:
    """Return a method as the paper runs it on a posterior. `earlier` gives the fit of "gsm" or "bam" to begin from."""
    match method:
        case "gsm":
            return partial(gsm, steps=10_000, batch=16)
        case "bam":
            return partial(bam, steps=1000, batch=16, start=earlier("gsm"))
        case "advi":
            return partial(advi, steps=1000, batch=16, rate=1e-4, start=earlier("gsm"))
        case "mog":
            return partial(_mixture_near, earlier("gsm"))
        case "nf":
            return partial(nf, steps=1000, batch=16)
        case "qtnvi":
            return default
    whitened: Method = partial(eigenvi, size=5, points=60_000)
    if method != "eigenvi":
        whitened = partial(quanvi, batch=5000, steps=1000, ansatz=qtnvi.Staircase(ancillas=int(method[-1])))
    gaussian = earlier("bam" if posterior == "hmm_drive_0" else "gsm")
    return lambda view, rng: whitened(view.through(Whitening(gaussian.mean, gaussian.factor)), rng)


def _mixture_near(gaussian: Gaussian, view: View, rng: np.random.Generator) -> Mixture:
    means = gaussian.mean + 0.25 * (gaussian.sample(50, rng) - gaussian.mean)
    start = Mixture(means, np.full(50, 0.5 * (gaussian.factor**2).sum() / view.dim))
    return mog(view, rng, start=start, steps=10_000, batch=20, rate=1e-4, natural=True)
