"""What the steps of such a fit share, and what they hand on to be judged."""

import time
from dataclasses import dataclass, field, replace

import numpy as np

from qtnvi.approximation.findings import Finding
from qtnvi.density.hybrid import Behind
from qtnvi.density.report import Report, Stage
from qtnvi.density.sample import Sample
from qtnvi.fitting.budget import Budget
from qtnvi.fitting.progress import ProgressBar
from qtnvi.kinds import Discrete
from qtnvi.routes.base import Options
from qtnvi.summing.source import Source
from qtnvi.targets.oracle import Oracle
from qtnvi.variables import Variables


@dataclass
class Job:
    oracle: Oracle
    options: Options
    rng: np.random.Generator
    budget: Budget = field(default_factory=Budget)
    bar: ProgressBar = field(default_factory=ProgressBar)
    stages: list[Stage] = field(default_factory=list)
    _clock: float = field(default_factory=time.perf_counter)

    @property
    def variables(self) -> Variables:
        return self.oracle.target._variables

    @property
    def declared(self) -> dict[int, np.ndarray]:
        """The values of each discrete variable."""
        return {d: kind.array for d, kind in enumerate(self.variables.kinds) if isinstance(kind, Discrete)}

    def note(self, *stages: Stage) -> None:
        """Add stages to the report. The last gets whatever time since the one before is not yet accounted for."""
        now, before, self._clock = (clock := time.perf_counter()), self._clock, clock
        rest = max(now - before - sum(each.seconds for each in stages[:-1]), 0.0)
        self.stages += [*stages[:-1], replace(stages[-1], seconds=rest)]

    def as_cut(self, *sources: Source) -> Variables:
        """Return the variables, with each endless count as long as the longest of some sources has it."""
        kinds, made = list(self.variables.kinds), dict[tuple[float, int], Discrete]()
        for d, kind in enumerate(kinds):
            if isinstance(kind, Discrete) and kind.is_endless:
                key = kind.values[0], max(len(source.listed[d]) for source in sources)
                kinds[d] = made[key] = made.get(key) or Discrete(tuple((key[0] + np.arange(key[1])).tolist()))
        return self.variables.with_kinds(kinds)


@dataclass(frozen=True)
class Draft:
    density: Behind
    variables: Variables
    topology: str
    least_kl: float = 0.0
    findings: tuple[Finding, ...] = ()
    limit: str = "growing it stopped helping"
    """What held it back, if it misses the tolerance."""
    log_evidence: tuple[float, float] | None = None
    """With its error, if that is known better than draws of the whole would tell."""
    inner: tuple[Report, ...] = ()
    """Those of the continuous variables in the parts that matter, the heaviest first."""
    corrected: Sample | None = None
