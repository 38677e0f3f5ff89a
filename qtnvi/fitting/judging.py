"""Judging a density as it is: the survey, the search and the checks of a fit, with no route."""

import math
from dataclasses import replace

import numpy as np

from qtnvi.checks.modes import UnweighedModes
from qtnvi.density.report import Report
from qtnvi.density.storage import Parts
from qtnvi.fitting.driver import Driver
from qtnvi.fitting.policy import Rule
from qtnvi.routes.base import Options
from qtnvi.routes.earlier.route import Earlier
from qtnvi.targets.view import View


def judge(view: View, parts: Parts, rng: np.random.Generator) -> Report:
    """Return a report that keeps only the old one's topology, and any modes that a score could not weigh.

    The search shows only modes that a density lacks, so it would not find those again.
    """
    blank = Report._unjudged(parts[3].topology)
    sign = UnweighedModes.words.split("{count}")[1]
    unweighed = [problem for problem in parts[3].problems if sign in problem and not view.has_log_prob]
    blank = replace(blank, problems=(*blank.problems, *unweighed))
    keep = Rule(Earlier, enough=lambda now: math.inf, is_short_cut=True)
    driver = Driver(view, Options(), rng, [keep], [], (*parts[:3], blank), only_judges=True)
    return replace(driver.run()[1], topology=blank.topology, stop_reason="checked as it was")
