"""The survey for a few hundred evaluations: quasi-Newton climbs, and a Gaussian around the best peak.

It gives up on a target that it does not suit, and raises only if the target is no density. `locate` then takes over.
"""

from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import networkx as nx
import numpy as np

from qtnvi.coordinates import Whitening
from qtnvi.explore.bfgs import Peak, Place, bfgs, together
from qtnvi.explore.gaussian import balanced, settled
from qtnvi.explore.hubs import Local, hierarchy_of, shared_scales
from qtnvi.explore.online_newton import online_newton, roughly_placed
from qtnvi.explore.pool import Pool, Pooling
from qtnvi.explore.potential import heights_above
from qtnvi.explore.soundness import is_sound
from qtnvi.explore.sparse import Pattern
from qtnvi.explore.survey import Mode, Survey
from qtnvi.explore.walk import warm_up
from qtnvi.targets.agreement import require_agreement
from qtnvi.targets.graph import dependency_graph
from qtnvi.targets.view import View


class Settings(NamedTuple):
    most_variables: int = 400  # since it works with dense matrices
    starts: int = 4  # at a time; the first is the origin
    most_starts: int = 16  # all of which are used unless most of the first climbs agree
    spread: float = 2.0  # of the starts, as in Stan
    farthest: float = 6.0  # the same times sqrt(D), so that a linear predictor stays moderate
    stragglers: int = 150  # evaluations of a climb, after which it is dropped if some peak is known
    steps: tuple[int, int] = (60, 6)  # of a climb: so many, and so many more for each variable
    rival: float = 9.0  # nats; a peak with less mass than this below the best does not matter
    fewest_with_hubs: int = 6  # variables, unless groups show
    shared: float = 1.4  # times the median degree, from which a variable is shared by groups of others
    fewest_groups: int = 3  # variables with the same two or more neighbours, which those then share
    most_gaussians: int = 3  # tries, if each fails or shows edges that were too faint before
    small: int = 12  # variables, up to which a triangular map does all that hubs could for a dense target
    most_mapped: int = 100  # variables, past which that map takes many minutes, and doubtful hubs are the better bet
    careful: float = 0.1  # the share of a rough sd over which the score is tested against log p
    curved: float = 1.0  # the Fisher divergence from a Gaussian, past which a dense target is searched for hubs


SETTINGS = Settings()


def is_sparse(graph: nx.Graph) -> bool:
    """Return whether this is a chain or a tree, which grids fit almost exactly. A lone edge counts as dense."""
    edges = graph.number_of_edges()  # nx.is_forest copies each component, which takes far longer
    return edges == len(graph) - nx.number_connected_components(graph) and (len(graph), edges) != (2, 1)


def quick_survey(
    plain: View, rng: np.random.Generator, start: Mode | None = None, guesses: list[Mode] | None = None
) -> Survey | None:
    """Return the survey of a dense target's highest peak, or of the one that a climb from `start` leads to.

    The search for hubs adds its Gaussians to `guesses`, so that they outlast a budget that ends it.
    """
    may_have_hubs = plain.has_log_prob and plain.has_cheap_score
    if plain.factors is not None or not (may_have_hubs or plain.dim <= SETTINGS.most_variables):
        return None
    view = plain if isinstance(plain, Pooling) else Pooling(plain.oracle, plain.coordinates)
    around = start or Mode(np.zeros(view.dim), np.ones(view.dim), np.ones(view.dim))
    graph = _graph(view, around, rng)
    graph, placed = _unmasked(view, graph, around, rng) if may_have_hubs else (graph, around)
    if may_have_hubs and _has_shared_variables(graph):
        survey = _hub_survey(view, graph, placed, rng, [] if guesses is None else guesses)
        if survey is not None:
            return survey
    if is_sparse(graph) or view.dim > SETTINGS.most_variables:
        return None
    peaks = _peaks(view, around, start is None, rng)
    if not peaks:
        require_agreement(view, around.centre, around.sd, rng)
        return None
    try:
        gaussian, fisher = _gaussian(view, peaks[0], rng)
        mode = Mode.of(gaussian)
    except np.linalg.LinAlgError:
        return None
    require_agreement(view, mode.centre, mode.conditional_sd, rng)
    tops = tuple(peak.point for peak in peaks if peak.converged)
    survey = Survey((mode,), _graph(view, mode, rng), thorough=False, fisher=fisher, peaks=tops, pool=view.pool)
    if may_have_hubs and fisher > SETTINGS.curved and view.dim > SETTINGS.small and survey.separators(None) is None:
        root = np.linalg.inv(gaussian.factor)
        return replace(survey, hierarchy=hierarchy_of(view, survey.graph, [Local(gaussian.mean, root.T @ root)], rng))
    return survey


def higher_survey(view: View, survey: Survey, start: np.ndarray, rng: np.random.Generator) -> Survey | None:
    """Return the survey of the peak that a climb from `start` leads to, if that is far above the survey's own."""
    if not survey.peaks:
        return None
    with np.errstate(all="ignore"):
        found = _peaks(view, replace(survey.modes[0], centre=start), False, rng)
        if not found or found[0].log_p < view.log_prob(survey.peaks[0][None])[0] + SETTINGS.rival:
            return None
        if not is_sound(view, survey.peaks[0], found[0].point[None])[0]:
            return None
        return quick_survey(view, rng, replace(survey.modes[0], centre=found[0].point))


def around_highest(pool: Pool) -> Mode | None:
    """Return a guess at the mass from climbs that were cut short: the highest point, as wide as the last steps."""
    pool = pool.subset(pool.usable)
    if len(pool) < 2:
        return None
    order = np.lexsort((-np.linalg.norm(pool.scores, axis=1), pool.log_p))[::-1]  # with a score alone, the flattest
    top = pool.subset(order[: 2 * pool.points.shape[1] + 2])
    with np.errstate(all="ignore"):
        sd = np.sqrt(top.points.std(0) / top.scores.std(0))
        sd = np.where(np.isfinite(np.log(sd)), sd, 1.0)
    return Mode(top.points[0], sd, sd)


def _has_shared_variables(graph: nx.Graph) -> bool:
    """Return whether a few variables touch many, and far more than most do. In a small graph, groups show it."""
    if is_sparse(graph):  # a tree's inner variables are links. Only a star's centre is shared
        stars = [part for part in nx.connected_components(graph) if any(2 * len(graph[d]) > len(part) for d in part)]
        if max(map(len, stars), default=0) < SETTINGS.fewest_with_hubs:
            return False
    alike = Counter(frozenset(graph[d]) for d in graph if graph.degree[d] > 1)
    if len(graph) <= SETTINGS.small and max(alike.values(), default=0) >= SETTINGS.fewest_groups:
        return True
    degrees = [degree for _, degree in graph.degree]
    return max(degrees) >= max(SETTINGS.fewest_with_hubs - 1, len(graph) / 4, SETTINGS.shared * np.median(degrees))


def _unmasked(view: View, graph: nx.Graph, around: Mode, rng: np.random.Generator) -> tuple[nx.Graph, Mode]:
    """Return the graph and a start for `_hub_survey`. A scale seems to touch nothing where its terms underflow."""
    if _has_shared_variables(graph) or view.dim < SETTINGS.fewest_with_hubs or not nx.number_of_isolates(graph):
        return graph, around
    placed = roughly_placed(view, around, rng)
    return nx.compose(graph, _graph(view, placed, rng, probes=1)), placed


def _hub_survey(
    view: View, graph: nx.Graph, around: Mode, rng: np.random.Generator, guesses: list[Mode]
) -> Survey | None:
    """Look for hubs without a climb, which in a centred model would end down the funnel's neck."""
    view, found = view.at(view.coordinates), None
    mode = replace(around, centre=around.centre + 0.1 * around.sd * rng.uniform(-1, 1, view.dim))
    for _ in range(SETTINGS.most_gaussians):
        found, edges = online_newton(view, Pattern.of(graph), mode, rng), graph.number_of_edges()
        mode = roughly_placed(view, mode, rng) if found is None else found[0]
        guesses.append(mode)
        graph = nx.compose(graph, _graph(view, mode, rng, probes=1))
        if found is not None and graph.number_of_edges() == edges:
            break
    if found is None:
        return None
    survey, near = Survey((mode,), graph, thorough=False), Local(mode.centre, found[1])
    hierarchy = hierarchy_of(view, graph, [near], rng)
    if hierarchy is None and view.dim > SETTINGS.most_mapped and survey.separators(None) is None:
        hierarchy = shared_scales(view, graph, near)
    if hierarchy is None:
        return None
    require_agreement(view, mode.centre, SETTINGS.careful * mode.conditional_sd, rng)
    return replace(survey, hierarchy=hierarchy)


def _graph(view: View, mode: Mode, rng: np.random.Generator, probes: int = 2) -> nx.Graph:
    points = mode.centre + mode.conditional_sd * rng.uniform(-1, 1, (probes, view.dim))
    return dependency_graph(view, points, mode.conditional_sd / 2, rng)


def _peaks(view: View, around: Mode, scattered: bool, rng: np.random.Generator) -> list[Peak]:
    """Return the heaviest peak and then its rivals, or else the highest point at which a climb gave up."""
    steps, count = SETTINGS.steps[0] + SETTINGS.steps[1] * view.dim, SETTINGS.starts if scattered else 1
    spread = min(SETTINGS.spread, SETTINGS.farthest / np.sqrt(view.dim))
    offsets = rng.uniform(-spread, spread, (SETTINGS.most_starts if scattered else 1, view.dim))
    offsets[0] *= 1e-3  # off the very centre, where a symmetric density has a saddle
    peaks: list[Peak] = []
    ends: list[Peak] = []

    def is_known(place: Place) -> bool:
        return any(_is_on(place, peak) for peak in peaks)

    for starts in (around.centre + around.sd * offsets).reshape(-1, count, view.dim):
        climbs = [bfgs(start, np.diag(around.sd**2), steps, is_known, view.has_log_prob) for start in starts]
        for calls, ended in enumerate(together(view, climbs, around.conditional_sd)):
            ends += ended
            for end in ended:
                if end.converged and not is_known(end):
                    peaks.append(end)
            if peaks and calls > SETTINGS.stragglers:
                break
        if not peaks or (len(peaks) == 1 and sum(map(is_known, ends)) > count / 2):
            break
    found = _by_mass(view, peaks) if peaks else sorted(ends, key=lambda end: -end.log_p)
    while len(found) > 1 and not is_sound(view, found[0].point, found[0].point[None])[0]:
        found.pop(0)
    return found if peaks else found[:1]


def _by_mass(view: View, peaks: list[Peak]) -> list[Peak]:
    """Return the peaks by Laplace's estimate, the heaviest first. With a score alone, only those that matter."""
    heights = np.array([peak.log_p for peak in peaks])
    if not view.has_log_prob:
        heights[1:] = heights_above(view, peaks[0].point, np.array([peak.point for peak in peaks[1:]]))
    masses = np.nan_to_num(heights + [np.linalg.slogdet(peak.covariance)[1] / 2 for peak in peaks], nan=-np.inf)
    return [
        peaks[row] for row in np.argsort(-masses) if view.has_log_prob or masses[row] >= masses.max() - SETTINGS.rival
    ]


def _is_on(place: Place, peak: Peak) -> bool:
    """Return whether a place is within an sd of a peak in every variable, and nearly as high."""
    near = ((place.point - peak.point) ** 2 < peak.covariance.diagonal()).all()
    return bool(near and abs(place.log_p - peak.log_p) < 1)


def _gaussian(view: View, peak: Peak, rng: np.random.Generator) -> tuple[Whitening, float]:
    """Return a Gaussian for the mass, and the Fisher divergence from it. A walk finds mass that is not at the peak."""
    if peak.converged:
        sd = np.sqrt(peak.covariance.diagonal())
        values, vectors = np.linalg.eigh(peak.covariance / np.outer(sd, sd))
        found = settled(view, Whitening(peak.point, sd[:, None] * vectors * np.sqrt(values.clip(1e-14))), rng)
        if found is not None:
            return found
    visited = warm_up(view, peak.arrival, rng)
    scale = np.sqrt(visited.points.std(0) / visited.scores.std(0))
    return balanced(visited, Whitening(visited.points.mean(0), np.diag(scale)), trust=10.0), np.inf
