"""The continuous variables' own target: the discrete ones are summed out, and each angle is unrolled on a line.

An angle t from its centre has the density p(t) w(t) there, where the window w is a period wide, with soft edges. The
window's copies a period apart add up to 1, so rolling the line up again gives p, with the same evidence and no more
KL. A mode counts once, since its other turns lie outside the window.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from qtnvi.density.hybrid import overlap_for
from qtnvi.density.tables import Controls
from qtnvi.kinds import Periodic
from qtnvi.numerics.bfgs import Covariance, climb_together
from qtnvi.summing.sums import Sums
from qtnvi.targets.oracle import Oracle
from qtnvi.targets.target import Target
from qtnvi.targets.view import View


class Settings(NamedTuple):
    edge: float = 4.0  # sds of a window's edge, in the overlap
    starts: int = 6  # of the climbs whose heaviest peak gives the centres
    calls: int = 60  # that they take
    rows: int = 2048  # in a call of the sums, which cut their own work into pieces


SETTINGS = Settings()


@dataclass(frozen=True)
class Unrolled:
    sums: Sums
    centres: np.ndarray
    is_windowed: bool = True

    @classmethod
    def centred(cls, sums: Sums, start: np.ndarray, rng: np.random.Generator) -> "Unrolled":
        """Put the windows' edges opposite the heaviest peak that a few climbs find."""
        plain = cls(sums, np.zeros(start.shape[1]), is_windowed=False)
        periods, view = plain.periods, plain.view()
        if not periods.any():
            return plain
        starts = view.coordinates.to_wires(start) + periods * rng.random((SETTINGS.starts, len(periods)))
        guess = Covariance.of(np.where(periods > 0, periods / (2 * math.pi), 1.0))
        peaks = climb_together(view, starts, guess, lambda _: False, most_calls=SETTINGS.calls + 2 * view.dim)
        best = max(peaks, key=lambda peak: peak.log_p, default=None)
        return cls(sums, np.where(periods > 0, starts[0] if best is None else best.point, 0.0))

    @property
    def periods(self) -> np.ndarray:
        """0 for a variable that is no angle."""
        kinds = map(self.sums.source.target._variables.kind, self.sums.source.continuous)
        return np.array([kind.period if isinstance(kind, Periodic) else 0.0 for kind in kinds])

    @property
    def overlap(self) -> float:
        return overlap_for(int(np.count_nonzero(self.periods)))

    @property
    def controls(self) -> Controls:
        return Controls(self.sums.source.bounds, 2 * math.pi / np.where(self.periods > 0, self.periods, np.inf))

    def view(self) -> View:
        """Return it with an oracle of its own, which counts sums."""
        source, sums, periods = self.sums.source, self.sums, self.periods * self.is_windowed
        angles, sd = np.flatnonzero(periods), self.overlap * periods[periods > 0] / SETTINGS.edge

        def log_prob(t: np.ndarray) -> np.ndarray:
            return sums.log_prob(t + self.centres) + _log_window(t[:, angles], periods[angles], sd)[0]

        def both(t: np.ndarray) -> list[np.ndarray]:
            (log_p, score), (log_w, slope) = (
                sums.log_prob_and_score(t + self.centres),
                _log_window(t[:, angles], periods[angles], sd),
            )
            score[:, angles] += slope
            return [log_p + log_w, score]

        target = Target(
            log_prob,
            score=(lambda t: both(t)[1]) if sums.has_score else None,
            names=[source.target._variables.names[d] for d in source.continuous],
            bounds=dict(enumerate(zip(source.bounds.lower, source.bounds.upper, strict=True))),
            backend="numpy",
            batch_size=SETTINGS.rows,
        )
        target._both = both if sums.has_score else None
        return View.of(Oracle(target))


def _log_window(t: np.ndarray, periods: np.ndarray, sd: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the sum of log(Phi((P / 2 - |t|) / sd) - Phi((-P / 2 - |t|) / sd)), and its gradient."""
    near, far = (periods / 2 - np.abs(t)) / sd, (-periods / 2 - np.abs(t)) / sd
    log_w = log_ndtr(near) + np.log1p(-np.exp(np.fmin(log_ndtr(far) - log_ndtr(near), -1.0)))
    rates = [np.exp(np.fmin(-(edge**2) / 2 - log_w, np.log(3 * np.abs(edge) + 3))) for edge in (near, far)]
    return log_w.sum(1), np.sign(t) * (rates[1] - rates[0]) / (sd * math.sqrt(2 * math.pi))
