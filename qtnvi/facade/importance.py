"""Correcting a density's draws towards the target, by Pareto-smoothed importance sampling or by Markov chains."""

import contextlib
import math
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import logsumexp, softmax

from qtnvi.correction.correct import Correction, correct, default_budget
from qtnvi.correction.families import moments
from qtnvi.correction.path import Path
from qtnvi.correction.plain import accounts_for, evidence_error
from qtnvi.density.evaluate import log_density_behind
from qtnvi.density.report import Report, list_names
from qtnvi.density.sample import Sample
from qtnvi.density.sampling import draw
from qtnvi.density.storage import Parts
from qtnvi.density.weights import smoothed_log_weights
from qtnvi.errors import FitWarning, InputError, TargetError, check_integer, check_positive, known_options
from qtnvi.explore.support import inequality, leaking_walls, typical_draws, undeclared_walls
from qtnvi.fitting.isolation import isolate
from qtnvi.numerics.importance import plain_kl
from qtnvi.numerics.mixture import stratified_choice
from qtnvi.resources import chunks, require_memory
from qtnvi.targets.oracle import OUT_OF_BUDGET, Limit, Oracle
from qtnvi.targets.target import Target
from qtnvi.variables import Seed, Variables, generator

_HEAVY_TAIL = 0.7
_WORKING_ARRAYS = 8
_MOST_NUMBERS = 2**25
"""In plain draws that are to reach an effective size."""
_UNTRUSTED = "the corrected draws are not to be trusted"


@dataclass(frozen=True)
class Estimate:
    """A corrected expectation. Each field has the shape of one value of the function."""

    value: Any
    standard_error: Any
    ess: Any
    """How many exact draws from the target would be as precise."""


@dataclass(frozen=True)
class Resample:
    """Equally weighted draws, some of them repeated."""

    draws: np.ndarray = field(repr=False)
    ess: float
    """How many independent draws they are worth."""


@dataclass(frozen=True)
class WeightedDraws:
    """Draws from a density, with weights that make them stand for the target."""

    draws: np.ndarray = field(repr=False)
    weights: np.ndarray = field(repr=False)
    """They add up to 1."""
    ess: float
    """The effective sample size: with `n=`, 1 / sum of the squared weights, and with `ess=`, the worst variable's."""
    pareto_k: float
    """Of the plain weights p / q, also when those were given up for chains."""
    log_evidence: float
    log_evidence_error: float = math.nan
    """Its standard error."""
    evaluations: int = 0
    """Of the target."""
    _families: np.ndarray | None = field(default=None, repr=False)
    """From chains, a number for each draw. Those that share one are correlated, and lie side by side."""
    _complete: bool = field(default=True, repr=False)
    """False if the budget ended it, or if it lacks mass that the fit's report knows of."""

    @known_options
    def expectation(self, function: Callable[[np.ndarray], Any] | None = None) -> Estimate:
        """Return the target's expectation of a function, with its standard error.

        Args:
            function: Of a NumPy batch, (n, dim) -> (n, ...). By default the identity, which gives the mean.
        """
        values = self.draws if function is None else np.asarray(function(self.draws.copy()), dtype=float)
        if values.shape[:1] != (len(self.draws),):
            raise InputError(
                f"the function must give a value for each of {len(self.draws)} draws, found {values.shape}"
            )
        require_memory(24 * values.size, f"an expectation over {len(values)} draws", "lower n, or ask for fewer values")
        weights, values = self.weights[self.weights > 0], values[self.weights > 0]
        if np.isnan(values).any():
            raise InputError("the function is NaN at a draw that has weight")
        families = None if self._families is None else self._families[self.weights > 0]
        value, variance, error = moments(weights, families, values)
        ess = np.divide(variance, error, out=np.full_like(variance, self.ess), where=error > 0)
        return Estimate(value[()], np.sqrt(error)[()], ess[()])

    @known_options
    def resample(self, n: int, seed: Seed = None) -> Resample:
        """Return `n` draws in random order, chosen by their weights with as few repeats as those allow.

        Args:
            n: The number of draws, which may be more than there are weights.
            seed: An integer or a NumPy generator.
        """
        rng = generator(seed)
        chosen, ess = self._resample_rows(n, rng)
        return Resample(self.draws[rng.permutation(chosen)], ess)

    def _resample_rows(self, n: int, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        """Return the rows of a resample, and its effective size."""
        count = check_integer("the number of draws", n, 1)
        require_memory(8 * count * (self.draws.shape[1] + 3), f"holding {count} draws", "ask for fewer at a time")
        order = rng.permutation(len(self.weights))
        with np.errstate(divide="ignore"):
            chosen = order[stratified_choice(np.log(self.weights[order]), count, rng)]
        distinct = count**2 / float((np.bincount(chosen) ** 2).sum())
        # The variance of a mean is that of so many distinct draws, plus whatever `ess` knows that the weights do not.
        unseen = 1 / self.ess - 1 / float(1 / (self.weights @ self.weights))
        return chosen, 1 / (1 / distinct + unseen) if unseen > 0 else distinct


def correct_draws(
    parts: Parts,
    target: Target,
    columns: Sequence[int],
    ess: int,
    max_evaluations: int | None,
    max_seconds: float | None,
    seed: Seed,
) -> WeightedDraws:
    """Go on until the draws have an effective size, and warn if they are not to be trusted.

    `columns` says which of the fit's variables each of the target's is.
    """
    (state, coordinates, variables, report), ess = parts, check_integer("ess", ess, 1)
    budget = default_budget(ess) if max_evaluations is None else check_integer("max_evaluations", max_evaluations, 1)
    seconds = math.inf if max_seconds is None else check_positive("max_seconds", max_seconds)
    require_memory(40 * ess * len(variables), f"holding {ess} effective draws", "lower ess")
    if variables.kinds:
        return _weigh_until(parts, target, columns, ess, Limit(budget, time.perf_counter() + seconds), generator(seed))
    with isolate(target, None) as view:
        view.oracle.limit = Limit(budget, time.perf_counter() + seconds)
        path = Path.between(state, coordinates, view.oracle, columns)
        _require_support(path, variables)
        found = correct(path, ess, report.kl or 0.0, generator(seed))
    sample, evaluations, complete = found.sample, path.view.oracle.evaluations, found.sound and found.sample.ess >= ess
    doubt = _lasting_doubt(report, target)
    if not doubt and not complete:
        limits = f"{budget:,} evaluations" + ("" if max_seconds is None else f" and {seconds:g} seconds")
        message = f"the correction failed within its budget of {limits}: {_shortfall(found, ess)}"
        doubt = f"{message}. Raise the budget, or improve the fit"
    if not doubt and _misses_known_mass(report, found.kl):
        doubt = f"{_unreached_mass(report)}; improve the fit"
    if doubt:
        warnings.warn(doubt, FitWarning, stacklevel=4)
    if found.broken_at is not None:
        point = variables.describe(found.broken_at)
        message = f"the log density is NaN or +inf beside the mass, as at {point}, and was taken to be -inf there"
        warnings.warn(f"{message}; check the formula, or return -inf", FitWarning, stacklevel=4)
    return weighted_draws(sample, found.pareto_k, evaluations, not doubt)


def weighted_draws(sample: Sample, pareto_k: float, evaluations: int, complete: bool = True) -> WeightedDraws:
    evidence = sample.log_evidence, sample.log_evidence_error
    return WeightedDraws(
        sample.x, sample.weights, sample.ess, pareto_k, *evidence, evaluations, sample.families, complete
    )


def _shortfall(found: Correction, ess: int) -> str:
    sample = found.sample
    if sample.families is None and not found.sound:
        return f"it has only plain weights, whose errors cannot be trusted (Pareto k {found.pareto_k:.2f})"
    if found.chains is None:
        return f"it has {sample.ess:.0f} effective draws of the {ess} wanted"
    evidence = "" if math.isfinite(sample.log_evidence) else ", and no evidence"
    return f"it has {found.chains}{evidence}, and the true errors may be larger than those stated"


def weigh_draws(parts: Parts, target: Target, columns: Sequence[int], count: int, seed: Seed) -> WeightedDraws:
    """Smooth the weights p / q of so many draws, and warn if they are not to be trusted."""
    oracle = Oracle(target)
    draws, log_ratios = (_ratios_of_kinds if parts[2].kinds else _ratios)(
        parts, oracle, columns, count, generator(seed)
    )
    return _smoothed(draws, log_ratios, parts[3], oracle)


def _ratios(
    parts: Parts, oracle: Oracle, columns: Sequence[int], count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return draws, and log p - log q at them."""
    state, coordinates, variables, _ = parts
    path = Path.between(state, coordinates, oracle, columns)
    _require_support(path, variables)
    draws, log_ratios = draw(state, count, rng), np.empty(count)
    for rows in chunks(count, _WORKING_ARRAYS * state.dim):
        points = path.at(draws[rows])
        if points.broken.any():
            z = points.z[points.broken][:1]
            point = variables.describe(coordinates.to_user(z)[0])
            raise TargetError(f"the log density is {path.view.log_prob(z)[0]} at {point}")
        log_ratios[rows], draws[rows] = points.log_ratio, coordinates.rounded_inwards(coordinates.to_user(points.z))
    return draws, log_ratios


def _ratios_of_kinds(
    parts: Parts, oracle: Oracle, columns: Sequence[int], count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    state, coordinates, variables, _ = parts
    x = coordinates.to_user(draw(state, count, rng))
    (log_p,) = oracle.ask(x[:, columns], True, False)
    for row in np.flatnonzero(~(log_p < np.inf))[:1]:
        raise TargetError(f"the log density is {log_p[row]} at {variables.describe(x[row])}")
    return x, log_p - log_density_behind(state, coordinates, x)


def _weigh_until(
    parts: Parts, target: Target, columns: Sequence[int], ess: int, limit: Limit, rng: np.random.Generator
) -> WeightedDraws:
    """No Markov chain moves discrete or periodic variables, so plain weights are all there is."""
    oracle, found, size = Oracle(target), list[tuple[np.ndarray, np.ndarray]](), 0.0
    oracle.limit = limit
    with contextlib.suppress(*OUT_OF_BUDGET):
        while size < ess and (have := sum(len(x) for x, _ in found)) * len(columns) < _MOST_NUMBERS:
            count = int(
                max(
                    min(
                        np.clip(1.2 * have * (ess / max(size, 1) - 1), ess / 4, 4 * have) if have else 1.2 * ess,
                        oracle.affordable() / 2,
                    ),
                    25,
                )
            )
            found.append(_ratios_of_kinds(parts, oracle, columns, count, rng))
            with np.errstate(invalid="ignore"):
                size = 1 / (softmax(smoothed_log_weights(np.concatenate([each for _, each in found]))[0]) ** 2).sum()
    if not found:
        raise InputError("the budget did not allow 25 draws; raise it")
    short = (
        ""
        if size >= ess
        else f"the weights reached only {size:.0f} effective draws of the {ess} wanted; improve the fit"
    )
    return _smoothed(
        np.vstack([x for x, _ in found]), np.concatenate([each for _, each in found]), parts[3], oracle, short
    )


def _smoothed(
    draws: np.ndarray, log_ratios: np.ndarray, report: Report, oracle: Oracle, doubt: str = ""
) -> WeightedDraws:
    count, target = len(draws), oracle.target
    if not np.isfinite(log_ratios).any():
        raise TargetError("the target's density is zero at every draw, so it is not the one that was fitted")
    smoothed, pareto_k = smoothed_log_weights(log_ratios)
    total = logsumexp(smoothed)
    weights = np.exp(smoothed - total)
    ess, remedy = float(1 / (weights @ weights)), "pass ess=1000 in place of n, which runs Markov chains"
    remedy = "improve the fit" if target._variables.kinds else remedy
    doubt = _lasting_doubt(report, target) or doubt
    if not doubt and pareto_k > _HEAVY_TAIL and ess < count / 2:
        doubt = f"the weights are too uneven to trust (Pareto k {pareto_k:.2f}, {ess:.0f} effective draws); {remedy}"
    if not doubt and _misses_known_mass(report, plain_kl(weights)):
        doubt = f"{_unreached_mass(report)}; {remedy}"
    if doubt:
        warnings.warn(doubt, FitWarning, stacklevel=5)
    evidence = float(total - math.log(count)), evidence_error(weights)
    return WeightedDraws(draws, weights, ess, pareto_k, *evidence, oracle.evaluations, None, not doubt)


def can_correct(report: Report, target: Target) -> bool:
    """Return whether a correction towards a target can mend all that a report holds against its fit."""
    return report._fault == "shape" or (report._fault == "prior" and target._prior is None)


def _lasting_doubt(report: Report, target: Target) -> str:
    if can_correct(report, target):
        return ""
    return f"{_UNTRUSTED}, since no correction mends what the fit's report says: {'; '.join(report.problems)}"


def _misses_known_mass(report: Report, kl: float) -> bool:
    """The KL in a conditional's report is not its own, and that of a reliable fit is too small to tell from noise."""
    is_own = not any(stage.name == "conditional" for stage in report.stages)
    return is_own and not report.reliable and not accounts_for(kl, report.kl or 0.0)


def _unreached_mass(report: Report) -> str:
    return f"{_UNTRUSTED}, since they do not reach the mass by which the fit's checks found a KL of {report.kl:.2g}"


def _require_support(path: Path, variables: Variables) -> None:
    """Refuse a target that has mass where the fit has none, since no weight or move gets there."""
    view, coordinates = path.view, path.view.coordinates
    walls = undeclared_walls(view, coordinates)
    if not len(walls):
        return
    try:
        leaking = leaking_walls(view, walls, typical_draws(path.state, coordinates), view.oracle.affordable() / 8)
    except OUT_OF_BUDGET:
        raise InputError("the budget did not allow a test of the fit's bounds; raise it") from None
    if len(leaking):
        named = list_names([inequality(row, variables.names) for row in leaking])
        raise InputError(
            f"the fit keeps to {named}, and this target has mass beyond, which no correction reaches; "
            "fit this target, or give it the same bounds"
        )
