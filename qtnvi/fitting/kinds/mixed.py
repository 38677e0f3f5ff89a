"""Continuous variables with others: sum the discrete ones out, fit the rest by any route, and keep their tables.

A few discrete variables that change the rest a great deal would leave that with far modes, or with modes within modes.
Each of their configurations is then a part, with a fit of its own, and the parts are weighted by their evidence.
"""

import contextlib
import copy
import itertools
import math
import time
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy.special import log_softmax, logsumexp

from qtnvi.approximation import Approximation, Stop, stage
from qtnvi.approximation.findings import Finding
from qtnvi.basis.fourier import Fourier
from qtnvi.basis.indicators import Indicators
from qtnvi.coordinates import Bounds
from qtnvi.density.hybrid import Behind, Hybrid, Part
from qtnvi.density.report import Report, list_names
from qtnvi.density.sample import Sample
from qtnvi.density.sampling import draw
from qtnvi.density.tables import TableGate
from qtnvi.errors import InputError, TargetError, UnsupportedError
from qtnvi.fitting.budget import Budget
from qtnvi.fitting.driver import Driver
from qtnvi.fitting.kinds.job import Draft, Job
from qtnvi.fitting.kinds.tabulated import describe
from qtnvi.fitting.kinds.unrolling import Unrolled
from qtnvi.fitting.policy import Rule
from qtnvi.kinds import Discrete
from qtnvi.resources import chunks
from qtnvi.routes.base import Options
from qtnvi.routes.general.route import General
from qtnvi.summing.regression import Fitted, fit_gate, tables_inputs
from qtnvi.summing.source import NoDensityError, Source
from qtnvi.summing.tabulation import Tabulation, WrongTables
from qtnvi.targets.oracle import OUT_OF_BUDGET


class Settings(NamedTuple):
    most_work: tuple[int, int] = (2**19, 2**11)  # entries that a sum reads: so many, and more for each variable
    most_fits: int = 3  # of one part, if its tables change after each
    tested: int = 256  # draws, at which the tables are tested
    widened: float = 1.5  # times a first Gaussian, since its tails are too light
    gate_draws: tuple[int, ...] = (400, 1600, 6400)  # in turn, until the tables are near enough
    gate_numbers: int = 2**25  # in the tables at those, past which there are no more
    gate_goal: float = 0.1  # of the tolerance
    share: float = 0.75  # of a budget, that goes to the continuous variables
    most_levels: int = 16  # of a variable whose values become parts
    most_parts: int = 32
    moving: float = 3.0  # sds by which another value must move the continuous variables
    light: float = 1e-5  # the weight under which a part's faults are not the fit's


SETTINGS = Settings()


class Piece(NamedTuple):
    """A part, with what is known of it. Its gate is over the variables that were summed."""

    part: Part
    report: Report
    tables: Tabulation
    fitted: Fitted
    findings: tuple[Finding, ...]
    corrected: Sample | None


@dataclass(frozen=True)
class _Share(Budget):
    """Some of the user's budget, counted in sums."""

    whole: Budget = field(default_factory=Budget)

    def stop(self, spent: Exception) -> Stop:
        return self.whole.stop(spent)


def fit_mixed(job: Job) -> Draft:
    job.bar.begin("tabulate")
    options, whole = _inner_options(job), Tabulation(Source(job.oracle, job.declared), job.rng)
    parted = _parting(job, whole)
    if len(whole.source.sizes):
        job.note(stage("tabulate", describe(whole.design.graph)))
    pieces, choices = [], list(itertools.product(*(job.declared[d] for d in parted)))
    for number, values in enumerate(choices):
        tables = _given(whole, dict(zip(parted, values, strict=True)), job.rng) if parted else whole
        if tables is not None:
            pieces.append(_fit_piece(job, tables, options, SETTINGS.share / (len(choices) - number)))
            if "tolerance" not in pieces[-1].report.stop_reason and number + 1 < len(choices) and not _is_limited(job):
                raise KeyboardInterrupt
    return _join(job, pieces, parted)


def _is_limited(job: Job) -> bool:
    return min(job.budget.evaluations, job.budget.seconds) < math.inf


def _inner_options(job: Job) -> Options:
    bases, declared = job.options.bases, job.declared
    if bases is None:
        return job.options
    own = tuple(basis for d, basis in enumerate(bases) if d not in declared)
    if any(isinstance(basis, Fourier) for basis in own):
        raise UnsupportedError(
            "beside variables on a line, an angle is unrolled and has no Fourier basis; leave basis out"
        )
    if not all(bases[d] is own[0] or isinstance(bases[d], Indicators) for d in declared):
        raise InputError(
            "a discrete variable has no basis to choose; give one basis for the others, or those of q.bases"
        )
    return replace(job.options, bases=own)


def _given(whole: Tabulation, fixed: dict[int, float], rng: np.random.Generator) -> Tabulation | None:
    """Return None if no density is found with some variables at these values."""
    source = Source(whole.source.oracle, {d: v for d, v in whole.source.listed.items() if d not in fixed}, fixed)
    try:
        return Tabulation(source, rng)
    except NoDensityError:
        return None


def _require_narrow(tables: Tabulation) -> None:
    graph = tables.design.graph
    if graph.work > SETTINGS.most_work[0] + SETTINGS.most_work[1] * len(graph.sizes):
        size = "far too many" if math.isinf(graph.work) else f"{graph.work:,.0f}"
        raise UnsupportedError(
            f"the {len(graph.sizes)} discrete variables are coupled too densely to be summed at every value of the "
            f"continuous ones: each sum would read {size} entries. Hold the continuous variables fixed, declare fewer "
            "values, or give indicators a continuous stand-in such as a horseshoe"
        )


def _rough_draws(job: Job, tables: Tabulation) -> np.ndarray:
    """Return draws of h from the Gaussian that a fit first finds, mending the tables until they hold there."""
    h = tables.h
    for _ in itertools.count():
        _require_narrow(tables)
        unrolled = Unrolled.centred(tables.sums, tables.h, job.rng)
        with contextlib.suppress(TargetError):  # the fit itself is the judge of that
            budget = _share(job, tables, SETTINGS.share / 4)
            found = Driver(
                unrolled.view(), Options(), job.rng, [Rule(General, lambda _: False)], [], budget=budget
            ).work()
            z = SETTINGS.widened * job.rng.standard_normal((SETTINGS.tested, h.shape[1]))
            h = found.coordinates.rounded_inwards(found.coordinates.to_user(z)) + unrolled.centres
        if not tables.mend(h):
            break
    return h


def _parting(job: Job, whole: Tabulation) -> list[int]:
    """Return the variables whose values are to be parts.

    If a value moves the continuous variables by m sds, its log odds have an sd of about m over their draws.
    """
    graph, source = whole.design.graph, whole.source
    small = [k for k, size in enumerate(graph.sizes) if 1 < size <= SETTINGS.most_levels]
    if math.prod(graph.sizes[small].tolist()) > SETTINGS.most_parts:
        degrees = np.bincount(list(itertools.chain(*graph.links)), minlength=len(graph.sizes))
        small = [k for k in small if 2 * degrees[k] >= len(graph.sizes) > 2 * SETTINGS.most_levels]
    if not small or math.prod(graph.sizes[small].tolist()) > SETTINGS.most_parts:
        if whole.is_tentative:
            _rough_draws(job, whole)
        return []
    h = _rough_draws(job, whole)[: 2 * SETTINGS.most_parts]
    graph, values, moving = whole.design.graph, whole.sums.tables(h), []
    totals = graph.log_sums(values)
    for k in small:
        odds = []
        for level in range(graph.sizes[k]):
            clamped = values[np.isfinite(totals)]
            clamped[:, graph.table(k)] += np.where(np.arange(graph.sizes[k]) == level, 0.0, -np.inf)
            odds.append(graph.log_sums(clamped))
        gaps = np.array(odds) - max(odds, key=np.median)
        if len(gaps.T) and not (gaps.std(1) < SETTINGS.moving * SETTINGS.widened).all():
            moving.append(source.summed[k])
    return moving


def _share(job: Job, tables: Tabulation, share: float) -> Budget:
    now, left = time.perf_counter(), job.budget.evaluations - job.oracle.evaluations
    return _Share(
        share * left / tables.sums.cost, share * (job.budget.began + job.budget.seconds - now), now, job.budget
    )


def _fit_piece(job: Job, tables: Tabulation, options: Options, share: float) -> Piece:
    for _ in range(SETTINGS.most_fits):
        _require_narrow(tables)
        sums, unrolled = tables.sums, Unrolled.centred(tables.sums, tables.h, job.rng)
        driver = Driver(unrolled.view(), options, job.rng, budget=_share(job, tables, share), bar=job.bar)
        found, report = driver.run()
        job.note(*report.stages)
        before, is_changed = copy.copy(tables), False
        with contextlib.suppress(*OUT_OF_BUDGET):
            is_changed = tables.mend(_draws(found, SETTINGS.tested, job.rng) + unrolled.centres)
        if not is_changed or "tolerance" not in report.stop_reason:
            break
    findings = tables.findings
    if sums.has_lost_anchor and any(each.name == "support" for each in report.stages):
        findings = (*findings, WrongTables())
    fitted = _fit_gate(job, unrolled, found)
    part = Part(
        report.log_evidence or 0.0,
        Behind(found.state, found.coordinates),
        fitted.gate,
        unrolled.centres,
        unrolled.overlap,
    )
    return Piece(part, report, before, fitted, findings, found.corrected and _completed(job, unrolled, found.corrected))


def _draws(found: Approximation, count: int, rng: np.random.Generator) -> np.ndarray:
    """The chains' stand for the target better than a poor fit's own."""
    if found.corrected is not None and not found.error < Options.tolerance and len(found.corrected.x) >= count:
        return rng.permutation(found.corrected.x)[:count]
    return found.coordinates.rounded_inwards(found.coordinates.to_user(draw(found.state, count, rng)))


def _fit_gate(job: Job, unrolled: Unrolled, found: Approximation) -> Fitted:
    """With no budget left, the tables are those at the first point, whatever h is."""
    sums, controls, goal = unrolled.sums, unrolled.controls, SETTINGS.gate_goal * job.options.tolerance
    best = Fitted(TableGate(sums.graph, sums.first[0], controls), math.inf if len(sums.graph.sizes) else 0.0, 0)
    if not len(sums.graph.sizes):
        return best._replace(gate=replace(best.gate, base=np.zeros(1)))
    job.bar.begin("tables")
    t, values = np.empty((0, len(unrolled.centres))), np.empty((0, sums.graph.length))
    with contextlib.suppress(*OUT_OF_BUDGET):
        inputs = tables_inputs(sums, controls, _draws(found, 4, job.rng) + unrolled.centres)
        for count in SETTINGS.gate_draws:
            more = int(min(count - len(t), job.oracle.affordable() / (2 * sums.cost)))
            if best.kl < goal or (len(t) and (count * sums.graph.length > SETTINGS.gate_numbers or more < len(t))):
                break
            new = _with_far_ones(_draws(found, max(more // 4, 2) * 4, job.rng), controls.bounds)
            t, values = np.vstack([new, t]), np.vstack([sums.tables(new + unrolled.centres), values])
            best = fit_gate(sums.graph, controls, inputs, t, values, np.arange(len(t)) % 4 > 0)
    job.note(replace(stage("tables", f"polynomials of degree {best.degree}, at {len(t):,} draws"), kl=best.kl))
    return best


def _with_far_ones(h: np.ndarray, bounds: Bounds) -> np.ndarray:
    """Move every fourth draw further out, so that the polynomials hold in the tails too."""
    u = bounds.forward(h)[0]
    h[::4] = bounds.inverse(u[::4] + (u[::4] - np.median(u, axis=0)) * SETTINGS.widened / math.sqrt(h.shape[1]))[0]
    return h


def _completed(job: Job, unrolled: Unrolled, sample: Sample) -> Sample | None:
    """Return the chains' draws, each with a draw of the discrete variables from the target's own tables there."""
    sums, h = unrolled.sums, sample.x + unrolled.centres
    with contextlib.suppress(*OUT_OF_BUDGET):
        pieces = chunks(len(h), sums.graph.length)
        levels = [
            sums.graph.draw(sums.tables(h[rows]), job.rng.random((len(h[rows]), len(sums.graph.sizes))))
            for rows in pieces
        ]
        return replace(sample, x=sums.source.points(h, np.vstack(levels)))
    return None


def _join(job: Job, pieces: list[Piece], parted: list[int]) -> Draft:
    variables, declared = job.as_cut(*(piece.tables.source for piece in pieces)), list(job.declared)
    logs, parts = np.array([piece.part.log_weight for piece in pieces]), []
    log_weights = log_softmax(logs)
    for piece, log_weight in zip(pieces, log_weights, strict=True):
        sizes, fixed = [len(kind) for kind in variables.kinds if isinstance(kind, Discrete)], piece.tables.source.fixed
        levels = {declared.index(d): int(np.searchsorted(job.declared[d], value)) for d, value in fixed.items()}
        parts.append(replace(piece.part, log_weight=float(log_weight), gate=piece.part.gate.widened(sizes, levels)))
    whole, weights = (
        Hybrid(variables.kinds, [part for part in parts if part.log_weight > -math.inf]),
        np.exp(log_weights),
    )
    heavy = [
        pieces[k] for k in np.argsort(-weights) if weights[k] > SETTINGS.light or pieces[k].report._fault == "mass"
    ]
    own, tabled = (
        weights @ np.fmin(each, 1e3) for each in ([p.report.kl or 0.0 for p in pieces], [p.fitted.kl for p in pieces])
    )
    errors = [piece.report.log_evidence_error for piece in pieces]
    evidence = (
        None
        if None in errors
        else (float(logsumexp(logs)), float(np.linalg.norm(weights * np.fmin(np.array(errors, float), 1e3))))
    )
    limit = (
        heavy[0].report.stop_reason.partition(": ")[2]
        or "the continuous variables' error and the tables' add up to more"
    )
    return Draft(
        Behind(whole, whole.coordinates),
        variables,
        _topology(whole, heavy[0].report.topology, [variables.names[d] for d in parted]),
        float(own + tabled),
        tuple(finding for piece in heavy for finding in piece.findings),
        limit if own > tabled else "polynomials follow the discrete variables' tables no closer",
        evidence,
        tuple(piece.report for piece in heavy),
        pieces[0].corrected if len(pieces) == 1 and not pieces[0].findings else None,
    )


def _topology(whole: Hybrid, inner: str, parted: list[str]) -> str:
    count, angles = (
        len(whole.discrete) - len(parted),
        sum(kind is not None for kind in whole.kinds) - len(whole.discrete),
    )
    words = [
        inner,
        *[f"{angles} of its variables {'are angles' if angles > 1 else 'is an angle'}, unrolled"] * bool(angles),
    ]
    words += [f"it controls a gate of tables for {count:,} discrete variable{'s' * (count > 1)}"] * bool(count)
    words += [f"each of {len(whole.parts)} values of {list_names(parted)} has a branch like it"] * bool(parted)
    return "; ".join(words)
