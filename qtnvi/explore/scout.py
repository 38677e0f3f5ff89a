"""A search for other peaks at a few hundred evaluations, for when the Gaussian of the known one is at hand.

Points on spheres around it are screened as in `screen`, and quasi-Newton climbs start from the most suspect.
"""

from typing import NamedTuple

import numpy as np

from qtnvi.coordinates import Whitening
from qtnvi.explore.bfgs import Place, bfgs, together
from qtnvi.targets.view import View


class Settings(NamedTuple):
    radii: tuple[float, ...] = (3.0, 5.0, 8.0, 12.0, 18.0, 30.0)  # in sds, beyond half the typical radius
    most_screened: int = 30  # variables; with more, hardly a direction leads to another peak's basin
    screened: float = 0.7  # the share of the allowance that goes to the spheres
    a_climb: int = 25  # evaluations, about
    steps: int = 25  # of a climb; one that is slower is judged where it has got to
    home: float = 0.5  # the share of a Gaussian's score that is unexplained, at most, where a climb is nearly home
    negligible: float = 9.0  # nats of Laplace's mass below the known peak's


SETTINGS = Settings()


def scouted(
    view: View, gaussian: Whitening, extra: np.ndarray, allowance: float, rng: np.random.Generator
) -> np.ndarray:
    """Return the points (n, D) at which climbs, from `extra` too, reach another peak or end with mass that matters."""
    whitened, dim = view.through(gaussian), view.dim
    radii = np.array(SETTINGS.radii) + np.sqrt(dim) / 2
    climbs = int(np.clip((1 - SETTINGS.screened) * allowance / (SETTINGS.a_climb * len(radii)), 1, 4))
    each = max(int(SETTINGS.screened * allowance / len(radii)), climbs) if dim <= SETTINGS.most_screened else climbs
    directions = rng.standard_normal((len(radii), each, dim))
    directions /= np.linalg.norm(directions, axis=-1, keepdims=True)
    points = radii[:, None, None] * directions
    scores = whitened.score(points.reshape(-1, dim)).reshape(points.shape)
    homeward = np.nan_to_num(-(scores * directions).sum(-1) / np.linalg.norm(scores, axis=-1), nan=1.0)
    starts = np.take_along_axis(points, np.argsort(homeward)[:, :climbs, None], axis=1).reshape(-1, dim)
    starts = np.vstack([starts, gaussian.to_wires(extra)])

    def is_home(place: Place) -> bool:
        radius, unexplained = np.linalg.norm(place.point), np.linalg.norm(place.score + place.point)
        return bool(radius < 1 + np.sqrt(dim) and unexplained < SETTINGS.home * np.maximum(radius, 2.0))

    walks = [bfgs(z, np.eye(dim), SETTINGS.steps, is_home, view.has_log_prob) for z in starts]
    peaks = [peak for ended in together(whitened, walks) for peak in ended if not is_home(peak)]
    if peaks and view.has_log_prob:
        least = whitened.log_prob(np.zeros((1, dim)))[0] - SETTINGS.negligible
        peaks = [
            peak
            for peak in peaks
            if peak.converged or peak.log_p + min(np.linalg.slogdet(peak.covariance)[1] / 2, dim) > least
        ]
    ends = [peak.point for peak in peaks if peak.converged or view.has_log_prob]
    return gaussian.mean + np.reshape(ends, (-1, dim)) @ gaussian.factor.T
