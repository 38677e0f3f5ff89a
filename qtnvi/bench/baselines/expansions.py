"""EigenVI and QuanVI as published, on a view that the caller may have whitened."""

from dataclasses import replace
from typing import Any

import numpy as np

import qtnvi
from qtnvi.targets.view import View
from qtnvi.training.candidate import Candidate
from qtnvi.training.checks.verdict import verdict
from qtnvi.training.eigen import solve
from qtnvi.training.monitor import Monitor
from qtnvi.training.options import Options
from qtnvi.training.pipeline import from_random


def eigenvi(view: View, rng: np.random.Generator, *, size: int, points: int) -> qtnvi.Density:
    """Solve for `size` Hermite functions on each wire, from uniform points."""
    return _density(solve(view, [qtnvi.Hermite(size)] * view.dim, 1, points, rng, Monitor()), rng)


def quanvi(view: View, rng: np.random.Generator, *, batch: int | None = None, **keywords: Any) -> qtnvi.Density:
    """Fit with `preset="paper"` and keywords of `fit`. `batch` is the paper's B, which the D terms share."""
    options = Options.of(view.dim, "paper", **keywords)
    options = replace(options, points=(batch or 500 * view.dim) // view.dim)
    return _density(from_random(view, options, rng, Monitor()).delivered(), rng)


def _density(result: Candidate, rng: np.random.Generator) -> qtnvi.Density:
    """A `Density` has a report, so these two methods pay for its check, which also asks for log p."""
    report = verdict(result, Options().tolerance, rng, Monitor())
    return qtnvi.Density(result.state, result.view.coordinates, result.view.variables, report)
