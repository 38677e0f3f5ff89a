"""The map that all the branches share: z = asinh(a x + b) on each variable (Johnson, 1949).

It takes up skew and long tails, for which branches would have to multiply from variable to variable. It is chosen to
make the branches likely, and not each variable normal, so it does not bend a straight ridge.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, minimize
from scipy.special import softmax

from qtnvi.coordinates import Affine, Coordinates, Stretch, Whitening
from qtnvi.deadline import check_deadline
from qtnvi.numerics.mixture import Mixture, Proposal, factor_of
from qtnvi.records import Record


class Settings(NamedTuple):
    slopes: tuple[float, float, float] = (0.02, 0.3, 4.0)  # a, per sd: the least, the first and the most
    offsets: tuple[float, float] = (2.0, 6.0)  # |b|: the least that keeps one tail short, and the most
    steps: int = 25
    draws_a_variable: int = 20  # effective ones, without which the map is left as it is
    most_branches: int = 12  # more have taken up what it would


SETTINGS = Settings()


class Model(Record):
    """Gaussian branches, behind the shared maps."""

    mixture: Mixture
    maps: Coordinates = Coordinates()

    @property
    def proposal(self) -> Proposal:
        return Proposal.around(self.mixture, self.maps)

    def log_density(self, x: np.ndarray) -> np.ndarray:
        z, log_det = self.maps.forward(x)
        return self.mixture.log_density(z) + log_det


def rewarp(model: Model, x: np.ndarray, counts: np.ndarray, bounds: np.ndarray) -> Model:
    """Return the model behind the map that best suits weighted points, which keep their shares in its branches.

    Args:
        bounds: The user's (D, 2). Opposite a lone bound, x is a logarithm, and a long tail would ruin the moments.
    """
    (_, dim), mixture, total = x.shape, model.mixture, counts.sum()
    if total < SETTINGS.draws_a_variable * dim or len(mixture) > SETTINGS.most_branches:
        return model
    shares = softmax(mixture.log_terms(model.maps.to_wires(x)), axis=0) * counts
    centre = counts @ x / total
    sd = np.sqrt(counts @ (x - centre) ** 2 / total)
    standard, shares = (x - centre) / sd, shares[shares.sum(1) > 2 * dim + 2]

    def loss(flat: np.ndarray) -> tuple[float, np.ndarray]:
        check_deadline()
        a, b = np.exp(flat[:dim]), flat[dim:]
        y, weights = a * standard + b, shares.sum(0)
        z, slopes = np.arcsinh(y), (1 + y**2) ** -0.5
        value, pulls = -weights @ np.log(a * slopes).sum(1), weights[:, None] * y * slopes
        for own in shares:
            offsets = z - own @ z / own.sum()
            covariance = (offsets.T * own) @ offsets / own.sum()
            value += own.sum() * np.linalg.slogdet(covariance)[1] / 2
            pulls += own[:, None] * offsets @ np.linalg.inv(covariance)
        pulls *= slopes
        return value / total, np.append((pulls * (y - b)).sum(0) - weights.sum(), pulls.sum(0)) / total

    (least, first, most), (near, far) = np.log(SETTINGS.slopes), SETTINGS.offsets
    has_lower, has_upper = np.isfinite(bounds).T
    low, high = np.where(has_upper & ~has_lower, near, -far), np.where(has_lower & ~has_upper, -near, far)
    limits = Bounds(np.append(np.full(dim, least), low), np.append(np.full(dim, most), high))
    start = np.append(np.full(dim, first), np.zeros(dim).clip(low, high))
    try:
        found = minimize(loss, start, jac=True, method="L-BFGS-B", bounds=limits, options={"maxiter": SETTINGS.steps})
    except np.linalg.LinAlgError:
        return model
    a, b = np.exp(found.x[:dim]), found.x[dim:]
    if not np.isfinite(found.fun):
        return model
    return _carry(model, Coordinates((Affine(centre - b * sd / a, sd / a), Stretch(np.ones(dim)))))


def _carry(model: Model, maps: Coordinates) -> Model:
    """Take each branch over to other maps, by their slope across its width."""
    change, frames = maps.after(model.maps), []
    for frame in model.mixture.frames:
        mean, factor = frame.inverse(np.zeros((1, model.mixture.dim)))[0], factor_of(frame)
        sd = np.linalg.norm(factor, axis=1)
        low, middle, high = change.to_wires(mean + np.outer([-0.5, 0.0, 0.5], sd))
        is_dense = isinstance(frame, Whitening)
        frames.append(
            Whitening(middle, ((high - low) / sd)[:, None] * factor) if is_dense else Affine(middle, high - low)
        )
    return Model(Mixture(model.mixture.log_weights, tuple(frames)), maps)
