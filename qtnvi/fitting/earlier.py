"""An earlier fit as the start of a new one, and as the mark that the new one must beat."""

import contextlib
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from qtnvi.approximation.approximation import FARTHEST, Approximation
from qtnvi.approximation.estimate import typical_size
from qtnvi.approximation.findings import Finding, Limit, Unchecked, Unsearched
from qtnvi.checks.base import Assessment, Unaffordable
from qtnvi.checks.verdict import verdict
from qtnvi.coordinates import Affine
from qtnvi.density.evaluate import log_density_and_score
from qtnvi.density.report import UNJUDGED
from qtnvi.density.sampling import draw
from qtnvi.density.storage import Parts
from qtnvi.errors import InputError
from qtnvi.explore.support import inequality, leaking_walls, typical_draws, undeclared_walls
from qtnvi.numerics.function import OVERFLOW, is_tame
from qtnvi.targets.agreement import require_agreement
from qtnvi.targets.oracle import OUT_OF_BUDGET
from qtnvi.targets.view import View


class Settings(NamedTuple):
    draws: int = 8000  # from each of the two fits
    share: float = 0.1  # and no more than this share of the fit's cost, down to
    fewest_draws: int = 250
    numbers: int = 400_000  # in those draws, past which there are fewer, down to `scored_draws`
    scored_draws: int = 1000
    fewest_effective: int = 20  # draws that carry the weight p / m; with fewer the ELBOs decide
    fisher_gain: float = 0.95  # the share of the start's Fisher divergence that is more than noise


SETTINGS = Settings()


class Inherited(Finding):
    """A problem in an earlier fit's report, which holds it only as text."""

    words = "{problem}"
    problem: str


class InheritedOfPrior(Inherited):
    fault = "prior"


class InheritedOfMass(Inherited):
    fault = "mass"


class StartIsBest(Limit):
    words = "nothing better than the start was found"


def require_match(view: View, earlier: Parts, called: str = "start") -> None:
    """Refuse a density that is not over the target's own variables."""
    state, coordinates, variables, _ = earlier
    if variables.names != view.variables.names:
        pairs = zip(variables.names, view.variables.names, strict=False)
        found = next((f"has {a!r} where the target has {b!r}" for a, b in pairs if a != b), "")
        if len(variables) != view.dim:
            found = f"has {len(variables)} variables, and the target has {view.dim}"
            found += "; give a fit of this target, and not a marginal or a conditional of one"
        raise InputError(f"{called} {found}")
    variables.require_kinds_of(view.variables)
    if variables.kinds:  # a new fit of the target then shows whatever it lacks
        return
    has, wanted = coordinates.bounds(view.dim), view.coordinates.bounds(view.dim)
    walls = undeclared_walls(view, coordinates)
    if view.has_log_prob and len(walls):  # those that the earlier fit found for itself have no mass beyond them
        walls = leaking_walls(view, walls, typical_draws(state, coordinates))
    is_looser = (has != wanted) & ((has < wanted) == [True, False])
    for d in np.flatnonzero(is_looser.any(1) | walls[:, :-1].any(0))[:1]:
        if np.array_equal(has[d], wanted[d]):
            raise InputError(f"{called} keeps to {inequality(walls[0], variables.names)}, and the target does not")
        raise InputError(
            f"the bounds of {variables.names[d]!r} are {tuple(has[d].tolist())} in {called}, and "
            f"{tuple(wanted[d].tolist())} in the target; give a fit with the same bounds"
        )


def adopt(view: View, earlier: Parts, rng: np.random.Generator) -> Approximation:
    """Measure an earlier fit on this target. What its report held against it, and draws do not show, still holds."""
    found = as_approximation(earlier)
    draws = int(np.clip(view.oracle.affordable() / 3, 25, SETTINGS.scored_draws))
    found = found.measure(view, rng, draws)
    x = found.typical(view)
    require_agreement(view, np.median(x, 0), 0.1 * x.std(0), rng)
    return replace(found, findings=()) if verdict(Assessment(found.estimate).at_least(found.error)) else found


def as_approximation(earlier: Parts) -> Approximation:
    """Return an earlier fit as an approximation. That it had skipped a check no longer counts: it gets them now."""
    state, coordinates, _, report = earlier
    lapsed = [UNJUDGED, *(finding.words for finding in (Unchecked, Unsearched, Unaffordable))]
    kind = next(each for each in (Inherited, InheritedOfPrior, InheritedOfMass) if each.fault == report._fault)
    findings = tuple(kind(problem) for problem in report.problems if problem not in lapsed)
    return Approximation(state, coordinates, report.topology, least_kl=report.kl or 0.0, findings=findings)


def better_of(
    view: View, new: Approximation, old: Approximation, cost: float, rng: np.random.Generator
) -> tuple[Approximation, str]:
    """Return the new fit if it is clearly nearer the target than the one that it began from, and else that one."""
    is_nearer = _lower_kl if view.has_log_prob else _lower_fisher
    with contextlib.suppress(*OUT_OF_BUDGET):
        if is_nearer(view, new, old, max(SETTINGS.share * cost, SETTINGS.fewest_draws), rng):
            return new, "better than the start"
    kept = replace(old, topology=f"the start's, since the new fit was no better: {old.topology}", stop=StartIsBest())
    return kept.with_finding(*new.findings), "no better than the start, which is kept"


def _lower_kl(view: View, new: Approximation, old: Approximation, most: float, rng: np.random.Generator) -> bool:
    """Estimate KL(p, old) - KL(p, new) = E_p log(new / old), and ask that it be two standard errors above zero.

    The draws come from a mixture m of the two and of each dilated, which reaches tails that both lack.
    E_m (new - old) / m is zero, and as a control variate it cancels the noise of first order.
    """
    count = min(most, SETTINGS.draws, max(SETTINGS.numbers // view.dim, SETTINGS.scored_draws))
    count = int(np.clip(view.oracle.affordable() / 12, 10, count))
    parts = [(found, draw(found.state, count, rng)) for found in (new, old)]
    dilation = np.full(view.dim, 1 + 1.2 / np.sqrt(view.dim))
    for found, z in parts[:2]:
        dilated = found.coordinates.then(Affine(np.median(z, 0) * (1 - dilation), dilation))
        parts.append((replace(found, coordinates=dilated), z))
    x = np.concatenate([found.coordinates.after(view.coordinates).to_user(z) for found, z in parts])
    log_p, log_q = view.log_prob(x), np.fmax([found.log_prob(view, x) for found, _ in parts], -OVERFLOW)
    log_p, log_m = np.where(log_p < np.inf, log_p, -np.inf), logsumexp(log_q, axis=0, b=1 / len(parts))
    if np.isfinite(log_p).any():
        weights, gains = softmax(log_p - log_m), np.clip(log_q[0] - log_q[1], -1e3, 1e3)
        if 1 / (weights @ weights) > SETTINGS.fewest_effective:
            terms = weights * (gains - weights @ gains) + np.diff(np.exp(log_q[:2] - log_m), axis=0)[0] / len(x)
            error = np.linalg.norm(terms.reshape(2, -1).sum(0))  # a draw and its dilation are one observation
            return bool(weights @ gains + terms.sum() > 2 * error)
    elbos = np.maximum(log_p - log_q, -OVERFLOW).reshape(len(parts), len(parts), -1).mean(-1).diagonal()
    return bool(elbos[0] > elbos[1])


def _lower_fisher(view: View, new: Approximation, old: Approximation, most: float, rng: np.random.Generator) -> bool:
    """Compare the scores' errors on draws from both, so that neither gains by leaving a region out."""
    count = int(np.clip(view.oracle.affordable() / 6, 10, min(most, SETTINGS.scored_draws)))
    x = np.concatenate([f.coordinates.after(view.coordinates).to_user(draw(f.state, count, rng)) for f in (new, old)])
    score = view.score(x)
    x, score = x[is_tame(score)], score[is_tame(score)]

    def divergence(found: Approximation) -> float:
        inner = found.coordinates.after(view.coordinates)
        own = inner.pull_back(x, lambda z: log_density_and_score(found.state, z.clip(-FARTHEST, FARTHEST))[1])
        errors = (np.fmin(np.abs(own - score) / typical_size(score), OVERFLOW) ** 2).sum(-1)
        return float(np.minimum(errors, np.quantile(errors, 0.98)).mean())  # the rest are beside zeros of the amplitude

    return len(x) > 0 and divergence(new) < SETTINGS.fisher_gain * divergence(old)
