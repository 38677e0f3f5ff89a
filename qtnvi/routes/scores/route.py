"""Fit a map and a network to the pool, judge them on fresh points, add those to the pool, and repeat.

x ──whitening──> y ──triangular map──> z ──stretch──> G━━G━━G━━G
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qtnvi.approximation import GUIDE_KL, Approximation, stage
from qtnvi.approximation.estimate import Estimate, compared
from qtnvi.coordinates import Whitening
from qtnvi.explore.pool import Pool
from qtnvi.explore.quick import higher_survey, is_sparse
from qtnvi.explore.survey import Survey
from qtnvi.records import Record
from qtnvi.routes.base import Progress, Route, Step
from qtnvi.routes.scores.growth import improved
from qtnvi.routes.scores.model import Model
from qtnvi.routes.scores.network import idle, trained
from qtnvi.routes.scores.proposal import proposed
from qtnvi.routes.scores.relevance import lacking, relevance
from qtnvi.routes.scores.transport import Transport
from qtnvi.variables import as_tensor


class Settings(NamedTuple):
    near_gaussian: float = 0.5  # the Fisher divergence from one, under which this goes before grids with loops
    first_points: tuple[int, int] = (100, 8)  # so many, and so many more for each variable
    growth: float = 1.4  # of each round's points over the last's
    most_rounds: int = 10
    trial_rounds: int = 4  # after which a fit that would not stand is given up if its KL is over
    hopeless: float = 0.8  # this, which is halved in each further round
    large_trial_rounds: int = 2  # with many variables, where a round takes minutes; the bound doubles backwards
    most_points: int = 25_000  # in the pool, past which there is no further round
    goals: tuple[float, float] = (0.05, 0.8)  # shares of the tolerance; on few points an estimate errs low
    large_pool: int = 16_000  # points; the goal rises as the root of the pool's share of this
    near_miss: float = 3.0  # times the tolerance, within which the hundredfold cost of a projection is not paid
    most_projected: int = 30  # variables, past which a cross takes many minutes and seldom does better


SETTINGS = Settings()


class ScoresState(Record):
    pool: Pool
    model: Model | None = None
    draws: np.ndarray | None = None
    """From the model, on its wires."""
    number: int = 1
    """Of the next round."""


class Scores(Route):
    """The route for a dense target with one mode. It takes a few thousand evaluations, so it goes first."""

    stage = "train"

    def suitability(self) -> float:
        survey = self.survey
        if survey.pool is None or survey.thorough or not self.options.maps_free or is_sparse(survey.graph):
            return 0.0
        return 0.8 if survey.fisher < SETTINGS.near_gaussian or not self.survey.suits_grids else 0.0

    def init(self, rng: np.random.Generator) -> ScoresState:
        return ScoresState(self.survey.pool or Pool.empty(self.view.dim))

    def step(self, state: ScoresState, rng: np.random.Generator) -> Step:
        goal = float(np.clip(np.sqrt(len(state.pool) / SETTINGS.large_pool), *SETTINGS.goals))
        pool, models, losses = self._refitted(state, goal, rng)
        if state.model is not None:  # its figures rest on fewer points, so it is measured again
            models = [state.model, *models]
        fresh, estimates = self._judged(models, pool, state.number, rng)
        model, estimate = min(zip(models, estimates, strict=True), key=lambda pair: pair[1].error)
        found = replace(self._approximation(model), estimate=estimate)
        following = ScoresState(state.pool.joined(fresh), model, estimate.points, state.number + 1)
        note = f"{model.transport}, on {len(pool)} points" if len(pool) else "the survey's Gaussian"
        return Step(
            None if self._is_last(state.number, following.pool, found) else following,
            found,
            (stage("train", note, estimate, losses),),
            Progress("train", state.number, found.error),
            supersedes=True,
            patience=3,
            goal=goal,
            survey=self._better_survey(fresh, model, rng) if len(pool) and found.error > GUIDE_KL else None,
            pool=following.pool,
        )

    def finish(self, best: Approximation) -> Approximation:
        """With a score alone, the last check's own draws show less than the proposal's did."""
        return best if self.view.has_log_prob else replace(best, least_kl=best.error)

    def stands(self, found: Approximation) -> bool:
        if self.survey.suits_grids:
            return found.error < self.options.tolerance
        if self.view.dim > SETTINGS.most_projected:
            return True
        if self.options.bond is not None:
            return found.error < GUIDE_KL
        return found.error < SETTINGS.near_miss * self.options.tolerance

    @property
    def _gaussian(self) -> Whitening:
        gaussian = self.survey.modes[0].gaussian
        assert gaussian is not None
        return gaussian

    def _refitted(
        self, state: ScoresState, goal: float, rng: np.random.Generator
    ) -> tuple[Pool, list[Model], tuple[float, ...]]:
        """Return the points that matter, the map with an idle network and with a trained one, and training's losses."""
        options, number, has_log_prob = self.options, state.number, self.view.has_log_prob
        if state.model is None or state.draws is None:
            return Pool.empty(self.view.dim), [idle(Transport.gaussian(self._gaussian), None, options, number)], ()
        pool = state.pool.subset(state.pool.usable)
        weights = relevance(pool, state.model, state.draws, has_log_prob)
        pool, weights = pool.subset(weights > 0), weights[weights > 0]
        transport = improved(state.model.transport, pool, weights, has_log_prob, goal * options.tolerance, number)
        start = idle(transport, pool.points, options, number)
        if options.steps is not None:  # the refinement `Training` takes those
            return pool, [start], ()
        model, losses = trained(start, pool, weights, has_log_prob, number, rng)
        return pool, [start, model], losses

    def _judged(
        self, models: list[Model], pool: Pool, number: int, rng: np.random.Generator
    ) -> tuple[Pool, list[Estimate]]:
        """Ask the target at draws around the last of some models, and measure them all on those."""
        view, last = self.view, models[-1]
        wanted = (SETTINGS.first_points[0] + SETTINGS.first_points[1] * view.dim) * SETTINGS.growth ** (number - 1)
        count = int(np.clip(view.oracle.affordable() / view.score_cost - 10, SETTINGS.first_points[0] / 2, wanted))
        z, log_proposal = proposed(last.state, lacking(pool, last, view.has_log_prob), count, rng)
        with np.errstate(all="ignore"):
            x, log_det = (part.numpy() for part in last.maps.inverse(as_tensor(z)))
            fresh = Pool(x, *view.log_prob_and_score(x, self.survey.modes[0].conditional_sd))
            return fresh, [self._measured(model, fresh, log_proposal - log_det, rng) for model in models]

    def _measured(self, model: Model, fresh: Pool, log_proposal: np.ndarray, rng: np.random.Generator) -> Estimate:
        answers, wired = fresh.through(model.maps), self.view.through(*model.maps.maps)
        log_proposal = log_proposal - model.maps.forward(as_tensor(fresh.points))[1].numpy()
        return compared(wired, model.state, answers.points, answers.log_p, answers.scores, log_proposal, rng)

    def _better_survey(self, fresh: Pool, model: Model, rng: np.random.Generator) -> Survey | None:
        """A fit that stays poor may be at a minor peak. The way to the major is then where it most lacks mass."""
        worst = lacking(fresh.subset(fresh.usable), model, self.view.has_log_prob)[:1]
        return higher_survey(self.view, self.survey, model.maps.to_user(worst)[0], rng) if len(worst) else None

    def _is_last(self, number: int, pool: Pool, found: Approximation) -> bool:
        if number == SETTINGS.most_rounds or len(pool) > SETTINGS.most_points:
            return True
        trials = SETTINGS.trial_rounds if self.view.dim <= SETTINGS.most_projected else SETTINGS.large_trial_rounds
        if number < trials or (self.stands(found) and found.error < GUIDE_KL):
            return False
        return found.error > SETTINGS.hopeless / 2.0 ** (number - SETTINGS.trial_rounds)

    def _approximation(self, model: Model) -> Approximation:
        coordinates, topology = self.view.coordinates.then(*model.maps.maps), self._topology(model.transport)
        found = Approximation(model.state, coordinates, topology, as_asked=True, layout=model.layout)
        return replace(found, trained=self.options.steps is None)

    def _topology(self, transport: Transport) -> str:
        if self.options.ansatz is not None:
            return f"{self.options.ansatz!r}, as asked; behind {transport}"
        if self.survey.fisher < SETTINGS.near_gaussian:
            return f"Chain: behind {transport}, from scores, since the target is nearly Gaussian"
        return f"Chain: behind {transport}, from scores, since the graph is dense"
