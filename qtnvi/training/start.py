"""The projected start: find the mass, project on it, and look further afield for more."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import logsumexp

from qtnvi.basis.maps import Affine, Coordinates
from qtnvi.density.state import State
from qtnvi.errors import TargetError
from qtnvi.network.sites import Site, joined, network_of
from qtnvi.targets.agreement import require_agreement
from qtnvi.targets.view import View
from qtnvi.training.candidate import TOLERANCE_MET, Candidate, missed
from qtnvi.training.checks.diagnostics import POOR_KL, Reference
from qtnvi.training.grids import hermite
from qtnvi.training.mixed import split
from qtnvi.training.monitor import Monitor
from qtnvi.training.options import Options
from qtnvi.training.routes import UNSEARCHED, Router
from qtnvi.training.search.locate import Sketch, locate
from qtnvi.training.search.modes import missed_modes, walkers
from qtnvi.training.search.potential import heights_above

_MOST_SEARCHES = 3
_MISSED_MASS = "the search found mass that it lacks"
_NEAR = 0.5
"""The KL within which an earlier fit is a guide to the next."""


def projection_start(
    view: View, options: Options, rng: np.random.Generator, monitor: Monitor, earlier: Candidate | None = None
) -> Candidate:
    """Return a tree of isometries near sqrt(p), in coordinates of its own choosing.

    An earlier fit that is all that was asked for stands in for the first projection.
    """
    journal = monitor.journal
    router = Router(view, options, rng, monitor, earlier if earlier is not None and earlier.error < _NEAR else None)
    modes = [journal.once("locate", lambda: located(view, rng, monitor))]
    found = earlier
    if found is None or not _suffices(found, options):
        found = journal.once("project 0", partial(router.project, modes))
    for search in range(1, _MOST_SEARCHES + 1):
        more = journal.once(f"search {search}", partial(_further_modes, view, found, modes, options, rng, monitor))
        if not more:
            break
        if search == _MOST_SEARCHES or monitor.stopped:
            doubt = _MISSED_MASS if monitor.stopped else "each search found mass that the fit before had missed"
            reason = missed(options.tolerance, doubt) if found.stop_reason == TOLERANCE_MET else found.stop_reason
            found = replace(found, doubts=(doubt,), stop_reason=reason)
            break
        modes = [*modes, *more]
        found = journal.once(f"project {search}", partial(router.project, modes))
    if len(modes) > 1:
        found = replace(found, topology=f"{found.topology}; the search found {len(modes)} separated modes")
    found = replace(found, reference=Reference(found.state, found.error))
    return _with_weights_checked(view, found, modes, options, rng)


def searched_around(
    view: View, found: Candidate, options: Options, rng: np.random.Generator, monitor: Monitor
) -> Candidate:
    """Look for modes beyond a fit that no projection guided. It cannot take them in, so they count against it."""
    if found.reference is not None or monitor.stopped:
        return found
    judged = found.assessed(found.state, rng)
    if judged.quality is None or not judged.error < POOR_KL:
        return found
    points = found.view.coordinates.after(view.coordinates).to_user(judged.quality.points)
    home = Sketch(points.mean(0), points.std(0), points.std(0), found.graph)
    if not _further_modes(view, judged, [home], options, rng, monitor):
        return found
    return replace(found, doubts=(*found.doubts, f"{_MISSED_MASS}, which the default fit would take in"))


def located(view: View, rng: np.random.Generator, monitor: Monitor) -> Sketch:
    """Find the mass, and check there that the target is a density."""
    monitor.begin("locate")
    try:
        sketch = locate(view, rng)
    except TargetError:
        require_agreement(view, np.zeros(view.dim), np.ones(view.dim), rng)  # a wrong score leads nowhere
        raise
    require_agreement(view, sketch.centre, sketch.conditional_sd, rng)
    monitor.record("locate", f"{sketch.graph.number_of_edges()} edges")
    if monitor.journal.best() is None:
        monitor.journal.lead(partial(_rough, view, sketch))
    return sketch


def _rough(view: View, sketch: Sketch) -> Candidate:
    """Return a sketch as a density: the first Hermite function on each wire."""
    sites = [Site(d, np.ones((1, 1))) for d in range(view.dim)]
    state = State.of(network_of(joined(sites)), [hermite(1)] * view.dim)
    topology = "independent Gaussians, where the mass was first found"
    return Candidate(
        view.through(Affine(sketch.centre, sketch.sd)), state, sketch.graph, topology, doubts=(UNSEARCHED,)
    )


def _suffices(earlier: Candidate, options: Options) -> bool:
    shaped = options.ansatz or options.bases or options.standardize
    return not (shaped or earlier.doubts) and earlier.error < 0.8 * options.tolerance


def _further_modes(
    view: View, found: Candidate, modes: list[Sketch], options: Options, rng: np.random.Generator, monitor: Monitor
) -> list[Sketch]:
    monitor.begin("search")
    more = [m for m in missed_modes(view, found, modes, rng) if _matters(view, m, modes[0], found, options, rng)]
    monitor.record("search", f"{len(more) or 'no'} further modes" if walkers(view) else "skipped: too many variables")
    if more:  # its figures flatter it, so any projection around all the modes takes its place
        monitor.journal.lead(lambda: replace(found, quality=None, doubts=(*found.doubts, _MISSED_MASS)))
    return more


def _matters(
    view: View, mode: Sketch, home: Sketch, found: Candidate, options: Options, rng: np.random.Generator
) -> bool:
    """Return whether a mode may hold a share of the mass that the tolerance would notice. The guess errs high."""
    assert found.quality is not None
    if found.quality.log_evidence is None:
        height = heights_above(view, home.centre, mode.centre[None])[0]
        return bool(height + np.log(mode.conditional_sd / home.conditional_sd).sum() > np.log(options.tolerance / 100))
    noise = rng.standard_normal((256, view.dim))
    heights = np.nan_to_num(view.log_prob(mode.centre + mode.conditional_sd * noise), nan=-np.inf)
    mass = logsumexp(heights + (noise**2).sum(-1) / 2) - np.log(256) + np.log(np.sqrt(2 * np.pi) * mode.sd).sum()
    return bool(mass - found.quality.log_evidence > np.log(options.tolerance / 100))


def _with_weights_checked(
    view: View, found: Candidate, modes: list[Sketch], options: Options, rng: np.random.Generator
) -> Candidate:
    """Give the state its rank, and doubt what a score alone cannot tell: the weights of separated modes."""
    rank, by_mode = 1 if options.ansatz is None else options.ansatz.rank, None
    if len(modes) > 1 and not view.has_log_prob:
        remedy = f"give a log density, or use rank={len(modes)} for equal weights"
        if rank == len(modes):
            by_mode, remedy = (
                partial(_membership, found.view.coordinates.after(view.coordinates), modes),
                "they are equal here",
            )
        doubt = f"the target has {len(modes)} separated modes, so the ground space is degenerate and a score alone"
        found = replace(found, doubts=(*found.doubts, f"{doubt} does not fix their weights ({remedy})"))
    if rank == 1:
        return found
    if by_mode is not None:  # equal weights are not the projection's
        state = split(found.state, rank, by_mode, rng)
        return replace(found, reference=Reference(state, found.error)).assessed(state, rng)
    return found.assessed(split(found.state, rank, None, rng), rng)


def _membership(coordinates: Coordinates, modes: list[Sketch], z: np.ndarray) -> np.ndarray:
    points = coordinates.to_user(z)
    return np.eye(len(modes))[np.argmin([(((points - m.centre) / m.sd) ** 2).sum(-1) for m in modes], axis=0)]
