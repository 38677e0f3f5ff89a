"""The one way from a target to a density."""

import math
import time
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import replace
from typing import Any

from quimb.tensor import TensorNetwork

from qtnvi.ansatz.base import Ansatz
from qtnvi.basis.base import Basis
from qtnvi.density.archive import FilePath
from qtnvi.density.report import FAILED, Report
from qtnvi.errors import FitWarning, InputError, check_integer, check_positive, reject_options
from qtnvi.facade.density import Density
from qtnvi.facade.importance import can_correct
from qtnvi.facade.parameters import unconstrained_names
from qtnvi.fitting.budget import Budget
from qtnvi.fitting.checkpoint import Checkpoint
from qtnvi.fitting.driver import Driver
from qtnvi.fitting.earlier import require_match
from qtnvi.fitting.isolation import isolate
from qtnvi.fitting.kinds.fit import fit_kinds
from qtnvi.fitting.kinds.job import Job
from qtnvi.fitting.options import options_from, require_room
from qtnvi.fitting.progress import ProgressBar
from qtnvi.fitting.signature import settings
from qtnvi.routes.base import Progress
from qtnvi.targets.target import Target
from qtnvi.variables import Seed, generator


def fit(
    target: Target,
    *,
    tolerance: float | None = None,
    ansatz: Ansatz | TensorNetwork | None = None,
    basis: Basis | Sequence[Basis] | None = None,
    preset: str | None = None,
    start: str | Density | None = None,
    standardize: str | None = None,
    estimator: str | None = None,
    steps: int | None = None,
    dtype: Any = None,
    search: str | None = None,
    max_evaluations: int | None = None,
    max_seconds: float | None = None,
    seed: Seed = None,
    executor: Executor | None = None,
    progress: bool | None = None,
    callback: Callable[[Progress], Any] | None = None,
    checkpoint: FilePath | None = None,
    **unknown: Any,
) -> Density:
    """Approximate a target by a normalised density. The defaults need no tuning.

    The first Ctrl-C returns the best density so far, with the stop reason "interrupted".

    Args:
        target: What to approximate.
        tolerance: The KL divergence to aim for, in nats. The default is 0.01.
        ansatz: The topology, or a quimb network of tagged isometries. By default it follows the target's graph.
            A network gives its shape, and its gates are fitted anew, even with `steps=0`.
        basis: One basis for all wires, or a list. By default each wire gets as many functions as it needs.
        preset: "paper" for QuanVI as published. Any other keyword overrides it.
        start: "projection", the default, for the fit's own start; "random" gates; or an earlier fit to go on from,
            than which the result is no worse.
        standardize: "none", "diagonal" for each variable's own location and scale, or "full" whitening.
        estimator: How training estimates the Fisher divergence: local terms by "quadrature" or from
            fresh "uniform" points, or the "whole" of it from draws.
        steps: The most steps of training. By default only a fit from scores on up to 30 variables is trained, in each
            of its rounds; with an `estimator`, so is any other that misses the tolerance. With 0 the result is the
            untrained fit, not the `ansatz` as given.
        dtype: `float` or `complex` gates.
        search: "wide" looks for other modes, and checks, in full. By default the search and the checks take a
            share of the fit's cost, and the search more once it has found another mode.
        max_evaluations: The most points at which the target may be asked. Up to 30% are kept for the last search
            and the checks. If the fit needs more, the best so far is judged, and `report.stop_reason` says so.
        max_seconds: The same for the time of this call. A call of the target that is under way may overrun it.
        seed: An integer or a NumPy generator. One seed gives one result.
        executor: A `concurrent.futures` executor, or a Dask client, over which to spread the target's evaluations.
        progress: Whether to show a progress bar. By default there is one in a terminal.
        callback: Gets an object with `stage`, `step` and `loss` after each step. True from it stops the fit.
        checkpoint: A file that always holds the best fit so far. The same call again goes on from it. With
            discrete or periodic variables it is written only once the fit has finished.

    Returns:
        The density, whose `report` says how good it is.

    Warns:
        FitWarning: If the result is not to be trusted. `report.reliable` is then false.
    """
    reject_options(unknown, fit)
    if not isinstance(target, Target):
        raise InputError(
            f"fit takes a Target, such as qtnvi.Target(log_prob, dim=3) or interop.from_pymc(model), not {target!r}"
        )
    if callback is not None and not callable(callback):
        raise InputError(f"callback must be a function, not {callback!r}")
    if progress not in (None, True, False):
        raise InputError(f"progress must be True, False or None, not {progress!r}")
    if not isinstance(start, str | Density | None):
        raise InputError(f'start must be "projection", "random", or a Density from fit or load, not {start!r}')
    budget = Budget(
        math.inf if max_evaluations is None else check_integer("max_evaluations", max_evaluations, 1),
        math.inf if max_seconds is None else check_positive("max_seconds", max_seconds),
        time.perf_counter(),
    )
    earlier = start._parts if isinstance(start, Density) else None
    keywords = {"tolerance": tolerance, "ansatz": ansatz, "basis": basis, "standardize": standardize}
    keywords |= {"estimator": estimator, "steps": steps, "dtype": dtype, "search": search}
    options = options_from(target.dim, preset, start=start if earlier is None else "projection", **keywords)
    rng = generator(seed)
    if not target._variables.kinds:
        require_room(target.dim, options)
    with isolate(target, executor) as view, closing(ProgressBar(progress, callback, max_evaluations)) as bar:
        view.oracle.on_answer, saved, result = bar.count, None, None
        if earlier is not None:
            require_match(view, earlier)
        if checkpoint is not None:
            state = None if earlier is None else earlier[0]
            bases = [*(options.bases or ()), *(() if state is None else state.bases)]
            saved = Checkpoint(checkpoint, settings(view, options, seed, state), bases, view)
            result = saved.open()
        if result is None and target._variables.kinds:
            result = fit_kinds(Job(view.oracle, options, rng, budget, bar), earlier, saved)
        elif result is None:
            found, report = Driver(view, options, rng, start=earlier, budget=budget, bar=bar, checkpoint=saved).run()
            result = (found.state, found.coordinates, view.variables, report), found.corrected
    state, coordinates, variables, report = result[0]
    report = replace(report, _unconstrained=unconstrained_names(state, coordinates, target))
    q = Density(state, coordinates, variables, report, target._ancestors, result[1])
    warn_if_unreliable(q.report, target, q.corrected is not None)
    return q


def warn_if_unreliable(report: Report, target: Target, is_corrected: bool = False) -> None:
    """Give the reasons and the next step as a warning, at the line of the user's call."""
    if report.reliable:
        return
    remedy = "q.importance(target, ess=1000), or qtnvi sample --ess 1000, gives corrected draws"
    if target._log_prob is None:
        remedy = f"Given a log density, {remedy}"
    if target._variables.kinds:
        remedy = "q.importance(target, ess=1000) weighs its draws, and says whether that is enough"
    if not can_correct(report, target):
        remedy = "Corrected draws would have the same fault"
    elif is_corrected:
        remedy = "Its Markov chains passed their checks, so summary, plot and to_arviz use their draws, q.corrected"
    elif any(stage.name == "corrected" and stage.note.startswith(FAILED) for stage in report.stages):
        remedy = "Its Markov chains failed their checks too; reparameterise the model, or give it firmer priors"
    warnings.warn(f"this fit is not reliable: {'; '.join(report.problems)}. {remedy}", FitWarning, stacklevel=3)
