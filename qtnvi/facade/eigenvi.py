"""The direct solver for a few variables."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from qtnvi.basis.base import Basis
from qtnvi.basis.hermite import Hermite
from qtnvi.errors import InputError, check_integer, reject_options
from qtnvi.explore.survey import Survey
from qtnvi.facade.density import Density
from qtnvi.facade.fit import warn_if_unreliable
from qtnvi.fitting.driver import Driver
from qtnvi.fitting.isolation import isolate
from qtnvi.fitting.options import options_from
from qtnvi.fitting.policy import Rule
from qtnvi.routes.eigenvi import EigenVI, require_matrix_fits
from qtnvi.targets.target import Target
from qtnvi.variables import Seed, generator

_USUAL_ROWS, _USUAL_SIZE = 2000, 24


def eigenvi(
    target: Target,
    *,
    basis: Basis | Sequence[Basis] | None = None,
    rank: int = 1,
    standardize: str = "full",
    points: int | None = None,
    seed: Seed = None,
    **unknown: Any,
) -> Density:
    """Minimise the Fisher divergence over all K^D products of basis functions, by one eigenproblem.

    This is EigenVI (Cai et al., 2024). Memory grows as K^(2 D), so it is for about six variables at most.
    The `losses` of the report's stage "solve" are the lowest `rank` eigenvalues.

    Args:
        target: What to approximate. The solution uses its score alone.
        basis: One basis for all wires, or a list. By default, Hermite functions with K^D up to 2000.
        rank: The result is the maximally mixed state on this many of the lowest eigenvectors.
        standardize: "full" whitening by a Gaussian fit, "diagonal" for its means and scales alone, or "none".
        points: Estimate the matrix from this many uniform points, as published. By default it is by quadrature.
        seed: An integer or a NumPy generator.

    Returns:
        The density, whose network is one gate and whose `report` says how good it is.

    Warns:
        FitWarning: If the result is not to be trusted. `report.reliable` is then false.
    """
    reject_options(unknown, eigenvi)
    if not isinstance(target, Target):
        raise InputError(f"eigenvi takes a Target, such as qtnvi.Target(log_prob, dim=3), not {target!r}")
    target._variables.require_lines("eigenvi", "use qtnvi.fit")
    options = options_from(target.dim, None, basis=basis, standardize=standardize)
    bases = options.bases or (Hermite(int(np.clip(_USUAL_ROWS ** (1 / target.dim), 2, _USUAL_SIZE))),) * target.dim
    points = None if points is None else check_integer("points", points, 1)
    require_matrix_fits(bases, check_integer("rank", rank, 1), points)
    method, rng = partial(EigenVI, rank=rank, points=points), generator(seed)
    with isolate(target, None) as view:
        driver = Driver(view, replace(options, bases=bases), rng, [], [Rule(method)], survey=Survey.blank(view.dim))
        found, report = driver.run()
    warn_if_unreliable(report, target)
    return Density(found.state, found.coordinates, view.variables, report, target._ancestors)
