"""A target's tables, and their repair as a fit learns where the mass is.

They were found at one point h, with each endless count cut somewhere. At draws of the fit they are held against the
target again, and against the cuts.
"""

import math
from typing import NamedTuple

import numpy as np

from qtnvi.approximation.findings import Finding
from qtnvi.kinds import Discrete
from qtnvi.numerics.sum_product import MOST_WORK
from qtnvi.summing.design import Design
from qtnvi.summing.interactions import SETTINGS as INTERACTIONS
from qtnvi.summing.interactions import find_interactions, neighbours
from qtnvi.summing.source import Source
from qtnvi.summing.sums import Sums
from qtnvi.summing.terms import design_of_terms


class Settings(NamedTuple):
    points: int = 4  # of h, at each of which the tables are made in full
    draws: int = 48  # of the discrete variables at each, with twice as many neighbours
    off: float = 1e-3  # nats
    depth: float = 12.0  # nats below the lowest draw, past which a configuration that is off does not matter
    most_repairs: int = 4  # as long as each halves the share of the tests that are off
    last: float = 0.15  # the share of a count's levels that are its last
    spilled: float = 1e-4  # the mass on those, for all the counts together
    most_entries: int = 2**18  # on average for each thousand variables, past which no count goes on


SETTINGS = Settings()


class WrongTables(Finding):
    words = (
        "its tables of the discrete variables do not match the target near its mass, as when constraints tie many of "
        "them together; declare the factors with Target.from_factors"
    )
    fault = "mass"


class CutShort(Finding):
    words = "the count {name!r} was cut at {last:g}, with mass left there"
    fault = "mass"
    name: str
    last: float


class Tabulation:
    """`findings` has what the last `mend` found wrong, whether or not it could mend that."""

    def __init__(self, source: Source, rng: np.random.Generator, like: Design | None = None) -> None:
        """`like` is a design of the same variables on other values."""
        self._rng, self._off, self._may_reduce = rng, list[float](), bool(source.continuous)
        self.findings: tuple[Finding, ...] = ()
        found = source.find_density(rng)
        while found is None and (longer := self._continued(source, self._endless(source), 4)) is not None:
            source, found = longer, longer.find_density(rng)
        if found is None and source.target._terms is None:
            raise source.nowhere_error()
        h, anchor = found or (source.around(source.origin, 1.0, rng), 0 * source.sizes)
        self._tabulate(source, h, anchor, like)
        if found is None and self.is_exact and not np.isfinite(self.design.graph.log_sums(self.sums.first)[0]):
            raise source.nowhere_error()

    @property
    def source(self) -> Source:
        return self.design.source

    @property
    def is_exact(self) -> bool:
        """Whether the tables can be summed."""
        return self.design.graph.work <= MOST_WORK

    @property
    def is_tentative(self) -> bool:
        """Whether it is likely to need mending."""
        return bool(self._endless(self.source)) or (self.design.is_anchored and not np.isfinite(self.sums.first).all())

    def mend(self, h: np.ndarray, levels: np.ndarray | None = None) -> bool:
        """Test the tables at draws of h, and return whether they have changed.

        Args:
            levels: Draws of the discrete variables, if their graph is too wide to give its own.
        """
        self.findings = ()
        return bool(len(self.source.sizes)) and (self._lengthen(h, levels) or self._repair(h, levels))

    def _tabulate(
        self, source: Source, h: np.ndarray, anchor: np.ndarray, like: Design | None, suspects: np.ndarray | None = None
    ) -> None:
        design, is_many = None, len(source.sizes) > 1 and math.prod(source.sizes.tolist()) > INTERACTIONS.few
        if source.target._terms is not None and is_many and (like is None or like.scopes is not None):
            design = design_of_terms(source, h, anchor, self._rng, None if like is None else like.scopes, suspects)
        links = like.graph.links if like is not None and like.scopes is None else ()
        self.design = design or find_interactions(source, h, anchor, self._rng, links, suspects)
        self.h, self.sums = h, Sums(self.design, h, self._rng, self._may_reduce)

    def _lengthen(self, h: np.ndarray, levels: np.ndarray | None) -> bool:
        source, graph, endless = self.source, self.design.graph, self._endless(self.source)
        firsts = source.sizes - np.ceil(SETTINGS.last * source.sizes).astype(int)
        if not endless:
            return False
        if levels is None:
            shares = np.vstack(
                [graph.probabilities(self.sums.tables(part))[1].mean(0) for part in np.array_split(h, 8) if len(part)]
            ).mean(0)
            spilled = np.array([shares[graph.table(k)][firsts[k] :].sum() for k in endless])
        else:
            spilled = (levels >= firsts).mean(0)[endless]
        if not spilled.sum() > SETTINGS.spilled:
            return False
        worst = source.summed[endless[spilled.argmax()]]
        self.findings = (CutShort(source.target.names[worst], source.listed[worst][-1]),)
        longer = self._continued(source, np.compress(spilled > 0.01 * SETTINGS.spilled / len(endless), endless), 2)
        if longer is not None:
            self._tabulate(longer, self.h, self.design.anchor, self.design)
        return longer is not None

    def _repair(self, h: np.ndarray, drawn: np.ndarray | None) -> bool:
        source, design, graph, rng = self.source, self.design, self.design.graph, self._rng
        for point in h[: SETTINGS.points, None]:
            values = design.checked_tables(point) if source.continuous else self.sums.first
            total = graph.log_sums(values)[0] if drawn is None else 0.0
            if not np.isfinite(total):
                continue
            if self.sums.is_reduced and not abs(self.sums.log_prob(point)[0] - total) < SETTINGS.off:
                self._may_reduce, self.sums = False, Sums(design, self.h, rng, may_reduce=False)
                self.findings = (WrongTables(),)
                return True
            count = SETTINGS.draws * SETTINGS.points // min(len(h), SETTINGS.points)
            typical = graph.draw(values, rng.random((count, len(graph.sizes)))) if drawn is None else drawn[:count]
            levels = np.vstack([typical, neighbours(source, typical.repeat(2, 0), rng)])
            log_p, tabled = source.log_prob(point, levels), graph.evaluate(values, levels)
            source.require_numbers(point, levels, log_p)
            with np.errstate(invalid="ignore"):
                is_off = (log_p != tabled) & ~(np.abs(log_p - tabled) < SETTINGS.off)
            is_off &= (
                np.maximum(log_p, tabled) > np.quantile(tabled[: len(typical)], 0.05, method="lower") - SETTINGS.depth
            )
            if is_off.any():
                self.findings, self._off = (WrongTables(),), [*self._off, is_off.mean()]
                if len(self._off) > SETTINGS.most_repairs or (len(self._off) > 1 and self._off[-1] > self._off[-2] / 2):
                    return False
                anchor = levels[log_p.argmax()] if np.isfinite(log_p).any() else design.anchor
                self._tabulate(source, point, anchor, design, levels[is_off])
                return True
        return False

    @staticmethod
    def _endless(source: Source) -> list[int]:
        kinds = [source.target._variables.kind(d) for d in source.summed]
        return [k for k, kind in enumerate(kinds) if isinstance(kind, Discrete) and kind.is_endless]

    @staticmethod
    def _continued(source: Source, chosen: "list[int] | np.ndarray", times: int) -> Source | None:
        listed = dict(source.listed)
        for d in (source.summed[k] for k in chosen):
            listed[d] = listed[d][0] + np.arange(times * len(listed[d]))
        is_bearable = sum(map(len, listed.values())) <= SETTINGS.most_entries * max(len(listed) / 1000, 1)
        return Source(source.oracle, listed, source.fixed) if len(chosen) and is_bearable else None
