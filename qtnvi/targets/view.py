"""A target as the fit sees it: unbounded, in working coordinates, and in NumPy."""

from collections import Counter
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace

import numpy as np
import torch

from qtnvi.basis.maps import Coordinates, Map
from qtnvi.errors import TargetError
from qtnvi.targets.calls import central_differences
from qtnvi.targets.factors import Factor
from qtnvi.targets.target import Target
from qtnvi.targets.workers import Workers
from qtnvi.variables import Variables, as_tensor

_REMEDY = "check the formula there, and declare any limits of the variables with bounds="


@dataclass(frozen=True)
class View:
    """The density of z = coordinates(x), with the Jacobian."""

    target: Target
    coordinates: Coordinates
    workers: Workers
    evaluations: Counter[str] = field(default_factory=Counter)
    """Points given to the target so far, by this view and those made from it."""

    @classmethod
    def of(cls, target: Target, executor: Executor | None = None) -> "View":
        """Open the target's bounds, and change nothing else."""
        return cls(target, Coordinates(() if target._bounds is None else (target._bounds,)), Workers(target, executor))

    def through(self, *maps: Map) -> "View":
        """Return the view after further maps."""
        return replace(self, coordinates=self.coordinates.then(*maps))

    @property
    def dim(self) -> int:
        return self.target.dim

    @property
    def variables(self) -> Variables:
        return self.target._variables

    @property
    def bounded(self) -> np.ndarray:
        """Which of the user's variables have a bound."""
        bounds = self.target._bounds
        return np.zeros(self.dim, bool) if bounds is None else np.isfinite(bounds.lower) | np.isfinite(bounds.upper)

    @property
    def has_log_prob(self) -> bool:
        return self.target._log_prob is not None

    @property
    def has_cheap_score(self) -> bool:
        """Whether a score costs about one log density, and not 2 D of them."""
        return self.target._score is not None or self.target._backend == "torch"

    @property
    def factors(self) -> tuple[Factor, ...] | None:
        """The declared factors, as functions of the user's variables, if the wires keep those apart."""
        return self.target._factors if self.coordinates.separable else None

    def log_prob(self, z: np.ndarray) -> np.ndarray:
        """Return log p(z) as the target gives it, finite or not: (n, D) -> (n,)."""
        return self._log_prob(as_tensor(z)).numpy()

    def score(self, z: np.ndarray, scale: np.ndarray | float = 1.0) -> np.ndarray:
        """Return the score, finite or not. It changes over lengths of about `scale`, which sets differences."""
        points = as_tensor(z)
        if not self.has_cheap_score:
            steps = as_tensor(np.maximum(1e-4 * scale, 1e-10 * np.abs(z)))
            return central_differences(self._log_prob, points, steps).numpy()
        self.evaluations["score"] += len(z)
        if not self.coordinates.maps:
            return self.workers.batch("score", points).numpy()
        with torch.inference_mode(False), torch.enable_grad():
            points = points.clone().requires_grad_()
            x, log_det = self.coordinates.inverse(points)
            pulled = (x * self.workers.batch("score", x)).sum() + log_det.sum()
            return torch.autograd.grad(pulled, points)[0].numpy()

    def finite_score(self, z: np.ndarray) -> np.ndarray:
        """Return the score at points where it must be a number."""
        score = self.score(z)
        if not np.isfinite(score).all():
            row, d = np.argwhere(~np.isfinite(score))[0]
            raise self.bad_score(z[row], d, score[row, d])
        return score

    def check_point(self, z: np.ndarray) -> None:
        """Raise if the log density at one point is NaN or +inf, or is finite under a score that is NaN."""
        log_p = self.log_prob(z[None])[0] if self.has_log_prob else 0.0
        if not log_p < np.inf:
            raise self.bad_log_prob(z, log_p)
        if log_p > -np.inf and (broken := np.isnan(self.score(z[None])[0])).any():
            raise self.bad_score(z, int(broken.argmax()), np.nan)

    def bad_score(self, z: np.ndarray, d: int, value: float) -> TargetError:
        """Return the error for a score that is not finite at one point."""
        x = self.coordinates.to_user(z[None])[0]
        if not self.coordinates.separable:  # the user's own component names the cause
            own = self.target.score(x[None])[0]
            d, value = next(((k, s) for k, s in enumerate(own) if not np.isfinite(s)), (d, value))
        name, point = self.variables.names[d], self.variables.describe(x, [d])
        return TargetError(f"the score of {name!r} is {_spelled(value)} at {point}; {_REMEDY}")

    def bad_log_prob(self, z: np.ndarray, value: float) -> TargetError:
        """Return the error for a log density that is unusable at one point."""
        point = self.variables.describe(self.coordinates.to_user(z[None])[0])
        return TargetError(f"the log density is {_spelled(value)} at {point}; {_REMEDY}")

    def _log_prob(self, z: torch.Tensor) -> torch.Tensor:
        self.evaluations["log_prob"] += len(z)
        with torch.no_grad():
            x, log_det = self.coordinates.inverse(z)
            return self.workers.batch("log_prob", x) + log_det


def _spelled(value: float) -> str:
    return "NaN" if np.isnan(value) else f"{value:+}"
