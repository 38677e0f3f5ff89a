"""Marginals, intervals and probabilities behind maps that mix the variables; and `az.loo` beside NUTS's."""

import functools
from functools import partial

import numpy as np
from scipy.optimize import brentq

import qtnvi
from qtnvi.bench.queries import loo
from qtnvi.bench.queries.models import MODELS
from qtnvi.bench.runner import Cases, Row, Run

_SUBSETS = {3: [1, 4, 6], 4: [0, 2, 3, 5], 5: [1, 2, 4, 5, 6], 6: [1, 2, 3, 4, 5, 6]}
_EXACT_DRAWS, _BOXES = 10_000, 30
_OWN_NUMBERS = 2**24
"""In q's independent draws, whose number is a power of two."""
_SHOWN = 7
"""The variables whose intervals and boxes are checked."""


def cases(quick: bool) -> Cases:
    """The quick version has one fit, one of its marginals, and no other library."""
    found = {}
    for name in ["polytope"] if quick else MODELS:
        dim = MODELS[name][0].target().dim
        for size in list(_SUBSETS)[: 1 if quick else None]:
            found[Run("marginal", name, dim, 0, str(size))] = partial(_marginal, name, _SUBSETS[size])
        count = 1 << ((_OWN_NUMBERS // dim).bit_length() - 1)
        found[Run("summaries", name, dim, 0)] = partial(_summaries, name, count // (16 if quick else 1))
    for library in [] if quick else loo.LIBRARIES:
        found[Run("loo", library, loo.DIM, 0)] = partial(loo.compared, library)
    return found


@functools.cache
def _fitted(name: str) -> qtnvi.Density:
    model, options = MODELS[name]
    return qtnvi.fit(model.target(), seed=0, **options)


def _marginal(name: str, kept: list[int]) -> Row:
    """The KL is from the target's own marginal, so it includes the fit's. E_p (q / p - 1) = 0 cancels most noise."""
    model, q = MODELS[name][0], _fitted(name)
    x, marginal = model.sample(_EXACT_DRAWS, np.random.default_rng(0))[:, kept], q.marginal(kept)
    gaps = model.log_marginal(kept, x) - marginal.log_prob(x)
    stated = marginal.report.stages[-1].kl or 0.0
    return {"kl": float((gaps + np.expm1(-gaps)).mean()), "reported_kl": stated, "fit_kl": q.report.kl}


def _summaries(name: str, count: int) -> Row:
    """Errors are against q's independent draws, and a score counts their noise too, which is found by batch means."""
    q, rng = _fitted(name), np.random.default_rng(0)
    batches = np.array([q.sample(count // 16, rng)[:, :_SHOWN] for _ in range(16)])
    x, found = batches.reshape(-1, _SHOWN), q.hdi(0.9)
    ends = np.array([_level_ends(batch, 0.9) for batch in batches])
    gaps = np.abs(found[:, :_SHOWN] - _level_ends(x, 0.9))
    scores = gaps / np.hypot(found.error[:, :_SHOWN], ends.std(0, ddof=1) / 4)
    row = {"hdi_error": (gaps / x.std(0)).max(), "hdi_stated": (found.error[:, :_SHOWN] / x.std(0)).max()}
    row["hdi_within"] = f"{(scores < 2).sum()}/{scores.size}"
    boxes = []
    for _ in range(_BOXES):
        kept = rng.choice(_SHOWN, rng.integers(1, 5), replace=False)
        levels = np.column_stack([rng.uniform(0.01, 0.4, len(kept)), rng.uniform(0.6, 0.99, len(kept))])
        low, high = np.array([np.quantile(x[:10_000, d], each) for d, each in zip(kept, levels, strict=True)]).T
        share = ((low < x[:, kept]) & (x[:, kept] < high)).all(1).mean()
        answer = q.probability(dict(zip(kept.tolist(), zip(low, high, strict=True), strict=True)))
        boxes.append((abs(answer - share), answer.error, np.sqrt(share * (1 - share) / len(x))))
    errors, stated, noise = np.transpose(boxes)
    within = (errors < 2 * np.hypot(stated, noise)).sum()
    return row | {"box_error": errors.max(), "box_stated": stated.max(), "box_within": f"{within}/{_BOXES}"}


def _level_ends(x: np.ndarray, mass: float) -> np.ndarray:
    """Return shortest intervals (2, k) by another way than the library's: their ends have equal density.

    The density's reciprocal is the slope of the quantile function, here by central differences.
    """
    found = []
    for ordered in np.sort(x, axis=0).T:

        def quantile(p: np.ndarray, ordered: np.ndarray = ordered) -> np.ndarray:
            return ordered[np.rint(p * (len(ordered) - 1)).astype(int)]

        def excess(p: float) -> float:
            ends = np.array([p, p + mass])
            steps = np.minimum(ends, 1 - ends) / 5
            return float(np.diff((quantile(ends + steps) - quantile(ends - steps)) / steps)[0])

        first, last = (1 - mass) * np.array([0.01, 0.99])
        start = 0.0 if excess(first) > 0 else 1 - mass if excess(last) < 0 else brentq(excess, first, last, xtol=1e-6)
        found.append(quantile(np.array([start, start + mass])))
    return np.transpose(found)
