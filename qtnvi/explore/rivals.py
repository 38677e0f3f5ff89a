"""A search for other modes of a hierarchical target. A plain climb would go down the neck, so this one integrates.

Laplace's marginal is found along rays from the hubs' mass, and from starts that flip or scatter the other variables.
A ray that rises again, or a conditional mode that the fit lacks, is followed to its peak.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qtnvi.approximation import Approximation
from qtnvi.explore.laplace import Conditionals, laplace
from qtnvi.explore.marginal_mode import climbed
from qtnvi.explore.sparse import Pattern
from qtnvi.explore.survey import Mode, Survey
from qtnvi.targets.view import View


class Settings(NamedTuple):
    radii: tuple[float, ...] = (4.0, 8.0, 14.0)  # along a ray, in the hubs' sds
    most_rays: int = 16
    hessians_a_solve: int = 4  # about
    scatter: float = 6.0  # sds of the other variables
    deepest: float = 60.0  # nats below the known peak, past which a rise is only the model's far corner
    gap: float = 3.0  # nats of p over q at a mode that the fit lacks, beyond what its KL explains


SETTINGS = Settings()


def rival_modes(
    view: View, found: Approximation, survey: Survey, allowance: float, rng: np.random.Generator
) -> list[Survey]:
    """Return the survey of a mode that a measured fit lacks, if one is found."""
    assert survey.hierarchy is not None and found.estimate is not None
    hubs, draws = list(survey.hierarchy.hubs), found.typical(view)
    pattern, centre, sd = Pattern.of(survey.graph, hubs), np.median(draws, axis=0), draws.std(0)
    guess = pattern.diagonal_factor(survey.hierarchy.sds)
    home = laplace(view, pattern, centre[None], guess)
    if not np.isfinite(home.log_masses[0]):
        return []
    solves = allowance / (SETTINGS.hessians_a_solve * (pattern.colours.max() + 3))
    count = int(np.clip(solves / (2 * len(SETTINGS.radii) + 2), 1, min(SETTINGS.most_rays // 2, 2 ** len(hubs) - 1)))
    directions = rng.standard_normal((count, len(hubs)))
    directions = np.vstack([directions, -directions]) / np.tile(np.linalg.norm(directions, axis=1), 2)[:, None]

    suspects, last = home.subset([]), home.subset([0] * len(directions))
    for radius in SETTINGS.radii:
        starts = last.modes.copy()
        starts[:, hubs] = centre[hubs] + radius * sd[hubs] * directions
        further = laplace(view, pattern, starts, last.factors)
        suspects = suspects.joined(further.subset(further.log_masses > last.log_masses))
        going = further.log_masses > home.log_masses[0] - SETTINGS.deepest
        last, directions = further.subset(going), directions[going]

    starts = centre + SETTINGS.scatter * sd * rng.standard_normal((count + 2, view.dim))
    starts[:2], starts[:, hubs] = -centre, centre[hubs]
    starts[0, hubs] = -centre[hubs]
    elsewhere = laplace(view, pattern, starts, np.repeat(home.factors, len(starts), axis=0))
    moved = (np.abs(elsewhere.modes - home.modes) > 2 * sd).any(1)
    suspects = suspects.joined(elsewhere.subset(moved & (elsewhere.log_masses > home.log_masses[0] - SETTINGS.gap)))

    suspects = suspects.subset(np.argsort(-suspects.log_masses)[:1])
    if not len(suspects):
        return []
    peak = climbed(view, survey.graph, replace(survey.hierarchy, point=suspects.modes[0]), rng)
    if peak is None:
        return []
    top = peak.solved.subset([int(peak.solved.log_masses.argmax())])
    if _excess(view, found, top)[0] < _excess(view, found, home)[0] + SETTINGS.gap + 3 * found.error:
        return []
    log_share = (
        top.log_masses[0] - home.log_masses[0] + np.linalg.slogdet(peak.gaussian.factor)[1] - np.log(sd[hubs]).sum()
    )
    mode = Mode(top.modes[0], sd, survey.hierarchy.sds, share=float(np.exp(min(log_share, 100.0))))
    return [Survey((mode,), survey.graph)]


def _excess(view: View, found: Approximation, solved: Conditionals) -> np.ndarray:
    return view.log_prob(solved.modes) - found.log_prob(view, solved.modes)
