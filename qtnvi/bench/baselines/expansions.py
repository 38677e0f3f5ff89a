"""EigenVI and QuanVI as published, on a view that the caller may have whitened."""

from dataclasses import replace
from typing import Any

import numpy as np

import qtnvi
from qtnvi.targets.view import View
from qtnvi.training.checks.verdict import verdict
from qtnvi.training.eigen import solve
from qtnvi.training.monitor import Monitor
from qtnvi.training.options import Options
from qtnvi.training.pipeline import run


def eigenvi(view: View, rng: np.random.Generator, *, size: int, points: int) -> qtnvi.Density:
    """Solve for `size` Hermite functions on each wire, from uniform points."""
    monitor = Monitor()
    result = solve(view, [qtnvi.Hermite(size)] * view.dim, 1, points, rng, monitor)
    report = verdict(result, Options().tolerance, rng, monitor)
    return qtnvi.Density(result.state, view.coordinates, view.variables, report)


def quanvi(view: View, rng: np.random.Generator, *, batch: int | None = None, **keywords: Any) -> qtnvi.Density:
    """Fit with `preset="paper"` and keywords of `fit`. `batch` is the paper's B, which the D terms share."""
    options = Options.of(view.dim, "paper", **keywords)
    result, report = run(view, replace(options, points=(batch or 500 * view.dim) // view.dim), rng, Monitor())
    return qtnvi.Density(result.state, result.view.coordinates, view.variables, report)
