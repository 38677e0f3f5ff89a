"""Solve for the other variables at some values of the hubs, interpolate, correct on fresh points, and repeat.

    h ────●────────────●──── map ── stretch ──G━━G
          │            │                         ┃
    u ══[Laplace]══[correction]════ stretch ═════G━━G━━ ... ━━G

Behind the gates the hubs' own score is that of their marginal, with little noise. So they are fitted as a small dense
target is, by a triangular map and a chain that is trained on the Stiefel manifold.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import log_softmax, logsumexp

from qtnvi.approximation import Approximation, stage
from qtnvi.approximation.estimate import Estimate
from qtnvi.coordinates import Coordinates
from qtnvi.coordinates.controlled import Controlled
from qtnvi.coordinates.leading import leading
from qtnvi.density.evaluate import log_density, log_density_and_score
from qtnvi.density.sampling import draw
from qtnvi.explore.hubs import Hierarchy, Local, more_hubs
from qtnvi.explore.laplace import Conditionals, laplace
from qtnvi.explore.marginal_mode import climbed
from qtnvi.explore.pool import Pool
from qtnvi.explore.quick import is_sparse
from qtnvi.explore.sparse import Pattern
from qtnvi.records import Record
from qtnvi.routes.base import Progress, Route, Step
from qtnvi.routes.hubs import design
from qtnvi.routes.hubs.gate import interpolated, predicted
from qtnvi.routes.hubs.product import Product
from qtnvi.routes.hubs.residuals import Residuals, side_by_side
from qtnvi.routes.scores.growth import improved
from qtnvi.routes.scores.model import Model
from qtnvi.routes.scores.network import idle, trained
from qtnvi.routes.scores.proposal import proposed
from qtnvi.routes.scores.relevance import lacking, relevance
from qtnvi.routes.scores.transport import Transport
from qtnvi.variables import as_tensor


class Settings(NamedTuple):
    first_points: tuple[int, int] = (120, 40)  # so many, and so many more for each hub
    growth: float = 1.45  # of each round's points over the last's
    fewest_rounds: int = 3  # since each follows the hubs' tails only a little further
    most_rounds: int = 8
    stale: float = 1.5  # times the last round's noise,
    harmless: float = 0.1  # and this much more, past which an earlier round's points are left out
    design_evaluations: int = 2500  # in one round, about
    goal: float = 0.3  # the share of the tolerance; on few points an estimate errs low
    fair_kl: float = 0.1  # within which the hundredfold cost of a projection is not paid
    most_projected: int = 30  # variables, past which a cross betters no result


SETTINGS = Settings()


class Batch(Record):
    """One round's answers behind the gates, as the hubs' marginal sees them."""

    pool: Pool
    """The hubs, log p less the fit's log density of the other wires, and the hubs' score."""
    errors: np.ndarray
    """The squared error of the other wires' score, at each point."""

    @property
    def noise(self) -> float:
        return float(np.median(self.errors))


class HubsState(Record):
    design: Conditionals
    tried: np.ndarray
    """The hubs' values at the design points, and at those that were of no use."""
    gate: Controlled
    residuals: Residuals
    model: Model
    """Of the hubs."""
    batches: tuple[Batch, ...] = ()


class Hubs(Route):
    """The route for a target that is nearly Gaussian once a few of its variables are given."""

    stage = "train"

    def suitability(self) -> float:
        return 0.9 if self.survey.hierarchy is not None and self.options.ansatz is None else 0.0

    def step(self, state: HubsState | None, rng: np.random.Generator) -> Step:
        with np.errstate(all="ignore"):
            return self._climb(rng) if state is None else self._round(state, rng)

    def stands(self, found: Approximation) -> bool:
        if is_sparse(self.survey.graph):
            return found.error < self.options.tolerance or self.view.dim > SETTINGS.most_projected
        return found.error < SETTINGS.fair_kl or self.view.dim > SETTINGS.most_projected

    @property
    def _hierarchy(self) -> Hierarchy:
        assert self.survey.hierarchy is not None
        return self.survey.hierarchy

    @property
    def _hubs(self) -> list[int]:
        return list(self._hierarchy.hubs)

    @cached_property
    def _pattern(self) -> Pattern:
        return Pattern.of(self.survey.graph, self._hubs)

    def _climb(self, rng: np.random.Generator) -> Step:
        """Find the hubs' mode. The Gaussians there are far better than the survey's, so look for hubs again."""
        view, hubs = self.view, self._hubs
        summit = climbed(view, self.survey.graph, self._hierarchy, rng)
        if summit is None:
            return Step(None, stages=(stage("hubs", "the other variables have no mode"),))
        solved, gaussian, graph = summit
        pattern = self._pattern if graph is self.survey.graph else Pattern.of(graph, hubs)
        typical = solved.subset(np.argsort(-solved.log_masses + rng.gumbel(size=len(solved)))[:3])
        near = [Local(x, pattern.precision(u, view.dim)) for x, u in zip(typical.modes, typical.factors, strict=True)]
        more = more_hubs(view, graph, self._hierarchy.hubs, near, rng)[0]
        if len(more) > len(hubs) or graph is not self.survey.graph:
            sds = np.empty(view.dim)
            sds[pattern.variables] = pattern.conditional_sds(typical.factors[:1])[0]
            sds[hubs] = np.linalg.norm(gaussian.factor, axis=1)
            return Step(
                None, survey=replace(self.survey, graph=graph, hierarchy=Hierarchy(more, typical.modes[0], sds))
            )
        points = gaussian.mean + rng.standard_normal((256, len(hubs))) @ gaussian.factor.T
        model = idle(Transport.gaussian(gaussian), points, self.options, 1)
        (solved, gate), residuals = self._interpolated(solved, model, rng), Residuals.none(pattern, gaussian)
        state = HubsState(solved, solved.modes[:, hubs], gate, residuals, model)
        return Step(state, stages=(stage("hubs", self._names),))

    def _round(self, state: HubsState, rng: np.random.Generator) -> Step:
        number = len(state.batches) + 1
        pool, models, losses = self._refitted(state, rng)
        missed = lacking(pool, models[-1], True)
        state = self._designed(replace(state, model=models[-1]), missed, rng)
        following, found = self._judged(state, models, missed, rng)
        if following is None or found is None:
            return Step(None, stages=(stage("train", "the gate broke down"),))
        note = f"{len(state.design)} design points, and {len(pool)} draws"
        return Step(
            None if number == SETTINGS.most_rounds else following,
            found,
            (stage("train", note, found.estimate, losses),),
            Progress("train", number, found.error),
            supersedes=True,
            patience=2 if number > SETTINGS.fewest_rounds else None,
            goal=SETTINGS.goal if number >= SETTINGS.fewest_rounds else 0.0,
        )

    def _refitted(self, state: HubsState, rng: np.random.Generator) -> tuple[Pool, list[Model], tuple[float, ...]]:
        """Return the points that matter, the hubs' map with an idle network and with a trained one, and the losses."""
        if not state.batches:
            return Pool.empty(len(self._hubs)), [state.model], ()
        options, number, noise = self.options, len(state.batches) + 1, state.batches[-1].noise
        # A batch's log weights are low by the KL that the gates then left, so those of far worse gates do not mix.
        batches = [each for each in state.batches if each.noise < SETTINGS.stale * noise + SETTINGS.harmless]
        pool = batches[0].pool.joined(*(each.pool for each in batches[1:]))
        trust = _trust(np.concatenate([each.errors for each in batches]), noise)
        weights = trust * relevance(pool, state.model, draw(state.model.state, 256, rng), True)
        pool, weights = pool.subset((weights > 0) & (trust > 0.05)), weights[(weights > 0) & (trust > 0.05)]
        transport = improved(state.model.transport, pool, weights, True, SETTINGS.goal * options.tolerance, number)
        start = idle(transport, pool.points, options, number)
        model, losses = trained(start, pool, weights, True, number, rng)
        return pool, [start, model], losses

    def _designed(self, state: HubsState, missed: np.ndarray, rng: np.random.Generator) -> HubsState:
        """Solve at more values of the hubs, and interpolate anew."""
        pattern, hubs = self._pattern, self._hubs
        count = min(4 + 2 * len(hubs) * (len(hubs) + 1), SETTINGS.design_evaluations // (pattern.colours.max() + 4) + 1)
        places = design.chosen(state.model.maps, missed, state.tried, state.gate.lengths, count, rng)
        found = laplace(self.view, pattern, *predicted(state.gate, pattern, places))
        solved, gate = self._interpolated(state.design.joined(found.solved()), state.model, rng)
        return replace(state, design=solved, tried=np.vstack([state.tried, places]), gate=gate)

    def _interpolated(
        self, solved: Conditionals, model: Model, rng: np.random.Generator
    ) -> tuple[Conditionals, Controlled]:
        """Return the design points that matter, and the gate through them."""
        z, log_det = (part.numpy() for part in model.maps.forward(as_tensor(solved.modes[:, self._hubs])))
        depths = design.depths(solved.log_masses, np.nan_to_num(log_density(model.state, z) + log_det, nan=-np.inf))
        kept, sds = depths < design.SETTINGS.depth, model.maps.to_user(draw(model.state, 256, rng)).std(0)
        return solved.subset(kept), interpolated(self._pattern, self._hubs, solved.subset(kept), depths[kept], sds, rng)

    def _judged(
        self, state: HubsState, models: list[Model], missed: np.ndarray, rng: np.random.Generator
    ) -> tuple[HubsState | None, Approximation | None]:
        """Ask the target at draws from the fit, with the hubs wider. Measure the fit on them, and learn from them."""
        view, count = self.view, len(self._hubs)
        stretch, vectors = state.residuals.amplitudes(self.options.tolerance / 50)
        gated, wires = view.through(state.gate, state.residuals.gate), _wire_maps(models[-1], stretch)
        wanted = (SETTINGS.first_points[0] + SETTINGS.first_points[1] * count) * SETTINGS.growth ** len(state.batches)
        size = int(np.clip(view.oracle.affordable() - 10, SETTINGS.first_points[0] / 2, wanted))
        own, log_proposal = proposed(models[-1].state, missed, size, rng)
        rest = Product(vectors)
        z = np.column_stack([own, rest.draw(len(own), rng)])
        y = wires.to_user(z)
        asked = Pool(y, *gated.log_prob_and_score(y))
        answers, (log_rest, rest_scores) = asked.through(wires), rest.log_density_and_score(z[:, count:])
        errors = ((answers.scores[:, count:] - rest_scores) ** 2).sum(1)
        usable = answers.usable & np.isfinite(errors)
        if usable.mean() < 0.5:
            return None, None

        marginal = Pool(own, answers.log_p - log_rest, answers.scores[:, :count]).subset(usable)
        measured = [
            (_estimate(each, z[usable], marginal, errors[usable], log_proposal[usable], rng), each) for each in models
        ]
        estimate, model = min(measured, key=lambda pair: pair[0].error)
        joint, wired = rest.after(model.state), gated.through(*wires.maps)
        topology = f"Chain: behind a Gaussian gate that is controlled by the hubs {self._names}"
        found = Approximation(joint, wired.coordinates, topology, estimate=estimate, trained=self.options.steps is None)

        log_det = model.maps.inverse(as_tensor(marginal.points))[1].numpy()
        batch = Batch(Pool(y[usable, :count], marginal.log_p - log_det, asked.scores[usable, :count]), errors[usable])
        shares = np.exp((log_density(model.state, own) - log_proposal)[usable] / 2) * _trust(batch.errors, batch.noise)
        residuals = state.residuals.improved(self._pattern, asked.subset(usable), shares)
        return replace(state, residuals=residuals, model=model, batches=(*state.batches, batch)), found

    @property
    def _names(self) -> str:
        return ", ".join(self.view.variables.names[d] for d in self._hubs)


def _trust(errors: np.ndarray, noise: float) -> np.ndarray:
    """Return weights that fade where the gates were far worse than they now typically are."""
    return (1 + errors / (4 * noise + 0.5)) ** -2


def _estimate(
    model: Model, z: np.ndarray, marginal: Pool, errors: np.ndarray, log_proposal: np.ndarray, rng: np.random.Generator
) -> Estimate:
    """Measure the whole fit, as `estimate.compared` does. The other wires were drawn from it, so their density cancels.

    The Fisher divergence is that on the wires.
    """
    log_q, scores = log_density_and_score(model.state, marginal.points)
    for_q, gaps = log_softmax(log_q - log_proposal), marginal.log_p - np.maximum(log_q, -1e3)
    evidence = float(logsumexp(for_q + gaps))
    kl = max(float(np.exp(for_q + gaps - evidence) @ (gaps - evidence)), 0.0)
    fisher = float(np.exp(for_q) @ (errors + ((scores - marginal.scores) ** 2).sum(1)))
    return Estimate(fisher, fisher, z[rng.choice(len(z), 256, p=np.exp(for_q))], log_evidence=evidence, kl=kl)


def _wire_maps(hubs: Model, stretch: tuple) -> Coordinates:
    mixing = hubs.transport.maps()
    return Coordinates((*map(leading, mixing), *side_by_side(hubs.maps.maps[len(mixing) :], stretch)))
