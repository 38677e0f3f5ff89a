"""What is known of the target."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import networkx as nx
import numpy as np

from qtnvi.ansatz.skeleton import Node, tree
from qtnvi.basis.base import Basis
from qtnvi.coordinates import Whitening
from qtnvi.explore.hubs import Hierarchy
from qtnvi.explore.pool import Pool
from qtnvi.grids.grid import practical_separators
from qtnvi.records import Record
from qtnvi.targets.graph import dependency_graph
from qtnvi.targets.view import View


class Settings(NamedTuple):
    hub_degree: float = 0.8  # the share of the other variables that a hub touches
    dense: float = 0.8  # the share of all pairs
    reach: float = 5.0  # sds of each mode that one range for them all must hold
    most_nested: int = 30  # variables that are joined because two modes differ in their scale; more make no tree


SETTINGS = Settings()


class Mode(Record):
    """A rough Gaussian around one heap of the mass, in the target's unbounded coordinates. Arrays are (D,)."""

    centre: np.ndarray
    sd: np.ndarray
    conditional_sd: np.ndarray
    """Each variable's spread with the others held fixed."""
    edges: int = 0
    """Of the dependency graph, as it shows here."""
    share: float = 1.0
    """Its mass, as a multiple of all that was known when it was found."""
    gaussian: Whitening | None = None
    """With its correlations, if those are known."""

    @classmethod
    def of(cls, gaussian: Whitening) -> "Mode":
        conditional_sd = 1 / np.linalg.norm(np.linalg.inv(gaussian.factor), axis=0)
        return cls(gaussian.mean, np.linalg.norm(gaussian.factor, axis=1), conditional_sd, gaussian=gaussian)


class Survey(Record):
    """It is never changed: learning more makes a new one."""

    modes: tuple[Mode, ...]
    graph: nx.Graph
    """Joins two variables if the score of one changes with the other."""
    searched: bool = False
    """Whether a search for further modes has ended."""
    thorough: bool = True
    """Whether the scales and the graph were tested as grids need them to be."""
    fisher: float = math.inf
    """The Fisher divergence from the first mode's Gaussian, in its whitened coordinates."""
    peaks: tuple[np.ndarray, ...] = ()
    """Those that climbs have reached, the heaviest first, whether or not they have been surveyed as modes."""
    pool: Pool | None = None
    hierarchy: Hierarchy | None = None
    """If the target is nearly Gaussian once a few of its variables are given."""
    counted: bool = False
    """Whether a census of the peaks has been taken."""

    def __post_init__(self) -> None:
        nx.freeze(self.graph)

    def __str__(self) -> str:
        edges = f"{self.graph.number_of_edges()} edges"
        return edges if len(self.modes) < 2 else f"{edges}, {len(self.modes)} modes"

    @classmethod
    def blank(cls, dim: int) -> "Survey":
        """Return the survey for a method that looks for nothing before it starts."""
        return cls((), nx.empty_graph(dim))

    @property
    def hubs(self) -> list[int]:
        """The variables on which nearly all the others depend."""
        return [d for d, degree in self.graph.degree if degree >= SETTINGS.hub_degree * (len(self.graph) - 1)]

    @property
    def is_dense(self) -> bool:
        """Whether so many pairs interact that no tree of grids gains from the rest."""
        return self.graph.number_of_edges() > SETTINGS.dense * len(self.graph) * (len(self.graph) - 1) / 2

    @cached_property
    def suits_grids(self) -> bool:
        """Whether elimination over the graph is practical. It is then nearly exact, though far from cheap."""
        return not self.is_dense and self.separators(None) is not None

    def separators(self, bases: Sequence[Basis] | None) -> dict[Node, tuple[int, ...]] | None:
        """Return what each bond of a tree over the graph would carry. None if that is too much for tables."""
        return practical_separators(tree(self.graph), self.graph, bases)

    @property
    def extent(self) -> Mode:
        """One Gaussian that covers all the modes."""
        if len(self.modes) == 1:
            return self.modes[0]
        low = np.min([mode.centre - SETTINGS.reach * mode.sd for mode in self.modes], axis=0)
        high = np.max([mode.centre + SETTINGS.reach * mode.sd for mode in self.modes], axis=0)
        finest = np.min([mode.conditional_sd for mode in self.modes], axis=0)
        return Mode((low + high) / 2, (high - low) / (2 * SETTINGS.reach), finest)

    def with_peaks(self, other: "Survey") -> "Survey":
        """Return the survey with the peaks that an earlier one saw."""
        return replace(self, peaks=(*self.peaks, *other.peaks))

    def with_home(self, draws: np.ndarray) -> "Survey":
        """Return the survey with one mode at least: if nothing was looked for, that of a fit's draws."""
        return self if self.modes else replace(self, modes=(Mode(draws.mean(0), draws.std(0), draws.std(0)),))

    def joined(self, others: Sequence["Survey"], view: View, rng: np.random.Generator) -> "Survey":
        """Add surveys of other modes. Dependences that only show between two modes are probed there."""
        modes = tuple(mode for survey in (self, *others) for mode in survey.modes)
        graph = nx.compose_all([survey.graph for survey in (self, *others)])
        for a, b in itertools.combinations(modes, 2):
            nested = np.flatnonzero(np.abs(np.log(a.conditional_sd / b.conditional_sd)) > 1)
            if len(nested) <= SETTINGS.most_nested:  # which of the two a point belongs to turns on all these together
                graph.add_edges_from(itertools.combinations(nested.tolist(), 2))
            between = np.linspace(a.centre, b.centre, 7)[1:-1]
            graph.update(dependency_graph(view, between, np.abs(a.centre - b.centre) / 2 + a.sd, rng))
        return replace(self, modes=modes, graph=graph)
