"""Fit a map and a network to the pool, judge them on fresh points, add those to the pool, and repeat.

x ──whitening──> y ──triangular map──> z ──stretch──> G━━G━━G━━G
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qtnvi.approximation import GUIDE_KL, Approximation, stage
from qtnvi.approximation.estimate import compared
from qtnvi.coordinates import Coordinates, Whitening
from qtnvi.explore.pool import Pool
from qtnvi.explore.quick import higher_survey, is_sparse
from qtnvi.records import Record
from qtnvi.routes.base import Progress, Route, Step
from qtnvi.routes.scores.growth import improved
from qtnvi.routes.scores.network import idle, trained
from qtnvi.routes.scores.proposal import proposed
from qtnvi.routes.scores.relevance import lacking, weighted
from qtnvi.routes.scores.transport import Transport


class Settings(NamedTuple):
    near_gaussian: float = 0.5  # the Fisher divergence from one, under which this goes before grids with loops
    first_points: tuple[int, int] = (100, 8)  # so many, and so many more for each variable
    growth: float = 1.4  # of each round's points over the last's
    most_rounds: int = 10
    trial_rounds: int = 4  # after which a fit that would not stand is given up if its KL is over
    hopeless: float = 0.8  # this, which is halved in each further round
    most_points: int = 25_000  # in the pool, past which there is no further round
    goals: tuple[float, float] = (
        0.25,
        0.8,
    )  # shares of the tolerance; on few points an estimate is rough, and errs low
    dear_pool: int = 16_000  # points; the goal rises as the root of the pool's share of this
    near_miss: float = 3.0  # times the tolerance, within which the hundredfold cost of a projection is not paid
    most_projected: int = 30  # variables, past which a cross seldom betters any fair result


SETTINGS = Settings()


class ScoresState(Record):
    pool: Pool
    latest: Approximation | None = None
    transport: Transport | None = None
    round: int = 1


class Scores(Route):
    """The route for a dense target with one mode. It takes a few thousand evaluations, so it goes first."""

    stage = "train"

    def suitability(self) -> float:
        survey = self.survey
        if survey.thorough or not self.options.maps_free or is_sparse(survey.graph):
            return 0.0
        return 0.8 if survey.fisher < SETTINGS.near_gaussian or not self._suits_grids else 0.0

    def init(self, rng: np.random.Generator) -> ScoresState:
        return ScoresState(self.survey.pool or Pool.empty(self.view.dim))

    def step(self, state: ScoresState, rng: np.random.Generator) -> Step:
        view, losses = self.view, tuple[float, ...]()
        goal = float(np.clip(np.sqrt(len(state.pool) / SETTINGS.dear_pool), *SETTINGS.goals))
        if state.latest is None:
            pool, transport = Pool.empty(view.dim), Transport.gaussian(self._gaussian)
            candidates = [idle(view, transport, None, self.options, state.round)]
        else:
            pool, weights = weighted(view, state.pool, state.latest)
            assert state.transport is not None
            transport = improved(
                state.transport, pool, weights, view.has_log_prob, goal * self.options.tolerance, state.round
            )
            candidates = [
                idle(view, transport, Coordinates(transport.maps()).to_wires(pool.points), self.options, state.round)
            ]
            if self.options.steps is None:
                network, losses = trained(view, candidates[0], pool, weights, state.round, rng)
                candidates.append(network)
        fresh, measured = self._judged(candidates, pool, state.round, rng)
        found = replace(min(measured, key=lambda each: each.error), topology=self._topology(transport))
        following = ScoresState(state.pool.joined(fresh), found, transport, state.round + 1)
        note = f"{transport}, on {len(pool)} points" if len(pool) else "the survey's Gaussian"
        hopeless = state.round >= SETTINGS.trial_rounds and found.error > SETTINGS.hopeless * 0.5 ** (
            state.round - SETTINGS.trial_rounds
        )
        last = state.round == SETTINGS.most_rounds or len(following.pool) > SETTINGS.most_points
        last = last or (hopeless and not self.stands(found))
        step = Step(None if last else following, found, (stage("train", note, found.estimate, losses),))
        progress = Progress("train", state.round, found.error)
        step = replace(step, progress=progress, supersedes=True, patience=3, goal=goal, pool=following.pool)
        return replace(step, survey=higher_survey(view, replace(self.survey, pool=state.pool), following.pool, rng))

    def finish(self, best: Approximation) -> Approximation:
        """With a score alone, the last check's own draws show less than the proposal's did."""
        return best if self.view.has_log_prob else replace(best, least_kl=best.error)

    def stands(self, found: Approximation) -> bool:
        if self._suits_grids:
            return found.error < self.options.tolerance
        large = self.view.dim > SETTINGS.most_projected
        return found.error < (GUIDE_KL if large else SETTINGS.near_miss * self.options.tolerance)

    @cached_property
    def _suits_grids(self) -> bool:
        edges, dim = self.survey.graph.number_of_edges(), self.view.dim
        return edges <= dim * (dim - 1) / 2.5 and self.survey.separators(None) is not None

    @property
    def _gaussian(self) -> Whitening:
        gaussian = self.survey.modes[0].gaussian
        assert gaussian is not None
        return gaussian

    def _judged(
        self, candidates: list[Approximation], pool: Pool, round: int, rng: np.random.Generator
    ) -> tuple[Pool, list[Approximation]]:
        """Ask the target at draws around the last of some states on the same wires, and measure them all on those."""
        view, last = self.view, candidates[-1]
        wanted = (SETTINGS.first_points[0] + SETTINGS.first_points[1] * view.dim) * SETTINGS.growth ** (round - 1)
        count = int(np.clip(view.oracle.affordable() / view.score_cost - 10, SETTINGS.first_points[0] / 2, wanted))
        z, log_proposal = proposed(last.state, lacking(view, pool, last), count, rng)
        maps = last.coordinates.after(view.coordinates)
        with np.errstate(all="ignore"):
            x = maps.to_user(z)
            fresh = Pool(x, *view.log_prob_and_score(x, self.survey.modes[0].conditional_sd))
            answers, wired = fresh.through(maps), view.at(last.coordinates)
            estimates = [
                compared(wired, each.state, z, answers.log_p, answers.scores, log_proposal, rng) for each in candidates
            ]
        return fresh, [replace(each, estimate=estimate) for each, estimate in zip(candidates, estimates, strict=True)]

    def _topology(self, transport: Transport) -> str:
        if self.options.ansatz is not None:
            return f"{self.options.ansatz!r}, as asked; behind {transport}"
        reason = (
            "the target is nearly Gaussian" if self.survey.fisher < SETTINGS.near_gaussian else "the graph is dense"
        )
        return f"Chain: behind {transport}, from scores, since {reason}"
