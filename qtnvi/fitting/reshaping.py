"""A finished density in another shape, and its report. There is no target, so it is judged against what it was."""

import itertools
import math
import time
from dataclasses import replace
from typing import Any

import numpy as np

from qtnvi.approximation import Approximation, Finding
from qtnvi.checks import moments, verdict
from qtnvi.coordinates import Coordinates
from qtnvi.density.hybrid import Behind
from qtnvi.density.report import Report, Stage, list_names
from qtnvi.density.sampling import draw
from qtnvi.density.state import State
from qtnvi.density.storage import Parts
from qtnvi.errors import InputError
from qtnvi.fitting.isolation import own_modes
from qtnvi.fitting.kinds.shaping import reshaped
from qtnvi.fitting.options import options_from, require_room
from qtnvi.fitting.reporting import with_dependence
from qtnvi.routes.base import Options
from qtnvi.routes.conversion.convert import convert

_DRAWS, _HARMLESS = 4000, 1e-4
"""That compare the moments, unless fewer nats than these were lost."""


def reshape(parts: Parts, ansatz: Any, standardize: str | None) -> tuple[State, Coordinates, Report]:
    """The same density gives the same result, since the random numbers are fixed."""
    (state, coordinates, variables, report), began = parts, time.perf_counter()
    if ansatz is None:
        raise InputError("to takes a topology, such as qtnvi.Chain(bond=8)")
    options = options_from(state.dim, None, ansatz=ansatz, standardize=standardize)
    if variables.kinds:
        return _reshape_kinds(parts, options)
    require_room(state.dim, options)
    source, rng, losses = (
        Approximation(state, coordinates, report.topology, least_kl=report.kl or 0.0),
        np.random.default_rng(0),
        [],
    )
    with own_modes():
        work = convert(source, options, variables.names, rng)
        try:
            while True:
                losses.append(next(work).loss)
        except StopIteration as end:
            found, lost = end.value[0].for_the_user(), end.value[1]
        is_doubtful = lost > _HARMLESS and not _is_far(report, lost)
        findings = _moved_moments(source, found, variables.names, rng) if is_doubtful else []
        stage = Stage("convert", time.perf_counter() - began, losses=tuple(losses))
        report = _converted(report, found.topology, lost, findings, stage)
        return found.state, found.coordinates, with_dependence(report, found.state, found.coordinates)


def _reshape_kinds(parts: Parts, options: Options) -> tuple[State, Coordinates, Report]:
    (state, coordinates, _, report), began = parts, time.perf_counter()
    with own_modes():
        found, topology, lost = reshaped(Behind(state, coordinates), report.topology, options, np.random.default_rng(0))
    return *found, _converted(report, topology, lost, [], Stage("convert", time.perf_counter() - began))


def _converted(report: Report, topology: str, lost: float, findings: list[Finding], stage: Stage) -> Report:
    kl, note = lost + (report.kl or 0.0), f"lost {lost:.2g} nats"
    problems = (*report.problems, *map(str, [verdict.Far(kl)] if _is_far(report, lost) else findings))
    report = replace(report, fisher=math.nan, elbo=None, pareto_k=None, effective_share=None, mean_shift=None)
    report = replace(report, reliable=not problems, problems=problems, kl=None if report.kl is None else kl)
    stages = (*report.stages, replace(stage, note=note, kl=lost))
    return replace(report, topology=topology, stop_reason=f"converted, which {note}", stages=stages)


def _is_far(report: Report, lost: float) -> bool:
    return report.reliable and not lost + (report.kl or 0.0) < verdict.SETTINGS.poor_kl


def _moved_moments(
    source: Approximation, found: Approximation, names: tuple[str, ...], rng: np.random.Generator
) -> list[Finding]:
    """A small KL does not keep a mean or an sd in place. Draws far beyond the source's count as nearer."""
    old, new = (each.coordinates.to_user(draw(each.state, _DRAWS, rng)) for each in (source, found))
    low, high = np.quantile(old, [0.002, 0.998], axis=0)
    old, new = (np.nan_to_num(x).clip(2 * low - high, 2 * high - low) for x in (old, new))
    mean, sd = old.mean(0), old.std(0)
    noise = np.sqrt([np.full(len(sd), 2.0), (((old - mean) / sd) ** 2).var(0) / 2]) / math.sqrt(_DRAWS)
    shifts = np.abs([(new.mean(0) - mean) / sd, new.std(0) / sd - 1])
    is_off = (shifts > np.maximum(moments.SETTINGS.tolerance, 4.5 * noise)).any(0)
    return [moments.WrongMoments(list_names(list(itertools.compress(names, np.ravel(is_off)))), shifts.max())] * bool(
        is_off.any()
    )
