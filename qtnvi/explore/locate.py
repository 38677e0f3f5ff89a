"""Finding the mass from nothing: a rough Gaussian, and the dependency graph."""

from collections import deque
from collections.abc import Generator, Iterator
from typing import NamedTuple

import networkx as nx
import numpy as np

from qtnvi.errors import TargetError
from qtnvi.explore.line_search import coordinate_search, max_product_search
from qtnvi.explore.newton import newton_ascent
from qtnvi.explore.rprop import finite_start, improper, rprop_ascent
from qtnvi.explore.soundness import is_sound
from qtnvi.explore.survey import Mode, Survey
from qtnvi.targets.agreement import require_agreement
from qtnvi.targets.graph import dependency_graph, mend_graph
from qtnvi.targets.view import View


class Settings(NamedTuple):
    most_rounds: int = 20
    travelled: float = 30.0  # scales from the origin; only so far out do neighbours get stuck together
    far: float = 12.0  # scales; a dip that is nearer, and no deeper than the typical set, is left to the route


SETTINGS = Settings()


def explore(view: View, rng: np.random.Generator, start: Mode | None = None) -> Iterator[Mode | Survey]:
    """Yield ever better guesses at the mode, and last the survey. The target is checked there to be a density."""
    try:
        survey = yield from _rounds(view, rng, start)
    except TargetError:
        require_agreement(view, np.zeros(view.dim), np.ones(view.dim), rng)  # a wrong score leads nowhere
        raise
    require_agreement(view, survey.modes[0].centre, survey.modes[0].conditional_sd, rng)
    yield survey


def locate(view: View, rng: np.random.Generator, start: Mode | None = None) -> Survey:
    """Return the survey of the mode that a climb from `start`, or from near the origin, leads to."""
    with np.errstate(all="ignore"):
        survey = deque(explore(view, rng, start), maxlen=1)[0]
    assert isinstance(survey, Survey)
    return survey


def _rounds(view: View, rng: np.random.Generator, start: Mode | None) -> Generator[Mode, None, Survey]:
    """Settle each variable alone, find the graph, move them together, and search far along the axes for better."""
    mode = start or Mode(finite_start(view, rng), np.ones(view.dim), np.ones(view.dim))
    graph = None
    for _ in range(SETTINGS.most_rounds):
        mode = yield from rprop_ascent(view, mode, rng)
        if graph is None:
            probes = mode.centre + mode.conditional_sd * rng.standard_normal((2, view.dim))
            graph = dependency_graph(view, probes, mode.conditional_sd, rng)
        mode = yield from newton_ascent(view, mode, graph, rng)
        probes = mode.centre + 2 * mode.conditional_sd * rng.standard_normal((128, view.dim))
        known, graph = graph, mend_graph(view, graph, probes, rng)
        further = _further(view, mode, graph) if start is None and view.has_log_prob else None
        if further is None and graph is known:
            break
        if further is not None:
            mode = Mode(further, mode.sd, mode.conditional_sd)
    if start is None and not view.has_log_prob:
        _require_return(view, mode.centre, mode.conditional_sd)
    assert graph is not None
    return Survey((Mode(mode.centre, mode.sd, mode.conditional_sd, graph.number_of_edges()),), graph)


def _further(view: View, mode: Mode, graph: nx.Graph) -> np.ndarray | None:
    """Return a much better point, if a line search finds one."""
    centre, scale, searches = mode.centre, mode.conditional_sd, [coordinate_search]
    if (np.abs(centre) > SETTINGS.travelled * scale).any():
        searches.append(max_product_search)
    for search in searches:
        point, gain = search(view, centre, scale, graph)
        is_elsewhere = gain > 3 + 0.3 * view.dim or (np.abs(point - centre) > SETTINGS.far * scale).any()
        if is_elsewhere and is_sound(view, centre, point[None])[0]:
            return point
    return None


def _require_return(view: View, centre: np.ndarray, scale: np.ndarray) -> None:
    """Refuse a score that points outwards however far one goes, as one of the wrong sign does. It too has a zero."""
    above, below = view.score(centre + np.outer([1.0, -1.0], scale))
    outward = np.nan_to_num((above - below) * scale)
    if not outward.max() > 0:
        return
    d = int(outward.argmax())
    for offset in np.outer(10.0 ** np.arange(1, 10, 2), [1.0, -1.0]).ravel():  # a model may be slow far out
        if not offset * view.score(centre + offset * scale * (np.arange(view.dim) == d)[None])[0, d] > 0:
            return
    raise improper(view, d)
