"""What the stages of a fit hand to each other."""

import math
from dataclasses import dataclass, replace

import networkx as nx
import numpy as np

from qtnvi.density.report import Report, Stage
from qtnvi.density.state import State
from qtnvi.network.boundaries import restored
from qtnvi.network.circuit import Circuit
from qtnvi.targets.view import View
from qtnvi.training.checks.diagnostics import Quality, Reference, assess

TOLERANCE_MET = "reached the tolerance"
UNFINISHED = "unfinished"
UNCHECKED = "it is unfinished, and has not been checked"
KL_PER_LOST_WEIGHT = 4.0
"""Dropping a share e of the squared amplitude costs 2 e nats in the bulk, and about as much again in the tails."""


@dataclass(frozen=True)
class Candidate:
    """A state, with the target in the same coordinates."""

    view: View
    state: State
    graph: nx.Graph
    """Which wires interact."""
    topology: str
    stop_reason: str = TOLERANCE_MET
    quality: Quality | None = None
    lost: float = 0.0
    """The share of sqrt(p)'s squared norm that a projection is known to have dropped."""
    in_ansatz: bool = False
    """Whether the state has the shape that the user asked for."""
    doubts: tuple[str, ...] = ()
    """Reasons not to trust it that draws from it cannot show."""
    reference: Reference | None = None
    """The projection, for the stages after it to be held against."""
    layout: Circuit | None = None
    """The ansatz as it was laid out, if the state is that with its boundary vectors absorbed."""

    @property
    def error(self) -> float:
        """The estimated KL. Draws from the state seldom land where it lacks mass, so `lost` is a floor."""
        return float("inf") if self.quality is None else max(self.quality.error, KL_PER_LOST_WEIGHT * float(self.lost))

    def assessed(self, state: State, rng: np.random.Generator, thorough: bool = False) -> "Candidate":
        """Return this candidate with another state, or the same, judged on fresh draws."""
        return replace(self, state=state, quality=assess(self.view, state, rng, thorough, self.reference))

    def delivered(self) -> "Candidate":
        """Return this candidate as the user gets it, with its boundary vectors back."""
        if self.layout is None:
            return self
        return replace(self, state=State.of(restored(self.layout, self.state.circuit), self.state.bases), layout=None)

    def unchecked(self, stop_reason: str, stages: tuple[Stage, ...]) -> Report:
        """Return the report of a fit that did not reach its check. Its figures are the last that were measured."""
        quality = self.quality
        return Report(
            reliable=False,
            stop_reason=stop_reason,
            fisher=math.nan if quality is None else quality.fisher,
            elbo=None,
            log_evidence=None,
            pareto_k=None,
            kl=self.error if quality is not None and self.view.has_log_prob else None,
            problems=(UNCHECKED, *self.doubts),
            topology=self.topology,
            evaluations=self.view.evaluations.total(),
            stages=stages,
        )


def missed(tolerance: float, limit: str) -> str:
    """Word the stop reason of a fit that ran into a limit."""
    return f"missed the tolerance of {tolerance:g}: {limit}"
