"""Fit a map and a network to the pool, judge them on fresh points, add those to the pool, and repeat.

x ──whitening──> y ──triangular map──> z ──stretch──> G━━G━━G━━G
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qtnvi.approximation import Approximation, stage
from qtnvi.approximation.estimate import Estimate, estimate_from_answers
from qtnvi.coordinates import Whitening
from qtnvi.explore.survey import FEW_VARIABLES
from qtnvi.numerics.pool import Pool
from qtnvi.records import Record
from qtnvi.routes.base import USUAL_GOAL, Progress, Route, Step
from qtnvi.routes.scores.growth import improve_map
from qtnvi.routes.scores.model import Model
from qtnvi.routes.scores.network import idle, train_network
from qtnvi.routes.scores.proposal import propose_points
from qtnvi.routes.scores.relevance import lacking, relevance
from qtnvi.routes.scores.transport import Transport
from qtnvi.variables import as_tensor


class Settings(NamedTuple):
    first_points: tuple[int, int] = (100, 8)  # so many, and so many more for each variable
    growth: float = 1.4  # of each round's points over the last's
    least_goal: float = 0.1  # the share of the tolerance; on few points an estimate errs low
    large_pool: int = 16_000  # points; the goal rises as the pool's share of this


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

    def init(self, rng: np.random.Generator) -> ScoresState:
        return ScoresState(self.survey.pool or Pool.empty(self.view.dim))

    def step(self, state: ScoresState, rng: np.random.Generator) -> Step:
        pool, models, losses = self._refit(state, goal_for(len(state.pool)), rng)
        if state.model is not None:  # its figures rest on fewer points, so it is measured again
            models = [state.model, *models]
        fresh, estimates = self._judge(models, pool, state.number, rng)
        model, estimate = min(zip(models, estimates, strict=True), key=lambda pair: pair[1].error)
        found = replace(self._approximation(model), estimate=estimate)
        following = ScoresState(state.pool.join(fresh), model, estimate.points, state.number + 1)
        note = f"{model.transport}, on {len(pool)} points" if len(pool) else "the survey's Gaussian"
        stages, progress = (stage("train", note, estimate, losses),), Progress("train", state.number, found.error)
        return Step(following, found, stages, progress, supersedes=True, pool=following.pool)

    def finish(self, best: Approximation) -> Approximation:
        """With a score alone, the last check's own draws show less than the proposal's did."""
        return best if self.view.has_log_prob else replace(best, least_kl=best.error)

    @property
    def _gaussian(self) -> Whitening:
        gaussian = self.survey.modes[0].gaussian
        assert gaussian is not None
        return gaussian

    def _refit(
        self, state: ScoresState, goal: float, rng: np.random.Generator
    ) -> tuple[Pool, list[Model], tuple[float, ...]]:
        """Return the points that matter, the map with an idle network and with a trained one, and training's losses."""
        options, number, has_log_prob = self.options, state.number, self.view.has_log_prob
        if state.model is None or state.draws is None:
            return Pool.empty(self.view.dim), [idle(Transport.gaussian(self._gaussian), None, number)], ()
        pool = state.pool.subset(state.pool.usable)
        weights = relevance(pool, state.model, state.draws, has_log_prob)
        pool, weights = pool.subset(weights > 0), weights[weights > 0]
        transport = improve_map(state.model.transport, pool, weights, has_log_prob, goal * options.tolerance, number)
        start = idle(transport, pool.points, number)
        if options.steps == 0 or self.view.dim > FEW_VARIABLES:  # a few hundred points teach a long chain nothing
            return pool, [start], ()
        model, losses = train_network(start, pool, weights, has_log_prob, rng)
        return pool, [start, model], losses

    def _judge(
        self, models: list[Model], pool: Pool, number: int, rng: np.random.Generator
    ) -> tuple[Pool, list[Estimate]]:
        """Ask the target at draws around the last of some models, and measure them all on those."""
        view, last = self.view, models[-1]
        wanted = (SETTINGS.first_points[0] + SETTINGS.first_points[1] * view.dim) * SETTINGS.growth ** (number - 1)
        count = int(np.clip(view.oracle.affordable() / view.score_cost - 10, SETTINGS.first_points[0] / 2, wanted))
        z, log_proposal = propose_points(last.state, lacking(pool, last, view.has_log_prob), count, rng)
        with np.errstate(all="ignore"):
            x, log_det = (part.numpy() for part in last.maps.inverse(as_tensor(z)))
            fresh = Pool(x, *view.log_prob_and_score(x, self.survey.modes[0].conditional_sd))
            return fresh, [self._measure(model, fresh, log_proposal - log_det, rng) for model in models]

    def _measure(self, model: Model, fresh: Pool, log_proposal: np.ndarray, rng: np.random.Generator) -> Estimate:
        answers, wired = fresh.through(model.maps), self.view.through(*model.maps.maps)
        log_proposal = log_proposal - model.maps.forward(as_tensor(fresh.points))[1].numpy()
        return estimate_from_answers(
            wired, model.state, answers.points, answers.log_p, answers.scores, log_proposal, rng
        )

    def _approximation(self, model: Model) -> Approximation:
        topology = f"Chain: behind {model.transport}, from scores"
        return Approximation(model.state, self.view.coordinates.then(*model.maps.maps), topology)


def goal_for(points: float) -> float:
    """Return the share of the tolerance to aim for with a pool of so many points."""
    return float(np.clip(points / SETTINGS.large_pool, SETTINGS.least_goal, USUAL_GOAL))
