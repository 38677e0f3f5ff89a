"""The policy of a fit: which route is tried, in what order and for how long, and what the search may spend.

`PLAN` is read from the top. A fit tries the one special route that suits, and the general route if that falls short or
none does. The search for modes follows the first result, and if it finds any, the plan begins again. Last come each of
the `REFINEMENTS` that suits, which give the result any shape that the user chose.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from qtnvi.approximation import GUIDE_KL, Approximation
from qtnvi.density.branches import Branches
from qtnvi.explore.modes import Allowance
from qtnvi.explore.survey import FEW_VARIABLES, Survey, is_forest
from qtnvi.fitting.trimming import Trimming
from qtnvi.grids.multiply import chain_order, spans
from qtnvi.routes.base import USUAL_GOAL, Options, Route
from qtnvi.routes.conversion.route import Conversion
from qtnvi.routes.cross.route import Cross
from qtnvi.routes.earlier.route import Earlier
from qtnvi.routes.elimination.lattice import Lattice
from qtnvi.routes.elimination.route import Elimination
from qtnvi.routes.general.route import General
from qtnvi.routes.hubs.route import Hubs
from qtnvi.routes.random_gates import RandomGates
from qtnvi.routes.scores.route import Scores, goal_for
from qtnvi.routes.training import Training
from qtnvi.targets.view import View


class Settings(NamedTuple):
    near_gaussian: float = 0.5  # the Fisher divergence from one, under which scores go before grids with loops
    most_general: int = 12  # variables, up to which the general route is usually within the tolerance
    longest_try: int = 200_000  # evaluations for each variable, at which any special route is broken off
    longest_round: int = 40_000  # scores, at which a short cut is
    bounded: int = 40_000  # evaluations, after which a special route on so few variables takes no further round
    few: int = 8  # variables, on which it takes several modes as they are, and a search needs no guide
    most_parts: int = 8  # modes that are each fitted by a special route
    tight: float = 12.0  # conditional sds in an sd, past which a basis is so large that whitening is tried first

    lattice: tuple[int, int] = (8, 1200)  # the most neighbours of a variable, and bonds that all the edges cross
    first_rounds: int = 3  # in which a route is still finding its way, so that its errors are not yet comparable
    most_rounds: int = 10
    gain: float = 0.7  # the share of its best error that a round must be under, not to count as a stall
    # A short cut ends if its fourth round is so many nats off: for each variable, at least, and at most. The limit
    # halves with each round, from the second on.
    hopeless: tuple[float, float, float] = (0.05, 0.25, 0.8)
    refuted: float = 1.5  # nats, past which the hubs are no guide to a search either
    goal: float = 0.4  # the share of the tolerance at which a route ends whose estimate errs low
    cheap: tuple[int, float] = (100_000, 3e-5)  # evaluations within which a cross goes on to this share instead
    fair_kl: float = 0.12  # nats, within which the general route would do no better on many variables
    clearly_better: float = 0.5  # the share of one route's error that a later one must be under; it suited less
    search: tuple[int, float] = (1000, 0.25)  # for its first round: so many scores, or a share of the fit's cost
    dearest: int = 8  # evaluations that one of those scores counts for at most, on a few variables
    most_matched: int = 24_000  # evaluations of a fit off grids that count in that share
    wide_search: int = 2**19  # evaluations, if the user asks for that
    census: tuple[int, int] = (60_000, 30_000)  # evaluations. A sparse graph may have countless modes that grids hold.
    unguided: float = 8.0  # times fewer around a poor fit of many variables, where climbs mostly end down necks
    narrow: int = 2**16  # evaluations more if that shows several modes, which is about what it takes to fit them
    most_searched: int = 2**25  # numbers that a first round may give to the target
    most_searches: int = 3  # that find more modes; a target in which each does is beyond the routes
    most_charts: int = 12  # each is a new beginning, for more walls
    most_breakdowns: int = 3  # outside any route; each new try has other random numbers


SETTINGS = Settings()


class Situation(NamedTuple):
    """All that the policy goes by. A route is made from the same fields."""

    view: View
    options: Options
    survey: Survey
    start: Approximation | None
    """The best so far."""
    earlier: Approximation | None
    """The fit that the user gave to go on from."""


class Effort(NamedTuple):
    """What a route has spent."""

    rounds: int
    evaluations: int


def enough_kl(now: Situation) -> float:
    """Return the KL under which no other route is tried."""
    return max(now.options.tolerance, SETTINGS.fair_kl if now.view.dim > SETTINGS.most_general else Options.tolerance)


@dataclass(frozen=True)
class Rule:
    """When to try a route, and when to leave it."""

    route: Callable[..., Route]
    suits: Callable[[Situation], bool] = lambda now: True
    goal: Callable[[Situation, Effort], float] = lambda now, effort: USUAL_GOAL
    """The share of the tolerance at which it ends."""
    enough: Callable[[Situation], float] = enough_kl
    """The KL under which no other route is tried after it."""
    patience: Callable[[Situation], int] = lambda now: 2
    """Stalls in a row after the first rounds, at which it ends."""
    grace: Callable[[Situation], int] = lambda now: 1
    """Rounds before a short cut may be given up. With none, a stall counts in its first rounds too."""
    is_short_cut: bool = False
    """Whether it needs only a quick survey, and is given up if it is far off."""
    is_costly: Callable[[Situation], bool] = lambda now: False
    """Whether it waits for the search, since it would be wasted on one mode of several."""
    is_general: bool = False
    """Whether it takes any survey, ends itself, and measures the best so far again."""

    @property
    def name(self) -> str:
        return getattr(self.route, "func", self.route).__qualname__

    def allowance(self, now: Situation, effort: Effort) -> float:
        """Return the evaluations at which the route's next round is broken off."""
        if self.is_general:
            return math.inf
        left = SETTINGS.longest_try * now.view.dim - effort.evaluations
        return min(left, SETTINGS.longest_round * now.view.score_cost) if self.is_short_cut else left

    def is_over(self, now: Situation, effort: Effort, error: float, stalls: int) -> bool:
        """Return whether to leave the route after a round, given its least error."""
        if self.is_general:
            return False
        is_followed = self.enough(now) < math.inf
        if is_followed and now.view.dim <= SETTINGS.most_general and effort.evaluations > SETTINGS.bounded:
            return True
        further = effort.rounds - SETTINGS.first_rounds
        if error < self.goal(now, effort) * now.options.tolerance or effort.rounds == SETTINGS.most_rounds:
            return True
        hopeless = np.clip(SETTINGS.hopeless[0] * now.view.dim, *SETTINGS.hopeless[1:]) / 2.0 ** (further - 1)
        is_hopeless = error > max(hopeless, min(self.enough(now), GUIDE_KL))
        is_stalled = (min(stalls, further) if self.grace(now) else stalls) >= self.patience(now)
        return is_stalled or (self.is_short_cut and effort.rounds > self.grace(now) and is_hopeless)


def _earlier_suits(now: Situation) -> bool:
    """It does if the user's fit is all that was asked for, or if its own gates are to be trained on."""
    options, earlier = now.options, now.earlier
    if earlier is None or len(now.survey.modes) > 1:  # it lacks those that the search found
        return False
    if options.needs_one_network and isinstance(earlier.state, Branches):
        return False
    if options.paper or options.steps:
        separable, unmoved = earlier.coordinates.separable, not earlier.coordinates.without_bounds().maps
        return {None: True, "none": unmoved, "diagonal": separable, "full": not separable}[options.standardize]
    shaped = options.ansatz or options.bases or options.standardize
    return not (shaped or earlier.findings or earlier.error > USUAL_GOAL * options.tolerance)


def _wants_grids(now: Situation) -> bool:
    """A user's own wires are best had from a sparse graph itself, and the local terms of a loss only so."""
    options, survey = now.options, now.survey
    is_sparse = survey.hierarchy is None and not survey.is_dense and options.standardize != "full"
    is_own = options.standardize is not None and (is_sparse or now.view.dim <= 2)
    is_local = options.standardize != "full" and (
        options.random_start or options.estimator in ("quadrature", "uniform")
    )
    return (is_own or is_local) and survey.separators is not None


def _are_grids_dear(now: Situation) -> bool:
    """A table of three variables takes several times what the general route does for a few.

    With a score alone each entry takes an integral, and there is no route for hubs to spare tables that carry them.
    """
    view, survey = now.view, now.survey
    is_few = 2 < view.dim <= SETTINGS.most_general // (2 if view.has_log_prob else 1)
    is_dear = is_few or (bool(survey.hubs) and not view.has_log_prob)
    return is_dear and view.factors is None and not is_forest(survey.graph)


def _hubs_suit(now: Situation) -> bool:
    return now.survey.hierarchy is not None and len(now.survey.modes) == 1 and not _wants_grids(now)


def _hubs_goal(now: Situation, effort: Effort) -> float:
    """Each round follows the hubs' tails only a little further."""
    return SETTINGS.goal if effort.rounds >= SETTINGS.first_rounds else 0.0


def _hubs_enough(now: Situation) -> float:
    """Few branches follow a neck as well as its gate does."""
    return max(now.options.tolerance, SETTINGS.fair_kl)


def _scores_suit(now: Situation) -> bool:
    """A score by differences takes 2 D evaluations, and a few variables take fewer by the general route."""
    survey, view = now.survey, now.view
    is_dear = not view.has_cheap_score and 2 < view.dim <= SETTINGS.most_general
    if survey.pool is None or len(survey.modes) > 1 or is_dear or now.start is not None or _wants_grids(now):
        return False
    if view.dim == 2:  # one table holds them, and it takes jumps too
        return survey.fisher < math.inf
    return (
        survey.fisher < SETTINGS.near_gaussian
        or not (survey.suits_grids or _lattice_suits(now))
        or _are_grids_dear(now)
    )


def _scores_goal(now: Situation, effort: Effort) -> float:
    return goal_for(len(now.survey.pool or ()) + effort.evaluations / now.view.score_cost)


def _scores_grace(now: Situation) -> int:
    """On many variables its second round takes longer than Markov chains do."""
    return int(now.view.dim <= FEW_VARIABLES)


def _elimination_suits(now: Situation) -> bool:
    """It does unless every pair interacts, or edges join its modes, or its variables are tightly coupled."""
    modes, dim, edges = now.survey.modes, now.view.dim, now.survey.graph.number_of_edges()
    is_complete = dim > 2 and edges == dim * (dim - 1) // 2
    is_mixture = len(modes) > 1 and edges > max(mode.edges for mode in modes)
    is_unsuited = (
        is_complete or is_mixture or _is_tight(now.survey) or _are_grids_dear(now) or now.survey.separators is None
    )
    return now.start is None and (_wants_grids(now) or not is_unsuited)


def _lattice_suits(now: Situation) -> bool:
    """It does a graph with no hubs that is too wide for elimination, if a chain across it can have a large bond."""
    survey, graph = now.survey, now.survey.graph
    if survey.hierarchy is not None or survey.is_dense or max(dict(graph.degree).values()) > SETTINGS.lattice[0]:
        return False
    is_small = (
        graph.number_of_edges() < SETTINGS.lattice[1] and spans(chain_order(graph), graph.edges) < SETTINGS.lattice[1]
    )
    return is_small and survey.separators is None and not _is_tight(survey) and now.options.standardize != "full"


def _is_tight(survey: Survey) -> bool:
    return max((mode.sd / mode.conditional_sd).max() for mode in survey.modes) > SETTINGS.tight


def splits(now: Situation) -> bool:
    """Return whether to fit each mode by the special route that suits it, and join those as branches."""
    view, count = now.view, len(now.survey.modes)
    is_able = view.has_log_prob and view.factors is None and now.start is None
    return is_able and 1 < count <= SETTINGS.most_parts and (view.dim > SETTINGS.few or bool(now.survey.hierarchy))


SPECIAL = [
    Rule(Hubs, _hubs_suit, _hubs_goal, _hubs_enough, is_short_cut=True),
    Rule(
        Scores,
        _scores_suit,
        _scores_goal,
        patience=lambda now: 3 if _scores_grace(now) else 2,
        grace=_scores_grace,
        is_short_cut=True,
    ),
    Rule(Elimination, _elimination_suits),
    Rule(Lattice, _lattice_suits),
]

PLAN = [
    Rule(Earlier, _earlier_suits, enough=lambda now: math.inf, is_short_cut=True),
    *SPECIAL,
    Rule(
        General,
        enough=lambda now: math.inf,
        is_costly=lambda now: now.view.dim > SETTINGS.most_general,
        is_general=True,
    ),
]


def _lacks_its_shape(now: Situation) -> bool:
    return now.options.is_shaped and now.start is not None and not now.start.as_asked


def _is_to_be_trained(now: Situation) -> bool:
    """An estimator alone asks for training if the tolerance was missed, and if there is one network to train."""
    options = now.options
    has_network = now.start is not None and not isinstance(now.start.state, Branches)
    return options.is_trained or bool(options.estimator and options.steps is None and has_network)


REFINEMENTS = [
    Rule(Trimming, _lacks_its_shape),
    Rule(Conversion, _lacks_its_shape),
    Rule(RandomGates, lambda now: now.options.random_start),
    Rule(Training, _is_to_be_trained),
]
"""Each starts from the result before it, and runs to its own end."""


def _cross_goal(now: Situation, effort: Effort) -> float:
    """A slice's tails need far more than its KL shows."""
    return SETTINGS.goal if effort.evaluations > SETTINGS.cheap[0] else SETTINGS.cheap[1]


CROSS = Rule(Cross, goal=_cross_goal, enough=lambda now: math.inf, patience=lambda now: 3)
"""It is too dear for a user's target, and serves the conditionals of a fit."""


def only(route: type[Route]) -> list[Rule]:
    """Return a plan of one route, which is tried whatever the survey."""
    rule = next((rule for rule in [*PLAN, CROSS] if rule.route is route), Rule(route))
    return [replace(rule, suits=lambda now: True, is_costly=lambda now: False)]


def search_allowance(now: Situation, spent: int) -> Allowance | None:
    """Return what the search may take after a fit has `spent` so much. None if even the least is too much."""
    view, survey, (least, share) = now.view, now.survey, SETTINGS.search
    least, most = (
        least * (view.score_cost if view.dim > SETTINGS.most_general else min(view.score_cost, SETTINGS.dearest)),
        SETTINGS.most_searched / view.dim,
    )
    if least > most and survey.hierarchy is None:
        return None
    is_small = view.dim <= FEW_VARIABLES
    first = max(least, share * (spent if now.survey.suits_grids else min(spent, SETTINGS.most_matched)))
    first = min(max(first, SETTINGS.wide_search) if now.options.wide_search else first, max(most, least))
    census = SETTINGS.census[0 if survey.is_dense else 1] * math.sqrt(view.score_cost) if is_small else 0
    if view.dim > SETTINGS.few and not (now.start is not None and now.start.error < GUIDE_KL):
        census /= SETTINGS.unguided
    left = view.oracle.affordable()
    return Allowance(min(first, left / 2), min(census, left / 2), min(SETTINGS.narrow, left / 8))
