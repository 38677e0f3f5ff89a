"""A part of a `Hybrid`, given the levels of some discrete variables. Its h then has the density q(h) q(z | h)."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy.special import logsumexp

from qtnvi.arrays import as_tensor
from qtnvi.density.evaluate import log_density_behind, log_prob_and_score
from qtnvi.density.hybrid import Behind, Part
from qtnvi.density.report import Report
from qtnvi.fitting.driver import Driver
from qtnvi.fitting.isolation import isolate
from qtnvi.queries.sobol import sobol_draws
from qtnvi.routes.base import Options
from qtnvi.targets.calls import value_and_gradient
from qtnvi.targets.target import Target

_TOLERANCE = 2e-3
_UNMOVED = 1e-6
"""Nats by which the given levels move h, under which its density stays as it is."""


def given_levels(
    part: Part, error: float | None, levels: Mapping[int, int], count: int
) -> list[tuple[Part, float | None]]:
    """Return it with its new weight and its error so far, or nothing if it has no mass there.

    Args:
        count: Sobol points in each of two scramblings, which show what the levels change.
    """
    gate, h = part.gate, np.empty((1, 0))
    if part.inner is not None:
        state, maps = part.inner
        h = maps.rounded_inwards(sobol_draws(state, maps, count).reshape(-1, state.dim))
    log_shares = gate.log_share(h, gate.mask_of(levels))
    log_mass = float(logsumexp(log_shares, b=1 / len(log_shares)))
    if log_mass == -math.inf:
        return []
    found = replace(part, log_weight=part.log_weight + log_mass, gate=gate.given_levels(levels))
    with np.errstate(invalid="ignore"):
        moved = float(np.nanmean(np.exp(log_shares - log_mass) * (log_shares - log_mass)))
    if part.inner is None or moved < _UNMOVED:
        return [(found, error)]
    inner, report = _refit(part, levels)
    evidence = report.log_evidence if report.log_evidence is not None else log_mass
    weights = np.exp(log_shares - log_mass) / len(h)
    missed = max(log_mass - evidence - 4 * math.sqrt(weights @ weights), 0.0)  # the nodes saw mass that it lacks
    own = missed + (report.kl or 0.0) + (0.0 if report.reliable else 1.0)
    return [(replace(found, log_weight=part.log_weight + evidence, inner=inner), own + (error or 0.0))]


def _refit(part: Part, levels: Mapping[int, int]) -> tuple[Behind, Report]:
    assert part.inner is not None
    (state, maps), gate, mask = part.inner, part.gate, part.gate.mask_of(levels)
    given = np.array([[levels.get(d, -1) for d in range(len(gate.graph.sizes))]])

    def both(h: np.ndarray) -> list[np.ndarray]:
        own = log_prob_and_score(state, maps, as_tensor(h))
        more = value_and_gradient(lambda at: gate.log_prob(at, given.repeat(len(at), 0)), as_tensor(h))
        return [(first + second).numpy() for first, second in zip(own, more, strict=True)]

    target = Target(
        lambda h: log_density_behind(state, maps, h) + gate.log_share(h, mask),
        state.dim,
        score=lambda h: both(h)[1],
        bounds=dict(enumerate(map(tuple, maps.bounds(state.dim)))),
        backend="numpy",
        batch_size=4096,
    )
    target._both = both
    with isolate(target, None) as view:
        start = state, maps, view.variables, Report._unjudged("")
        found, report = Driver(view, Options(tolerance=_TOLERANCE), np.random.default_rng(0), start=start).run()
    return Behind(found.state, found.coordinates), report
